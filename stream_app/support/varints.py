"""Zigzag variable-length integers, as in Kafka's records and Protocol Buffers."""

import numpy as np

from stream_app.support.compiled import Bytes, Ints, inlined, kernel
from stream_app.support.packed import Packed

MAX_VARINT_BYTES = 10


@inlined
def put_varint(out: Bytes, at: int, number: int) -> int:
    rest = np.uint64((number << 1) ^ (number >> 63))
    while rest >= np.uint64(0x80):
        out[np.uint64(at)] = rest | np.uint64(0x80)
        at, rest = at + 1, rest >> np.uint64(7)
    out[np.uint64(at)] = rest
    return at + 1


@inlined
def varint_size(number: int) -> int:
    rest, size = np.uint64((number << 1) ^ (number >> 63)), 1
    while rest >= np.uint64(0x80):
        size, rest = size + 1, rest >> np.uint64(7)
    return size


@inlined
def get_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The number, and the position after it."""
    bits, shift = np.uint64(0), np.uint64(0)
    while at < end:
        bits |= np.uint64(data[at] & 0x7F) << (shift & np.uint64(63))
        at, shift = at + 1, shift + np.uint64(7)
        if data[at - 1] < 0x80:
            break
    return int(np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1))), at


@kernel
def packed_varints(sizes: Ints, words: Ints, first_byte: int) -> Packed:
    """A string for each size: one byte, then that many of the words. A size below 0 gives an empty string."""
    out, bounds = np.empty(len(sizes) + len(words) * MAX_VARINT_BYTES, np.uint8), np.zeros(len(sizes) + 1, np.int64)
    at = first = 0
    for row, size in enumerate(sizes):
        if size >= 0:
            out[at] = first_byte
            at += 1
            for word in range(first, first + size):
                at = put_varint(out, at, words[word])
            first += size
        bounds[row + 1] = at
    return Packed(out[:at], bounds[:-1], bounds[1:])


@kernel
def unpacked_varints(values: Packed) -> tuple[Ints, Ints]:
    """The numbers after each string's first byte, laid end to end, and how many each string has."""
    room = len(values.starts)
    for byte in values.data:
        room += byte < 0x80
    words, sizes, count = np.empty(room, np.int64), np.zeros(len(values.starts), np.int64), 0
    for row in range(len(sizes)):
        at = values.starts[row] + 1
        while at < values.ends[row]:
            words[count], at = get_varint(values.data, at, values.ends[row])
            count += 1
            sizes[row] += 1
    return words[:count], sizes
