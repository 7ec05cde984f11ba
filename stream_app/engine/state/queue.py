"""A seller's wins that wait for an impression, and impressions that wait for a win, oldest first.

The queue is bytes that are only appended, so a commit stores just the new ones. An entry is never changed: when its
wait ends early, a short RESOLVED entry says so. It stays until its deadline, as a guard against repeats and so that
training sees shown and unshown wins equally late. Positions count from the seller's first entry ever.

    any entry      size, kind
    RESOLVED       how far back its entry is
    all others     deadline, ts, clock time, and the id
    WIN, UNSOLD    flags, the window, the denomination, the model, six amounts, the winner, the segment and the arm

The index is rebuilt and never stored. It is an open-address table by id. A cell holds an entry's place in the array,
plus one, and in its lowest bit whether that entry is resolved.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_app.engine.state.stores import QUEUE, STORES, Arrays, resize, rows_at, store_index
from stream_app.support.borrowing import borrowed
from stream_app.support.compiled import Bytes, Ints, Record, Records, inlined, kernel
from stream_app.support.packed import Packed, put
from stream_app.support.texts import hash_of
from stream_app.support.varints import get_varint, put_varint, varint_size

QueueIndex = NDArray[np.uint32]
NO_QUEUE_INDEX: QueueIndex = np.zeros(0, np.uint32)
CHUNK_BYTES = 8 * STORES[QUEUE].chunk_rows
# UNSOLD is an auction that will be trained on. It waits only so as to reach the history no sooner than a win.
WIN, UNSOLD, IMPRESSION, RESOLVED = range(4)
NOT_FOUND = -1

_ID_ONLY = 3  # numbers before the id
TEXT_COUNT = 4


class EntryTexts(NamedTuple):
    ids: Packed
    winners: Packed
    segments: Packed
    arms: Packed


@inlined
def queue_bytes(stores: Arrays, runtime: Record) -> Bytes:
    """They are good until the next entry is appended."""
    data: Bytes = rows_at(stores, store_index(runtime.handle, QUEUE)).ravel().view(np.uint8)
    return data


@inlined
def entry_at(data: Bytes, start: int) -> tuple[int, int, int, int]:
    """Its kind, its first number, where its second starts, and where it ends. These are places in the array."""
    size, at = get_varint(data, start, len(data))
    first, rest = get_varint(data, at + 1, len(data))
    return int(data[at]), first, rest, at + size


@inlined
def times_at(data: Bytes, deadline: int, at: int) -> tuple[int, int, int, int]:
    """An entry's ts and clock time, and where its id starts and ends."""
    wait, at = get_varint(data, at, len(data))
    ahead, at = get_varint(data, at, len(data))
    start, end = text_at(data, at)
    return deadline - wait, deadline - wait - ahead, start, end


@inlined
def text_at(data: Bytes, at: int) -> tuple[int, int]:
    length, start = get_varint(data, at, len(data))
    return start, start + length


@kernel
def append_entry(
    stores: Arrays,
    indexes: Arrays,
    account: Record,
    runtime: Record,
    kind: int,
    numbers: Ints,
    texts: EntryTexts,
    row: int,
) -> int:
    """`numbers` are the entry's, with its three times as they are. Returns its position."""
    deadline = numbers[0]
    numbers[1], numbers[2] = deadline - numbers[1], numbers[1] - numbers[2]
    size, text_count = 1, TEXT_COUNT if kind != IMPRESSION else 1
    for number in numbers:
        size += varint_size(number)
    for column in range(text_count):
        length = texts[column].ends[row] - texts[column].starts[row] if kind != UNSOLD or column == 2 else 0
        size += varint_size(length) + length
    index = _index_with_room(stores, indexes, account, runtime)
    if account.queue_head == account.queue_tail:
        account.queue_deadline = deadline
    position = account.queue_tail
    data, at = _claim(stores, account, runtime, kind, size)
    for column in range(text_count):
        if column < 2:  # the times come before the id, and the other numbers after it
            for number in numbers[:_ID_ONLY] if column == 0 else numbers[_ID_ONLY:]:
                at = put_varint(data, at, number)
        if kind != UNSOLD or column == 2:
            at = put(
                data, put_varint(data, at, texts[column].ends[row] - texts[column].starts[row]), texts[column], row
            )
        else:
            at = put_varint(data, at, 0)
    assert at == account.queue_tail - runtime.queue_base
    if kind != UNSOLD:
        id_hash = hash_of(texts.ids.data, texts.ids.starts[row], texts.ids.ends[row])
        _enter(index, runtime, id_hash, position - runtime.queue_base)
    return int(position)


@kernel
def resolve(stores: Arrays, indexes: Arrays, account: Record, runtime: Record, position: int) -> None:
    index, distance = _index_with_room(stores, indexes, account, runtime), account.queue_tail - position
    data, at = _claim(stores, account, runtime, RESOLVED, 1 + varint_size(distance))
    put_varint(data, at, distance)
    cell = _cell_of(index, data, position - runtime.queue_base)
    assert not index[cell] & 1
    index[cell] |= 1


@kernel
def is_resolved(stores: Arrays, indexes: Arrays, account: Record, runtime: Record, position: int) -> bool:
    index = _index_with_room(stores, indexes, account, runtime)
    return bool(index[_cell_of(index, queue_bytes(stores, runtime), position - runtime.queue_base)] & 1)


