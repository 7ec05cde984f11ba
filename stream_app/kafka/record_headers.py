"""Finds one header of each unpacked record. A record's headers lie right after its value."""

import numpy as np

from stream_app.kafka.unpacking import Messages
from stream_app.support.compiled import Bytes, Ints, kernel
from stream_app.support.packed import Packed, writable
from stream_app.support.varints import get_varint


def header_values(messages: Messages, name: bytes) -> Packed:
    """The last of that name. It is empty where there is none, or the record was cut short."""
    data, starts, ends = messages.values
    return Packed(data, *_spans(data, np.where(ends - starts == messages.sizes, ends, len(data)), writable(name)))


@kernel
def _spans(data: Bytes, places: Ints, name: Bytes) -> tuple[Ints, Ints]:
    starts, ends, end = np.zeros_like(places), np.zeros_like(places), len(data)
    for row in range(len(places)):
        count, at = get_varint(data, places[row], end)
        while count > 0 and at < end:
            length, key = get_varint(data, at, end)
            size, value = get_varint(data, min(key + max(length, 0), end), end)
            at, count, same = min(value + max(size, 0), end), count - 1, 0
            while same < len(name) == length and key + same < end and data[key + same] == name[same]:
                same += 1
            if same == len(name):
                starts[row], ends[row] = value, at
    return starts, ends
