"""Reads the auctions among many settlements into columns, with no Python object for each.

It takes only what a worker writes: known keys, each once, and no space or escape. Every other record is left to
`read_entry`, which says what is wrong with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numba import int64
from numba.extending import intrinsic

from stream_app.books.settlements.records import KNOWN_FORMAT, Terms, read_terms
from stream_app.support.compiled import Bytes, Ints, Records, inlined, kernel
from stream_app.support.packed import Packed
from stream_app.support.texts import Texts

ABSENT = -1  # in place of a number, a flag or a text; a text that is there counts as 1
_TEXTS = ("seller", "id", "winner", "segment", "arm", "won_by", "type")
_FLAGS = ("late", "sold", "unshown", "cleared", "paused", "unit_assumed", "offer_above_price")
_AMOUNTS = ("cost", "reserve", "price", "payout", "offer", "won_price")
_NUMBERS = ("seq", "ts", "model", "format", "auction_ts", *(f"{name}_micros" for name in _AMOUNTS))
_SIGNED = ("fee_micros", "bank_micros")
_COLUMNS = (*_TEXTS, *_FLAGS, *_NUMBERS, *_SIGNED, "mu")  # μ is in thousandths
_KEYS = (*_COLUMNS, *Terms._fields)
_UNKNOWN, _LENGTH = len(_KEYS), 6
_TRUE, _FALSE, _NULL = (int.from_bytes(text, "little") for text in (b"true", b"false", b"null"))
_FOUR_BYTES, _FIVE_BYTES = 2**32 - 1, 2**40 - 1
_FIRST_FLAG, _FIRST_NUMBER, _FIRST_SIGNED = (_KEYS.index(kind[0]) for kind in (_FLAGS, _NUMBERS, _SIGNED))
_WINNER, _TYPE, _MU, _FIRST_TERM = (*map(_KEYS.index, ("winner", "type", "mu")), len(_COLUMNS))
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


def _key_row(key: str) -> list[int]:
    """Its text as three words, a mask for each, and its length."""
    text = b'"%s":%s' % (key.encode(), b'"auction"' * (key == "type"))
    words = (np.frombuffer(each.ljust(24, b"\0"), "<i8").tolist() for each in (text, b"\xff" * len(text)))
    return [*next(words), *next(words), len(text)]


_KEY_TABLE = np.array(list(map(_key_row, (*_KEYS, ""))))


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
        self._data, self._texts = batch.values.data, dict[str, Texts]()
        self._numbers = np.full((len(_COLUMNS), len(batch)), ABSENT, np.int64)
        self._spans = np.zeros((_TERMS + 1, 2, len(batch)), np.int64)
        self.is_read = _scan(*batch.values, _KEY_TABLE, self._numbers, self._spans)
        self.is_read &= (self["format"] <= KNOWN_FORMAT) & (np.maximum(self["ts"], self["auction_ts"]) < _LATEST_TS)
        self.is_read &= self["mu"] <= 1000
        self.is_read &= _is_utf8(batch.records)
        self._spans[:, :, np.flatnonzero(~self.is_read)] = 0
        if batch.keys is not None:
            self.is_read &= self.text("seller").hashes() == Texts(batch.keys).hashes()
        starts, ends = self._spans[_TERMS]
        is_new = np.append(True, starts[1:] != starts[:-1])  # a record with the last one's terms points to those
        stated, indexes = Texts(Packed(self._data, starts[is_new], ends[is_new])).distinct
        self.terms_index = indexes[np.cumsum(is_new) - 1]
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

    def distinct(self, key: str) -> tuple[list[str], Ints]:
        """The different texts, and each row's index among them. One that is absent is empty."""
        if self[key].max() == ABSENT:
            return [""], np.zeros(len(self.is_read), np.int64)
        return self.text(key).distinct

    def by_terms(self, value: Callable[[Terms], float]) -> Records:
        values = np.array([0 if each is None else value(each) for each in self.terms], np.int64)
        return np.asarray(values[self.terms_index])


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
def _scan(data: Bytes, starts: Ints, ends: Ints, keys: Records, numbers: Ints, spans: Records) -> Records:
    """Fills in `numbers` and `spans`, and returns which records are read."""
    data, keys = _borrowed(data), _borrowed(keys)
    is_read = np.zeros(len(starts), np.bool_)
    likely_next = np.zeros(len(keys) + 1, np.int64)  # the key that last followed each key
    known_start = known_end = known_keys = 0  # the terms of the last record that was read
    for row in range(len(starts)):
        at, last, key, found = starts[row], ends[row] - 1, len(keys), 0
        terms_start = terms_end = 0
        if last <= at or data[at] != _OPEN or data[last] != _SHUT:
            continue
        while at < last:
            previous, start = key, at + 1
            key = likely_next[previous] = _key_at(data, start, keys, likely_next[previous])
            at = value = start + np.int64(keys[key, _LENGTH])
            if key == _UNKNOWN or at > last or found >> key & 1:
                break
            found |= 1 << key
            if key == _TYPE:
                pass  # its value is part of its key
            elif key == _WINNER and data[at] != _QUOTE:
                at = at + 4 if _word(data, at) & _FOUR_BYTES == _NULL else -1
            elif key < _FIRST_FLAG:
                at = _after_text(data, at, last)
                numbers[key, row], spans[key, 0, row], spans[key, 1, row] = 1, value + 1, at - 1
            elif key < _FIRST_NUMBER:
                is_true = numbers[key, row] = _word(data, at) & _FOUR_BYTES == _TRUE
                at = at + 4 if is_true else at + 5 if _word(data, at) & _FIVE_BYTES == _FALSE else -1
            elif key < _MU:
                is_negative = key >= _FIRST_SIGNED and data[at] == _MINUS
                number, at = _digits(data, at + is_negative, last)
                numbers[key, row] = -number if is_negative else number
                if data[value + is_negative] == _ZERO and at != value + is_negative + 1:
                    break
            elif key == _MU:
                whole, point = _digits(data, at, last)
                if point != at + 1 or data[point] != _POINT:
                    break
                thousandths, at = _digits(data, point + 1, last)
                numbers[key, row], at = 1000 * whole + thousandths, at if at == point + 4 else -1
            elif terms_end and terms_end != start - 1:  # they are read as one text, so they have to lie together
                break
            elif not terms_end and _repeats(data, start, last, known_start, known_end):
                terms_start, found = start, found | known_keys
                terms_end = at = start + known_end - known_start
            else:
                terms_start = terms_start if terms_end else start
                terms_end = at = _after_text(data, at, last) if data[at] == _QUOTE else _after_numeral(data, at, last)
            if at < 0 or at > last or (at < last and data[at] != _COMMA):
                break
            is_read[row] = at == last and found & _NEEDED_BITS == _NEEDED_BITS
        if is_read[row]:
            is_same = terms_end - terms_start == known_end - known_start
            if not (is_same and _repeats(data, terms_start, last, known_start, known_end)):
                known_start, known_end, known_keys = terms_start, terms_end, found >> _FIRST_TERM << _FIRST_TERM
            spans[_TERMS, 0, row], spans[_TERMS, 1, row] = known_start, known_end
    return is_read


