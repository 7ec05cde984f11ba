"""A column of text as packed UTF-8. A Python string is made only for a value that someone asks for."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from stream_app.support.compiled import Bytes, Ints, Records, inlined, kernel
from stream_app.support.packed import Packed, are_equal, concatenated, pack

_MIX = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))  # of SplitMix64
_CRC_STEPS = np.array([zlib.crc32(bytes([byte]), 0xFFFFFFFF) ^ 0xFFFFFFFF for byte in range(256)])


@dataclass(frozen=True)
class Texts:
    packed: Packed

    @classmethod
    def of(cls, strings: Iterable[str]) -> "Texts":
        return cls(pack(list(map(str.encode, strings))))

    @classmethod
    def blank(cls, count: int) -> "Texts":
        return cls(Packed(np.empty(0, np.uint8), np.zeros(count, np.int64), np.zeros(count, np.int64)))

    @classmethod
    def joined(cls, parts: Sequence["Texts"]) -> "Texts":
        return cls(concatenated([part.packed for part in parts]))

    def __len__(self) -> int:
        return self.packed.size

    def __iter__(self) -> Iterator[str]:
        return map(bytes.decode, self.packed.unpacked())

    @overload
    def __getitem__(self, rows: int) -> str: ...
    @overload
    def __getitem__(self, rows: slice | Records) -> "Texts": ...
    def __getitem__(self, rows: int | slice | Records) -> "str | Texts":
        if isinstance(rows, slice | np.ndarray):
            return Texts(self.packed.take(rows))
        return self.packed.at(rows).decode()

    def hashes(self) -> Ints:
        """Ids are stored as these, so the function can never change."""
        return _hashes(self.packed)

    @cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        """The different values in order of appearance, and each row's index among them."""
        first_rows, indexes = _distinct(self.packed, self.hashes())
        return list(self[first_rows]), indexes


@inlined
def crc32_of(texts: Packed, row: int) -> int:
    """The same as `zlib.crc32`, which a kernel cannot call."""
    crc = 0xFFFFFFFF
    for at in range(texts.starts[row], texts.ends[row]):
        crc = _CRC_STEPS[(crc ^ texts.data[at]) & 0xFF] ^ crc >> 8
    return crc ^ 0xFFFFFFFF


@inlined
def hash_of(data: Bytes, start: int, end: int) -> int:
    state = np.uint64(end - start) * _MIX[1]
    for word in range(start, end, 8):
        for byte in range(min(8, end - word)):
            state ^= np.uint64(data[np.uint64(word + byte)]) << np.uint64(8 * byte)
        state = (state ^ (state >> np.uint64(30))) * _MIX[0]
        state = (state ^ (state >> np.uint64(27))) * _MIX[1]
        state ^= state >> np.uint64(31)
    return int(np.int64(state))


@kernel
def _hashes(texts: Packed) -> Ints:
    hashes = np.empty(len(texts.starts), np.int64)
    for row in range(len(hashes)):
        hashes[row] = hash_of(texts.data, texts.starts[row], texts.ends[row])
    return hashes


@kernel
def _distinct(texts: Packed, hashes: Ints) -> tuple[Ints, Ints]:
    cells = 8
    while cells < 2 * len(hashes):
        cells *= 2
    table, first_rows, indexes = np.full(cells, -1, np.int32), np.empty_like(hashes), np.empty_like(hashes)
    count = 0
    for row in range(len(hashes)):
        cell = hashes[row] & (cells - 1)
        while table[cell] >= 0 and not are_equal(texts, first_rows[table[cell]], row):
            cell = (cell + 1) & (cells - 1)
        if table[cell] < 0:
            table[cell], first_rows[count] = count, row
            count += 1
        indexes[row] = table[cell]
    return first_rows[:count], indexes
