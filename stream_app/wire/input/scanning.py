"""Reads the plainest spellings of JSON values. Each function returns the position after the value, or UNUSUAL.

UNUSUAL does not mean wrong: it sends the record to the full decoder. No function reads at or beyond `end`, and each
passes on an UNUSUAL position that it is given.
"""

import numpy as np

from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.support.compiled import Bytes, inlined
from stream_app.wire.input.limits import MAX_TEXT_LENGTH

UNUSUAL = 2**62  # beyond any `end`
_QUOTE, _BACKSLASH, _SPACE, _DELETE, _ZERO, _POINT, _DASH, _COLON, _T, _Z, _PLUS = b'"\\ \x7f0.-:TZ+'
_MOST_DIGITS = 18
_DAYS_BEFORE_MONTH = (0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365)


@inlined
def peek(data: Bytes, at: int, end: int) -> int:
    return int(np.int64(data[np.uint64(at)])) if at < end else -1


@inlined
def after_symbol(data: Bytes, at: int, end: int, symbol: int) -> int:
    """With one space allowed after it, as many encoders write."""
    if peek(data, at, end) != symbol:
        return UNUSUAL
    return at + 2 if peek(data, at + 1, end) == _SPACE else at + 1


@inlined
def after_text(data: Bytes, at: int, end: int) -> int:
    """Printable ASCII without escapes, neither empty nor too long."""
    if peek(data, at, end) != _QUOTE:
        return UNUSUAL
    for last in range(at + 1, min(end, at + 2 + MAX_TEXT_LENGTH)):
        byte = peek(data, last, end)
        if byte < _SPACE or byte >= _DELETE or byte in (_QUOTE, _BACKSLASH):
            return last + 1 if byte == _QUOTE and last > at + 1 else UNUSUAL
    return UNUSUAL


@inlined
def as_word(data: Bytes, start: int, end: int) -> int:
    """Up to eight ASCII characters as one number, and anything longer as 0."""
    word = 0
    for at in range(start, end if end - start <= 8 else start):
        word = word << 8 | peek(data, at, end)
    return word


@inlined
def scan_integer(data: Bytes, at: int, end: int) -> tuple[int, int]:
    after, number = _scan_digits(data, at, end, _MOST_DIGITS)
    has_leading_zero = after - at > 1 and peek(data, at, end) == _ZERO
    return (UNUSUAL if after == at or has_leading_zero else after), number


@inlined
def scan_micros(data: Bytes, at: int, end: int) -> tuple[int, int]:
    at, whole = scan_integer(data, at, end)
    if whole >= MAX_AMOUNT or peek(data, at, end) != _POINT:
        return (at if whole < MAX_AMOUNT else UNUSUAL), whole * MICROS
    after, nanos = _scan_fraction(data, at + 1, end, 9)
    micros, beyond = divmod(nanos, 1000)
    # The full decoder goes through a float, whose error could tip a value that is this near half a micro.
    in_doubt = abs(beyond - 500) <= 1 + whole // 2**20
    return (UNUSUAL if in_doubt else after), whole * MICROS + micros + (beyond > 500)


@inlined
def scan_utc_time(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """`"2026-01-05T10:00:00Z"`, or with up to six decimals or `+00:00`, from 1970 to 2099, as epoch milliseconds."""
    at, year = _scan_part(data, at, end, _QUOTE, 4)
    at, month = _scan_part(data, at, end, _DASH, 2)
    at, day = _scan_part(data, at, end, _DASH, 2)
    at, hour = _scan_part(data, at, end, _T, 2)
    at, minute = _scan_part(data, at, end, _COLON, 2)
    at, second = _scan_part(data, at, end, _COLON, 2)
    millisecond = zone_hour = zone_minute = 0
    if peek(data, at, end) == _POINT:
        after, millisecond = _scan_fraction(data, at + 1, end, 3)
        at = after if after - at <= 7 else UNUSUAL
    if peek(data, at, end) == _Z:
        at += 1
    else:
        at, zone_hour = _scan_part(data, at, end, _PLUS, 2)
        at, zone_minute = _scan_part(data, at, end, _COLON, 2)
    is_clock = hour < 24 and minute < 60 and second < 60 and zone_hour == zone_minute == 0
    if not (is_clock and 1970 <= year < 2100 and 1 <= month <= 12 and peek(data, at, end) == _QUOTE):
        return UNUSUAL, 0
    first, following = _days_before(year, month), _days_before(year, month + 1)
    seconds = (((first + day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return (at + 1 if 1 <= day <= following - first and seconds else UNUSUAL), seconds * 1000 + millisecond


@inlined
def _days_before(year: int, month: int) -> int:
    leap_days = (year - 1969 + (month > 2)) // 4
    return (year - 1970) * 365 + leap_days + _DAYS_BEFORE_MONTH[month - 1]


@inlined
def _scan_part(data: Bytes, at: int, end: int, separator: int, width: int) -> tuple[int, int]:
    after, number = _scan_digits(data, at + 1, end, width)
    return (after if peek(data, at, end) == separator and after == at + 1 + width else UNUSUAL), number


@inlined
def _scan_fraction(data: Bytes, at: int, end: int, places: int) -> tuple[int, int]:
    """The first `places` decimals. Later ones are passed over."""
    after, number = _scan_digits(data, at, end, places)
    for _ in range(places - (after - at)):
        number *= 10
    return (_scan_digits(data, after, end, _MOST_DIGITS)[0] if after > at else UNUSUAL), number


@inlined
def _scan_digits(data: Bytes, at: int, end: int, most: int) -> tuple[int, int]:
    number, end = 0, min(end, at + most)
    while True:
        digit = peek(data, at, end) - _ZERO
        if digit < 0 or digit > 9:
            return at, number
        number, at = number * 10 + digit, at + 1
