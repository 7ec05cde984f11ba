"""95% intervals of the lifts, by a circular block bootstrap over the slices of the test period.

A resample is made of runs of neighbouring slices, so whatever comes in bursts is counted as one event and not as many.
Every policy sees the same resample, which cancels the noise that they share with NAIVE.
"""

import numpy as np

from stream_app.backtest.results import Interval, Intervals
from stream_app.backtest.split import SLICES
from stream_app.market.policies import NAIVE, POLICY_COUNT
from stream_app.market.sums import BASE, HIGH, LOW
from stream_app.market.tally import BUYER_VALUE, MEASURE_COUNT, PAYOUT, REVENUE, SOLD
from stream_app.support.compiled import Floats, Ints

_RESAMPLES, _RUN_LENGTH = 1000, 6
_TAIL = _RESAMPLES // 40
_FEWEST_SLICES_WITH_SALES = 20
_UNSEEN_SALES = 3  # the rule of three: with 95% confidence, what never happened is due at most three times


def by_slice(running_tallies: Ints) -> Floats:
    """What each slice added to each policy's measures."""
    steps = np.diff(running_tallies[:, 1:], axis=0, prepend=0)
    return np.asarray(steps[..., HIGH] * float(BASE) + steps[..., LOW]).reshape(SLICES, POLICY_COUNT, MEASURE_COUNT)


class Bootstrap:
    def __init__(self, seed: int) -> None:
        starts = np.random.default_rng(seed).integers(SLICES, size=(_RESAMPLES, SLICES // _RUN_LENGTH, 1))
        drawn = (starts + np.arange(_RUN_LENGTH)).reshape(_RESAMPLES, SLICES) % SLICES
        self._times_drawn = np.stack([np.bincount(each, minlength=SLICES) for each in drawn], axis=1).astype(float)

    def intervals(self, slices: Floats) -> list[Intervals]:
        """By policy. There are none where NAIVE sold too seldom for a resample to mean anything."""
        if np.count_nonzero(slices[:, NAIVE, SOLD]) < _FEWEST_SLICES_WITH_SALES:
            return [Intervals()] * POLICY_COUNT
        sums = np.einsum("spm,sr->mpr", slices, self._times_drawn)
        profit = sums[REVENUE] - sums[PAYOUT]
        with np.errstate(divide="ignore", invalid="ignore"):
            measures = [profit, sums[PAYOUT], sums[SOLD], sums[REVENUE], sums[BUYER_VALUE], profit / sums[REVENUE]]
            lifts = np.sort([measure / measure[NAIVE] - 1 for measure in measures])
        # A policy that seldom differs from NAIVE may not have shown its rarest case, which no resample can draw.
        margins = _UNSEEN_SALES * (slices != slices[:, [NAIVE]]).any(axis=(0, 2)) / slices[:, NAIVE, SOLD].sum()
        ends = (lifts[..., [_TAIL, -1 - _TAIL]] + np.outer(margins, [-1, 1])).swapaxes(0, 1)
        return [Intervals(*(tuple(pair.tolist()) if np.isfinite(pair).all() else None for pair in own)) for own in ends]

    def interval(self, amounts: Floats, bases: Floats) -> Interval:
        """Of the lift of one sum over another. Both are given by slice."""
        sums, base_sums = amounts @ self._times_drawn, bases @ self._times_drawn
        if np.count_nonzero(bases) < _FEWEST_SLICES_WITH_SALES or base_sums.min() <= 0:
            return None
        low, high = np.sort(sums / base_sums - 1)[[_TAIL, -1 - _TAIL]].tolist()
        return low, high
