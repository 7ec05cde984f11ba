"""Keeps the auctions that the engine would settle, as numbers only, and groups them by seller."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_app.backtest.sample import Sample
from stream_app.engine.guards import screen
from stream_app.engine.inputs import FIRST_PRICE, UNSTATED_PRICING, Auctions
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.book import Book
from stream_app.market.money import ABSENT, MICROS
from stream_app.market.performance import Caution, shadow_cautions
from stream_app.market.sums import exact
from stream_app.market.tally import ACTUALS, count_doubts
from stream_app.support.compiled import Ints, Records, kernel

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
        self._doubts = np.zeros((len(ACTUALS), 2), np.int64)
        self._slots: dict[str, int] = {}
        self._parts: list[Ints] = [np.empty((5, 0), np.int64)]

    def add(self, auctions: Auctions) -> list[tuple[int, Rejection]]:
        """Take the next auctions in time order. Returns the rows that are rejected, and why."""
        sellers, seller_of_row = auctions.sellers.distinct
        numbers, rejections = auctions.numbers, screen(self._book, auctions)
        slots = np.array([self._slots.setdefault(seller, len(self._slots)) for seller in sellers], np.int64)
        costs, seconds = _as_contracts_read(
            auctions, list(map(self.rules.contract_of, sellers)), seller_of_row, self._doubts
        )
        columns = np.stack([slots[seller_of_row], numbers["ts"], costs, numbers["top"], seconds])
        self._parts.append(np.delete(columns, [row for row, _ in rejections], axis=1))
        self.rejected.update(rejection.reason.value for _, rejection in rejections)
        return rejections

    def warnings(self) -> list[Caution]:
        return shadow_cautions(sum(part.shape[1] for part in self._parts), exact(self._doubts))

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


def _as_contracts_read(
    auctions: Auctions, contracts: list[Contract], contract_of_row: Ints, doubts: Ints
) -> tuple[Ints, Ints]:
    """Each auction's cost and second bid. Counts what makes shadows unsafe into `doubts`."""
    numbers = auctions.numbers
    costs = np.array([int(each.default_cost * MICROS) for each in contracts], np.int64)[contract_of_row]
    if any(each.segment_costs for each in contracts):
        for row, (index, segment) in enumerate(zip(contract_of_row.tolist(), auctions.segments, strict=True)):
            costs[row] = contracts[index].segment_costs.get(segment, contracts[index].default_cost) * MICROS
    by_default = np.array([each.pricing == "first" for each in contracts], np.bool_)[contract_of_row]
    is_first_price = np.where(numbers["pricing"] == UNSTATED_PRICING, by_default, numbers["pricing"] == FIRST_PRICE)
    seconds = np.where(is_first_price, np.maximum(numbers["top"], 0), numbers["second"])
    _count_doubts(doubts, np.ascontiguousarray(numbers), seconds, is_first_price)
    return np.where(numbers["cost"] == ABSENT, costs, numbers["cost"]), seconds


@kernel
def _count_doubts(doubts: Ints, auctions: Records, seconds: Ints, is_first_price: Records) -> None:
    for row, auction in enumerate(auctions):
        count_doubts(doubts, auction.reserve, auction.top, seconds[row], is_first_price[row])
