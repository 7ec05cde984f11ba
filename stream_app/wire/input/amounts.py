"""Amounts as they are written, read to the nearest micro. A half rounds up."""

import re
from decimal import Decimal

import numpy as np

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, MICROS, as_micros
from stream_app.support.compiled import Floats, Ints

# The currencies that a sign can stand for, the likeliest first.
SIGNS = {
    "$": ["USD", "AUD", "CAD", "HKD", "MXN", "NZD", "SGD"],
    "US$": ["USD"],
    "€": ["EUR"],
    "£": ["GBP"],
    "¥": ["JPY", "CNY"],
    "₹": ["INR"],
}
CURRENCIES = (
    "usd|eur|gbp|jpy|cny|rmb|inr|aud|cad|chf|sek|nok|dkk|pln|czk|huf|ron|rub|try|brl|mxn|ars|clp|cop|krw|hkd|sgd|twd|"
    "thb|idr|myr|php|vnd|nzd|zar|aed|sar|ils|uah"
)
WITHOUT_CENTS = ("JPY", "KRW", "VND", "CLP", "ISK", "PYG", "UGX", "XAF", "XOF")
CENTS_NOTE = "amounts in cents are divided by 100, though {} has no cents"
# Any three capitals that touch the digits could be base64, as "AYA1" is.
_SIGN = rf"US\$|[$€£¥₹]|{CURRENCIES.upper()}|(?<![0-9.,])[A-Z]{{3}}(?![0-9.,+])"
_SIGNED = re.compile(rf"(?:({_SIGN})\s*([0-9.,+-].*)|(.*[0-9.,])\s*({_SIGN}))$")
_FULL_WIDTH = {ord(char) + 0xFEE0: char for char in "0123456789.,$"}  # as East Asian keyboards type them
_GAP = r" \u00a0\u202f\u2009'\u2019"
_PLAIN = r"\+?([0-9]+({0}[0-9]*)?|{0}[0-9]+)([eE][+-]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{{0,2}}([{1}{2}][0-9]{{3}})+({0}[0-9]*)?"
# By its decimal mark, the pattern of a numeral and that of what it sets between thousands.
_NOTATIONS = {
    name: (f"^(?:{_PLAIN}|{_GROUPED})$".format(f"[{decimal}]", thousands, _GAP), f"[{thousands}{_GAP}]")
    for name, (decimal, thousands) in {"point": (".", ","), "comma": (",", ".")}.items()
}
_LONGEST_AMOUNT = 60


def readings_of(text: str) -> tuple[dict[str, str], str | None]:
    """The numeral in "€1.234,5" under each decimal mark that fits it, and its currency's sign or code."""
    if len(text) > _LONGEST_AMOUNT:
        return {}, None
    numeral, sign = re.sub(r"(?i)(?<![A-Z])\s*CPM$", "", text.translate(_FULL_WIDTH)).strip(), None
    if signed := _SIGNED.match(numeral):
        numeral, sign = signed[2] or signed[3], signed[1] or signed[4]
    fitting = ((mark, gaps) for mark, (whole, gaps) in _NOTATIONS.items() if re.match(whole, numeral))
    return {mark: re.sub(gaps, "", numeral).replace(",", ".") for mark, gaps in fitting}, sign


def as_written(text: str, decimal: str | None = None) -> tuple[str, str | None]:
    """The one reading, or the one under a file's `decimal` mark. Text that is no one amount comes back as it is."""
    if decimal != "comma" and len(text) <= _LONGEST_AMOUNT and as_micros(text) is not None:
        return text, None
    readings, sign = readings_of(text)
    if (mark := decimal or ("" if "," in text else "point")) in readings:
        return readings[mark], sign
    return (min(readings.values()), sign) if len(set(readings.values())) == 1 else (text, None)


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
