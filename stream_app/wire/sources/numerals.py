"""Columns of numerals and times to integers, and back. It is all integer arithmetic, so nothing is lost to a float."""

import numpy as np

from stream_app.support.borrowing import borrowing
from stream_app.support.compiled import Ints, kernel
from stream_app.support.packed import Packed
from stream_app.wire.input.scanning import peek, scan_utc_time

EMPTY, UNREAD = -1, -2  # the second is not always wrong: the caller reads such a cell by itself

_ZERO, _NINE, _POINT, _MINUS, _PLUS, _E, _QUOTE = b'09.-+e"'
_LARGEST = 10**17


@kernel
def scaled(texts: Packed, places: int, rounds: bool) -> Ints:
    """Each numeral times 10 ** places. A half rounds up if it `rounds`; otherwise the fraction is dropped."""
    numbers = np.empty_like(texts.starts)
    for row in range(len(numbers)):
        start, end = texts.starts[row], texts.ends[row]
        numbers[row] = _scaled(texts, start, end, places, rounds) if end > start else EMPTY
    return numbers


@borrowing
def _scaled(texts: Packed, start: int, end: int, places: int, rounds: bool) -> int:
    point = last = _after_digits(texts, start, end)
    if peek(texts.data, point, end) == _POINT:
        last = _after_digits(texts, point + 1, end)
    if last < end:
        sign = peek(texts.data, last + 1, end)
        first = last + 1 + (sign in (_PLUS, _MINUS))
        if texts.data[last] | 32 != _E or not first < _after_digits(texts, first, end) == end <= first + 2:
            return UNREAD
        exponent = 0
        for at in range(first, end):
            exponent = 10 * exponent + peek(texts.data, at, end) - _ZERO
        places += -exponent if sign == _MINUS else exponent
    if point == start:
        return UNREAD
    number, kept = 0, point - start + places
    for digit in range(kept + 1):
        at = start + digit + (start + digit >= point)
        value = peek(texts.data, at, last) - _ZERO if at < last else 0
        if number >= _LARGEST:
            return UNREAD
        number = 10 * number + value if digit < kept else number + (rounds and value >= 5)
    return number


@borrowing
def _after_digits(texts: Packed, at: int, end: int) -> int:
    while _ZERO <= peek(texts.data, at, end) <= _NINE:
        at += 1
    return at


@kernel
def utc_times(texts: Packed) -> Ints:
    """Epoch milliseconds, of those that are written as `2026-01-05T10:00:00.000Z`."""
    times, quoted = np.full_like(texts.starts, UNREAD), np.empty(64, np.uint8)
    for row in range(len(times)):
        start, length = texts.starts[row], texts.ends[row] - texts.starts[row]
        if length + 2 <= len(quoted):
            quoted[0] = quoted[length + 1] = _QUOTE
            for at in range(length):
                quoted[at + 1] = texts.data[start + at]
            after, time = scan_utc_time(quoted, 0, length + 2)
            times[row] = time if after == length + 2 else UNREAD
    return times


@kernel
def numerals_of(numbers: Ints, places: int) -> Packed:
    """Each number over 10 ** places, with no needless zero. One below 0 is empty."""
    width = 22
    out, ends = np.empty(width * len(numbers), np.uint8), width * np.arange(1, len(numbers) + 1)
    starts = ends.copy()
    for row in range(len(numbers)):
        rest, place, at = numbers[row], 0, ends[row]
        while rest > 0 or (rest == 0 and place <= places):
            rest, digit = rest // 10, rest % 10
            if place == places and at < ends[row]:
                at -= 1
                out[at] = _POINT
            if digit or place >= places or at < ends[row]:
                at -= 1
                out[at] = _ZERO + digit
            place += 1
        starts[row] = at
    return Packed(out, starts, ends)
