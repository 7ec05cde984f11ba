"""How many bytes of output a batch will make, roughly, so that a step can stop while its transaction is still small.

A record's own size says little: one auction can publish a window and a model, and one order can close every seller.
"""

from dataclasses import replace

import numpy as np

from stream_app.engine.billing import periods_to_close
from stream_app.engine.inputs import CLOSE_ALL, TEXT_COLUMNS, Batch, Close, Order
from stream_app.engine.settle import Columns
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import CAP, CURVE, RING_COUNT, Arrays, kept_rows, place
from stream_app.market.policies import ADAPTIVE
from stream_app.support.compiled import Ints, Records, kernel

_BYTES_A_CLOSE = 4000  # with its window and its account; as much does for any other order
_BYTES_AN_AUCTION, _BYTES_AN_ACCOUNT = 450, 700
_BYTES_A_WORD, _BYTES_A_SAMPLE = 9, 6  # stored; and in the model that is fitted on it, stored and published


class Spending:
    """`unfinished` is the record at which the budget ran out."""

    def __init__(self, book: Book, batch: Batch, columns: Columns, budget: int | None) -> None:
        self._book, self._origins = book, batch.origins
        self._running = (
            np.zeros(len(batch.origins) + 1, np.int64) if budget is None else _running_bytes(book, batch, columns)
        )
        self._left = 2**62 if budget is None else budget
        self._has_begun = False
        self.unfinished: int | None = None

    def auctions_before(self, origin: int, start: int) -> int:
        """The row up to which auctions may be settled, from `start` on. A record's auctions stay together."""
        end = int(self._origins.searchsorted(origin))
        if start < end and self._running[end] - self._running[start] > self._left:
            beyond = self._origins[
                max(self._running.searchsorted(self._running[start] + self._left, "right") - 1, start)
            ]
            cut = int(self._origins.searchsorted(beyond if self._has_begun else max(beyond, self._origins[start] + 1)))
            end, self.unfinished = cut, int(self._origins[cut]) if cut < end else None
        self._left -= int(self._running[end] - self._running[start])
        self._has_begun |= end > start
        return end

    def afford(self, origin: int, order: Order) -> Order:
        """The order, or the part of it that fits. Closing twice does no harm, so the record can be taken again."""
        room = max(self._left // _BYTES_A_CLOSE, not self._has_begun)
        sellers = periods_to_close(self._book, order) if isinstance(order, Close) else []
        self._left, self._has_begun = self._left - _BYTES_A_CLOSE * max(len(sellers), 1), True
        if max(len(sellers), 1) > room:
            self.unfinished = origin
            return replace(CLOSE_ALL, sellers=tuple(sellers[:room]))
        return order


def _running_bytes(book: Book, batch: Batch, columns: Columns) -> Ints:
    """Before each auction, and after the last."""
    texts = sum(
        packed.ends - packed.starts for packed in (getattr(batch.auctions, name).packed for name in TEXT_COLUMNS)
    )
    rules = book.rules
    own = _boundary_bytes(
        book.accounts, book.notes, book.stores, columns.slots, columns.times, rules.metrics_step, rules.retrain_every
    )
    return np.append(0, np.cumsum(own + 2 * texts + _BYTES_AN_AUCTION))


@kernel
def _boundary_bytes(
    accounts: Records, notes: Records, stores: Arrays, slots: Ints, times: Ints, step: int, every: int
) -> Ints:
    costs, pane_ends, trainings = (
        np.zeros(len(slots), np.int64),
        np.zeros(len(accounts), np.int64),
        np.zeros(len(accounts), np.int64),
    )
    samples = np.zeros(len(accounts), np.int64)
    for row, slot in enumerate(slots):
        account, time = accounts[slot], times[row]
        if not samples[slot]:
            pane_ends[slot], trainings[slot] = account.pane_end, account.next_training
            samples[slot] = kept_rows(account.history_marks)
            costs[row] += (
                _BYTES_AN_ACCOUNT + (account.policy == ADAPTIVE) * _BYTES_A_WORD * stores[place(slot, CURVE)].size
            )
            for ring in range(RING_COUNT):  # one that was refitted is written whole
                costs[row] += (notes[slot].replaced >> ring & 1) * _BYTES_A_WORD * stores[place(slot, ring)].size
        samples[slot] = min(samples[slot] + 1, account.history_marks[CAP])
        if time >= pane_ends[slot]:
            costs[row], pane_ends[slot] = costs[row] + _BYTES_A_CLOSE, time - time % step + step
        if time >= trainings[slot]:
            costs[row], trainings[slot] = costs[row] + _BYTES_A_SAMPLE * samples[slot], time - time % every + every
    return costs
