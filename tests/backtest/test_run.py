import json
from dataclasses import replace

import numpy as np
import pytest

from stream_app.backtest.options import Options
from stream_app.backtest.run import backtest
from stream_app.engine.rules import Rules
from stream_app.logs.synthetic.lines import Market, market_auctions
from stream_app.wire.input.decode import decode
from tests.markets import DAY, MONDAY, POLICIES, auction, market, run

QUICK = Options([0.2], sweep=False)
MARKET = Market(auctions=6_000, sellers=4, seed=5)
SUMS = ("auctions", "sold", "revenue_micros", "payout_micros", "profit_micros", "buyer_value_micros")


def columns(records):
    return decode([json.dumps(record).encode() for record in records], MONDAY + 99 * DAY).auctions


def by_hand(*tested, **fields):
    """A history that makes r*(c) = 1 for every cost up to 1, and then a test day."""
    history = [auction(f"h{index}", 1.0, cost=0.5, **fields) for index in range(50)]
    return history + [{**record, "ts": MONDAY + DAY + index} for index, record in enumerate(tested)]


def test_a_small_case_comes_out_as_worked_by_hand():
    totals = backtest(columns(by_hand(auction(1, 1.0, cost=0.9), auction(2, 3.0, 2.0, cost=0.5))), QUICK).totals(0.2)
    figures = {policy: (each.sold, each.revenue_micros, each.payout_micros) for policy, each in totals.items()}
    assert figures["naive"] == (1, 2_000_000, 1_600_000)  # 0.9 / 0.8 is above the first bid
    assert figures["single"] == (2, 3_000_000, 900_000 + 1_600_000)
    assert figures["refund"] == figures["hybrid"] == figures["adaptive"] == (2, 3_000_000, 2_400_000)
    assert totals["hybrid"].lift.profit == 0.5


@pytest.mark.parametrize("policy", POLICIES[:-1])
def test_the_fitted_policies_earn_to_the_micro_what_the_engine_pays(policy):
    records = market(1, count=900, sellers=("a", "b"), days=2, first_price=0.1)
    engine = run([*records, {"type": "close"}], period="day", retrain_every="1d", contract={"policy": policy})
    second_day = [close for close in engine.closes if close["period"] == "2026-01-06"]
    result = backtest(columns(records), QUICK).totals(0.2)[policy]
    assert result.sold == sum(close["sales"] for close in second_day)
    assert result.payout_micros == sum(close["total_payout_micros"] for close in second_day)
    assert result.profit_micros == sum(close["total_fee_micros"] for close in second_day)


def test_it_refuses_what_the_engine_refuses():
    ids = [1, 1, 2, 2, 3, 4, 1]  # 2 is first in euros, and 1 has been forgotten by the end
    records = [auction(id, 1.0, ts=MONDAY + row, currency="EUR" if row == 2 else "USD") for row, id in enumerate(ids)]
    records.append(auction(4, 1.0, ts=MONDAY + 9, seller="another"))
    caps = {"remembered_ids": 2, "too_old": "settle"}
    result = backtest(columns(records), QUICK, Rules(**caps))
    assert result.rejected == {"duplicate": 1, "currency_mismatch": 1}
    assert result.split.training_auctions + result.split.test_auctions == len(run(records, **caps).auctions)


def test_training_reads_the_whole_history_and_nothing_after_it():
    auctions = market_auctions(MARKET)
    before = backtest(auctions, QUICK)
    assert backtest(auctions, QUICK, Rules(history_cap=50, history="1h")) == before
    auctions.numbers["top"][3_000:] *= 2
    after = backtest(auctions, QUICK)
    assert [result.mu for result in after.results] == [result.mu for result in before.results]
    for early, late in zip(before.traces, after.traces, strict=True):
        assert early.reserves_micros | {"adaptive": None} == late.reserves_micros | {"adaptive": None}


def test_adaptive_is_plotted_where_it_steered_and_not_where_it_opened():
    auctions = market_auctions(Market(auctions=40_000, sellers=1, seed=1, cost_level=1.3))
    steady = backtest(auctions, QUICK).traces[0].reserves_micros
    assert steady["adaptive"][30] == pytest.approx(steady["refund"][30], rel=0.05)
    auctions.numbers["cost"][20_000:] *= 2
    dearer = backtest(auctions, QUICK).traces[0].reserves_micros
    assert dearer["adaptive"][30] > 1.1 * steady["adaptive"][30]


def test_the_order_of_the_input_does_not_matter():
    auctions = market_auctions(MARKET)
    assert backtest(auctions[np.random.default_rng(0).permutation(len(auctions))], QUICK) == backtest(auctions, QUICK)


def test_sellers_add_up_to_the_total_and_those_without_history_gain_nothing():
    result = backtest(market_auctions(MARKET), QUICK, Rules(min_history=600))
    for policy, total in result.totals(0.2).items():
        own = [each for each in result.sellers if each.policy == policy]
        assert [each.seller for each in own] == ["seller-1", "seller-2", None]
        assert [sum(getattr(each, name) for each in own) for name in SUMS] == [getattr(total, name) for name in SUMS]
        assert (own[-1].lift.profit, own[-1].mu, own[-1].auctions) == (0, {}, result.split.untrained_test_auctions)


