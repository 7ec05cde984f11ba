"""How many bytes of output a batch will make, roughly, so that a step can stop while its transaction is still small.

A record's own size says little: one auction can publish a window and a model, or end an hour's waits, and one order
can close every seller. Work that is split must do no harm when its record is taken again.
"""

import numpy as np

from stream_app.engine.inputs import TEXT_COLUMNS, Batch
from stream_app.engine.settling.booking import Settings, State
from stream_app.engine.settling.rows import Columns
from stream_app.engine.state.accounts import NEVER
from stream_app.engine.state.book import Book
from stream_app.engine.state.queue import IMPRESSION, RESOLVED, WIN, entry_at, queue_bytes
from stream_app.engine.state.stores import (
    CURVE,
    MODEL_STORES,
    ORDERS,
    RING_COUNT,
    SEGMENTS,
    STORE_COUNT,
    TERMS,
    kept_rows,
    store_index,
)
from stream_app.market.money import ABSENT
from stream_app.market.policies import ADAPTIVE, FIXED
from stream_app.support.borrowing import borrowed
from stream_app.support.compiled import Ints, kernel

BYTES_A_CLOSE = 4000  # with its window and its account
BYTES_AN_ENTRY, BYTES_A_TOMBSTONE = 600, 20  # the last without the seller's name
_BYTES_A_SETTLEMENT, _BYTES_A_COUNTED_AUCTION, _BYTES_A_WINDOW = 450, 40, 2500
_BYTES_AN_ACCOUNT, _BYTES_A_LEARNER = 900, 600  # the first with the last chunk of each ring
_BYTES_A_WORD, _BYTES_A_SAMPLE = 9, 6  # stored; and in the model that is fitted on it, stored and published
_RECORDS_A_SELLER = 6  # that a commit stores and publishes, each with the name as its key
_BYTES_A_SEGMENT = 100  # of a model


class Budget:
    """`unfinished` is the record at which it ran out. The first piece of work is always afforded."""

    def __init__(self, book: Book, batch: Batch, columns: Columns, size: int | None) -> None:
        self._book, self._origins = book, batch.origins
        self._running = (
            np.zeros(len(batch.origins) + 1, np.int64) if size is None else _running_bytes(book, batch, columns, size)
        )
        self.left = NEVER if size is None else size
        self.has_begun = False
        self.unfinished: int | None = None

    def rows_before(self, origin: int, start: int) -> int:
        """The row up to which the batch may be settled, from `start` on. A record's rows stay together."""
        end, running = int(self._origins.searchsorted(origin)), self._running
        if start < end and running[end] - running[start] > self.left:
            beyond = self._origins[max(running.searchsorted(running[start] + self.left, "right") - 1, start)]
            cut = int(self._origins.searchsorted(beyond if self.has_begun else max(beyond, self._origins[start] + 1)))
            end, self.unfinished = cut, int(self._origins[cut]) if cut < end else None
        if end > start:
            self.spend(int(running[end] - running[start]))
        return end

    def spend(self, size: int) -> None:
        self.left, self.has_begun = self.left - size, True

    def afford(self, origin: int, sizes: Ints, count: int | None = None) -> int:
        """How many of these pieces of a record's work fit. If that is not all `count`, the record is unfinished."""
        running = np.cumsum(sizes)
        fitting = min(max(int(running.searchsorted(self.left, "right")), int(not self.has_begun)), len(sizes))
        if fitting:
            self.spend(int(running[fitting - 1]))
        if fitting < (len(sizes) if count is None else count):
            self.unfinished = origin
        return fitting

    def most_sellers(self) -> int:
        """That any order could still change, so that no more need be woken to price them."""
        return max(self.left, 0) // _BYTES_AN_ACCOUNT + 1

    def account_bytes(self, handles: Ints) -> Ints:
        """What it takes to store these sellers, beside their rings."""
        return _sellers_bytes(State.of(self._book), handles, False)

    def model_bytes(self, handles: Ints) -> Ints:
        """The same, and to publish their models."""
        return _sellers_bytes(State.of(self._book), handles, True)

    def affordable_waits(self, handle: int, now: int) -> tuple[int, int]:
        """The position up to which a seller's due waits can be ended, and what that takes. It is NEVER for all."""
        book = self._book
        if self.left > NEVER // 2:
            return NEVER, 0
        head, most = int(book.accounts["queue_head"][handle]), book.rules.max_pending_bytes
        position, size, is_all = _waits_bytes(State.of(book), handle, head, now, most, max(self.left, 1))
        return NEVER if is_all else position, size


def _running_bytes(book: Book, batch: Batch, columns: Columns, size: int) -> Ints:
    """Before each row, and after the last."""
    rules, packed = book.rules, [getattr(batch.auctions, name).packed for name in TEXT_COLUMNS]
    texts = np.sum([each.ends - each.starts for each in packed], axis=0)
    steps = rules.metrics_step, rules.retrain_every, rules.min_history, rules.window_min_auctions
    return _rows_bytes(State.of(book), Settings.of(book), columns, texts, *steps, size)


