"""What is published between a seller's boundaries, so that watchers need not wait for the next one."""

import numpy as np

from stream_app.engine.accounts import LIVE
from stream_app.engine.book import Book
from stream_app.engine.models import live_corrections, seller_models
from stream_app.engine.records import SellerModel, Window
from stream_app.engine.windows import seller_windows
from stream_app.market.policies import ADAPTIVE
from stream_app.support.compiled import Ints

WINDOWS_PER_TURN = 50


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
        slots = np.roll(stale, -np.searchsorted(stale, self._next_slot))[:WINDOWS_PER_TURN]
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
