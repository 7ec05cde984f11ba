"""Runs a synthetic market's buyers against the engine, and against exchanges that know those buyers."""

from collections import deque
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stream_app import Engine
from stream_app.engine.periods import DAY_MS
from stream_app.logs.synthetic.buyers import NO_BID, bids_of, pricing_of
from stream_app.logs.synthetic.lines import Market, lots
from stream_app.logs.synthetic.market import START_MS, draw_blocks
from stream_app.market.money import MICROS
from stream_app.support.compiled import Floats, Records

ALPHA = 0.2
UNSCORED_DAYS = 2
CONFIG: dict[str, Any] = {"period": "day", "contract": {"policy": "adaptive", "learning": "outcomes"}}
_LOTS_AHEAD, _LOTS_A_DAY = 2, 100  # so each quote is up to half an hour stale
_FLOORS = np.geomspace(0.02, 6, 300)  # over the level of bids
_DISCOUNTS = np.linspace(0, 1, 51)


class Run(NamedTuple):
    """Each auction's fee, in the quoted unit, and whether it was held out."""

    fees: Floats
    is_held_out: Records
    lift: dict[str, Any] | None


def run_loop(market: Market, config: dict[str, Any] = CONFIG, round_to: float = 0) -> Run:
    engine, waiting, settled = Engine(config), deque[list[dict[str, Any]]](), []
    for lot in lots(market, max(1, round(market.auctions / market.days / _LOTS_A_DAY))):
        lot = replace(lot, values=_rounded(lot.values, round_to))
        quotes = [engine.quote(*request) for request in lot.requests]
        waiting.append(lot.outcomes([each["reserve_micros"] for each in quotes], [each["arm"] for each in quotes]))
        if len(waiting) >= _LOTS_AHEAD:
            settled += engine.settle(waiting.popleft()).settlements
    settled += engine.settle(chain.from_iterable(waiting)).settlements
    auctions = [each for each in settled if each["type"] == "auction"]
    fees = np.array([each["fee_micros"] for each in auctions]) / MICROS
    return Run(fees, np.array([each["arm"] == "holdout" for each in auctions]), engine.lift())


class Oracle:
    """Knows how the buyers' values are drawn, and their level in each segment at each moment."""

    def __init__(self, market: Market, round_to: float = 0) -> None:
        blocks = list(draw_blocks(market))
        ts, self._costs, self._levels, counts, values = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("ts", "costs", "levels", "bid_counts", "prices")
        )
        assert market.buyers != "wrapper"
        self.days, self._kind = (ts - START_MS) // DAY_MS, market.buyers or "open"
        rows = np.repeat(np.arange(len(counts)), counts)
        padded = np.full((len(counts), counts.max() + 2), NO_BID)
        padded[rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]] = _rounded(values, round_to)
        self._values = np.sort(padded)[:, :-3:-1]
        steps = np.arange(1, 200) * round_to / self._levels[0] * (1 - 1e-9) if round_to else []
        self._floors = np.sort(np.append(_FLOORS, steps))

    @cached_property
    def _curves(self) -> tuple[Floats, Floats]:
        """The chance of a sale and the mean revenue, at each floor and at level 1."""
        curves = [[each.mean() for each in self._prices(floor * self._levels, self._levels)] for floor in self._floors]
        sales, revenues = np.array(curves).T
        return sales, revenues

    def cost_plus(self) -> Floats:
        """Each auction's fee."""
        return ALPHA * self._prices(self._costs / (1 - ALPHA))[1]

    def naive(self) -> Floats:
        """At the floor that earns the most revenue, among those whose share covers the cost."""
        lowest = self._costs / (1 - ALPHA) / self._levels
        above = np.minimum(np.searchsorted(self._floors, lowest), len(self._floors) - 1)
        best = np.array([row + self._curves[1][row:].argmax() for row in range(len(self._floors))])[above]
        return ALPHA * self._prices(np.where(best == above, lowest, self._floors[best]) * self._levels)[1]

    def best_by_day(self) -> Floats:
        """The most profit that keeps both promises over each day, with each day's best discount."""
        grid, (sales, revenues) = np.linspace(0, self._floors[-1], 3000), self._curves
        best_floors = self._floors[(revenues - grid[:, np.newaxis] * sales).argmax(axis=1)]
        profits = []
        for discount in _DISCOUNTS:
            rows = np.minimum(np.searchsorted(grid, (1 - discount) * self._costs / self._levels), len(grid) - 1)
            sold, prices = self._prices(best_floors[rows] * self._levels)
            revenue, costs = np.bincount(self.days, prices), np.bincount(self.days, sold * self._costs)
            profits.append(revenue - np.maximum(costs, (1 - ALPHA) * revenue))
        return np.asarray(np.max(profits, axis=0))

    def _prices(self, floors: Floats, unit: Floats | float = 1) -> tuple[Records, Floats]:
        top, second = bids_of(self._kind, self._values, floors[:, np.newaxis]).T
        sold = top >= floors
        return sold, sold * np.maximum(floors, top if pricing_of(self._kind) == "first" else second) / unit


def _rounded(values: Floats, step: float) -> Floats:
    return np.round(values / step) * step if step else values
