"""The changelog records that take a committed book to its next state."""

from collections.abc import Iterator

import numpy as np

from stream_app.engine.book import Book, as_words
from stream_app.engine.rings import CAP, WRITTEN, Tables, kept_rows
from stream_app.support.compiled import Bytes, Ints, kernel
from stream_app.support.packed import Packed, pack, put
from stream_app.support.varints import MAX_VARINT_BYTES, put_varint
from stream_app.wire.changelog.layout import (
    ACCOUNT_KIND,
    CHECKPOINT_KEY,
    KEY_HEAD,
    PARTS,
    STATE_FORMAT,
    Checkpoint,
    TableName,
)

_KEY_HEAD_BYTES = KEY_HEAD.size
_ALL_ROWS = 2**62


def changes(
    book: Book, before: Book, slots: Ints, checkpoint: Checkpoint
) -> Iterator[tuple[TableName, Packed, Packed]]:
    """Keys and values for the sellers in `slots`, which both books hold."""
    if len(slots):
        names = pack(list(map(str.encode, book.names(slots))))
        words = np.hstack([as_words(book.accounts)[slots], as_words(book.ledgers)[slots]])
        yield "accounts", _keys(ord(ACCOUNT_KIND), np.zeros_like(slots), names), _row_values(words)
        retrained = np.flatnonzero(book.accounts["model"][slots] != before.accounts["model"][slots])
        for part in PARTS:
            if part.marks:
                written = before.accounts[part.marks][slots, WRITTEN]
                sellers, chunks, ends = _touched_chunks(written, book.accounts[part.marks][slots], part.chunk_rows)
            else:
                sellers, chunks, ends = retrained, np.zeros_like(retrained), np.full_like(retrained, _ALL_ROWS)
            if len(sellers):
                tables = getattr(book.stores, part.store)
                values = _chunk_values(tables, part.width, slots[sellers], chunks * part.chunk_rows, ends)
                yield part.table, _keys(ord(part.kind), chunks, names.take(sellers)), values
    yield "accounts", pack([CHECKPOINT_KEY]), _row_values(np.array([checkpoint], np.int64))


@kernel
def _touched_chunks(written_before: Ints, marks: Ints, chunk_rows: int) -> tuple[Ints, Ints, Ints]:
    """For each chunk with a new row: which seller's it is, its number, and the row at which it ends."""
    room = 0
    for seller in range(len(marks)):
        room += (marks[seller, WRITTEN] - written_before[seller]) // chunk_rows + 3
    found, count = np.empty((3, room), np.int64), 0
    for seller in range(len(marks)):
        written, cap = marks[seller, WRITTEN], marks[seller, CAP]
        row = max(written_before[seller], written - cap)
        while row < written:
            chunk = row % cap // chunk_rows
            end = min((chunk + 1) * chunk_rows, kept_rows(marks[seller]))
            found[0, count], found[1, count], found[2, count] = seller, chunk, end
            row, count = row + end - row % cap, count + 1
    return found[0][:count], found[1][:count], found[2][:count]


@kernel
def _keys(kind: int, chunks: Ints, names: Packed) -> Packed:
    size = 0
    for row in range(len(chunks)):
        size += _KEY_HEAD_BYTES + names.ends[row] - names.starts[row]
    out, bounds = np.empty(size, np.uint8), np.zeros(len(chunks) + 1, np.int64)
    for row, chunk in enumerate(chunks):
        out[bounds[row]] = kind
        for byte in range(1, _KEY_HEAD_BYTES):
            out[bounds[row] + byte] = chunk >> 8 * (_KEY_HEAD_BYTES - 1 - byte)
        bounds[row + 1] = put(out, bounds[row] + _KEY_HEAD_BYTES, names, row)
    return Packed(out, bounds[:-1], bounds[1:])


@kernel
def _row_values(words: Ints) -> Packed:
    out, bounds = np.empty(len(words) + words.size * MAX_VARINT_BYTES, np.uint8), np.zeros(len(words) + 1, np.int64)
    for row in range(len(words)):
        bounds[row + 1] = _put_value(out, bounds[row], words, words.shape[1], row, row + 1)
    return Packed(out[: bounds[-1]], bounds[:-1], bounds[1:])


@kernel
def _chunk_values(tables: Tables, width: int, slots: Ints, starts: Ints, ends: Ints) -> Packed:
    size = len(slots)
    for chunk, slot in enumerate(slots):
        size += tables[slot][starts[chunk] : ends[chunk]].size * MAX_VARINT_BYTES
    out, bounds = np.empty(size, np.uint8), np.zeros(len(slots) + 1, np.int64)
    for chunk, slot in enumerate(slots):
        table = tables[slot]
        bounds[chunk + 1] = _put_value(out, bounds[chunk], table, width, starts[chunk], min(ends[chunk], len(table)))
    return Packed(out[: bounds[-1]], bounds[:-1], bounds[1:])


@kernel
def _put_value(out: Bytes, at: int, table: Ints, width: int, start: int, end: int) -> int:
    out[at] = STATE_FORMAT
    at += 1
    for row in range(start, end):
        for column in range(width):
            at = put_varint(out, at, table[row, column])
    return at
