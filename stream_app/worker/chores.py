"""What a partition does by the wall clock: ordering idle periods closed, and publishing windows between boundaries."""

import numpy as np

from stream_app.engine.accounts import LIVE
from stream_app.engine.book import Book
from stream_app.engine.inputs import Close
from stream_app.engine.models import live_corrections, seller_models
from stream_app.engine.records import SellerModel, Window
from stream_app.engine.windows import seller_windows
from stream_app.market.policies import ADAPTIVE
from stream_app.support.compiled import Ints

_WINDOWS_PER_TURN = 50
_SELLERS_PER_RECORD = 64  # the longest names still fit the limit on a record


class IdleSellers:
    """Its decisions enter the input as records, so replays repeat them. Times are wall-clock milliseconds."""

    def __init__(self, quiet_ms: int, now: int) -> None:
        self._quiet_ms = quiet_ms
        self._listening_since = self._last_input = now
        self._last_heard = np.zeros(0, np.int64)

    def heard(self, slots: Ints, now: int) -> None:
        self._make_room(int(slots.max(initial=-1)) + 1)
        self._last_heard[slots] = self._last_input = now

    def start_over(self, now: int) -> None:
        """Silence proves nothing while we cannot hear."""
        self._listening_since = now

    def due(self, book: Book, now: int) -> list[Close]:
        """Call only with no lag. While other input flows, as in the replay of an old log, its times are the clock."""
        if now - self._listening_since < self._quiet_ms:
            return []
        accounts = book.accounts[: len(book.sellers)]
        self._make_room(len(accounts))
        flowing = now - self._last_input < self._quiet_ms
        through = (min(now, int(accounts["clock"].max(initial=0))) if flowing else now) - self._quiet_ms
        quiet = now - self._last_heard[: len(accounts)] >= self._quiet_ms
        slots = np.flatnonzero(quiet & (accounts["is_open"] != 0) & (accounts["period_end"] <= through))
        self._last_heard[slots] = now
        names = tuple(book.names(slots))
        starts = range(0, len(names), _SELLERS_PER_RECORD)
        return [Close(names[start : start + _SELLERS_PER_RECORD], through) for start in starts]

    def _make_room(self, count: int) -> None:
        if count > len(self._last_heard):
            self._last_heard = np.pad(self._last_heard, (0, count))


class StaleWindows:
    """Sellers take turns, so the cost is the same however many there are."""

    def __init__(self) -> None:
        self._stale = np.zeros(0, np.bool_)
        self._next_slot = 0

    def mark(self, slots: Ints) -> None:
        if (count := slots.max(initial=-1) + 1) > len(self._stale):
            self._stale = np.pad(self._stale, (0, count))
        self._stale[slots] = True

    def next_turn(self, book: Book) -> list[Window]:
        stale = np.flatnonzero(self._stale)
        closed = book.accounts["is_open"][stale] == 0  # the close published their last window
        self._stale[stale[closed]] = False
        stale = stale[~closed]
        slots = np.roll(stale, -np.searchsorted(stale, self._next_slot))[:_WINDOWS_PER_TURN]
        if not len(slots):
            return []
        self._stale[slots], self._next_slot = False, slots[-1] + 1
        return seller_windows(book, slots)


def steered_models(book: Book, before: Book, slots: Ints) -> list[SellerModel]:
    """The models of sellers paid by the adaptive policy, whose reserves move between trainings."""
    adaptive = slots[book.accounts["policy"][slots] == ADAPTIVE]
    moved = book.ledgers["mu"][adaptive, LIVE] != before.ledgers["mu"][adaptive, LIVE]
    moved |= book.accounts["model"][adaptive] != before.accounts["model"][adaptive]
    for now, then in zip(live_corrections(book, adaptive), live_corrections(before, adaptive), strict=True):
        moved |= now != then
    return seller_models(book, adaptive[moved]) if moved.any() else []
