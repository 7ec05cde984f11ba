"""Sellers' state outside a book: plain words, cut into the chunks that are stored."""

from typing import NamedTuple

import numpy as np

from stream_app.engine.state.ids import AGE, END, START
from stream_app.engine.state.stores import CAP, ID_PAGES, IDS, WRITTEN, Arrays, kept_rows, place
from stream_app.support.compiled import Ints, Records, inlined, kernel
from stream_app.support.packed import Packed

ACCOUNTS = "accounts"
REMOVED = -1  # in place of a size


class Piece(NamedTuple):
    """Chunks of the accounts or of one store. Each has a seller, a number and a size; their words lie end to end."""

    part: str
    sellers: Packed
    chunks: Ints
    sizes: Ints
    words: Ints


@kernel
def changed_chunks(
    stores: Arrays, accounts: Records, slots: Ints, all_marks: Ints, saved: Records, ring: int, chunk_rows: int
) -> Ints:
    """Three rows, for each chunk of a ring that differs from what was saved: its seller, its number and where it ends.

    One that is gone ends at 0.
    """
    found = [(0, 0, 0)][:0]
    for seller, slot in enumerate(slots):
        marks, before = all_marks[seller], saved[seller].written[ring]
        rows, written = kept_rows(marks), marks[WRITTEN]
        if saved[seller].replaced >> ring & 1 or written - before >= rows:
            _add_run(found, seller, 0, rows, rows, chunk_rows)
        elif ring == IDS:
            page = accounts[slot].id_page
            for full in stores[place(slot, ID_PAGES)][: 2**31 * (page[AGE] > before)]:
                _add_run(found, seller, full[START] + max(before - full[AGE], 0), full[END], rows, chunk_rows)
            first = page[START] - page[AGE]
            _add_run(found, seller, first + max(before, page[AGE]), first + written, rows, chunk_rows)
        else:
            start = before % marks[CAP]
            _add_run(found, seller, start, min(start + written - before, rows), rows, chunk_rows)
            _add_run(found, seller, 0, start + written - before - marks[CAP], rows, chunk_rows)
        for chunk in range(-(-rows // chunk_rows), -(-saved[seller].rows[ring] // chunk_rows)):
            found.append((seller, chunk, 0))
        if rows < saved[seller].rows[ring]:
            _add_run(found, seller, rows - rows % chunk_rows, rows, rows, chunk_rows)
    columns = np.empty((3, len(found)), np.int64)
    for index, chunk_found in enumerate(found):
        columns[0, index], columns[1, index], columns[2, index] = chunk_found
    return columns


@inlined
def _add_run(found: list[tuple[int, int, int]], seller: int, start: int, end: int, rows: int, chunk_rows: int) -> None:
    for chunk in range(start // chunk_rows, -(-end // chunk_rows) if end > start else 0):
        if not found or found[-1][:2] != (seller, chunk):
            found.append((seller, chunk, min((chunk + 1) * chunk_rows, rows)))


@kernel
def cut_words(stores: Arrays, places: Ints, starts: Ints, ends: Ints, width: int) -> tuple[Ints, Ints]:
    """The sizes and the words of these runs of rows, at their full width. A run that ends at 0 is REMOVED."""
    sizes, total = np.empty(len(places), np.int64), 0
    for chunk, at in enumerate(places):
        size = len(stores[at][starts[chunk] : ends[chunk]]) * width
        sizes[chunk], total = size if ends[chunk] else REMOVED, total + size
    words, count = np.zeros(total, np.int64), 0
    for chunk, at in enumerate(places):
        rows = stores[at]
        for row in range(starts[chunk], min(ends[chunk], len(rows))):
            for column in range(rows.shape[1]):
                words[count + column] = rows[row, column]
            count += width
    return sizes, words


@kernel
def paste_words(stores: Arrays, places: Ints, starts: Ints, rows: Ints, sizes: Ints, words: Ints, width: int) -> None:
    """Make each chunk's store anew from these chunks. `rows` is how many that store has in all."""
    for chunk, at in enumerate(places):
        if starts[chunk] == 0:
            stores[at] = np.zeros((rows[chunk], width), np.int64)
    count = 0
    for chunk, at in enumerate(places):
        cells = stores[at][starts[chunk] :].ravel()
        for cell in range(sizes[chunk]):
            cells[cell] = words[count]
            count += 1
