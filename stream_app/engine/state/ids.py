"""A seller's latest ids, as 64-bit hashes, and the time before which it can no longer tell a repeat.

The hashes lie in *pages*, each a run of the store that knows how new its newest id is. A page is forgotten whole, once
enough later ids are held and it is old enough, and its place is then written over. So the memory can grow and shrink
without any id moving, and a commit stores only the new ones. The page being written is in the account.

The index is rebuilt and never stored. It is an open-address table of block numbers plus one, where a block is a few
neighbouring hashes. An entry whose block has been written over is harmless, since a match compares the hashes.

`redrive` marks a record with the `seq` up to which it found no settlement. A mark above the seller's `seq` is ignored.
It would come true in time and let a repeat through, so the ids of such records are kept for good, as *marked ids*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_app.engine.rules import Rules
from stream_app.engine.state.stores import (
    CAP,
    ID_PAGES,
    IDS,
    MARKED_IDS,
    WRITTEN,
    Arrays,
    replace_store,
    resize,
    rows_at,
    store_index,
)
from stream_app.support.borrowing import borrowed
from stream_app.support.compiled import Ints, Record, inlined, kernel

Index = NDArray[np.uint16]
NO_INDEX: Index = np.zeros(0, np.uint16)
START, END, AGE, NEWEST, LAST_SEQ = range(5)  # of a page. Its age is how many ids were written before its first.
MOST_IDS = 2**25  # beyond this, or `remembered_ids` if that is more, ids are forgotten however new they are

_FORGOTTEN = -1  # in place of a page's newest time
# An id's hash with one of these mixed in stands for a fact about that id.
HAS_SLOTS, WAS_SHOWN, WAS_UNSHOWN = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F
_PAGES = 64  # about so many make up a memory


class Retention(NamedTuple):
    """Ids are kept by count and by time. A time of 0 keeps them by count alone."""

    ids: int
    ms: int

    @classmethod
    def of(cls, rules: Rules) -> "Retention":
        return cls(rules.remembered_ids, rules.remembered_for if rules.too_old == "reject" else 0)


@inlined
def remembers(stores: Arrays, indexes: Arrays, account: Record, runtime: Record, id_hash: int) -> bool:
    hashes, rows = rows_at(stores, store_index(runtime.handle, IDS)), account.id_cursor[CAP]
    index = _index_with_room(hashes, indexes, account, runtime)
    cell = _first_cell(index, id_hash)
    while index[cell]:
        first = (np.int64(index[cell]) - 1) << runtime.index_shift
        for row in range(first, min(first + (1 << runtime.index_shift), rows)):
            if hashes[row, 0] == id_hash:
                return True
        cell = cell + 1 if cell + 1 < len(index) else 0
    return False


@kernel
def is_too_old(stores: Arrays, account: Record, runtime: Record, ts: int, checked_seq: int, id_hash: int) -> bool:
    """Whether it could repeat a forgotten id. It cannot if `redrive` has looked through all of those."""
    if ts >= account.remembered_since:
        return False
    if not account.forgotten_seq <= checked_seq <= account.seq:
        return True
    marked = stores[store_index(runtime.handle, MARKED_IDS)]
    return bool((marked[: account.marked_cursor[WRITTEN]] == id_hash).any())


@inlined
def remember(
    stores: Arrays, indexes: Arrays, account: Record, runtime: Record, retention: Retention, id_hash: int, ts: int
) -> None:
    at = store_index(runtime.handle, IDS)
    page, cursor = account.id_page, account.id_cursor
    if cursor[WRITTEN] - page[AGE] == page[END] - page[START]:
        _turn_page(stores, indexes, account, runtime, retention)
    hashes = rows_at(stores, at)
    index = _index_with_room(hashes, indexes, account, runtime)
    row = page[START] + cursor[WRITTEN] - page[AGE]
    if row >= len(hashes):
        resize(stores, at, row + row // 8 + 2)
        hashes = rows_at(stores, at)
    hashes[row, 0] = id_hash
    cursor[WRITTEN], cursor[CAP] = cursor[WRITTEN] + 1, max(cursor[CAP], row + 1)
    # The clock counts too, so that old auctions which are sent again do not push each other out.
    page[NEWEST], page[LAST_SEQ] = max(page[NEWEST], ts, account.clock), account.seq
    _enter(index, runtime, id_hash, row)


@kernel
def recalls(stores: Arrays, indexes: Arrays, account: Record, runtime: Record, id_hash: int) -> bool:
    """`remembers`, compiled once for all the paths that few records take."""
    return remembers(stores, indexes, account, runtime, id_hash)


@kernel
def memorize(
    stores: Arrays, indexes: Arrays, account: Record, runtime: Record, retention: Retention, id_hash: int, ts: int
) -> None:
    """`remember`, likewise."""
    remember(stores, indexes, account, runtime, retention, id_hash, ts)


def repaged(account: Record, hashes: Ints, pages: Ints, retention: Retention) -> tuple[Ints, Ints]:
    """The hashes and the full pages, oldest first, cut afresh for another `remembered_ids`. It changes the account."""
    current = account["id_page"].copy()
    current[END] = current[START] + account["id_cursor"][WRITTEN] - current[AGE]
    held = np.vstack([pages[pages[:, NEWEST] != _FORGOTTEN], current])
    rows = np.concatenate([np.arange(start, end) for start, end in held[:, :AGE]])
    latest = np.maximum.accumulate(np.repeat(held[:, NEWEST:], held[:, END] - held[:, START], axis=0))
    old_enough = np.count_nonzero(latest[:, 0] <= account["clock"] - retention.ms) if retention.ms else len(rows)
    if dropped := min(max(len(rows) - retention.ids, 0), int(old_enough)):
        account["remembered_since"] = max(account["remembered_since"], latest[dropped - 1, 0] + 1)
        account["forgotten_seq"] = max(account["forgotten_seq"], latest[dropped - 1, 1])
    count = len(rows) - dropped
    starts = np.arange(0, count, max(1, max(count, retention.ids) // _PAGES))
    ends = np.append(starts[1:], count)[: len(starts)]
    account["id_cursor"], account["id_page"] = count, (count, count, count, 0, 0)
    return hashes[rows[dropped:]], np.column_stack([starts, ends, starts, latest[dropped + ends - 1]])


def forget_all_ids(account: Record, pages: Ints) -> None:
    newest = max(pages[:, NEWEST].max(initial=0), account["id_page"][NEWEST])
    account["remembered_since"], account["forgotten_seq"] = max(account["remembered_since"], newest + 1), account["seq"]
    account["id_page"] = 0, 0, account["id_cursor"][WRITTEN], 0, 0


def turn_back(account: Record, pages: Ints, now: int, newest: int) -> None:
    """A time after `newest` can only be from a wrong clock. Such an id that was forgotten then counts as from `now`."""
    pages[:, NEWEST] = np.minimum(pages[:, NEWEST], newest)
    account["id_page"][NEWEST] = min(account["id_page"][NEWEST], newest)
    if account["remembered_since"] > newest + 1:
        account["remembered_since"] = now + 1


@kernel
def _turn_page(stores: Arrays, indexes: Arrays, account: Record, runtime: Record, retention: Retention) -> None:
    """File the full page, forget what may be forgotten, and go on in the lowest free place."""
    at = store_index(runtime.handle, ID_PAGES)
    page, cursor = account.id_page, account.id_cursor
    if page[END] > page[START]:
        resize(stores, at, len(stores[at]) + 1)
        for column in range(len(page)):
            stores[at][-1, column] = page[column]
    pages = stores[at]
    held = _forget_pages(account, pages, retention)
    lowest, last_held = -1, 0
    for row in range(len(pages)):
        if pages[row, NEWEST] != _FORGOTTEN:
            last_held = max(last_held, pages[row, END])
        elif lowest < 0 or pages[row, START] < pages[lowest, START]:
            lowest = row
    if lowest >= 0:
        page[START], page[END] = pages[lowest, START], pages[lowest, END]
        if pages[lowest, AGE] + page[END] - page[START] > runtime.saved_written[IDS]:
            runtime.dirty_stores |= 1 << IDS  # some of what it held has not been exported
    else:
        size = max(1, max(held, retention.ids) // _PAGES)
        if held < retention.ids:
            size = min(size, retention.ids - held)
        page[START], page[END] = cursor[CAP], cursor[CAP] + size
    page[AGE], page[NEWEST] = cursor[WRITTEN], 0
    needed = max(last_held, page[END])
    if needed < cursor[CAP]:
        cursor[CAP] = needed
        resize(stores, store_index(runtime.handle, IDS), needed)
        indexes[runtime.handle] = np.zeros(0, np.uint16)  # so that it is built again, smaller
    kept = 0
    for row in range(len(pages)):
        if row != lowest and pages[row, START] < needed:
            for column in range(pages.shape[1]):
                pages[kept, column] = pages[row, column]
            kept += 1
    if len(pages):
        replace_store(stores, account, runtime, ID_PAGES, pages[:kept].copy())


@inlined
def _forget_pages(account: Record, pages: Ints, retention: Retention) -> int:
    """Oldest first. Returns how many ids are still held."""
    held, most = 0, max(MOST_IDS, retention.ids)
    for page in pages:
        held += (page[NEWEST] != _FORGOTTEN) * (page[END] - page[START])
    # Forgetting a page from a fast clock would make all auctions too old, so that is the last resort.
    for newest, enough in (
        (account.clock - retention.ms if retention.ms else 2**62, retention.ids),
        (account.clock, most),
        (2**62, most),
    ):
        for page in pages:
            if held >= enough and _FORGOTTEN < page[NEWEST] <= newest:
                account.remembered_since = max(account.remembered_since, page[NEWEST] + 1)
                account.forgotten_seq = max(account.forgotten_seq, page[LAST_SEQ])
                held, page[NEWEST] = held - (page[END] - page[START]), _FORGOTTEN
    return held


@inlined
def _index_with_room(hashes: Ints, indexes: Arrays, account: Record, runtime: Record) -> Index:
    index: Index = borrowed(indexes[runtime.handle])
    if 4 * runtime.index_entries >= 3 * len(index):
        indexes[runtime.handle] = _built_index(hashes, account.id_cursor[CAP], runtime)
        index = borrowed(indexes[runtime.handle])
    return index


@kernel
def _built_index(hashes: Ints, rows: int, runtime: Record) -> Index:
    index = np.zeros(2 * rows + 8, np.uint16)
    runtime.index_entries = runtime.index_shift = 0
    while len(index) >> runtime.index_shift >= 0xFFFF:
        runtime.index_shift += 1
    for row in range(rows):
        _enter(index, runtime, hashes[row, 0], row)
    return index


@inlined
def _enter(index: Index, runtime: Record, id_hash: int, row: int) -> None:
    cell = _first_cell(index, id_hash)
    while index[cell]:
        cell = cell + 1 if cell + 1 < len(index) else 0
    index[cell] = (row >> runtime.index_shift) + 1
    runtime.index_entries += 1


@inlined
def _first_cell(index: Index, id_hash: int) -> int:
    return (id_hash & 0xFFFFFFFF) * len(index) >> 32
