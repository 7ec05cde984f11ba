"""Reads the auctions among many settlements into columns, with no Python object for each.

It takes only what a worker writes: known keys, each once, and no space or escape. Every other record is left to
`read_entry`, which says what is wrong with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from stream_app.books.settlements.records import KNOWN_FORMAT, Terms, read_terms
from stream_app.support.compiled import Bytes, Ints, Records, inlined, kernel
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts

ABSENT = -1  # in place of a number, a flag or a text; a text that is there counts as 1
_TEXTS = ("seller", "id", "winner", "segment", "arm", "won_by", "type")
_FLAGS = ("late", "sold", "unshown", "cleared", "paused", "unit_assumed", "offer_above_price")
_AMOUNTS = ("cost", "reserve", "price", "payout", "offer", "won_price")
_NUMBERS = ("seq", "ts", "model", "format", "auction_ts", *(f"{name}_micros" for name in _AMOUNTS))
_SIGNED = ("fee_micros", "bank_micros")
_COLUMNS = (*_TEXTS, *_FLAGS, *_NUMBERS, *_SIGNED, "mu")  # μ is in thousandths
_KEYS = (*_COLUMNS, *Terms._fields)
_KEY_TEXTS = pack([b'"%s":' % key.encode() for key in _KEYS])
_LITERALS = pack([b"false", b"true", b"null", b'"auction"'])
_FALSE, _TRUE, _NULL, _AUCTION = range(4)
_FIRST_FLAG, _FIRST_NUMBER, _FIRST_SIGNED = (_KEYS.index(kind[0]) for kind in (_FLAGS, _NUMBERS, _SIGNED))
_SELLER, _WINNER, _TYPE, _MU, _FIRST_TERM = (*map(_KEYS.index, ("seller", "winner", "type", "mu")), len(_COLUMNS))
_TERMS = len(_TEXTS)  # among the spans
_NEEDED = (
    "type",
    "seller",
    "id",
    "seq",
    "ts",
    "sold",
    "winner",
    *(f"{name}_micros" for name in _AMOUNTS[:4]),
    *_SIGNED,
)
_NEEDED_BITS = sum(1 << _KEYS.index(key) for key in _NEEDED)
_LATEST_TS = 2**47
_QUOTE, _BACKSLASH, _COMMA, _OPEN, _SHUT, _MINUS, _POINT, _ZERO, _NINE, _SPACE = b'"\\,{}-.09 '


@dataclass(frozen=True)
class Batch:
    """Records of one partition or file, in their order. A file has no `keys`, and its `offsets` are line numbers."""

    values: Packed
    keys: Packed | None
    offsets: Ints
    origin: str  # as in "settlements.jsonl, line"
    partition: int = 0

    def __len__(self) -> int:
        return len(self.offsets)

    def place(self, row: int) -> str:
        return f"{self.origin} {self.offsets[row]}"

    @cached_property
    def records(self) -> pa.Array:
        return as_arrow(self.values)

    @cached_property
    def auctions(self) -> "AuctionColumns":
        return AuctionColumns(self)


class AuctionColumns:
    """One row for each record of the batch. Only those that are `is_read` mean anything."""

    def __init__(self, batch: Batch) -> None:
        self._data = batch.values.data
        keys = batch.values if batch.keys is None else batch.keys
        self.is_read, self._numbers, self._spans = _scan(
            batch.values, keys, batch.keys is not None, _KEY_TEXTS, _LITERALS
        )
        self.is_read &= (self["format"] <= KNOWN_FORMAT) & (np.maximum(self["ts"], self["auction_ts"]) < _LATEST_TS)
        self.is_read &= self["mu"] <= 1000
        self.is_read &= _is_utf8(batch.records)
        self._spans[:, :, ~self.is_read] = 0
        self._texts: dict[str, Texts] = {}
        stated, self.terms_index = Texts(Packed(self._data, *self._spans[_TERMS])).distinct
        self.terms = list(map(read_terms, stated))
        self.is_read &= np.array([each is not None for each in self.terms], np.bool_)[self.terms_index]

    def __getitem__(self, key: str) -> Ints:
        column: Ints = self._numbers[_COLUMNS.index(key)]
        return column

    def is_set(self, flag: str) -> Records:
        return np.asarray(self[flag] == 1)

    def text(self, key: str) -> Texts:
        if key not in self._texts:
            self._texts[key] = Texts(Packed(self._data, *self._spans[_TEXTS.index(key)]))
        return self._texts[key]

    def by_terms(self, value: Callable[[Terms], float]) -> Records:
        return np.array([0 if each is None else value(each) for each in self.terms], np.int64)[self.terms_index]


def as_arrow(packed: Packed) -> pa.Array:
    data, _, ends = packed.compacted()
    buffers = [None, pa.py_buffer(np.append(0, ends)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(ends), buffers)


def from_arrow(column: pa.ChunkedArray) -> Packed:
    array = column.cast(pa.large_binary()).fill_null(b"").combine_chunks()
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1].copy()
    return Packed(np.frombuffer(bytearray(data or b""), np.uint8), bounds[:-1], bounds[1:])


def _is_utf8(records: pa.Array) -> bool:
    try:
        records.cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


@kernel
def _scan(
    values: Packed, kafka_keys: Packed, is_keyed: bool, keys: Packed, literals: Packed
) -> tuple[Records, Ints, Ints]:
    data, count = values.data, len(values.starts)
    is_read, numbers = np.zeros(count, np.bool_), np.full((_FIRST_TERM, count), ABSENT, np.int64)
    spans = np.zeros((_TERMS + 1, 2, count), np.int64)
    likely_next = np.zeros(len(keys.starts) + 1, np.int64)  # the key that last followed each key
    for row in range(count):
        at, last, key, found = values.starts[row], values.ends[row] - 1, len(keys.starts), 0
        if last <= at or data[at] != _OPEN or data[last] != _SHUT:
            continue
        while at < last:
            previous, start = key, at + 1
            key, at = _key_at(data, start, last, keys, likely_next[previous])
            likely_next[previous] = key
            if at < 0 or found >> key & 1:
                break
            found, value_start = found | 1 << key, at
            if key == _TYPE:
                at = _after(data, at, last, literals, _AUCTION)
            elif key == _WINNER and data[at] != _QUOTE:
                at = _after(data, at, last, literals, _NULL)
            elif key < _FIRST_FLAG:
                at = _after_text(data, at, last)
                numbers[key, row], spans[key, 0, row], spans[key, 1, row] = 1, value_start + 1, at - 1
            elif key < _FIRST_NUMBER:
                numbers[key, row] = _TRUE if data[at] == literals.data[literals.starts[_TRUE]] else _FALSE
                at = _after(data, at, last, literals, numbers[key, row])
            elif key < _MU:
                is_negative = key >= _FIRST_SIGNED and data[at] == _MINUS
                number, at = _digits(data, at + is_negative, last)
                numbers[key, row] = -number if is_negative else number
                if data[value_start + is_negative] == _ZERO and at != value_start + is_negative + 1:
                    break
            elif key == _MU:
                whole, point = _digits(data, at, last)
                if point != at + 1 or data[point] != _POINT:
                    break
                thousandths, at = _digits(data, point + 1, last)
                numbers[key, row], at = 1000 * whole + thousandths, at if at == point + 4 else -1
            else:  # the terms are read as one text, so they have to lie together
                if not spans[_TERMS, 1, row]:
                    spans[_TERMS, 0, row] = start
                elif spans[_TERMS, 1, row] != start - 1:
                    break
                at = _after_text(data, at, last) if data[at] == _QUOTE else _after_numeral(data, at, last)
                spans[_TERMS, 1, row] = at
            if at < 0 or (at < last and data[at] != _COMMA):
                break
            is_read[row] = at == last and found & _NEEDED_BITS == _NEEDED_BITS
        if is_read[row] and is_keyed:
            start, end = spans[_SELLER, 0, row], spans[_SELLER, 1, row]
            is_read[row] = _after(data, start, end, kafka_keys, row) == end
    return is_read, numbers, spans


@inlined
def _key_at(data: Bytes, at: int, end: int, keys: Packed, likely: int) -> tuple[int, int]:
    """Which one it is, and where its value starts."""
    for step in range(len(keys.starts)):
        key = likely + step - len(keys.starts) * (likely + step >= len(keys.starts))
        after = _after(data, at, end, keys, key)
        if after >= 0:
            return key, after
    return 0, -1


@inlined
def _after(data: Bytes, at: int, end: int, texts: Packed, row: int) -> int:
    """Where that text ends if it starts at `at`, and otherwise −1. Unsigned indexes spare numba a test."""
    start, length = texts.starts[row], texts.ends[row] - texts.starts[row]
    if at + length > end:
        return -1
    for offset in range(length):
        if data[np.uint64(at + offset)] != texts.data[np.uint64(start + offset)]:
            return -1
    return int(at + length)


@inlined
def _after_text(data: Bytes, at: int, end: int) -> int:
    if data[at] == _QUOTE:
        for index in range(at + 1, end):
            byte = data[np.uint64(index)]
            if byte == _QUOTE:
                return index + 1
            if byte == _BACKSLASH or byte < _SPACE:
                break
    return -1


@inlined
def _after_numeral(data: Bytes, at: int, end: int) -> int:
    while at < end and _POINT <= data[np.uint64(at)] <= _NINE:
        at += 1
    return at


@inlined
def _digits(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Their number and their end, which is −1 if there are none or too many."""
    number, at = 0, start
    while at < end and _ZERO <= data[np.uint64(at)] <= _NINE:
        number, at = number * 10 + (data[np.uint64(at)] - _ZERO), at + 1
    return number, at if start < at <= start + 18 else -1
