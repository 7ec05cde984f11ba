"""Learning from outcomes, through `Engine`, against buyers who are told the floor."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import stream_app
from scripts.evaluation.closed_loop_runs import CONFIG, Oracle, run_loop
from stream_app import Engine, RevshareError
from stream_app.logs.synthetic.lines import Market, lots
from tests.markets import DAY, HOUR, MONDAY, auction, run

MARKET = Market(auctions=12_000, sellers=1, days=3, seed=3, segments=3, buyers="hidden")


def configured(**contract):
    return CONFIG | {"contract": CONFIG["contract"] | contract}


def looped(market=MARKET, config=CONFIG):
    """The engine, the records that it was sent, and its settlements."""
    engine, records, settlements = Engine(config), [], []
    for lot in lots(market, 100):
        quotes = [engine.quote(*request) for request in lot.requests]
        records += (sent := lot.outcomes([each["reserve_micros"] for each in quotes], [each["arm"] for each in quotes]))
        settlements += engine.settle(sent).settlements
    return engine, records, settlements + engine.close().settlements


@pytest.fixture(scope="module")
def loop():
    return looped()


def codes(record):
    return [warning["code"] for warning in record["warnings"]]


@pytest.mark.parametrize(("kind", "cost_level"), [("hidden", 1), ("meet", 0.9), ("split", 0.9), ("stubborn", 0.6)])
def test_it_earns_more_than_a_naive_exchange_that_knows_the_buyers_and_measures_as_much(kind, cost_level):
    market = Market(auctions=30_000, sellers=1, days=3, seed=8, buyers=kind, cost_level=cost_level)
    oracle, (fees, is_held_out, lift) = Oracle(market), run_loop(market)
    assert fees[oracle.days > 0].sum() > oracle.naive()[oracle.days > 0].sum()
    assert lift["profit"]["low"] < fees[~is_held_out].mean() / oracle.cost_plus().mean() - 1 < lift["profit"]["high"]


def test_from_a_cost_of_zero_the_floor_finds_its_way_up():
    market = replace(MARKET, segments=1, cost_level=0, buyers="split")
    oracle = Oracle(market)
    assert run_loop(market).fees[oracle.days > 0].sum() > 1.3 * oracle.cost_plus()[oracle.days > 0].sum()


def test_the_promises_hold_whatever_is_quoted_and_the_holdout_leaves_the_bank_alone():
    rng, bank, seen = random.Random(1), 0, Counter()
    log = [
        auction(
            n,
            4 * rng.random(),
            ts=MONDAY + n * 20_000,
            cost=rng.random(),
            reserve=2 * rng.random(),
            arm=rng.choice(["holdout", "x", None]),
        )
        for n in range(3000)
    ]
    for record in run(log, **CONFIG).auctions:
        if record["sold"]:
            share, cost = -(-record["price_micros"] * 4 // 5), record["cost_micros"]
            assert record["payout_micros"] == max(cost, share - (0 if record.get("arm") == "holdout" else bank))
            bank += record["payout_micros"] - share
            seen[record.get("arm"), bank > 0] += 1
        assert record["bank_micros"] == bank >= 0
    assert len(seen) == 6


def test_under_bids_a_producers_own_segment_and_arm_change_no_money():
    labels = [{"arm": "holdout", "segment": 7}, {"arm": {"a": 1}, "segment": ["x"]}, {"arm": "", "segment": 1.5}]
    log = [auction(n, 3, 2, cost=n % 3 * 1.2, reserve=1) for n in range(30)]
    plain, labelled = run(log).auctions, run([each | labels[n % 3] for n, each in enumerate(log)]).auctions
    assert labelled == [
        each | {"arm": "holdout", "segment": "7"} if n % 3 == 0 else each for n, each in enumerate(plain)
    ]


def test_the_function_the_engine_and_a_settlement_without_a_reserve_agree(loop):
    engine = Engine(CONFIG)
    record, arms = engine.settle(loop[1][:-1]).reserves[-1], Counter()
    for n, (cost, segment) in enumerate(
        (cost, segment)
        for cost in (None, 0, 0.3, 1.7, 2.5, 40, 10**8)
        for segment in (None, "segment-1", "segment-3", "new")
        for _ in range(4)
    ):
        quote = engine.quote("seller-1", f"é{n}", cost, segment)
        assert (
            quote
            == stream_app.quote(record, f"é{n}", cost, segment)
            == stream_app.quote(json.dumps(record), f"é{n}", cost, segment)
        )
        results = engine.settle([auction(f"é{n}", seller="seller-1", ts=loop[1][-2]["ts"], cost=cost, segment=segment)])
        assert (results.settlements[0]["reserve_micros"], results.settlements[0]["model"]) == (
            quote["reserve_micros"],
            quote["model"],
        )
        record, arms[quote["arm"]] = [record, *results.reserves][-1], 1
    assert set(arms) == {"holdout", "lower", "higher"}


def test_a_seller_not_seen_yet_is_quoted_what_its_first_auction_gets():
    engine = Engine(configured(segment_costs={"video": 2}, default_cost=1))
    for n in range(40):
        quote = engine.quote(f"new-{n}", n, segment="video")
        (settlement,) = engine.settle([auction(n, seller=f"new-{n}", segment="video")]).settlements
        assert (settlement["reserve_micros"], settlement["cost_micros"]) == (quote["reserve_micros"], 2_000_000)


def test_arms_have_their_shares_and_differ_between_sellers_and_salts():
    engines = Engine(configured(holdout=0.2)), Engine(configured(holdout=0.2, salt="secret"))
    first, *others = (
        [engine.quote(seller, n, 1)["arm"] for n in range(5000)]
        for engine, seller in zip((*engines, engines[0]), "aab", strict=True)
    )
    assert Counter(first) == pytest.approx({"holdout": 1000, "lower": 2000, "higher": 2000}, abs=110)
    for other in others:
        assert np.mean(np.array(first) == other) == pytest.approx(0.36, abs=0.03)


def test_models_depend_on_the_log_alone_and_survive_restarts(loop):
    _, records, settlements = loop
    whole, resumed = run(records, **CONFIG), run(records[:5001], cuts=[7, 2000], **CONFIG)
    resumed.restart(**CONFIG).feed(records[5001:])
    assert (resumed.models, resumed.settlements) == (whole.models, settlements[:-1])


def test_segments_get_their_own_levels_and_a_rare_one_stays_near_the_sellers(loop):
    rare = auction("rare", 500, seller="seller-1", ts=loop[1][-400]["ts"], cost=2, reserve=2.5, segment="rare")
    levels = run([*loop[1][:-400], rare, *loop[1][-400:]], **CONFIG, history_cap=20_000).models[-1]["outcomes"][
        "segment_levels"
    ]
    assert [levels[f"segment-{n}"] / levels["segment-2"] for n in (1, 3)] == pytest.approx([0.5, 2], rel=0.25)
    assert levels["rare"] == pytest.approx(10_000, rel=0.2)


def test_segments_beyond_the_cap_share_the_sellers_level_and_a_busy_newcomer_finds_room():
    rng = random.Random(2)
    log = [
        auction(
            n,
            3 * rng.random(),
            ts=MONDAY + n * 5000,
            reserve=1 + rng.random(),
            segment="late" if n > 1500 and n % 2 else f"{n % 900}",
        )
        for n in range(3000)
    ]
    models = run([auction("long", segment="é" * 65), *log], **CONFIG).models
    assert all(190 <= len(model["outcomes"]["segment_levels"]) <= 256 for model in models[1:])
    assert "late" in models[-1]["outcomes"]["segment_levels"]


def test_the_contracts_pricing_applies_to_an_auction_that_states_none():
    log = [auction(1, 3, 2), auction(2, 3, 2, pricing="second")]
    assert [each["price_micros"] for each in run(log, contract={"pricing": "first"}).auctions] == [3_000_000, 2_000_000]


def test_outcomes_with_another_policy_is_refused_with_the_reason():
    for config in ({"contract": {"learning": "outcomes"}}, CONFIG | {"sellers": {"s": {"policy": "refund"}}}):
        with pytest.raises(RevshareError, match='needs policy = "adaptive"'):
            Engine(config)


def test_a_change_of_learning_starts_with_the_next_period_and_drops_the_old_model(loop):
    first_day = [each for each in loop[1] if each["ts"] < MONDAY + DAY]
    result = run(first_day[:-1], period="day").restart(**CONFIG)
    result.feed(loop[1][len(first_day) - 1 : len(first_day) + 1])
    assert [each.get("learning") for each in result.auctions[-2:]] == [None, "outcomes"]
    assert (result.models[-1]["curve_costs_micros"], result.models[-1]["outcomes"]["holdout"]) == ([], 0.05)


def test_the_lift_is_the_ratio_of_the_means_and_an_auction_with_no_arm_counts_on_neither_side(loop):
    engine, _, settlements = loop
    sides = [
        [each for each in settlements if "arm" in each and (each["arm"] == "holdout") == inside]
        for inside in (False, True)
    ]
    engine.settle([auction("bare", 900, 800, seller="seller-1", ts=MONDAY + 3 * DAY, reserve=1)])
    lift = engine.lift()
    assert (lift["auctions"], lift["holdout_auctions"]) == tuple(map(len, sides))
    for measure, field in (("profit", "fee_micros"), ("payout", "payout_micros"), ("revenue", "price_micros")):
        quoted, held_out = (np.mean([each[field] for each in side]) for side in sides)
        assert lift[measure]["estimate"] == pytest.approx(quoted / held_out - 1)
    assert (engine.lift("seller-1"), engine.lift("nobody"), Engine().lift()) == (lift, None, None)


def test_sellers_with_different_holdouts_add_up_to_no_false_lift():
    engine = Engine(CONFIG | {"sellers": {"dear": {"holdout": 0.5}}})
    engine.settle(
        auction(n, price, price, seller=seller, reserve=0, arm="holdout" if n % every == 0 else "lower")
        for n in range(2000)
        for seller, price, every in (("cheap", 1, 20), ("dear", 50, 2))
    )
    assert engine.lift()["profit"]["estimate"] == pytest.approx(0, abs=0.001)


def test_the_interval_holds_a_true_lift_of_zero_in_about_95_runs_of_100():
    rng, engine = np.random.default_rng(4), Engine(configured(holdout=0.2))
    for seller in range(300):
        prices, arms = rng.lognormal(0, 0.6, 600).round(4), np.where(rng.random(600) < 0.2, "holdout", "lower")
        engine.settle(
            auction(n, price, price, seller=seller, reserve=1, arm=arm)
            for n, (price, arm) in enumerate(zip(prices.tolist(), arms.tolist(), strict=True))
        )
    lifts = [engine.lift(str(seller))["profit"] for seller in range(300)]
    assert 0.91 < np.mean([each["low"] < 0 < each["high"] for each in lifts]) < 0.985


def test_under_outcomes_no_shadow_is_shown_as_a_lift(loop):
    for window in stream_app.settle(loop[1][:500], CONFIG).metrics:
        assert window["auctions"] == window["actual"]["auctions"] > 0
        assert {value for each in window["policies"].values() for value in each["lift"].values()} == {None}
        assert codes(window) == []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda each: each if each["arm"] != "holdout" else None, ["holdout_share"]),
        (lambda each: each | {"arm": "holdout"} if each["arm"] == "lower" else each, ["holdout_share"]),
        (lambda each: each | {"arm": None}, ["no_arms"]),
    ],
)
def test_a_broken_integration_is_warned_of(loop, change, expected):
    windows = stream_app.settle(filter(None, map(change, loop[1][:2000])), CONFIG).metrics
    assert codes(windows[-1]) == codes(next(each for each in reversed(windows) if each["seller"])) == expected


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("open", []), ("hidden", ["floors_hide_bids"]), ("split", ["floors_hide_bids", "first_price"])],
)
def test_under_bids_a_log_that_saw_the_floor_is_called_unsafe(kind, expected):
    log = looped(replace(MARKET, auctions=1000, days=1, buyers=kind), {})[1]
    assert codes(stream_app.settle(log).metrics[-1]) == codes(stream_app.backtest(log, alphas=[0.2])) == expected


def test_a_clear_loss_draws_the_floors_back_to_cost_plus_until_it_has_passed():
    engine, fallbacks, warned = Engine(configured(holdout=0.3)), [], set()
    rng = np.random.default_rng(5)
    for hour in range(24 * 14):
        ids = [f"{hour}-{n}" for n in range(40)]
        quotes = [engine.quote("s", id, 1) for id in ids]
        # For a day, these buyers shun any floor but the usual one.
        bids = [rng.lognormal(0, 0.5, 4) if hour >= 24 or each["arm"] == "holdout" else () for each in quotes]
        results = engine.settle(
            auction(
                id,
                *map(float, own),
                ts=MONDAY + hour * HOUR,
                cost=1,
                reserve=each["reserve_micros"] / 1e6,
                arm=each["arm"],
            )
            for id, own, each in zip(ids, bids, quotes, strict=True)
        )
        fallbacks += [model["outcomes"]["fallback"] for model in results.reserves[:1]]
        warned |= {code for window in results.metrics for code in codes(window)}
        if hour == 23:
            assert {each["reserve_micros"] for each in quotes} == {1_250_000}
    assert (fallbacks[0], max(fallbacks), fallbacks[-1], warned) == (0, 10_000, 0, {"fallback"})