@kernel
def find_entries(
    stores: Arrays, indexes: Arrays, account: Record, runtime: Record, ids: Packed, row: int, id_hash: int
) -> tuple[int, bool, int]:
    """The position of the win with this id and whether it is resolved, and that of an impression that still waits."""
    win, is_shown, impression = NOT_FOUND, False, NOT_FOUND
    index, data = _index_with_room(stores, indexes, account, runtime), queue_bytes(stores, runtime)
    cell, first, length = _first_cell(index, id_hash), ids.starts[row], ids.ends[row] - ids.starts[row]
    while index[cell]:
        start = int(np.int64(index[cell]) >> 1) - 1
        if start + runtime.queue_base >= account.queue_head:
            kind, deadline, at, _ = entry_at(data, start)
            _, _, id_start, id_end = times_at(data, deadline, at)
            same = length if id_end - id_start == length else NOT_FOUND
            while same > 0 and data[id_start + same - 1] == ids.data[first + same - 1]:
                same -= 1
            if same == 0 and kind == WIN:
                win, is_shown = start + runtime.queue_base, bool(index[cell] & 1)
            elif same == 0 and not index[cell] & 1:
                impression = start + runtime.queue_base
        cell = cell + 1 if cell + 1 < len(index) else 0
    return win, is_shown, impression


@inlined
def pop_entry(data: Bytes, account: Record, runtime: Record) -> None:
    """The head's bytes stay readable until `trim`."""
    at, tail = entry_at(data, account.queue_head - runtime.queue_base)[3], account.queue_tail - runtime.queue_base
    while at < tail:
        kind, deadline, _, end = entry_at(data, at)
        if kind != RESOLVED:
            account.queue_head, account.queue_deadline = at + runtime.queue_base, deadline
            return
        at = end
    clear(account)


@inlined
def clear(account: Record) -> None:
    """An empty queue starts again at the start of a chunk, so that none of it stays stored."""
    account.queue_head = account.queue_tail = -(-account.queue_tail // CHUNK_BYTES) * CHUNK_BYTES
    account.queue_deadline = 0


@kernel
def trim(stores: Arrays, indexes: Arrays, accounts: Records, runtimes: Records, handles: Ints) -> None:
    """Free the chunks before the head, once they are a fifth of the array."""
    for handle in handles:
        account, runtime, at = accounts[handle], runtimes[handle], store_index(handle, QUEUE)
        base = account.queue_head - account.queue_head % CHUNK_BYTES
        dead, live = (base - runtime.queue_base) // 8, -(-(account.queue_tail - base) // 8)
        if 4 * dead > live:
            stores[at] = stores[at][dead : dead + live].copy()
            runtime.queue_base, indexes[handle] = base, np.zeros(0, np.uint32)


@inlined
def _claim(stores: Arrays, account: Record, runtime: Record, kind: int, size: int) -> tuple[Bytes, int]:
    """Write an entry's size and kind. Returns the array, and where the rest goes."""
    at, start = store_index(runtime.handle, QUEUE), account.queue_tail - runtime.queue_base
    account.queue_tail += varint_size(size) + size
    rows = -(-(account.queue_tail - runtime.queue_base) // 8)
    if rows > len(rows_at(stores, at)):
        resize(stores, at, rows + rows // 8)
    data = queue_bytes(stores, runtime)
    start = put_varint(data, start, size)
    data[start] = kind
    return data, start + 1


@inlined
def _index_with_room(stores: Arrays, indexes: Arrays, account: Record, runtime: Record) -> QueueIndex:
    index: QueueIndex = borrowed(indexes[runtime.handle])
    if 3 * runtime.queue_index_entries >= 2 * len(index):
        indexes[runtime.handle] = _built_index(queue_bytes(stores, runtime), account, runtime)
        index = borrowed(indexes[runtime.handle])
    return index


@kernel
def _built_index(data: Bytes, account: Record, runtime: Record) -> QueueIndex:
    head, tail = account.queue_head - runtime.queue_base, account.queue_tail - runtime.queue_base
    start, count = head, 0
    while start < tail:
        kind, _, _, start = entry_at(data, start)
        count += kind in (WIN, IMPRESSION)
    index, runtime.queue_index_entries, start = np.zeros(5 * count // 2 + 8, np.uint32), 0, head
    while start < tail:
        kind, first, _, end = entry_at(data, start)
        if kind in (WIN, IMPRESSION):
            _enter(index, runtime, _id_hash_at(data, start), start)
        elif kind == RESOLVED and start - first >= head:
            index[_cell_of(index, data, start - first)] |= 1
        start = end
    return index


@kernel
def _id_hash_at(data: Bytes, start: int) -> int:
    _, deadline, at, _ = entry_at(data, start)
    _, _, id_start, id_end = times_at(data, deadline, at)
    return hash_of(data, id_start, id_end)


@inlined
def _cell_of(index: QueueIndex, data: Bytes, start: int) -> int:
    cell = _first_cell(index, _id_hash_at(data, start))
    while index[cell] >> 1 != start + 1:
        assert index[cell], "an entry of the queue is not in its index"
        cell = cell + 1 if cell + 1 < len(index) else 0
    return cell


@inlined
def _enter(index: QueueIndex, runtime: Record, id_hash: int, start: int) -> None:
    assert start + 1 < 2**31
    cell = _first_cell(index, id_hash)
    while index[cell]:
        cell = cell + 1 if cell + 1 < len(index) else 0
    index[cell] = (start + 1) << 1
    runtime.queue_index_entries += 1


@inlined
def _first_cell(index: QueueIndex, id_hash: int) -> int:
    return (id_hash & 0xFFFFFFFF) * len(index) >> 32
