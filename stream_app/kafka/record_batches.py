"""Kafka record batches (magic 2), built whole by a kernel instead of one call per record."""

import gzip
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from aiokafka.record.util import calc_crc32c

from stream_app.support.compiled import Bytes, kernel
from stream_app.support.packed import Packed, put, writable
from stream_app.support.varints import put_varint, varint_size

MAX_BATCH_BYTES = 900_000  # under Kafka's default limit

_START = struct.Struct(">qiibI")  # base offset, length, leader epoch, magic, checksum of all that follows
_CHECKED = struct.Struct(">hiqqqhii")  # attributes, last offset, first and last time, producer, epoch, sequence, count
HEADER_BYTES = _START.size + _CHECKED.size
_LENGTH_ENDS_AT = 12
_TRANSACTIONAL = 0x10
GZIP, SNAPPY, LZ4, ZSTD = range(1, 5)
_ROOM_PER_RECORD = 32


@dataclass(frozen=True)
class RecordBatch:
    buffer: Bytes  # with room for the header
    count: int
    timestamp: int
    codec: int = 0

    def sealed(self, transactional: bool, producer_id: int, epoch: int, sequence: int) -> bytes:
        view = self.buffer.data
        attributes, times = _TRANSACTIONAL * transactional | self.codec, (self.timestamp, self.timestamp)
        _CHECKED.pack_into(
            view, _START.size, attributes, self.count - 1, *times, producer_id, epoch, sequence, self.count
        )
        _START.pack_into(view, 0, 0, len(view) - _LENGTH_ENDS_AT, -1, 2, calc_crc32c(view[_START.size :]))
        return view.tobytes()


def record_batches(
    keys: Packed, values: Packed, timestamp: int, most_bytes: int = MAX_BATCH_BYTES, needs_keys: bool = False
) -> Iterator[RecordBatch]:
    """An empty value becomes a tombstone, and an empty key none, unless the topic `needs_keys`."""
    room = np.append(0, np.cumsum(keys.ends - keys.starts + values.ends - values.starts + _ROOM_PER_RECORD))
    start = 0
    while start < values.size:
        end = max(start + 1, int(np.searchsorted(room, room[start] + most_bytes - HEADER_BYTES, "right")) - 1)
        rows = slice(start, end)
        buffer = np.empty(HEADER_BYTES + room[end] - room[start], np.uint8)
        size = _put_records(buffer, HEADER_BYTES, keys.take(rows), values.take(rows), 0 if needs_keys else -1)
        if size <= most_bytes:
            yield RecordBatch(buffer[:size], end - start, timestamp)
        else:  # one record. Kafka's limit is on the compressed size, and digits and base64 both shrink.
            squeezed = writable(bytes(HEADER_BYTES) + gzip.compress(buffer[HEADER_BYTES:size].data, 6))
            yield RecordBatch(squeezed, 1, timestamp, GZIP)
        start = end


@kernel
def _put_records(out: Bytes, at: int, keys: Packed, values: Packed, no_key: int) -> int:
    for row in range(len(values.starts)):
        key_size, value_size = keys.ends[row] - keys.starts[row], values.ends[row] - values.starts[row]
        sizes = 1 + varint_size(row) + varint_size(key_size) + varint_size(value_size)
        at = put_varint(out, at, 2 + sizes + key_size + value_size)
        out[at] = 0  # attributes
        at = put_varint(out, put_varint(out, at + 1, 0), row)
        at = put(out, put_varint(out, at, key_size if key_size else no_key), keys, row)
        at = put(out, put_varint(out, at, value_size if value_size else -1), values, row)
        out[at] = 0  # headers
        at += 1
    return at


class Header(NamedTuple):
    """Of a fetched batch. `appended_at` is the broker's time for all its records, or −1 if they have their own."""

    magic: int
    codec: int
    base_offset: int
    base_timestamp: int
    appended_at: int

    @classmethod
    def of(cls, batch: memoryview) -> "Header":
        base_offset, _, _, magic, _ = _START.unpack_from(batch)
        if magic < 2:
            return cls(magic, 0, base_offset, 0, -1)
        attributes, _, first, last, *_ = _CHECKED.unpack_from(batch, _START.size)
        return cls(magic, attributes & 7, base_offset, first, last if attributes & 8 else -1)


def batch_size(data: memoryview, start: int) -> int:
    return _LENGTH_ENDS_AT + int.from_bytes(data[start + 8 : start + _LENGTH_ENDS_AT])
