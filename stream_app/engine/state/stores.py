"""The parts of a seller's state that vary in size. Each is an array of rows of words, and is stored in chunks.

A *ring* grows on demand up to a cap, and then overwrites its oldest row. Any other store is replaced whole.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from stream_app.engine.rules import MAX_SEGMENT_BYTES
from stream_app.market.tally import TALLY_ENTRIES
from stream_app.support.compiled import Ints, Records, inlined, kernel

Arrays = Any  # a numba list of two-dimensional arrays. A book's has each seller's stores side by side.

MARKS = (np.int64, (2,))
WRITTEN, CAP = 0, 1  # rows ever written, and the most that are kept


class Store(NamedTuple):
    """`marks` is the account's field that says how far a ring is filled."""

    name: str
    columns: tuple[str, ...]
    marks: str | None = None
    chunk_rows: int = 2**31


# The words that are usually 0 come last, since a pane in memory leaves out the zeros at its end.
_TALLY_WORDS = (f"{entry} {word}" for word in ("low", "high") for entry in TALLY_ENTRIES)
STORES = (
    Store("ids", ("hash",), "id_marks", 32),
    Store("panes", ("start", *_TALLY_WORDS), "pane_marks", 1),  # the seller's tally as each metrics step began
    Store("history", ("ts", "cost", "top", "second"), "history_marks", 16),
    Store("outcomes", ("ts", "cost", "floor", "price", "segment"), "outcome_marks", 16),  # in place of the history
    Store("reversed", ("seq",), "reversed_marks", 64),  # of each sale that was reversed. Its cap is never reached.
    # The models: the first two from bids, or the first and the next two from outcomes.
    Store("curve", ("from_cost", "reserve")),
    Store("revenue_peaks", ("reserve",)),
    Store("cost_levels", ("from_cost", "level")),
    Store("segments", ("hash", "level", "length", *(f"name {word}" for word in range(MAX_SEGMENT_BYTES // 8)))),
    Store("measures", ("high", "low")),
    Store("terms", ("text",)),  # what the account's own fields do not hold, as JSON
    Store("orders", ("text",)),  # the contract orders, as JSON
    Store(
        "slacks", ("first_seq", "last_seq", "cost", "share")
    ),  # what the latest closed periods paid beyond the promises
    Store("id_pages", ("start", "end", "age", "newest", "last_seq")),
)
STORE_COUNT = len(STORES)
RING_COUNT = sum(store.marks is not None for store in STORES)  # they come first
IDS, PANES, HISTORY, OUTCOMES, REVERSED = range(RING_COUNT)
CURVE, REVENUE_PEAKS, COST_LEVELS, SEGMENTS, MEASURED, TERMS, ORDERS, SLACKS, ID_PAGES = range(RING_COUNT, STORE_COUNT)
MODEL_STORES = (CURVE, REVENUE_PEAKS, COST_LEVELS, SEGMENTS)
NO_ROWS = tuple(np.empty((0, 1 if store.name == "panes" else len(store.columns)), np.int64) for store in STORES)


@inlined
def place(slot: int, store: int) -> int:
    return slot * STORE_COUNT + store


@inlined
def kept_rows(marks: Ints) -> int:
    return int(min(marks[WRITTEN], marks[CAP]))


@inlined
def position_by_age(marks: Ints, age: int) -> int:
    """Where a kept row is, counting from the oldest."""
    return int((marks[WRITTEN] - kept_rows(marks) + age) % marks[CAP])


@inlined
def claim_row(stores: Arrays, at: int, marks: Ints) -> tuple[Ints, int]:
    """The ring, and the position to write next."""
    position = marks[WRITTEN] % marks[CAP]
    marks[WRITTEN] += 1
    if position >= len(stores[at]):
        resize(stores, at, min(marks[CAP], position + position // 4 + 2))
    return stores[at], position


@kernel
def resize(stores: Arrays, at: int, rows: int) -> None:
    old = stores[at]
    new = np.zeros((rows, old.shape[1]), np.int64)
    cells = new.reshape(new.size)
    for cell, word in enumerate(old.reshape(old.size)[: new.size]):
        cells[cell] = word
    stores[at] = new


@kernel
def set_width(stores: Arrays, at: int, width: int) -> None:
    old = stores[at]
    stores[at] = new = np.zeros((len(old), width), np.int64)
    for row in range(len(old)):
        for column in range(min(width, old.shape[1])):
            new[row, column] = old[row, column]


@inlined
def needed_width(row: Ints) -> int:
    width = len(row)
    while width > 1 and not row[width - 1]:
        width -= 1
    return width


@kernel
def narrow_panes(stores: Arrays, slots: Ints) -> None:
    for slot in slots:
        width = 1
        for pane in stores[place(slot, PANES)]:
            width = max(width, needed_width(pane))
        set_width(stores, place(slot, PANES), width)


@kernel
def replace_store(stores: Arrays, accounts: Records, notes: Records, slot: int, store: int, rows: Ints) -> None:
    account, bit = accounts[slot], 1 << store
    stores[place(slot, store)] = rows
    account.holds = account.holds | bit if len(rows) and store >= RING_COUNT else account.holds & ~bit
    notes[slot].replaced |= bit


# Made and read inside kernels, because numba compiles a list's Python methods anew in every process.
@kernel
def new_arrays(like: Any) -> Arrays:
    arrays = List()
    arrays.append(like)
    arrays.pop()
    return arrays


@kernel
def fill_arrays(arrays: Arrays, slots: Ints, each: Any) -> None:
    """Give every one of these slots the tuple `each`, and make the list as long as that takes."""
    for slot in slots:
        while len(arrays) < (slot + 1) * len(each):
            arrays.append(each[0])
        for index in range(len(each)):
            arrays[slot * len(each) + index] = each[index]


@kernel
def extend_arrays(arrays: Arrays, more: Arrays) -> None:
    for array in more:
        arrays.append(array)


@kernel
def arrays_at(arrays: Arrays, slots: Ints, each: int) -> Arrays:
    """A new list, of these slots' `each` arrays."""
    taken = List()
    for slot in slots:
        for index in range(each):
            taken.append(arrays[slot * each + index])
    return taken


@kernel
def stores_of(stores: Arrays, slots: Ints, store: int) -> list[Ints]:
    return [stores[place(slot, store)] for slot in slots]


def text_rows(text: bytes) -> Ints:
    """JSON as a store. The padding is white space."""
    return np.frombuffer(bytearray(text + b" " * (-len(text) % 8)), "<i8").reshape(-1, 1)


def text_of(rows: Ints) -> bytes:
    return rows.astype("<i8").tobytes()
