"""Sellers' state outside a book: plain words, cut into the chunks that are stored."""

from typing import NamedTuple

import numpy as np

from stream_app.engine.state.stores import CAP, WRITTEN, Arrays, kept_rows
from stream_app.support.compiled import Ints, kernel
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
def written_chunks(written_before: Ints, marks: Ints, chunk_rows: int) -> Ints:
    """Three rows, for each chunk of a ring with something new: which seller's it is, its number, and where it ends."""
    room = 0
    for seller in range(len(marks)):
        room += min(marks[seller, WRITTEN] - written_before[seller], marks[seller, CAP]) // chunk_rows + 3
    found, count = np.empty((3, room), np.int64), 0
    for seller in range(len(marks)):
        written, cap = marks[seller, WRITTEN], marks[seller, CAP]
        row, written = (written_before[seller], written) if written - written_before[seller] < cap else (0, cap)
        while row < written:
            chunk = row % cap // chunk_rows
            end = min((chunk + 1) * chunk_rows, kept_rows(marks[seller]))
            found[0, count], found[1, count], found[2, count] = seller, chunk, end
            row, count = row + end - row % cap, count + 1
    return found[:, :count].copy()


@kernel
def cut_words(stores: Arrays, places: Ints, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """The sizes and the words of these runs of rows. A run that ends at 0 is REMOVED."""
    sizes, total = np.empty(len(places), np.int64), 0
    for chunk, at in enumerate(places):
        size = stores[at][starts[chunk] : ends[chunk]].size
        sizes[chunk], total = size if ends[chunk] else REMOVED, total + size
    words, count = np.empty(total, np.int64), 0
    for chunk, at in enumerate(places):
        for word in stores[at][starts[chunk] : ends[chunk]].ravel():
            words[count] = word
            count += 1
    return sizes, words


@kernel
def paste_words(stores: Arrays, places: Ints, starts: Ints, rows: Ints, sizes: Ints, words: Ints) -> None:
    """Make each chunk's store anew from these chunks. `rows` is how many that store has in all."""
    for chunk, at in enumerate(places):
        if starts[chunk] == 0:
            stores[at] = np.zeros((rows[chunk], stores[at].shape[1]), np.int64)
    count = 0
    for chunk, at in enumerate(places):
        cells = stores[at][starts[chunk] :].ravel()
        for cell in range(sizes[chunk]):
            cells[cell] = words[count]
            count += 1
