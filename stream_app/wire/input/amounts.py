"""Amounts as they are written, read to the nearest micro. A half rounds up."""

from decimal import Decimal

import numpy as np

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, MICROS, as_micros
from stream_app.support.compiled import Floats, Ints


def read_micros(value: object, field: str) -> int:
    """From a number or a numeric string."""
    if type(value) in (int, float, str, Decimal) and (micros := as_micros(str(value))) is not None:
        return micros
    raise Rejection(Reason.INVALID_AMOUNT, f"{field} should be a number from 0 to {MAX_AMOUNT:,}, not {quoted(value)}")


def read_signed_micros(value: object, field: str) -> int:
    """A half rounds away from 0."""
    text = str(value).strip() if type(value) in (int, float, str, Decimal) else ""
    is_negative = text.startswith("-") and text[1:2] not in "+-"
    if (micros := as_micros(text[is_negative:])) is None:
        limits = f"from −{MAX_AMOUNT:,} to {MAX_AMOUNT:,}"
        raise Rejection(Reason.INVALID_AMOUNT, f"{field} should be a number {limits}, not {quoted(value)}")
    return -micros if is_negative else micros


def micros_of(amounts: Floats) -> Ints:
    """`read_micros` for a column of floats that are known to be in range."""
    scaled = amounts * MICROS
    micros = np.rint(scaled).astype(np.int64)
    # Within float error of a half, only the decimal digits can tell which way to round.
    for row in np.flatnonzero(np.abs(np.abs(scaled - micros) - 0.5) <= scaled * 2**-50):
        micros[row] = read_micros(float(amounts[row]), "amount")
    return micros
