"""Keeps the auctions that the engine would settle, as numbers only, and groups them by seller."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_app.analysis.backtest.sample import Sample
from stream_app.engine.inputs import Auctions
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Rules
from stream_app.engine.settle import screen
from stream_app.engine.state.book import Book
from stream_app.market.money import ABSENT, MICROS
from stream_app.support.compiled import Ints

_SLOT, _TS, _COST, _TOP, _SECOND = range(5)


class Seller(NamedTuple):
    """The name None stands for all sellers with too little history, whom every policy treats alike."""

    name: str | None
    currency: str
    auctions: Sample


class Admission:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.rejected: Counter[str] = Counter()  # by reason
        self._book = Book(rules)
        self._slots: dict[str, int] = {}
        self._parts: list[Ints] = [np.empty((5, 0), np.int64)]

    def add(self, auctions: Auctions) -> list[tuple[int, Rejection]]:
        """Take the next auctions in time order. Returns the rows that are rejected, and why."""
        sellers, seller_of_row = auctions.sellers.distinct
        numbers, rejections = auctions.numbers, screen(self._book, auctions)
        slots = np.array([self._slots.setdefault(seller, len(self._slots)) for seller in sellers], np.int64)
        default_costs = np.array(
            [int(self.rules.contract_of(each).default_cost * MICROS) for each in sellers], np.int64
        )
        costs = np.where(numbers["cost"] == ABSENT, default_costs[seller_of_row], numbers["cost"])
        columns = np.stack([slots[seller_of_row], numbers["ts"], costs, numbers["top"], numbers["second"]])
        self._parts.append(np.delete(columns, [row for row, _ in rejections], axis=1))
        self.rejected.update(rejection.reason.value for _, rejection in rejections)
        return rejections

    def times(self) -> Ints:
        return np.concatenate([part[_TS] for part in self._parts])

    def sellers(self, first_test_row: int) -> Iterator[Seller]:
        """Those with enough history, the busiest in the test period first; then the rest, together by currency."""
        columns, names = np.concatenate(self._parts, axis=1), list(self._slots)
        slots, currencies = columns[_SLOT], np.array([self.rules.contract_of(name).currency for name in names])
        everything = Sample(np.arange(len(slots)), columns[_COST], columns[_TOP], columns[_SECOND])
        before, after = (np.bincount(part, minlength=len(names)) for part in np.split(slots, [first_test_row]))
        trained = before >= self.rules.min_history
        by_seller, ends = np.argsort(slots, kind="stable"), np.cumsum(before + after)
        for slot in sorted(np.flatnonzero(trained).tolist(), key=lambda slot: (-after[slot], names[slot])):
            rows = by_seller[ends[slot] - before[slot] - after[slot] : ends[slot]]
            yield Seller(names[slot], str(currencies[slot]), everything[rows])
        for currency in np.unique(currencies[~trained & (after > 0)]):
            yield Seller(None, str(currency), everything[(~trained & (currencies == currency))[slots]])
