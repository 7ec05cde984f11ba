"""The parts of a seller's state that vary in size. Each is an array of rows of words, and is stored in chunks.

A *ring* grows on demand up to a cap, and then overwrites its oldest row. The *queue* is only appended to, and loses
its oldest chunks. Any other store is replaced whole.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from stream_app.engine.rules import MAX_SEGMENT_BYTES
from stream_app.market.tally import TALLY_ENTRIES
from stream_app.support.borrowing import borrowed
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

Arrays = Any  # a numba list of two-dimensional arrays. A book's has each seller's stores side by side.

CURSOR = (np.int64, (2,))
WRITTEN, CAP = 0, 1  # rows ever written, and the most that are kept
PRICE_STEPS = 24  # of a table of takes


class Store(NamedTuple):
    """`cursor` is the account's field that says how far a ring is filled."""

    name: str
    columns: tuple[str, ...]
    cursor: str | None = None
    chunk_rows: int = 2**31


# The words that are usually 0 come last, since a pane in memory leaves out the zeros at its end.
_TALLY_WORDS = (f"{entry} {word}" for word in ("low", "high") for entry in TALLY_ENTRIES)
_SEGMENT = ("hash", "level", "length", *(f"name {word}" for word in range(MAX_SEGMENT_BYTES // 8)))
STORES = (
    Store("ids", ("hash",), "id_cursor", 32),
    Store("panes", ("start", *_TALLY_WORDS), "pane_cursor", 1),  # the seller's tally as each metrics step began
    Store("history", ("ts", "cost", "top", "second"), "history_cursor", 16),
    Store("outcomes", ("ts", "cost", "floor", "price", "segment"), "outcome_cursor", 16),  # in place of the history
    # The `seq` of each sale that was reversed, minus that of each unshown win that was paid late, and the hash of each
    # order that reset the clock. Its cap is never reached.
    Store("reversed", ("seq",), "reversed_cursor", 64),
    Store("marked_ids", ("hash",), "marked_cursor", 64),  # never forgotten either: see `ids.py`
    Store("wins", ("ts", "price", "cost", "offer", "shown", "segment"), "win_cursor", 16),  # to learn offers from
    Store("queue", ("bytes",), chunk_rows=64),
    # The models: the first two from bids, or the first and the next two from outcomes.
    Store("curve", ("from_cost", "reserve")),
    Store("revenue_peaks", ("reserve",)),
    Store("cost_levels", ("from_cost", "level")),
    Store("segments", _SEGMENT),
    Store("measures", ("high", "low")),
    Store("terms", ("text",)),  # what the account's own fields do not hold, as JSON
    Store("orders", ("text",)),  # the contract orders, as JSON
    # What the latest closed periods paid beyond the promises.
    Store("slacks", ("first_seq", "last_seq", "cost", "share")),
    Store("id_pages", ("start", "end", "age", "newest", "last_seq")),
    # A row of prices, a row of takes for auctions in no known segment, and then a row for each segment.
    Store("takes", (*(f"step {step}" for step in range(PRICE_STEPS)), *_SEGMENT)),
    Store("unfinalized", ("day_after", "kind", "day", "denomination", "first_seq", "last_seq")),  # closed periods
)
STORE_COUNT = len(STORES)
RING_COUNT = sum(store.cursor is not None for store in STORES)  # they come first
IDS, PANES, HISTORY, OUTCOME_HISTORY, REVERSED, MARKED_IDS, WIN_HISTORY, QUEUE = range(RING_COUNT + 1)
CURVE, REVENUE_PEAKS, COST_LEVELS, SEGMENTS, MEASURED = range(QUEUE + 1, QUEUE + 6)
TERMS, ORDERS, SLACKS, ID_PAGES, TAKES, UNFINALIZED = range(MEASURED + 1, STORE_COUNT)
FLOOR_STORES = (CURVE, REVENUE_PEAKS, COST_LEVELS, SEGMENTS)
MODEL_STORES = (*FLOOR_STORES, TAKES)
HISTORIES = (HISTORY, OUTCOME_HISTORY, WIN_HISTORY)
NO_ROWS = tuple(np.empty((0, 1 if store.name == "panes" else len(store.columns)), np.int64) for store in STORES)


@inlined
def store_index(handle: int, store: int) -> int:
    return handle * STORE_COUNT + store


@inlined
def rows_at(stores: Arrays, at: int) -> Ints:
    """A store's rows, uncounted. So they must not be kept, or used once the store has been resized or replaced."""
    rows: Ints = borrowed(stores[at])
    return rows


@inlined
def kept_rows(cursor: Ints) -> int:
    return int(min(cursor[WRITTEN], cursor[CAP]))


@inlined
def position_by_age(cursor: Ints, age: int) -> int:
    """Where a kept row is, counting from the oldest."""
    return int((cursor[WRITTEN] - kept_rows(cursor) + age) % cursor[CAP])


@inlined
def claim_row(stores: Arrays, at: int, cursor: Ints) -> tuple[Ints, int]:
    """The ring, and the position to write next."""
    position = cursor[WRITTEN] % cursor[CAP]
    cursor[WRITTEN] += 1
    if position >= len(rows_at(stores, at)):
        resize(stores, at, min(cursor[CAP], position + position // 4 + 2))
    return rows_at(stores, at), position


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
def narrow_panes(stores: Arrays, handles: Ints) -> None:
    for handle in handles:
        width = 1
        for pane in stores[store_index(handle, PANES)]:
            width = max(width, needed_width(pane))
        set_width(stores, store_index(handle, PANES), width)


@kernel
def replace_store(stores: Arrays, account: Record, runtime: Record, store: int, rows: Ints) -> None:
    """The one way to change a store other than by appending. A ring's cursor is for the caller to set."""
    stores[store_index(runtime.handle, store)] = rows
    runtime.dirty_stores |= 1 << store
    if len(rows) and store > QUEUE:
        account.present_stores |= 1 << store
    else:
        account.present_stores &= ~(1 << store)


@inlined
def writable_store(stores: Arrays, runtime: Record, store: int) -> Ints:
    """To change rows in place."""
    runtime.dirty_stores |= 1 << store
    return rows_at(stores, store_index(runtime.handle, store))


@kernel
def fill_stores(stores: Arrays, accounts: Records, runtimes: Records, handles: Ints, store: int, rows: Ints) -> None:
    """Each seller gets its own copy."""
    for handle in handles:
        replace_store(stores, accounts[handle], runtimes[handle], store, rows.copy() if len(rows) else rows)


@kernel
def append_word(stores: Arrays, at: int, cursor: Ints, word: int) -> None:
    rows, row = claim_row(stores, at, cursor)
    rows[row, 0] = word


# Made and read inside kernels, because numba compiles a list's Python methods anew in every process.
@kernel
def new_arrays(like: Any) -> Arrays:
    arrays = List()
    arrays.append(like)
    arrays.pop()
    return arrays


@kernel
def fill_arrays(arrays: Arrays, handles: Ints, each: Any) -> None:
    """Give every one of these handles the tuple `each`, and make the list as long as that takes."""
    for handle in handles:
        while len(arrays) < (handle + 1) * len(each):
            arrays.append(each[0])
        for index in range(len(each)):
            arrays[handle * len(each) + index] = each[index]


@kernel
def arrays_at(arrays: Arrays, handles: Ints, each: int) -> Arrays:
    """A new list, of these sellers' `each` arrays."""
    taken = List()
    for handle in handles:
        for index in range(each):
            taken.append(arrays[handle * each + index])
    return taken


@kernel
def stores_of(stores: Arrays, handles: Ints, store: int) -> list[Ints]:
    return [stores[store_index(handle, store)] for handle in handles]


@kernel
def store_lengths(stores: Arrays, handles: Ints, store: int) -> Ints:
    return np.array([len(stores[store_index(handle, store)]) for handle in handles], np.int64)


@kernel
def copy_words(words: Ints, into: Ints, at: int) -> int:
    """A loop compiles far faster than a slice's assignment. Returns the position after the copy."""
    for offset in range(len(words)):
        into[np.uint64(at + offset)] = words[np.uint64(offset)]
    return at + len(words)


def text_rows(text: bytes) -> Ints:
    """JSON as a store. The padding is white space."""
    return np.frombuffer(bytearray(text + b" " * (-len(text) % 8)), "<i8").reshape(-1, 1)


def text_of(rows: Ints) -> bytes:
    return rows.astype("<i8").tobytes()
