"""Amounts as they are written, read to the nearest micro. A half rounds up."""

import re
from decimal import ROUND_HALF_UP, Decimal, InvalidOperation

import numpy as np

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.support.compiled import Floats, Ints

_NUMERAL = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*", re.ASCII)
_MICRO = Decimal(1) / MICROS


def read_micros(value: object, field: str) -> int:
    """From a number or a numeric string."""
    if type(value) in (int, float, str, Decimal) and _NUMERAL.fullmatch(text := str(value)):
        try:
            if 0 <= (amount := Decimal(text)) <= MAX_AMOUNT:
                return int(amount.quantize(_MICRO, ROUND_HALF_UP) * MICROS)
        except InvalidOperation:  # an exponent too large for Decimal
            pass
    raise Rejection(Reason.INVALID_AMOUNT, f"{field} should be a number from 0 to {MAX_AMOUNT:,}, not {quoted(value)}")


def micros_of(amounts: Floats) -> Ints:
    """`read_micros` for a column of floats that are known to be in range."""
    scaled = amounts * MICROS
    micros = np.rint(scaled).astype(np.int64)
    # Within float error of a half, only the decimal digits can tell which way to round.
    for row in np.flatnonzero(np.abs(np.abs(scaled - micros) - 0.5) <= scaled * 2**-50):
        micros[row] = read_micros(float(amounts[row]), "amount")
    return micros
