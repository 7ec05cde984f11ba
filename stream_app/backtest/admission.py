"""Runs a log through the engine under today's fixed deal, and keeps the auctions that settle, as numbers only."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stream_app.backtest.results import Notice
from stream_app.backtest.sample import Sample, Seller
from stream_app.engine.inputs import CLOSE_ALL, FIRST_PRICE, UNSTATED_PRICING, Auctions, Batch
from stream_app.engine.outputs import SETTLED, StepResult
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.market.denomination import Denomination
from stream_app.market.money import ABSENT
from stream_app.market.performance import shadow_cautions
from stream_app.market.tally import ACTUALS, FIRST_PRICED, FLOORED, UNDERBID
from stream_app.support.compiled import Ints, Records

# `price` is that of a win, shown or not, and otherwise ABSENT. `reserve` and `offer` are as the log states them.
_AMOUNTS = ("ts", "cost", "top", "second", "price", "payout", "reserve", "offer")
_FLAGS = ("is_sold", "is_first_price", "bills_on_impression")
ADMITTED = np.dtype([("seller", np.int32), *((name, np.int64) for name in _AMOUNTS), *((name, "?") for name in _FLAGS)])

_YEAR_MS = 365 * DAY_MS
_MONEY_CAUTIONS = ("unit_assumed", "currency_assumed")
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
        self._book = Book(_without_learning(rules))
        self._sellers: dict[str, int] = {}
        self._notices: dict[str, Notice] = {}
        self._parts: list[Records] = [np.empty(0, ADMITTED)]

    def add(self, auctions: Auctions) -> list[tuple[int, Rejection]]:
        """Take the next auctions and impressions in time order. Returns the rows that are rejected, and why."""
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
        auctions, counts = self.auctions, [0] * len(ACTUALS)
        reserves, lowest_bids = (
            auctions["reserve"],
            np.where(auctions["second"] > 0, auctions["second"], auctions["top"]),
        )
        counts[FLOORED] = int(np.count_nonzero(reserves > 0))
        counts[UNDERBID] = int(np.count_nonzero((lowest_bids > 0) & (lowest_bids < reserves)))
        counts[FIRST_PRICED] = int(np.count_nonzero(auctions["is_first_price"]))
        unsafe = [Notice(each.code, each.message) for each in shadow_cautions(len(auctions), counts)]
        offers = auctions["offer"][auctions["price"] != ABSENT]
        if np.count_nonzero(offers != ABSENT) > len(offers) / 2:
            unsafe.append(_OFFERS_STATED)
        return [*unsafe, *self._notices.values()]

    def sellers(self, first_test_row: int) -> Iterator[Seller]:
        """Those with enough history, the busiest in the test period first; then the rest, together by denomination."""
        numbers, names = self.auctions["seller"], list(self._sellers)
        everything = _as_policies_see_them(self.auctions)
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
        is_settled = result.settlements["verdict"] == SETTLED
        auctions, settlements = result.auctions[is_settled], result.settlements[is_settled]
        names, name_of_row = auctions.sellers.distinct
        contracts, stated = list(map(self.rules.contract_of, names)), auctions.numbers
        part = np.empty(len(auctions), ADMITTED)
        part["seller"] = np.array([self._sellers.setdefault(name, len(self._sellers)) for name in names])[name_of_row]
        part["bills_on_impression"] = np.array([each.bill_on == "impression" for each in contracts])[name_of_row]
        by_default = np.array([each.pricing == "first" for each in contracts])[name_of_row]
        is_first = np.where(stated["pricing"] == UNSTATED_PRICING, by_default, stated["pricing"] == FIRST_PRICE)
        # Where only the clearing price is known, it has to stand for the top bid.
        part["is_first_price"] = np.where(stated["is_cleared"], stated["top"] == stated["second"], is_first)
        for name in ("ts", "top", "reserve", "offer"):
            part[name] = stated[name]
        part["cost"], part["is_sold"] = settlements["cost"], settlements["sold"]
        part["second"] = np.where(part["is_first_price"], np.maximum(stated["top"], 0), stated["second"])
        part["price"] = np.where(part["is_sold"], settlements["price"], ABSENT)
        # The engine would raise a low offer to the share, but the offer is what the exchange paid.
        part["payout"] = np.where(part["is_sold"] & (part["offer"] != ABSENT), part["offer"], settlements["payout"])
        self._parts.append(part)

        for _, _, caution in result.cautions:
            if caution.code in _MONEY_CAUTIONS:
                self._notices.setdefault(caution.code, Notice(caution.code, caution.message))
        self.rejected.update(rejection.reason.value for _, rejection in result.rejections)
        return result.rejections


def _without_learning(rules: Rules) -> Rules:
    """The same guards, costs and billing, with every auction published and no time spent on models or metrics."""

    def fixed(contract: Contract) -> Contract:
        return contract.model_copy(update={"policy": "fixed", "learning": "bids", "offers": "fixed"})

    contracts = {
        "contract": fixed(rules.contract),
        "sellers": {name: fixed(own) for name, own in rules.sellers.items()},
    }
    rarely = dict.fromkeys(("retrain_every", "metrics_step", "metrics_window"), _YEAR_MS)
    return rules.model_copy(update=contracts | rarely | {"period": "month", "unsold": "publish"})


def _as_policies_see_them(auctions: Records) -> Sample:
    """An auction that was not shown has no bids, so that it sells under no floor.

    The log cannot say whether an unsold auction would have been shown. That is drawn, at the seller's rate.
    """
    is_won, sellers = auctions["price"] != ABSENT, auctions["seller"]
    shown_shares = np.bincount(sellers, auctions["is_sold"]) / np.maximum(np.bincount(sellers, is_won), 1)
    is_drawn = np.random.default_rng(0).random(len(auctions)) < shown_shares[sellers]
    is_shown = ~auctions["bills_on_impression"] | np.where(is_won, auctions["is_sold"], is_drawn)
    tops: Ints = np.where(is_shown, auctions["top"], ABSENT)
    return Sample(np.arange(len(auctions)), auctions["cost"], tops, np.where(is_shown, auctions["second"], 0))
