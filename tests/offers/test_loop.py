"""Learned offers through the real engine, against synthetic rivals."""

import pytest

from scripts.evaluation.offers import RIVALS, fixed_fees, run_loop
from stream_app import Engine, settle
from stream_app.logs.synthetic.lines import Market, lots
from stream_app.logs.synthetic.rivals import WrapperMarket
from tests.markets import HOUR, MONDAY, auction

IMPRESSIONS = {"bill_on": "impression", "impression_within": "30m"}
LEARNED = {"policy": "adaptive", "offers": "learned", **IMPRESSIONS}


def impression(id, ts=MONDAY, seller="s"):
    return {"type": "impression", "id": str(id), "seller": seller, "ts": ts}


def test_learned_offers_earn_more_than_a_fixed_take_and_the_holdout_says_so():
    market = WrapperMarket(RIVALS["three segments"], auctions=24_000, days=2, seed=1)
    run = run_loop(market, holdout=0.3)
    truth = run.fees[~run.is_held_out].sum() / fixed_fees(market.rival, market.wins())[~run.is_held_out].sum() - 1
    assert truth > 0.08
    assert 0 < run.lift["profit"]["low"] < truth < run.lift["profit"]["high"]


def test_offers_fall_back_to_the_fixed_take_when_the_holdout_earns_more():
    engine = Engine({"contract": LEARNED | {"holdout": 0.5}})
    for hour in range(6):
        records, ts = [], MONDAY + hour * HOUR
        for id in range(300 * hour, 300 * hour + 300):
            offer = engine.offer("s", id, 2)
            stated = {"cleared": {"buyer": "b", "price": 2}, "offer": offer["offer_micros"] / 1e6, "arm": offer["arm"]}
            records.append(auction(id, ts=ts, **stated))
            # A seller that turns down most offers but the fixed one.
            records += [impression(id, ts)] * (offer["offer_micros"] == 1_600_000 or id % 5 == 0)
        results = engine.settle(records)
    assert {engine.offer("s", id, 2)["offer_micros"] for id in range(50)} == {1_600_000}
    assert "fallback" in {each["code"] for window in results.metrics for each in window["warnings"]}


@pytest.mark.parametrize(
    "contract",
    [
        *({"policy": policy} for policy in ("fixed", "naive", "refund", "hybrid", "adaptive")),
        {"policy": "adaptive", "learning": "outcomes", "holdout": 0.2},
        LEARNED | {"holdout": 0.2},
        LEARNED | {"holdout": 0.2, "learning": "outcomes"},
    ],
)
def test_the_engine_sets_the_reserve_that_a_quote_gives_with_offers_and_through_a_pause(contract):
    engine, states = Engine({"contract": contract, "retrain_every": "4h"}), set()
    for number, lot in enumerate(lots(Market(auctions=1600, sellers=1, segments=2, buyers="open"), 40)):
        seller = lot.requests[0][0]
        if number in (30, 35):
            engine.settle(
                [{"type": "pause" if number == 30 else "resume", "seller": seller, "id": number, "ts": lot.ts[0]}]
            )
        quotes = [engine.quote(*request) for request in lot.requests]
        *records, last = lot.outcomes([each["reserve_micros"] for each in quotes], [each["arm"] for each in quotes])
        for record in records:
            price = max((bid["price"] for bid in record["bids"]), default=0)
            record["offer"] = engine.offer(seller, record["id"], price / 2, record["cost"])["offer_micros"] / 1e6
        shown = [impression(each["id"], lot.ts[-1], seller) for each in records] * ("bill_on" in contract)
        engine.settle([*records, *shown])

        # With no reserve stated, and at a time that brings no new model.
        last |= {"reserve": None, "ts": records[-1]["ts"], "bids": []}
        expected = engine.quote(seller, last["id"], last["cost"], last["segment"])
        settled = engine.settle([last | {"arm": expected["arm"]}]).settlements[-1]
        assert (settled["id"], settled["reserve_micros"]) == (last["id"], expected["reserve_micros"])
        model = engine._model_of(seller)
        states.add((model["as_single"], model["paused"]))
    assert {paused for _, paused in states} == {False, True}
    assert (True, False) in states or contract["policy"] in ("fixed", "naive")


def test_the_api_gives_an_impression_that_found_no_auction_and_warns_of_an_unknown_arm():
    records = [impression("lost"), auction(1, 2, arm="control")]
    results = settle(records, {"contract": LEARNED})
    (rejection,) = results.rejected
    assert (rejection["index"], rejection["reason"], rejection["original"]["id"]) == (None, "no_auction", "lost")
    assert [(each["index"], each["code"]) for each in results.warnings] == [(1, "unknown_arm")]
