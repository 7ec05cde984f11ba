import functools

import numpy as np
import pytest

from stream_app.market.bids.mu_search import fit_mus, replayed_profits
from stream_app.market.policies import POLICIES
from tests.market import reference
from tests.market.reference import as_alpha, as_mu, columns, model_of, random_history

FITTED = ("refund", "prefix", "hybrid")
COUNT = 40
ROUNDING = 2 * COUNT  # the search uses floats, where settling rounds a price and a share up to a micro


def exact_profits(history, alpha, mus):
    """By policy and μ. The brute-force r*(c) is the slow part, so policies share it."""
    tops = sorted({top for _, top, _ in history if top >= 0})
    lines = [(top, reference.profit(history, top, 0), sum(other >= top for _, other, _ in history)) for top in tops]

    @functools.cache
    def best(cost):
        allowed = [line for line in lines if line[0] >= cost]
        return max(allowed, key=lambda line: line[1] - cost * line[2], default=[cost])[0]

    def profit(policy, mu):
        return reference.period_profit(policy, history, as_mu(mu), as_alpha(alpha), lambda _, cost: best(cost))

    return {policy: {mu: profit(policy, mu) for mu in mus} for policy in FITTED}


@pytest.fixture(scope="module", params=[(1, 200_000), (2, 50_000), (3, 350_000), (4, 150_000)])
def case(request):
    seed, alpha = request.param
    history = random_history(seed, COUNT, 10**9)
    return (*columns(history), model_of(history).curve, alpha), exact_profits(history, alpha, range(0, 1001, 2))


def test_the_fast_replay_earns_what_exact_settling_earns(case):
    arguments, exact = case
    profits = replayed_profits(*arguments, np.arange(0, 1001, 2))
    for policy in FITTED:
        assert profits[POLICIES.index(policy)] == pytest.approx(list(exact[policy].values()), abs=ROUNDING)


def test_mu_beats_the_coarse_grid_and_its_fine_neighbours(case):
    arguments, exact = case
    for policy in FITTED:
        profits, fitted = exact[policy], fit_mus(*arguments)[POLICIES.index(policy)]
        coarse = max(range(0, 1001, 20), key=profits.get)
        assert profits[fitted] + ROUNDING >= max(profit for mu, profit in profits.items() if abs(mu - coarse) < 20)


def test_mu_earns_within_a_percent_of_an_exhaustive_search(case):
    arguments, exact = case
    for policy in FITTED:
        assert exact[policy][fit_mus(*arguments)[POLICIES.index(policy)]] >= 0.99 * max(exact[policy].values())


def test_the_lowest_mu_wins_when_it_makes_no_difference():
    history = [(0, top, second) for _, top, second in random_history(5, COUNT, 10**6)]
    mus = fit_mus(*columns(history), model_of(history).curve, 200_000)
    assert [mus[POLICIES.index(policy)] for policy in FITTED] == [0, 0, 0]


def test_without_a_curve_mu_is_one():
    assert set(fit_mus(*columns([]), model_of([]).curve, 200_000)) == {1000}
