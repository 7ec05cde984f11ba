"""Sellers' state outside a book: plain words, cut into the chunks that are stored."""

from typing import NamedTuple

import numpy as np

from stream_app.engine.state.ids import AGE, END, START
from stream_app.engine.state.queue import CHUNK_BYTES
from stream_app.engine.state.stores import CAP, ID_PAGES, IDS, WRITTEN, Arrays, copy_words, kept_rows, store_index
from stream_app.support.compiled import Ints, Records, inlined, kernel
from stream_app.support.packed import Packed

ACCOUNTS, PARTITION = "accounts", "partition"
REMOVED = -1  # in place of a size
CHUNK_NUMBERS = 2**31  # a queue's chunks are numbered round and round


class ChunkBatch(NamedTuple):
    """Chunks of the accounts or of one store. Each has a seller, a number and a size; their words lie end to end."""

    part: str
    sellers: Packed
    chunks: Ints
    sizes: Ints
    words: Ints

    def take(self, is_taken: Records) -> "ChunkBatch":
        words = self.words[np.repeat(is_taken, np.maximum(self.sizes, 0))]
        return ChunkBatch(self.part, self.sellers.take(is_taken), self.chunks[is_taken], self.sizes[is_taken], words)


@kernel
def changed_chunks(
    stores: Arrays, accounts: Records, runtimes: Records, handles: Ints, cursors: Ints, ring: int, chunk_rows: int
) -> Ints:
    """Three rows, for each chunk of a ring that differs from what was saved: its seller, its number and where it ends.

    One that is gone ends at 0.
    """
    found = [(0, 0, 0) for _ in range(0)]  # numba needs the type of an empty list
    for seller, handle in enumerate(handles):
        cursor, runtime = cursors[seller], runtimes[handle]
        rows, written, before = kept_rows(cursor), cursor[WRITTEN], runtime.saved_written[ring]
        if runtime.dirty_stores >> ring & 1 or written - before >= rows:
            _add_run(found, seller, 0, rows, rows, chunk_rows)
        elif ring == IDS:
            page = accounts[handle].id_page
            if page[AGE] > before:  # a page has been filled since
                for full in stores[store_index(handle, ID_PAGES)]:
                    _add_run(found, seller, full[START] + max(before - full[AGE], 0), full[END], rows, chunk_rows)
            first = page[START] - page[AGE]
            _add_run(found, seller, first + max(before, page[AGE]), first + written, rows, chunk_rows)
        else:
            start = before % cursor[CAP]
            _add_run(found, seller, start, min(start + written - before, rows), rows, chunk_rows)
            _add_run(found, seller, 0, start + written - before - cursor[CAP], rows, chunk_rows)
        for chunk in range(-(-rows // chunk_rows), -(-runtime.saved_rows[ring] // chunk_rows)):
            found.append((seller, chunk, 0))
        if rows < runtime.saved_rows[ring]:
            _add_run(found, seller, rows - rows % chunk_rows, rows, rows, chunk_rows)
    return _as_rows(found)


@kernel
def changed_queue_chunks(accounts: Records, runtimes: Records, handles: Ints) -> Ints:
    """The same for queues. An end counts rows of the array."""
    found = [(0, 0, 0) for _ in range(0)]
    for seller, handle in enumerate(handles):
        account, runtime = accounts[handle], runtimes[handle]
        first = account.queue_head // CHUNK_BYTES
        for chunk in range(runtime.saved_head // CHUNK_BYTES, min(first, -(-runtime.saved_tail // CHUNK_BYTES))):
            found.append((seller, chunk, 0))
        if account.queue_tail > runtime.saved_tail:
            for chunk in range(max(first, runtime.saved_tail // CHUNK_BYTES), -(-account.queue_tail // CHUNK_BYTES)):
                end = min((chunk + 1) * CHUNK_BYTES, account.queue_tail) - runtime.queue_base
                found.append((seller, chunk, -(-end // 8)))
    return _as_rows(found)


@kernel
def _as_rows(found: list[tuple[int, int, int]]) -> Ints:
    columns = np.empty((3, len(found)), np.int64)
    for index, chunk in enumerate(found):
        columns[0, index], columns[1, index], columns[2, index] = chunk
    return columns


@inlined
def _add_run(found: list[tuple[int, int, int]], seller: int, start: int, end: int, rows: int, chunk_rows: int) -> None:
    for chunk in range(start // chunk_rows, -(-end // chunk_rows) if end > start else 0):
        if not found or found[-1][:2] != (seller, chunk):
            found.append((seller, chunk, min((chunk + 1) * chunk_rows, rows)))


@kernel
def joined_rows(accounts: Ints, learners: Ints, handles: Ints, own_learners: Ints) -> tuple[Ints, Ints]:
    """The sizes and the words of these sellers' accounts, each with its learner if it has one."""
    sizes = accounts.shape[1] + learners.shape[1] * (own_learners != 0)
    words, count = np.empty(sizes.sum(), np.int64), 0
    for seller, handle in enumerate(handles):
        count = copy_words(accounts[handle], words, count)
        if own_learners[seller]:
            count = copy_words(learners[own_learners[seller]], words, count)
    return sizes, words


@kernel
def cut_words(stores: Arrays, indexes: Ints, starts: Ints, ends: Ints, width: int) -> tuple[Ints, Ints]:
    """The sizes and the words of these runs of rows, at their full width. A run that ends at 0 is REMOVED."""
    sizes, total = np.empty(len(indexes), np.int64), 0
    for chunk, at in enumerate(indexes):
        size = max(min(ends[chunk], len(stores[at])) - starts[chunk], 0) * width
        sizes[chunk], total = size if ends[chunk] else REMOVED, total + size
    words, count = np.zeros(total, np.int64), 0
    for chunk, at in enumerate(indexes):
        rows = stores[at]
        for row in range(starts[chunk], min(ends[chunk], len(rows))):
            for column in range(rows.shape[1]):
                words[np.uint64(count + column)] = rows[np.uint64(row), np.uint64(column)]
            count += width
    return sizes, words


@kernel
def paste_words(stores: Arrays, indexes: Ints, starts: Ints, rows: Ints, sizes: Ints, words: Ints, width: int) -> None:
    """Make each chunk's store anew from these chunks. `rows` is how many that store has in all."""
    for chunk, at in enumerate(indexes):
        if starts[chunk] == 0:
            stores[at] = np.zeros((rows[chunk], width), np.int64)
    count = 0
    for chunk, at in enumerate(indexes):
        cells = stores[at][starts[chunk] :].ravel()
        for cell in range(sizes[chunk]):
            cells[cell] = words[count]
            count += 1
