"""Takes records out of fetched batches, a bounded number of bytes at a time and with no Python object for each.

A compressed batch of 1 MB can hold a gigabyte, so it is decompressed only as far as its records are taken.
"""

import gzip
from collections import deque
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from typing import NamedTuple

import numpy as np
from aiokafka.codec import snappy_decode

from stream_app.kafka.aiokafka_seam import FetchedBatch
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.record_batches import GZIP, HEADER_BYTES, LZ4, SNAPPY, Header, record_batches
from stream_app.support.compiled import Bytes, Ints, kernel
from stream_app.support.packed import Packed, pack
from stream_app.support.varints import get_varint

KEPT_BYTES = 2 << 20  # of one record
NO_TIMESTAMP = 0  # a producer may send none
_PIECE_BYTES = 1 << 20
_NONE = np.empty(0, np.int64)


class Messages(NamedTuple):
    """`sizes` are the values' own, of which only the first KEPT_BYTES may be here. `next_offset` follows the last."""

    offsets: Ints
    timestamps: Ints
    values: Packed
    sizes: Ints
    next_offset: int
    keys: Packed

    def part(self, start: int, end: int) -> "Messages":
        rows, following = slice(start, end), int(self.offsets[end]) if end < len(self.offsets) else self.next_offset
        values, keys = self.values.take(rows), self.keys.take(rows)
        return Messages(self.offsets[rows], self.timestamps[rows], values, self.sizes[rows], following, keys)


class Unpacker:
    """One partition's records from `offset` on. Those that are looked at stay until they are passed."""

    def __init__(self, offset: int) -> None:
        self._batches: deque[FetchedBatch] = deque()
        self._runs: Iterator[tuple[Header, bytes | memoryview]] = iter(())  # of the batch in hand
        self._end = offset
        self._ready = Messages(_NONE, _NONE, pack([]), _NONE, offset, pack([]))

    def __bool__(self) -> bool:
        return bool(len(self._ready.offsets) or self._ready.next_offset < self._end)

    @property
    def next_offset(self) -> int:
        """All before it is passed."""
        return int(self._ready.offsets[0]) if len(self._ready.offsets) else self._ready.next_offset

    def add(self, fetches: list[Fetch]) -> None:
        for fetch in fetches:
            self._batches += fetch.batches
            self._end = fetch.end

    def peek(self, most_records: int, most_bytes: int) -> Messages:
        """At least one record, if there is any."""
        if not len(self._ready.offsets):
            self._ready = self._unpack(most_bytes)
        within = int(np.cumsum(self._ready.sizes[:most_records]).searchsorted(most_bytes, "right"))
        return self._ready.part(0, max(within, 1))

    def pass_to(self, offset: int) -> None:
        ready = self._ready.part(int(self._ready.offsets.searchsorted(offset)), len(self._ready.offsets))
        self._ready = ready if len(ready.offsets) else ready._replace(values=pack([]), keys=pack([]))

    def _unpack(self, most_bytes: int) -> Messages:
        headers, runs, size, is_all = [], [], 0, False
        while size < most_bytes and not is_all:
            if run := next(self._runs, None):
                headers.append((len(run[1]), *run[0][2:]))
                runs.append(run[1])
                size += len(run[1])
            elif not (is_all := not self._batches):
                self._runs = _runs_of(self._batches.popleft())
        data, start = np.frombuffer(bytearray().join(runs), np.uint8), self._ready.next_offset
        offsets, times, starts, ends, sizes, *keys = _split(data, np.array(headers, np.int64).reshape(-1, 4), start)
        times[times < 0] = NO_TIMESTAMP
        following = self._end if is_all else int(offsets[-1]) + 1 if len(offsets) else start
        return Messages(offsets, times, Packed(data, starts, ends), sizes, following, Packed(data, *keys))


def _runs_of(batch: FetchedBatch) -> Iterator[tuple[Header, bytes | memoryview]]:
    """Runs of whole records. One that is longer than KEPT_BYTES is cut short, and is a run of its own."""
    header = Header.of(batch.data)
    if header.magic < 2:  # from before Kafka 0.11
        for record in batch:
            key, value = (pack([(each or b"")[:KEPT_BYTES]]) for each in (record.key, record.value))
            (rewritten,) = record_batches(key, value, 0, 3 * KEPT_BYTES)
            yield Header(2, 0, record.offset, record.timestamp or 0, -1), rewritten.buffer[HEADER_BYTES:].data
        return
    if not header.codec:
        yield header, batch.data[HEADER_BYTES:]
        return
    held, skipped = bytearray(), 0
    for piece in _decompressed(header.codec, batch.data[HEADER_BYTES:]):
        held += piece[skipped:]
        skipped = max(skipped - len(piece), 0)
        whole, next_end = _whole_records(np.frombuffer(held, np.uint8))
        if whole:
            yield header, bytes(held[:whole])
            held = held[whole:]
        if len(held) > KEPT_BYTES:
            yield header, bytes(held)
            held, skipped = bytearray(), next_end - whole - len(held)


def _decompressed(codec: int, data: memoryview) -> Iterator[bytes]:
    if codec == GZIP:
        yield from iter(partial(gzip.GzipFile(fileobj=BytesIO(data)).read, _PIECE_BYTES), b"")
    elif codec == SNAPPY:  # it cannot grow more than about twenty times
        yield snappy_decode(bytes(data))
    else:
        import pyarrow as pa  # only for these two, as it takes memory

        stream = pa.CompressedInputStream(pa.BufferReader(data), "lz4" if codec == LZ4 else "zstd")
        yield from iter(partial(stream.read, _PIECE_BYTES), b"")


@kernel
def _whole_records(data: Bytes) -> tuple[int, int]:
    """Where they end, and where the one after them will."""
    at = 0
    while at < len(data):
        length, body = get_varint(data, at, len(data))
        if body == len(data) or body + length > len(data):
            return at, body + length
        at = body + length
    return at, at


@kernel
def _split(data: Bytes, runs: Ints, first_offset: int) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints]:
    """Each run is its size, then its header's offset and two times."""
    room = at = end = 0
    for run in runs:
        at, end = end, end + run[0]
        while at < end:
            length, body = get_varint(data, at, end)
            at, room = body + max(length, 0), room + 1
    found, count, end = np.empty((7, room), np.int64), 0, 0
    for run in runs:
        at, end = end, end + run[0]
        while at < end:
            length, body = get_varint(data, at, end)
            delay, at = get_varint(data, body + 1, end)
            number, at = get_varint(data, at, end)
            key_size, key_start = get_varint(data, at, end)
            key_end = min(key_start + max(key_size, 0), end)
            size, at = get_varint(data, key_end, end)
            if run[1] + number >= first_offset:
                found[0, count], found[1, count] = run[1] + number, run[2] + delay if run[3] < 0 else run[3]
                found[2, count], found[3, count], found[4, count] = at, min(at + max(size, 0), end), max(size, 0)
                found[5, count], found[6, count] = key_start, key_end
                count += 1
            at = body + max(length, 0)
    offsets, times, starts, ends = found[0][:count], found[1][:count], found[2][:count], found[3][:count]
    return offsets, times, starts, ends, found[4][:count], found[5][:count], found[6][:count]
