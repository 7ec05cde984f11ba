"""Kafka record batches (magic 2), built whole by a kernel instead of one call per record."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from aiokafka.record.util import calc_crc32c

from stream_app.support.compiled import Bytes, Ints, kernel
from stream_app.support.packed import Packed, put
from stream_app.support.varints import put_varint, varint_size

MAX_BATCH_BYTES = 900_000  # under Kafka's default limit; one record may make a batch larger

_START = struct.Struct(">qiibI")  # base offset, length, leader epoch, magic, checksum of all that follows
_CHECKED = struct.Struct(">hiqqqhii")  # attributes, last offset, first and last time, producer, epoch, sequence, count
_HEADER_BYTES = _START.size + _CHECKED.size
_LENGTH_ENDS_AT = 12
_TRANSACTIONAL = 0x10
_ROOM_PER_RECORD = 32


@dataclass(frozen=True)
class RecordBatch:
    buffer: Bytes  # with room for the header
    count: int
    first_timestamp: int
    last_timestamp: int

    def sealed(self, transactional: bool, producer_id: int, epoch: int, sequence: int) -> bytes:
        view = self.buffer.data
        attributes, times = _TRANSACTIONAL * transactional, (self.first_timestamp, self.last_timestamp)
        _CHECKED.pack_into(
            view, _START.size, attributes, self.count - 1, *times, producer_id, epoch, sequence, self.count
        )
        _START.pack_into(view, 0, 0, len(view) - _LENGTH_ENDS_AT, -1, 2, calc_crc32c(view[_START.size :]))
        return view.tobytes()


def record_batches(keys: Packed, values: Packed, timestamps: Ints | int) -> Iterator[RecordBatch]:
    """An empty value becomes a tombstone."""
    times = np.full(values.size, timestamps, np.int64)
    room = np.append(0, np.cumsum(keys.ends - keys.starts + values.ends - values.starts + _ROOM_PER_RECORD))
    start = 0
    while start < values.size:
        end = max(start + 1, int(np.searchsorted(room, room[start] + MAX_BATCH_BYTES, "right")) - 1)
        rows = slice(start, end)
        buffer = np.empty(_HEADER_BYTES + room[end] - room[start], np.uint8)
        size = _put_records(buffer, _HEADER_BYTES, keys.take(rows), values.take(rows), times[rows])
        yield RecordBatch(buffer[:size], end - start, int(times[start]), int(times[rows].max()))
        start = end


@kernel
def _put_records(out: Bytes, at: int, keys: Packed, values: Packed, times: Ints) -> int:
    for row in range(len(times)):
        key_size, value_size = keys.ends[row] - keys.starts[row], values.ends[row] - values.starts[row]
        delay = times[row] - times[0]
        sizes = varint_size(delay) + varint_size(row) + varint_size(key_size) + varint_size(value_size)
        at = put_varint(out, at, 2 + sizes + key_size + value_size)
        out[at] = 0  # attributes
        at = put_varint(out, put_varint(out, at + 1, delay), row)
        at = put(out, put_varint(out, at, key_size), keys, row)
        at = put(out, put_varint(out, at, value_size if value_size else -1), values, row)
        out[at] = 0  # headers
        at += 1
    return at
