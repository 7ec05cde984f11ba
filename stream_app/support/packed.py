"""Many byte strings in one buffer, so that kernels can read and write them without a Python object for each."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.support.compiled import Bytes, Ints, Records, inlined, kernel

_encode_lines = msgspec.json.Encoder().encode_lines
_NEWLINE = ord("\n")


class Packed(NamedTuple):
    data: Bytes
    starts: Ints
    ends: Ints

    @property
    def size(self) -> int:
        return len(self.starts)

    def take(self, rows: slice | Records) -> "Packed":
        return Packed(self.data, self.starts[rows], self.ends[rows])

    def at(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    def unpacked(self) -> list[bytes]:
        data, starts, ends = self.compacted()
        whole = data.tobytes()
        return [whole[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]

    def as_lines(self) -> memoryview:
        return _gathered(self, True).data.data

    def compacted(self) -> "Packed":
        """A copy that holds only these strings, in order."""
        return _gathered(self, False)


def pack(strings: Sequence[bytes]) -> Packed:
    lengths = np.fromiter(map(len, strings), np.int64, len(strings))
    ends = np.cumsum(lengths)
    return Packed(np.frombuffer(bytearray().join(strings), np.uint8), ends - lengths, ends)


def pack_json(values: Sequence[object]) -> Packed:
    data = writable(_encode_lines(values))
    ends = np.flatnonzero(data == _NEWLINE)
    return Packed(data, np.append(0, ends + 1)[:-1], ends)


def concatenated(parts: Sequence[Packed]) -> Packed:
    parts = [part.compacted() for part in parts]
    lengths = np.concatenate([np.empty(0, np.int64), *(part.ends - part.starts for part in parts)])
    ends = np.cumsum(lengths)
    return Packed(np.concatenate([np.empty(0, np.uint8), *(part.data for part in parts)]), ends - lengths, ends)


def inserted(packed: Packed, before_rows: Ints, extra: Packed) -> Packed:
    shift = len(packed.data)
    starts = np.insert(packed.starts, before_rows, extra.starts + shift)
    ends = np.insert(packed.ends, before_rows, extra.ends + shift)
    return Packed(np.concatenate([packed.data, extra.data]), starts, ends)


def writable(data: bytes) -> Bytes:
    """numba would compile every kernel a second time for read-only arrays."""
    return np.frombuffer(bytearray(data), np.uint8)


@inlined
def put(out: Bytes, at: int, packed: Packed, row: int) -> int:
    """Copy one string to `out`, and return the position after it."""
    start, length = packed.starts[row], packed.ends[row] - packed.starts[row]
    for offset in range(length):  # unsigned indexes spare numba its test for negative ones, and let this vectorise
        out[np.uint64(at + offset)] = packed.data[np.uint64(start + offset)]
    return int(at + length)


@inlined
def are_equal(packed: Packed, row: int, other: int) -> bool:
    start, other_start, length = packed.starts[row], packed.starts[other], packed.ends[row] - packed.starts[row]
    if length != packed.ends[other] - other_start:
        return False
    while length and packed.data[np.uint64(start + length - 1)] == packed.data[np.uint64(other_start + length - 1)]:
        length -= 1
    return bool(length == 0)


@kernel
def _gathered(packed: Packed, as_lines: bool) -> Packed:
    starts, ends, size = np.empty(len(packed.starts), np.int64), np.empty(len(packed.starts), np.int64), 0
    for row in range(len(starts)):
        starts[row], ends[row] = size, size + packed.ends[row] - packed.starts[row]
        size = ends[row] + as_lines
    out = np.empty(size, np.uint8)
    for row in range(len(starts)):
        put(out, starts[row], packed, row)
        if as_lines:
            out[ends[row]] = _NEWLINE
    return Packed(out, starts, ends)
