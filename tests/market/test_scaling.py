import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.market.curve import FROM_COST, RESERVE, best_reserve
from stream_app.market.scaling import (
    LEVEL_ONE,
    SMOOTHED,
    SMOOTHED_FROM,
    UNSCALED,
    best_reserve_at_level,
    curve_at_level,
)
from stream_app.market.training import fit_curves

BIDS = st.lists(st.integers(0, 10**14) | st.integers(0, 30), min_size=1, max_size=30)


def curve_of(tops):
    return fit_curves(np.array(tops), np.zeros(len(tops), np.int64))[0]


@given(BIDS, st.just(UNSCALED) | st.integers(500, 2_000))
def test_a_scaled_curve_steps_at_the_same_costs_however_it_is_read(tops, level):
    curve = curve_of(tops)
    scaled = np.ascontiguousarray(curve_at_level(curve, level))
    for cost in np.add.outer(scaled[:, FROM_COST], [-1, 0, 1]).clip(0).ravel().tolist():
        assert best_reserve_at_level(curve, cost, level) == best_reserve(scaled, cost)


@given(BIDS)
def test_smoothing_keeps_the_reserves_rising_between_the_same_ends(tops):
    curve = curve_of(tops)
    assert curve[[0, -1], SMOOTHED].tolist() == curve[[0, -1], RESERVE].tolist()
    assert (np.diff(curve[:, SMOOTHED]) >= 0).all()
    assert curve[[0, -1], SMOOTHED_FROM].tolist() == curve[[0, -1], FROM_COST].tolist()
    assert (np.diff(curve[:, SMOOTHED_FROM]) > 0).all()


def test_neighbouring_smoothed_steps_differ_far_less_in_width():
    curve = curve_of(np.random.default_rng(3).integers(10**6, size=20_000))
    trained, smoothed = np.diff(curve[:, [FROM_COST, SMOOTHED_FROM]], n=2, axis=0).T
    assert smoothed.std() < trained.std() / 3


def test_a_smoothed_reserve_is_the_mean_over_nearby_costs():
    curve = curve_of(np.random.default_rng(1).lognormal(10, 0.4, 500).astype(np.int64))
    by_cost = np.array([best_reserve(curve, cost) for cost in range(curve[-1, RESERVE])])
    middles = (curve[:-1, SMOOTHED_FROM] + curve[1:, SMOOTHED_FROM]) // 2
    for middle, smoothed in zip(middles, curve[:-1, SMOOTHED], strict=True):
        reach = min(int(0.4 * by_cost[0]), middle, len(by_cost) - middle)
        assert smoothed == pytest.approx(by_cost[middle - reach : middle + reach].mean(), rel=1e-4)


def test_smoothing_earns_more_on_bids_that_training_has_not_seen():
    random, earned = np.random.default_rng(2), {UNSCALED: 0, LEVEL_ONE: 0}
    for _ in range(200):
        curve = curve_of(random.integers(10**6, size=1_000))
        for level in earned:
            for cost in range(0, 900_000, 20_000):
                reserve = best_reserve_at_level(curve, cost, level)
                earned[level] += (reserve - cost) * (10**6 - reserve)
    assert earned[LEVEL_ONE] > earned[UNSCALED]
