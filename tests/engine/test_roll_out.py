"""The fixed policy, pauses, and the arms that count in the measured lift."""

import pytest

from stream_app import Engine
from tests.markets import MONDAY, auction, exported_whole, market, order, run, settings

PILOT = {"policy": "adaptive", "learning": "outcomes", "holdout": 0.5}


def pause_all(kind="pause", ts=MONDAY):
    return {"type": kind, "all": True, "ts": ts}


def test_the_fixed_policy_is_a_cost_plus_floor_and_a_fixed_take_for_good():
    result = run(market(1, sellers="s"), **settings() | {"contract": {"policy": "fixed"}})
    assert all(each["reserve_micros"] == -(-each["cost_micros"] * 5 // 4) for each in result.auctions)
    assert all(each["payout_micros"] == -(-each["price_micros"] * 4 // 5) for each in result.auctions)
    assert ({each["model"] for each in result.auctions}, len(result.models)) == ({0}, 1)


@pytest.mark.parametrize("pause", [order("pause", "p"), pause_all()])
def test_a_paused_seller_is_quoted_and_settled_as_the_holdout_and_counts_on_neither_side(pause):
    engine = Engine(settings(contract=PILOT, sellers={}))
    engine.settle([each | {"arm": ("holdout", "lower")[n % 2]} for n, each in enumerate(market(1, 400, "s"))])
    before, now = engine.lift("s"), MONDAY + 3 * 86_400_000 - 1
    assert [each["paused"] for each in engine.settle([pause | {"ts": now}]).reserves] == [True]
    assert engine.quote("s", "x", cost=1) | {"model": 0} == {"reserve_micros": 1_250_000, "arm": "paused", "model": 0}
    (sale,) = engine.settle([auction("x", 9, cost=1, ts=now, arm="lower")]).settlements
    assert (sale["reserve_micros"], sale["payout_micros"], sale["paused"]) == (1_250_000, 1_000_000, True)
    assert engine.lift("s") == before
    engine.settle([pause | {"type": "resume", "ts": now + 1}, auction("y", 9, ts=now, arm="paused")])
    assert (engine.quote("s", "z")["arm"] != "paused", engine.lift("s")) == (True, before)


def test_a_pause_of_all_holds_for_sellers_not_yet_seen_and_after_a_restart():
    result = run([pause_all()], contract=PILOT).restart(contract=PILOT)
    assert result.view.model_or_first("new").paused
    result.feed([auction(1, 2, seller="new")])
    assert (result.auctions[0]["paused"], result.models[0]["paused"]) == (True, True)


def test_the_latest_pause_or_resume_wins_whatever_order_they_come_in():
    first = [auction(1, seller=each) for each in "ab"]
    orders = [order("resume", "r", "a", MONDAY + 3), pause_all(ts=MONDAY + 2), order("resume", "r", "b", MONDAY + 1)]
    for log in (orders, orders[::-1]):
        result = run([*first, *log, pause_all("resume", MONDAY)])
        assert [result.view.account(each).paused for each in "ab"] == [False, True]


def test_an_arm_that_is_none_of_ours_counts_on_neither_side_with_a_warning():
    result = run([], contract=PILOT)
    outcome = result.feed([auction(n, 2, 2, arm=arm) for n, arm in enumerate(["holdout", "lower", "skipped"])])
    measured = result.view.totals("s").measured
    assert (measured.auctions, measured.holdout_auctions) == (1, 1)
    assert [(origin, each.code) for origin, _, each in outcome.cautions] == [(2, "unknown_arm")]


def test_a_small_pilot_fills_half_of_the_history():
    arms = ["holdout"] * 19 + ["lower"]
    log = [auction(n, reserve=1 + (n % 20 == 19), arm=arms[n % 20], ts=MONDAY + n) for n in range(20_000)]
    book = run(log, history_cap=200, contract=PILOT | {"holdout": 0.95}).book
    floors = next(each for each in exported_whole(book) if each.part == "outcomes").words.reshape(-1, 5)[:, 2]
    assert 0.35 < (floors == 2_000_000).mean() < 0.65
