"""The paper's results, on a market that meets its assumptions: one cost, and two independent uniform bids.

The history holds every pair of bids once, so that a sum over it is T times an expectation.
"""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.backtest.dual import MUS, DualFunction
from stream_app.backtest.ledgers import Clock, books_with, replay
from stream_app.backtest.sample import Sample
from stream_app.market.bids.training import fit_curves
from stream_app.market.money import seller_share
from stream_app.market.policies import POLICY_COUNT, PREFIX, REFUND, SINGLE, Model, payout_for, reserve_for
from stream_app.market.sums import exact

ALPHA, SHARE = 200_000, 0.8
BIDS = np.arange(1, 201) * 5_000
TOPS, SECONDS = np.maximum.outer(BIDS, BIDS).ravel(), np.minimum.outer(BIDS, BIDS).ravel()
MODEL = Model(*fit_curves(TOPS, SECONDS))
COSTS = [40_000, 200_000, 400_000, 460_000, 480_000, 520_000, 560_000, 600_000, 720_000, 880_000]


def sample(cost):
    return Sample(np.arange(len(TOPS)), np.full(len(TOPS), cost), TOPS, SECONDS)


def reserve(policy, cost, mu=0):
    return reserve_for(policy, MODEL, cost, mu, ALPHA)


@functools.cache
def dual_minimum(cost):
    curve = DualFunction(sample(cost)).at(ALPHA)
    return int(MUS[curve.argmin()]), curve.min()


def books(policy, cost, mu=0):
    """Profit and the two deficits, before any refund."""
    ledgers, _ = opened = books_with(MODEL, np.full(POLICY_COUNT, mu), ALPHA)
    replay(opened, MODEL, ALPHA, sample(cost), Clock(np.zeros_like(TOPS), 1), np.array([len(TOPS)]))
    revenue, payout, *deficits = (exact(ledgers[policy][n]) for n in ("revenue", "payout", "bank", "floor_deficit"))
    return revenue - payout, *deficits


def prices(reserve):
    return np.maximum(SECONDS[reserve <= TOPS], reserve)


@pytest.mark.parametrize("cost", COSTS)
def test_the_market_meets_assumption_2_1_that_profit_has_one_peak(cost):
    profits = np.array([(prices(each) - cost).sum() for each in BIDS])
    peak = profits.argmax()
    assert (np.diff(profits[: peak + 1]) >= 0).all()
    assert (np.diff(profits[peak:]) <= 0).all()


@pytest.mark.parametrize("cost", COSTS)
def test_theorem_3_1_no_reserve_beats_single_when_every_sale_keeps_both_promises(cost):
    best = max((prices(each) - np.maximum(cost, prices(each) * 4 // 5)).sum() for each in BIDS)
    assert books(SINGLE, cost)[0] == best


def test_theorem_3_1_has_a_regime_for_low_middle_and_high_costs():
    assert reserve(SINGLE, 200_000) == pytest.approx(500_000, abs=5_000)  # r*(0) = 1/2
    assert reserve(SINGLE, 480_000) == 600_000  # c / (1 − α)
    assert reserve(SINGLE, 880_000) == pytest.approx(940_000, abs=5_000)  # r*(c) = (1 + c) / 2


@pytest.mark.parametrize("cost", COSTS)
def test_theorem_4_1_the_duals_minimiser_earns_the_bound_and_keeps_both_promises_in_expectation(cost):
    mu, bound = dual_minimum(cost)
    profit, share_deficit, floor_deficit = books(REFUND, cost, mu)
    assert profit == pytest.approx(bound, rel=1e-5)
    assert min(share_deficit, floor_deficit) >= -0.02 * bound  # reserves come in steps, so it cannot balance exactly


@pytest.mark.parametrize("cost", COSTS)
def test_weak_duality_no_reserve_that_keeps_both_promises_earns_more_than_the_bound(cost):
    best = max(prices(each).sum() - max(cost * len(prices(each)), SHARE * prices(each).sum()) for each in BIDS)
    assert best <= dual_minimum(cost)[1] * (1 + 1e-12)


@pytest.mark.parametrize("cost", COSTS)
def test_proposition_5_1_the_multi_period_reserve_is_never_the_higher(cost):
    assert reserve(REFUND, cost, dual_minimum(cost)[0]) <= reserve(SINGLE, cost)


@pytest.mark.parametrize("cost", COSTS)
def test_proposition_5_2_the_second_bids_limit_what_many_periods_add(cost):
    single, multi = books(SINGLE, cost)[0], dual_minimum(cost)[1]
    # Reserves come in steps, so several μ give SINGLE's. The proof takes 0 where that is one of them.
    alike = [mu / 1000 for mu in range(1001) if reserve(REFUND, cost, mu) == reserve(SINGLE, cost)]
    single_mu = 0 if 0 in alike else max(alike)
    room = (1 - single_mu) * np.maximum(SHARE * SECONDS - cost, 0).sum()
    assert single * (1 - 1e-12) <= multi <= (single + room) * (1 + 1e-12)


def test_many_periods_gain_only_at_middling_costs():
    low, middle, high = (dual_minimum(cost)[1] / books(SINGLE, cost)[0] - 1 for cost in (200_000, 520_000, 880_000))
    assert middle > 0.02
    assert (low, high) == pytest.approx((0, 0), abs=1e-9)


amounts = st.integers(0, 10**7)


@given(st.lists(st.tuples(amounts, amounts, amounts), max_size=40), st.integers(0, 999_900))
def test_theorem_6_2_any_scheme_can_be_made_to_keep_both_promises_at_every_moment(sales, alpha):
    paid = revenue = bank = 0
    for cost, price, schemes_payout in sales:
        share = seller_share(price, alpha)
        payout = payout_for(PREFIX, cost, share, schemes_payout, bank)
        paid, revenue, bank = paid + payout, revenue + price, bank + payout - share
        assert payout >= cost
        assert paid * 10**6 >= revenue * (10**6 - alpha)