@intrinsic  # type: ignore[untyped-decorator]
def _borrowed(_: Any, array: Any) -> Any:
    """The caller's array with no owner, so that passing it on costs no atomic count of its references."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, data: Any, at: Any) -> Any:
    """Eight bytes from any address, which numba has no way to say."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(context.make_array(data)(context, builder, arguments[0]).data, [arguments[1]])
        return builder.load(builder.bitcast(address, context.get_value_type(int64).as_pointer()), align=1)

    return int64(data, int64), generate


@inlined
def _word(data: Bytes, at: int) -> int:
    """The eight bytes from `at` as a little-endian number, with zeros beyond the end."""
    word: int = 0
    if at + 8 <= len(data):
        word = _load(data, at)
    else:
        for index in range(at, len(data)):
            word |= data[index] << 8 * (index - at)
    return word


@inlined
def _key_at(data: Bytes, at: int, keys: Records, likely: int) -> int:
    first, second, third = _word(data, at), _word(data, at + 8), _word(data, at + 16)
    for step in range(_UNKNOWN + 1):
        key = likely + step - (_UNKNOWN + 1) * (likely + step > _UNKNOWN)
        differs = (first ^ keys[key, 0]) & keys[key, 3] | (second ^ keys[key, 1]) & keys[key, 4]
        if not differs | (third ^ keys[key, 2]) & keys[key, 5] and key != _UNKNOWN:
            return key
    return _UNKNOWN


@inlined
def _repeats(data: Bytes, at: int, end: int, start: int, stop: int) -> bool:
    """Whether the text from `start` to `stop`, of at least a word, comes again at `at`."""
    length = stop - start
    if length < 8 or at + length > end:
        return False
    differs = _load(data, at + length - 8) ^ _load(data, stop - 8)
    for offset in range(0, length - 8, 8):
        differs |= _load(data, at + offset) ^ _load(data, start + offset)
    return bool(differs == 0)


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
