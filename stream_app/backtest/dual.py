"""The paper's dual function, φ(μ) = T (1 − μ(1 − α)) E[Π(r*(c(μ)), c(μ))]. Its minimum bounds any policy's profit.

As in the paper, the mean is over costs and bids drawn apart from each other.
"""

import functools

import numpy as np

from stream_app.backtest.sample import Sample
from stream_app.market.bids.training import fit_curves
from stream_app.market.curve import FROM_COST, RESERVE, reserve_lines
from stream_app.market.money import ALPHA_ONE, MAX_AMOUNT, MICROS, MU_ONE, effective_cost
from stream_app.support.compiled import Floats

MUS = np.arange(0, MU_ONE + 1, 2)


class DualFunction:
    def __init__(self, sample: Sample) -> None:
        curve, _ = fit_curves(sample.tops, sample.seconds)
        tops, seconds = np.sort(sample.tops).astype(float), np.sort(sample.seconds).astype(float)
        reserves, sales, revenues = reserve_lines(tops, seconds)  # in floats, whose sums cannot overflow
        lines = np.searchsorted(reserves, curve[:, RESERVE])
        self._sales, self._revenues = sales[lines], revenues[lines]
        self._edges = np.append(curve[:, FROM_COST], tops[-1:] if len(curve) else 0)  # nothing sells beyond the last
        self._costs = np.sort(sample.costs).astype(float)
        self._cost_sums = np.append(0, np.cumsum(self._costs))

    def at(self, alpha: int) -> Floats:
        """φ at each of MUS, in micros over the whole sample."""
        factors = _cost_factors(alpha)[:, np.newaxis]
        # Between two edges T × Π is one line in c(μ), so the costs that fall there count by their number and sum.
        bounds = np.searchsorted(self._costs, self._edges / np.maximum(factors, 1e-30))
        counts, sums = np.diff(bounds), np.diff(self._cost_sums[bounds])
        profits = (counts * self._revenues - factors * sums * self._sales).sum(axis=1) / max(len(self._costs), 1)
        return np.asarray((1 - MUS / MU_ONE * (1 - alpha / ALPHA_ONE)) * profits)


@functools.cache
def _cost_factors(alpha: int) -> Floats:
    """c(μ) / c"""
    cost = MAX_AMOUNT * MICROS
    return np.array([effective_cost(cost, mu, alpha) / cost for mu in MUS.tolist()])
