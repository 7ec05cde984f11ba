"""The segments of a seller whose lift is measured: each one's hash, level and name, up to a cap."""

import numpy as np

from stream_app.engine.rules import MAX_SEGMENT_BYTES, MAX_SEGMENTS
from stream_app.engine.state.stores import SEGMENTS, Arrays, replace_store, resize, store_index, text_of
from stream_app.market.outcomes.floors import LEVEL_ONE
from stream_app.market.outcomes.response import NO_SEGMENT
from stream_app.support.compiled import Ints, Record, inlined, kernel
from stream_app.support.packed import Packed

HASH, LEVEL, _LENGTH, _NAME = range(4)
_KEPT_WHEN_FULL = 200  # the busiest, so that newcomers can find room


@inlined
def row_of(rows: Ints, segment_hash: int) -> int:
    for row in range(len(rows)):
        if rows[row, HASH] == segment_hash:
            return row
    return NO_SEGMENT


@kernel
def note_segment(stores: Arrays, account: Record, runtime: Record, names: Packed, row: int, segment_hash: int) -> None:
    """One that is new has the seller's level until the next training."""
    at, length = store_index(runtime.handle, SEGMENTS), names.ends[row] - names.starts[row]
    if len(stores[at]) < MAX_SEGMENTS and length <= MAX_SEGMENT_BYTES:
        resize(stores, at, len(stores[at]) + 1)
        rows = stores[at]
        rows[-1, HASH], rows[-1, LEVEL], rows[-1, _LENGTH] = segment_hash, LEVEL_ONE, length
        for byte in range(length):
            rows[-1, _NAME + byte // 8] |= np.int64(names.data[names.starts[row] + byte]) << 8 * (byte % 8)
        replace_store(stores, account, runtime, SEGMENTS, rows)


@kernel
def busy_segments(known: Ints, hashes: Ints) -> tuple[Ints, Ints]:
    """A copy of the segments that keep a level, and each sample's row among them."""
    rows, counts = np.empty_like(hashes), np.zeros(len(known), np.int64)
    for sample, segment_hash in enumerate(hashes):
        rows[sample] = row = row_of(known, segment_hash)
        if row != NO_SEGMENT:
            counts[row] += 1
    new_rows = np.full(len(known), NO_SEGMENT)
    room = MAX_SEGMENTS if len(known) < MAX_SEGMENTS else _KEPT_WHEN_FULL
    busy = np.empty((min(int(np.count_nonzero(counts)), room), known.shape[1]), np.int64)
    for kept in range(len(busy)):
        row = int(counts.argmax())
        new_rows[row], counts[row] = kept, 0
        for column in range(known.shape[1]):
            busy[kept, column] = known[row, column]
    for sample, row in enumerate(rows):
        rows[sample] = new_rows[row] if row != NO_SEGMENT else row
    return busy, rows


def levels_by_name(rows: Ints) -> dict[str, int]:
    """The busiest first. Those at the seller's own level are left out, as they change no quote."""
    return {name_of(row): int(row[LEVEL]) for row in rows if row[LEVEL] != LEVEL_ONE}


def name_of(row: Ints) -> str:
    return text_of(row[_NAME:])[: row[_LENGTH]].decode()