@kernel
def _rows_bytes(
    state: State,
    settings: Settings,
    columns: Columns,
    texts: Ints,
    step: int,
    every: int,
    fewest: int,
    large: int,
    size: int,
) -> Ints:
    """It stops pricing rows once they are well past `size`, and they then cost that much each."""
    state = borrowed(state)
    accounts, auctions, times, handles = state.accounts, columns.numbers, columns.times, columns.handles
    running, pane_ends, trainings = (
        np.zeros(len(handles) + 1, np.int64),
        np.zeros(len(accounts), np.int64),
        np.empty(len(accounts), np.int64),
    )
    added, heads = np.zeros(len(accounts), np.int64), np.empty(len(accounts), np.int64)
    for row, handle in enumerate(handles):
        account, auction, time = accounts[handle], auctions[row], times[row]
        name = state.runtimes[handle].name_bytes
        if running[row] > 2 * size:
            running[row + 1] = running[row] + size
            continue
        is_counted = settings.counts_unsold and auction.top == ABSENT and not auction.is_impression
        cost = _BYTES_A_COUNTED_AUCTION if is_counted else _BYTES_A_SETTLEMENT + 2 * texts[row]
        if not added[handle]:
            pane_ends[handle], heads[handle] = account.pane_end, account.queue_head
            trainings[handle] = min(account.next_training, account.install_at or NEVER)
            is_steered = account.policy == ADAPTIVE and account.present_stores >> CURVE & 1 != 0
            cost += _seller_bytes(state, handle, is_steered or not account.is_open)
            cost += BYTES_A_CLOSE // 2 * (account.is_open and time >= account.period_end)
        added[handle] += 1
        is_full = account.queue_tail - heads[handle] > settings.max_pending_bytes
        if heads[handle] < account.queue_tail and (
            is_full or (time > account.queue_deadline and not auction.is_impression)
        ):
            heads[handle], waits, _ = _waits_bytes(
                state, handle, heads[handle], time, settings.max_pending_bytes, 2 * size
            )
            cost += waits
        if time >= pane_ends[handle]:
            has_window = account.volume + added[handle] > large and (account.is_open or added[handle] > 1)
            cost += _BYTES_A_WINDOW * has_window + BYTES_AN_ENTRY * (added[handle] > 1)
            cost += _RECORDS_A_SELLER * name * (added[handle] > 1)
            pane_ends[handle] = time - time % step + step
        if time >= trainings[handle] and account.policy != FIXED:
            samples = max(kept_rows(account.history_cursor), kept_rows(account.outcome_cursor)) + added[handle]
            if samples >= fewest or account.samples:
                cost += _model_bytes(state, handle) + _BYTES_A_SAMPLE * min(samples, settings.history_cap)
            trainings[handle] = time - time % every + every
        running[row + 1] = running[row] + cost
    return running


@kernel
def _waits_bytes(
    state: State, handle: int, position: int, now: int, most_pending: int, size: int
) -> tuple[int, int, bool]:
    """From `position` on: how far the due entries go before they cost `size`, what they cost, and if that is all."""
    account, runtime, cost = state.accounts[handle], state.runtimes[handle], 0
    data = queue_bytes(state.stores, runtime)
    while position < account.queue_tail:
        kind, deadline, _, end = entry_at(data, position - runtime.queue_base)
        if kind != RESOLVED and deadline >= now and account.queue_tail - position <= most_pending:
            break
        if cost >= size:
            return position, cost, False
        cost += (end + runtime.queue_base - position) * 2 + (BYTES_AN_ENTRY + 2 * runtime.name_bytes) * (
            kind in (WIN, IMPRESSION)
        )
        position = end + runtime.queue_base
    return position, cost, True


@kernel
def _sellers_bytes(state: State, handles: Ints, with_models: bool) -> Ints:
    return np.array([_seller_bytes(state, handle, with_models) for handle in handles], np.int64)


@kernel
def _seller_bytes(state: State, handle: int, with_model: bool) -> int:
    account, dirty = state.accounts[handle], state.runtimes[handle].dirty_stores
    size = _BYTES_AN_ACCOUNT + _RECORDS_A_SELLER * state.runtimes[handle].name_bytes
    size += _BYTES_A_LEARNER * (account.has_learner + (account.queue_tail > account.queue_head))
    for store in range(STORE_COUNT if dirty else 0):
        if dirty >> store & 1 and (store < RING_COUNT or store in (TERMS, ORDERS)):
            size += _BYTES_A_WORD * state.stores[store_index(handle, store)].size
    return int(size + _model_bytes(state, handle) if with_model else size)


@kernel
def _model_bytes(state: State, handle: int) -> int:
    size = BYTES_AN_ENTRY
    if state.accounts[handle].present_stores:
        size += _BYTES_A_WORD * state.stores[store_index(handle, TERMS)].size
        for store in MODEL_STORES:
            rows = state.stores[store_index(handle, store)]
            size += _BYTES_A_SEGMENT * len(rows) if store == SEGMENTS else _BYTES_A_WORD * rows.size
    return size
