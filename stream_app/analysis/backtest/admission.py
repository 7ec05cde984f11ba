"""Keeps the auctions that the engine would settle, as numbers only, and groups them by seller."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_app.analysis.backtest.sample import Sample
from stream_app.engine.book import Book, Stores
from stream_app.engine.inputs import UNSTATED_CURRENCY, Auctions, currency_name
from stream_app.engine.rejections import Rejection
from stream_app.engine.remembered import remember, remembers
from stream_app.engine.rules import Rules
from stream_app.engine.settle import DUPLICATE, SETTLED, SETTLEMENT, WRONG_CURRENCY
from stream_app.engine.step import Outcome
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Ints, Records, kernel
from stream_app.wire.refusals import refusals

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
        self._parts: list[Ints] = [np.empty((5, 0), np.int64)]

    def add(self, auctions: Auctions) -> list[tuple[int, Rejection]]:
        """Take the next auctions in time order. Returns the rows that are refused, and why."""
        book, numbers = self._book, auctions.numbers
        sellers, seller_of_row = auctions.sellers.distinct
        slots, settlements = book.slots_for(sellers)[seller_of_row], np.zeros(len(auctions), SETTLEMENT)
        contracts = book.next_contracts[slots]
        foreign = (numbers["currency"] != UNSTATED_CURRENCY) & (numbers["currency"] != contracts["currency"])
        settlements["currency"] = contracts["currency"]
        settlements["verdict"] = _verdicts(book.accounts, book.stores, slots, auctions.ids.hashes(), foreign)
        costs = np.where(numbers["cost"] == ABSENT, contracts["default_cost"], numbers["cost"])
        columns = np.stack([slots, numbers["ts"], costs, numbers["top"], numbers["second"]])
        self._parts.append(columns[:, settlements["verdict"] == SETTLED])
        refused = refusals(Outcome(auctions, settlements, [], slots))
        self.rejected.update(rejection.reason.value for _, rejection in refused)
        return refused

    def times(self) -> Ints:
        return np.concatenate([part[_TS] for part in self._parts])

    def sellers(self, first_test_row: int) -> Iterator[Seller]:
        """Those with enough history, the busiest in the test period first; then the rest, together by currency."""
        columns, names = np.concatenate(self._parts, axis=1), self._book.sellers
        slots, currencies = columns[_SLOT], self._book.next_contracts["currency"][: len(names)]
        everything = Sample(np.arange(len(slots)), columns[_COST], columns[_TOP], columns[_SECOND])
        before, after = (np.bincount(part, minlength=len(names)) for part in np.split(slots, [first_test_row]))
        trained = before >= self.rules.min_history
        by_seller, ends = np.argsort(slots, kind="stable"), np.cumsum(before + after)
        for slot in sorted(np.flatnonzero(trained).tolist(), key=lambda slot: (-after[slot], names[slot])):
            rows = by_seller[ends[slot] - before[slot] - after[slot] : ends[slot]]
            yield Seller(names[slot], currency_name(currencies[slot]), everything[rows])
        for currency in np.unique(currencies[~trained & (after > 0)]):
            yield Seller(None, currency_name(currency), everything[(~trained & (currencies == currency))[slots]])


@kernel
def _verdicts(accounts: Records, stores: Stores, slots: Ints, hashes: Ints, foreign: Records) -> Ints:
    verdicts = np.full(len(slots), SETTLED)
    for row, slot in enumerate(slots):
        marks = accounts[slot].id_marks
        if remembers(stores.ids, stores.id_indexes, slot, marks, hashes[row]):
            verdicts[row] = DUPLICATE
        elif foreign[row]:
            verdicts[row] = WRONG_CURRENCY
        else:
            remember(stores.ids, stores.id_indexes, slot, marks, hashes[row])
    return verdicts