def test_an_absent_cost_is_the_contracts_default():
    rules = Rules(sellers={"s": {"default_cost": "0.95"}})
    totals = backtest(columns(by_hand(auction(1, 1.0), auction(2, 1.0, cost=0))), QUICK, rules).totals(0.2)
    assert totals["single"].payout_micros == 950_000 + 800_000


def test_currencies_are_never_added_together():
    result = backtest(market_auctions(MARKET), QUICK, Rules(sellers={"seller-2": {"currency": "EUR"}}))
    euros, dollars = result.totals(0.2, "EUR")["refund"], result.totals(0.2, "USD")["refund"]
    assert list(euros.mu) == ["seller-2"]
    assert euros.auctions + dollars.auctions == result.split.test_auctions


@pytest.mark.parametrize("min_history", [50, 10_000])
def test_prices_per_thousand_count_as_real_money_also_beside_other_units(min_history):
    auctions, options = market_auctions(MARKET), replace(QUICK, sweep=True)
    each, per_thousand, mixed = (
        backtest(auctions, options, Rules(min_history=min_history, history_cap=10_000, **rules))
        for rules in ({}, {"contract": {"unit": "cpm"}}, {"sellers": {"seller-1": {"unit": "cpm"}}})
    )

    def amounts(found):
        sums = [found.results[4].profit_micros, found.results[4].bound_micros, found.logged[0].payout_micros]
        sums += [found.sweep[3].profit_micros["refund"], *(dual.test_curve_micros[0] for dual in found.duals)]
        return sums + [max(trace.banks_micros["hybrid"]) for trace in found.traces]

    assert amounts(per_thousand) == pytest.approx([amount / 1000 for amount in amounts(each)], abs=1)
    assert [trace.reserves_micros for trace in each.traces] == [trace.reserves_micros for trace in per_thousand.traces]
    first = backtest(auctions[np.array(list(auctions.sellers)) == "seller-1"], replace(QUICK, split=MONDAY + DAY))
    whole = each.logged[0].revenue_micros - 0.999 * first.logged[0].revenue_micros
    assert (mixed.logged[0].revenue_micros, len(mixed.sellers)) == (pytest.approx(whole, abs=1), len(each.sellers))
    assert mixed.results[0].revenue_micros == pytest.approx(whole, rel=0.02)


def test_a_pinned_mu_replaces_every_fitted_one():
    totals = backtest(market_auctions(MARKET), replace(QUICK, mu=0.4)).totals(0.2)
    mus = {policy: set(result.mu.values()) for policy, result in totals.items()}
    assert mus == {"naive": set(), "single": set(), **{policy: {0.4} for policy in POLICIES[2:]}}


def test_each_point_of_the_sweep_is_the_backtest_at_that_cost_scale():
    auctions = market_auctions(MARKET)
    sweep = {point.cost_scale: point.profit_micros for point in backtest(auctions, Options([0.2])).sweep}
    assert (min(sweep), max(sweep)) == (0, 1.5)
    for scale in (0, 1, 1.5):
        totals = backtest(auctions, replace(QUICK, cost_scale=scale)).totals(0.2)
        profits = {policy: result.profit_micros for policy, result in totals.items()}
        assert sweep[scale] == pytest.approx(profits, rel=1e-4)


def test_without_costs_every_policy_earns_what_naive_does():
    totals = backtest(market_auctions(MARKET), replace(QUICK, cost_scale=0)).totals(0.2)
    profits = {policy: result.profit_micros for policy, result in totals.items()}
    assert profits.pop("adaptive") == pytest.approx(profits["naive"], rel=0.002)  # it may still scale its curve
    assert set(profits.values()) == {profits["naive"]}


def test_on_a_steady_market_the_fitted_mu_is_the_duals_and_refund_nears_the_bound():
    result = backtest(market_auctions(Market(auctions=60_000, sellers=1, seed=6, cost_level=1.2)), QUICK)
    (dual,), totals = result.duals, result.totals(0.2)
    assert dual.fitted_mu == pytest.approx(dual.training_minimiser, abs=0.02)
    assert totals["naive"].share_of_bound < 0.85 < 0.98 < totals["refund"].share_of_bound < 1.01


def test_sums_beyond_64_bits_stay_exact():
    auctions = market_auctions(Market(auctions=200_000, sellers=1))
    auctions.numbers["top"] = auctions.numbers["second"] = 10**14
    for result in backtest(auctions, QUICK).results:
        assert (result.revenue_micros, result.profit_micros) == (10**19, 2 * 10**18)
        assert result.share_of_bound == pytest.approx(1)


def test_a_market_without_bids_has_no_lift_and_no_bound():
    for result in backtest(market_auctions(replace(MARKET, thickness=0)), Options([0.2])).results:
        assert (result.sold, result.lift.profit, result.interval.profit, result.share_of_bound) == (0, None, None, None)
