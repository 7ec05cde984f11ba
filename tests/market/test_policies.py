"""The worked examples use α = 0.2 and μ = 0.5, so c̄ = 1.25c and c(μ) = 5c/6.

On HISTORY a reserve of 100 earns 400 − 4c, 120 earns 360 − 3c, 150 earns 300 − 2c and 200 earns 200 − c.
So r*(c) is 100 up to c = 40, then 120 up to 60, then 150 up to 100, then 200.
"""

import pytest

from stream_app.market.ledger import new_ledgers, pay_refund, run_auction, start_period
from stream_app.market.money import ABSENT
from stream_app.market.policies import POLICIES, reserve_for
from stream_app.market.sums import exact
from tests.market import reference
from tests.market.reference import as_alpha, as_mu, model_of, random_history

HISTORY = [(0, top, 0) for top in (100, 120, 150, 200)]
ALPHA, MU = 200_000, 500
PAPERS_POLICIES = POLICIES[:5]


def booked_on(ledger, policy, model, alpha, cost, top, second, reserve=ABSENT):
    index = POLICIES.index(policy)
    reserve = reserve_for(index, model, cost, ledger["mu"], alpha) if reserve == ABSENT else reserve
    return reserve, *run_auction(ledger, index, alpha, cost, top, second, reserve)[:2]


def book(policy, sales, applied=ABSENT):
    """Returns the ledger, and each (cost, top bid, second bid)'s reserve, price and payout."""
    ledgers, model = new_ledgers(1), model_of(HISTORY)
    ledgers["mu"] = MU
    return ledgers[0], [booked_on(ledgers[0], policy, model, ALPHA, *s, applied) for s in sales]


@pytest.mark.parametrize(
    ("policy", "reserves"),
    [
        ("naive", [100, 100, 120, 150, 200, 375]),
        ("single", [100, 100, 113, 138, 165, 300]),
        ("refund", [100, 100, 150, 150, 200, 250]),
        ("prefix", [100, 100, 150, 150, 200, 250]),
        ("hybrid", [100, 100, 113, 138, 165, 250]),
        ("adaptive", [100, 100, 113, 138, 165, 250]),
    ],
)
def test_reserves_follow_the_formulas(policy, reserves):
    costs, model = [0, 48, 90, 110, 132, 300], model_of(HISTORY)
    assert [reserve_for(POLICIES.index(policy), model, cost, MU, ALPHA) for cost in costs] == reserves


@pytest.mark.parametrize("policy", range(len(POLICIES)))
def test_without_a_model_the_reserve_is_the_grossed_up_cost(policy):
    assert reserve_for(policy, model_of([]), 81, MU, ALPHA) == 102


@pytest.mark.parametrize(
    ("policy", "results", "bank", "refund"),
    [
        ("naive", [(375, 0, 0), (100, 150, 120), (100, 0, 0), (100, 100, 80)], 0, 0),
        ("single", [(300, 0, 0), (100, 150, 120), (100, 0, 0), (100, 100, 80)], 0, 0),
        ("refund", [(250, 250, 250), (100, 150, 70), (100, 0, 0), (100, 100, 40)], -40, 40),
        ("prefix", [(250, 250, 300), (100, 150, 70), (100, 0, 0), (100, 100, 40)], 10, 0),
        ("hybrid", [(250, 250, 300), (100, 150, 20), (100, 0, 0), (100, 100, 80)], 0, 0),
    ],
)
def test_payouts_follow_the_formulas(policy, results, bank, refund):
    ledger, booked = book(policy, [(300, 260, 0), (20, 180, 150), (20, 99, 0), (0, 100, 0)])
    assert (booked, exact(ledger["bank"])) == (results, bank)
    pay_refund(ledger)
    assert exact(ledger["payout"]) == sum(payout for _, _, payout in results) + refund


def test_the_refund_makes_up_the_costs_when_they_are_further_behind_than_the_share():
    ledger, _ = book("refund", [(300, 260, 0), (20, 100, 0)])  # paid 250 + 50, costs 320, shares 280
    pay_refund(ledger)
    assert [exact(ledger[name]) for name in ("payout", "floor_deficit", "bank")] == [320, 0, 40]


def test_a_new_period_starts_with_nothing_in_the_bank():
    ledger, _ = book("hybrid", [(300, 260, 0), (0, 100, 0)])
    assert (exact(ledger["bank"]), exact(ledger["floor_deficit"])) == (20, 0)
    start_period(ledger)
    assert (exact(ledger["bank"]), exact(ledger["floor_deficit"])) == (0, 0)


@pytest.mark.parametrize("policy", ["naive", "single", "prefix", "hybrid", "adaptive"])
def test_an_applied_reserve_below_the_cost_still_pays_the_cost(policy):
    assert book(policy, [(90, 60, 10)], applied=50)[1] == [(50, 50, 90)]


@pytest.mark.parametrize("policy", PAPERS_POLICIES)
@pytest.mark.parametrize(("alpha", "mu"), [(0, 300), (150_000, 0), (333_333, 618), (999_900, 1000)])
def test_a_run_of_auctions_matches_the_reference(policy, alpha, mu):
    history, ledgers, bank = random_history(alpha, 25, 1000), new_ledgers(1), 0
    ledgers["mu"], model = mu, model_of(history)
    for cost, top, second in random_history(mu, 60, 1200):
        reserve = reference.reserve(policy, history, cost, as_mu(mu), as_alpha(alpha))
        price = payout = 0
        if top >= reserve:
            price = max(reserve, second)
            share = -(-price * (1 - as_alpha(alpha)) // 1)
            payout = reference.payout(policy, cost, share, as_mu(mu), bank)
            bank += payout - share
        booked = booked_on(ledgers[0], policy, model, alpha, cost, top, second)
        assert booked == (reserve, price, payout)
