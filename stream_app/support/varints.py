"""Zigzag variable-length integers, as in Kafka's records and Protocol Buffers."""

import numpy as np

from stream_app.support.compiled import Bytes, inlined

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
