"""One seller, trained once, and ready to be tested at any α and cost scale."""

from typing import NamedTuple

import numpy as np

from stream_app.backtest.ledgers import Clock, Replay, books_with, rehearse, replay
from stream_app.backtest.sample import Seller
from stream_app.backtest.split import Timeline
from stream_app.market.bids.mu_search import fit_mus
from stream_app.market.bids.training import fit_curves
from stream_app.market.money import MU_ONE
from stream_app.market.policies import POLICY_COUNT, Model
from stream_app.support.compiled import Ints, Records


class Run(NamedTuple):
    opening: Records  # the ledgers, by policy, as the test period opened
    replay: Replay

    @property
    def mus(self) -> Ints:
        return self.opening["mu"]


class Trial:
    def __init__(self, seller: Seller, timeline: Timeline, pinned_mu: float | None = None) -> None:
        history, self.test = seller.auctions.split_at(timeline.first_test_row)
        self.history = history[:0] if seller.name is None else history
        curve, peaks = fit_curves(self.history.tops, self.history.seconds)
        mean_cost = float(self.history.costs.mean()) if len(self.history) else 0.0
        self.model = Model(curve, peaks, mean_cost, len(self.history) / timeline.training_days)
        self._pinned_mus = None if pinned_mu is None else np.full(POLICY_COUNT, round(pinned_mu * MU_ONE))
        self._clock = Clock(timeline.clock[self.test.rows], timeline.test_end)
        times, close = timeline.clock[self.history.rows], timeline.test_end - timeline.lookback
        self._in_earlier = (times >= timeline.test_start - timeline.lookback) & (times < close)
        self._earlier_clock = Clock(times[self._in_earlier], close)

    def run(self, alpha: int, slice_ends: Ints, cost_scale: float = 1) -> Run:
        """The curve does not depend on costs, so only μ is fitted again."""
        history, test = self.history.with_costs_times(cost_scale), self.test.with_costs_times(cost_scale)
        model = self.model._replace(mean_cost=self.model.mean_cost * cost_scale)
        if self._pinned_mus is None:
            mus = fit_mus(history.costs, history.tops, history.seconds, model.curve, alpha)
            books = books_with(model, mus, alpha)
            rehearse(books, model, alpha, history[self._in_earlier], self._earlier_clock)
        else:
            books = books_with(model, self._pinned_mus, alpha)
        return Run(books.ledgers.copy(), replay(books, model, alpha, test, self._clock, slice_ends))
