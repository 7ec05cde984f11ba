"""Runs a log through the engine under today's fixed deal, and keeps the auctions that settle, as numbers only."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stream_app.backtest.results import MONEY_CAUTIONS, Notice
from stream_app.backtest.sample import Sample, Seller
from stream_app.engine.inputs import CLOSE_ALL, Auctions, Batch
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.outputs import StepResult
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.market.denomination import Denomination
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Records

# `price` is that of a win, shown or not, and otherwise ABSENT. A win that was not shown has no bids.
_AMOUNTS = ("ts", "cost", "top", "second", "price", "payout", "offer")
_FLAGS = ("is_sold", "is_price_only", "bills_on_impression")
ADMITTED = np.dtype([("seller", np.int32), *((name, np.int64) for name in _AMOUNTS), *((name, "?") for name in _FLAGS)])

_YEAR_MS = 365 * DAY_MS
_BID_CAUTIONS = ("floors_hide_bids", "first_price")
_PRICES_ONLY = Notice(
    "prices_only",
    "The estimated lifts are unsafe: the log states each winner's price, and not what buyers would have paid under "
    'another floor. Use adaptive with learning = "outcomes", and read its measured lift.',
)
_OFFERS_STATED = Notice(
    "offers_stated",
    "The estimated lifts are unsafe: the log states offers, and a policy that paid less than those would have had "
    'fewer impressions. Use offers = "learned", and read its measured lift.',
)


class Admission:
    """Give it the whole log with `add`, then call `finish`, and only then read from it."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.rejected: Counter[str] = Counter()  # by reason
        self.currencies_with_floors: set[str] = set()  # in which an auction states its reserve
        self._book = Book(_without_learning(rules))
        self._exchange = Exchange(self._book.rules)
        self._sellers: dict[str, int] = {}
        self._notices: dict[str, Notice] = {}
        self._parts: list[Records] = [np.empty(0, ADMITTED)]

    def add(self, auctions: Auctions) -> list[tuple[int, Rejection]]:
        """Take the next auctions and impressions in time order. Returns the rows that are rejected, and why."""
        names, _ = auctions.sellers[auctions.numbers["reserve"] != ABSENT].distinct
        self.currencies_with_floors.update(self.rules.contract_of(name).currency for name in names)
        return self._keep(step(self._book, Batch.of(auctions)))

    def finish(self) -> list[Rejection]:
        """End all waiting. Returns the rejections of impressions whose auction never came."""
        if all(each.bill_on == "win" for each in (self.rules.contract, *self.rules.sellers.values())):
            return []
        return [why for _, why in self._keep(step(self._book, Batch.of(Auctions.joined([]), CLOSE_ALL)))]

    @cached_property
    def auctions(self) -> Records:
        """By their own times, since a win settles only once its impression has come."""
        auctions = np.concatenate(self._parts)
        del self._parts
        return (
            auctions[np.argsort(auctions["ts"], kind="stable")] if auctions["bills_on_impression"].any() else auctions
        )

    @cached_property
    def denominations(self) -> list[Denomination]:
        """By the number in the column `seller`."""
        return [self.rules.contract_of(seller).denomination for seller in self._sellers]

    def warnings(self) -> list[Notice]:
        cautions = (each for totals in self._exchange.totals().values() for each in totals.warnings)
        unsafe = list(dict.fromkeys(Notice(each.code, each.message) for each in cautions if each.code in _BID_CAUTIONS))
        if np.count_nonzero(self.auctions["is_price_only"]) > np.count_nonzero(self.auctions["is_sold"]) / 2:
            unsafe.append(_PRICES_ONLY)
        offers = self.auctions["offer"][self.auctions["price"] != ABSENT]
        if np.count_nonzero(offers != ABSENT) > len(offers) / 2:
            unsafe.append(_OFFERS_STATED)
        return [*unsafe, *self._notices.values()]

    def sellers(self, first_test_row: int) -> Iterator[Seller]:
        """Those with enough history, the busiest in the test period first; then the rest, together by denomination."""
        auctions, numbers, names = self.auctions, self.auctions["seller"], list(self._sellers)
        everything = Sample(np.arange(len(auctions)), auctions["cost"], auctions["top"], auctions["second"])
        before, after = (np.bincount(part, minlength=len(names)) for part in np.split(numbers, [first_test_row]))
        trained = before >= self.rules.min_history
        by_seller, ends = np.argsort(numbers, kind="stable"), np.cumsum(before + after)
        for seller in sorted(np.flatnonzero(trained).tolist(), key=lambda seller: (-after[seller], names[seller])):
            rows = by_seller[ends[seller] - before[seller] - after[seller] : ends[seller]]
            yield Seller(names[seller], self.denominations[seller], everything[rows])
        for pooled in sorted({self.denominations[seller] for seller in np.flatnonzero(~trained & (after > 0))}):
            is_pooled = ~trained & np.array([each == pooled for each in self.denominations])
            yield Seller(None, pooled, everything[is_pooled[numbers]])

    def _keep(self, result: StepResult) -> list[tuple[int, Rejection]]:
        self._book.discard_changes()
        self._exchange.add(result.contributions)
        settlements, (names, name_of_row) = result.settlements, result.auctions.sellers.distinct
        part = np.empty(len(settlements), ADMITTED)
        part["seller"] = np.array([self._sellers.setdefault(name, len(self._sellers)) for name in names])[name_of_row]
        bills_on = np.array([self.rules.contract_of(name).bill_on == "impression" for name in names])
        part["bills_on_impression"], part["is_sold"] = bills_on[name_of_row], settlements["sold"]
        part["ts"] = np.where(settlements["auction_ts"] == ABSENT, settlements["ts"], settlements["auction_ts"])
        part["price"] = np.where(settlements["sold"] | settlements["unshown"], settlements["won_price"], ABSENT)
        part["is_price_only"] = (settlements["cleared"] != 0) & (settlements["top"] == settlements["second"])
        for name in ("cost", "top", "second", "offer"):
            part[name] = settlements[name]
        # The engine would raise a low offer to the share, but the offer is what the exchange paid.
        part["payout"] = np.where(part["is_sold"] & (part["offer"] != ABSENT), part["offer"], settlements["payout"])
        self._parts.append(part)

        for _, _, caution in result.cautions:
            if caution.code in MONEY_CAUTIONS:
                self._notices.setdefault(caution.code, Notice(caution.code, caution.message))
        self.rejected.update(rejection.reason.value for _, rejection in result.rejections)
        return result.rejections


def _without_learning(rules: Rules) -> Rules:
    """The same guards, costs and billing, with every auction published and no time spent on models or metrics.

    NAIVE with no model is the fixed deal. Unlike FIXED, it has the engine judge whether the bids can be trusted.
    """

    def naive(contract: Contract) -> Contract:
        return contract.model_copy(update={"policy": "naive", "learning": "bids", "offers": "fixed"})

    contracts = {
        "contract": naive(rules.contract),
        "sellers": {name: naive(own) for name, own in rules.sellers.items()},
    }
    untrained = {"history_cap": 1, "min_history": 2**62}
    rarely = dict.fromkeys(("retrain_every", "metrics_step", "metrics_window"), _YEAR_MS)
    return rules.model_copy(update=contracts | untrained | rarely | {"period": "month", "unsold": "publish"})
