"""The floors file, and Prebid.js's events. `prebid/page.json.gz` is what scripts/prebid-round-trip kept of one page."""

import asyncio
import gzip
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from scripts.prebid.checks import differences
from stream_app import Engine, RevshareError, quote, settle
from stream_app.wire.input.auction import Bid, Impression
from stream_app.wire.input.decode import read_record
from stream_app.wire.output.floors import floors_file
from tests.markets import MONDAY, auction
from tests.web.asking import get
from tests.wire.dialects import auction_end

PAGE = json.loads(gzip.decompress((Path(__file__).parent / "prebid/page.json.gz").read_bytes()))
AUCTIONS = [each for each in PAGE["events"] if "eventType" not in each]
MANUAL = (Path(__file__).parents[2] / "docs/prebid.md").read_text(encoding="utf-8")
CONFIG = tomllib.loads(re.findall("```toml\n(.*?)```", MANUAL, re.DOTALL)[0])
OUTCOMES = {"policy": "adaptive", "learning": "outcomes"}


def test_the_events_of_the_real_prebid_js_settle_at_the_floors_that_the_page_had():
    contract = CONFIG["sellers"]["news.example"] | {"bill_on": "impression"}
    results = settle(PAGE["events"], {"contract": contract})
    assert list(differences(PAGE, contract, results.settlements)) == []
    assert {each.get("eventType") for each in PAGE["events"]} == {None, "bidWon", "adRenderSucceeded"}
    assert (results.rejected, results.warnings) == ([], [])
    assert {(each["arm"], each["sold"]) for each in results.settlements[:-1]} >= {("lower", False), ("holdout", True)}


def slots(event):
    parts = read_record(json.dumps(event).encode(), MONDAY)
    return [(each.cost, each.reserve, each.arm, each.segment) for each in parts]


@pytest.mark.parametrize(
    ("event", "top", "side"),
    [
        (auction_end(), (None, 2, "lower", "Top|728x90"), (None, None, "lower", "Side|300x250")),
        (auction_end(bidsReceived=[]), (None, 2, "lower", "Top|728x90"), (None, None, "lower", "Side|300x250")),
        (auction_end(rule="*|*"), (None, 2, "lower", "Top|728x90"), (None, None, "lower", "Side|300x250")),
        (auction_end(rule="top|*"), (None, 2, "lower", "Top|*"), (None, None, "lower", "Side|300x250")),
        (
            auction_end("revshare:adUnitCode:lowercase", rule=None),
            (None, 2, "lower", "top"),
            (None, None, "lower", "side"),
        ),
        (auction_end("revshare:-", "model-3"), (None, 2, None, None), (None, None, None, None)),
        (auction_end(None, "holdout"), (None, 2, "holdout", "Top|728x90"), (None, None, "holdout", "Side|300x250")),
        (auction_end("someone", "higher"), (2, None, None, None), (None, None, None, None)),
    ],
)
def test_our_floor_is_the_reserve_and_anyone_elses_is_the_cost(event, top, side):
    assert slots(event) == [top, side]


def test_a_slot_with_no_bid_is_settled_at_the_floor_of_its_own_arm():
    for arm, reserve in (("holdout", 1_250_000), ("lower", 1_131_000), ("higher", 1_381_500)):
        results = settle([auction_end(version=arm)], {"contract": OUTCOMES | {"segment_costs": {"Side|300x250": 1}}})
        assert results.settlements[1]["reserve_micros"] == reserve


@pytest.mark.parametrize(("times", "winner"), [((9, 8), "y"), ((8, 9), "x"), ((8, 8), "x"), ((None, 8), "y")])
def test_of_equal_bids_the_quickest_wins_as_it_does_in_prebid(times, winner):
    event = auction_end()
    bids = [bid | {"cpm": 7, "timeToRespond": ms} for bid, ms in zip(event["bidsReceived"], times, strict=True)]
    assert settle([event | {"bidsReceived": bids}]).settlements[0]["winner"] == winner


def test_only_a_bid_that_prebid_took_can_win():
    event = auction_end()
    x, y = event["bidsReceived"]
    too_low = x | {"floorData": {"floorValue": 6}, "rejectionReason": "Bid does not meet price floor"}
    event |= {
        "bidsReceived": [y | {"cpm": 1.5, "dealId": "d"}],
        "bidsRejected": [too_low, x | {"rejectionReason": "Invalid request ID"}],
    }
    results = settle([event], {"contract": {"unit": "cpm"}})
    assert (results.settlements[0]["winner"], results.settlements[0]["price_micros"]) == ("y", 1_500_000)
    assert sorted(each["code"] for each in results.warnings) == ["below_own_floor", "blocked"]


@pytest.mark.parametrize(
    "event", [auction_end(auctionStatus="inProgress"), {"eventType": "auctionInit", "args": auction_end()}]
)
def test_an_auction_that_has_not_ended_does_not_use_up_its_ids(event):
    results = settle([event, auction_end()], close=False)
    assert ([each["reason"] for each in results.rejected], results.settlements[0]["sold"]) == (["unsupported"], True)


def parts(event):
    return read_record(json.dumps(event).encode(), MONDAY)


def with_bids(*changes, provider="revshare:-", **more):
    event = auction_end(provider, bidsRejected=[], **more)
    return event | {"bidsReceived": [event["bidsReceived"][0] | each for each in changes]}


CONVERTED = {"currency": "EUR", "floorData": {"floorValue": 2, "floorCurrency": "USD", "cpmAfterAdjustments": 10}}
CACHED = {"auctionId": "earlier", "adUnitCode": "Top", "bidder": "y", "cpm": 7, "floorData": {"floorValue": 6}}


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (with_bids({"cpm": 2.1}, provider="someone"), (Bid("x", 2.1), 2, None, "USD")),
        (with_bids({"cpm": 1}, provider="someone"), (Bid("x", 1), 1, None, "USD")),
        (with_bids({"cpm": 0, "floorData": None}), (None, None, None, None)),
        (with_bids({}, highestCpmBids=[CACHED]), (Bid("y", 7), None, None, "USD")),
        (with_bids({}, highestCpmBids=[]), (None, None, None, None)),
        (with_bids(CONVERTED), (Bid("x", 10), None, 2, "USD")),
        (with_bids(CONVERTED, provider="someone"), (Bid("x", 5), 1, None, "EUR")),
    ],
)
def test_the_winner_is_the_one_that_prebid_chose(event, expected):
    top, _ = parts(event)
    assert (top.cleared, top.cost, top.reserve, top.currency) == expected


def test_a_bidders_account_number_never_becomes_the_seller():
    def asking(*ids):
        return auction_end(bidderRequests=[{"ortb2": {"site": {"domain": "s", "publisher": {"id": id}}}} for id in ids])

    assert [parts(event)[0].seller for event in (asking(7, "s"), asking("s", 7), asking(7, 8) | {"seller": "s"})] == [
        "s"
    ] * 3
    assert "'7' and '8'" in parts(asking(8, 7))[0].message


def test_a_stored_impressions_floor_is_ours_and_a_pod_is_refused():
    stored = auction_end(bidderRequests=[{"bids": [{"adUnitCode": "Top", "src": "s2s"}]}], seller="s")
    assert (slots(stored)[0], "no arm" in settle([stored]).warnings[0]["message"]) == (
        (None, 2, None, "Top|728x90"),
        True,
    )
    pod = auction_end(adUnits=[{"code": "Top", "mediaTypes": {"video": {"context": "adpod"}}}])
    assert "is a pod" in parts(pod)[-1].message


SHOWN = {"auctionId": "a", "adUnitCode": "Top", "cpm": 5, "responseTimestamp": MONDAY + 1}


@pytest.mark.parametrize(
    ("event", "id", "delay"),
    [
        ({"eventType": "bidWon", "args": SHOWN}, "a:Top", 1),
        ({"eventType": "bidWon", **SHOWN, "timestamp": MONDAY + 5}, "a:Top", 5),
        ({"event": "adRenderSucceeded", "args": {"bid": SHOWN | {"latestTargetedAuctionId": "b"}}}, "b:Top", 1),
    ],
)
def test_a_bid_that_was_shown_is_an_impression(event, id, delay):
    assert parts(event | {"seller": "s"}) == [Impression(id, "s", MONDAY + delay)]
    assert "seller is missing" in parts(event)[0].message


def test_a_paused_seller_gets_the_holdouts_floors_and_its_auctions_are_in_no_arm():
    model = model_under(**OUTCOMES, default_cost=0.8)
    assert {name: each["default"] for name, each in groups_of(model | {"paused": True}).items()} == {"paused": 1}
    assert slots(auction_end(version="paused"))[0][2] == "paused"


def test_a_missing_unit_and_a_field_that_only_the_server_knows_are_warned_of():
    model = Engine({"contract": {"segment_fields": ["country"]}}).settle([auction("a")]).reserves[-1]
    field, unit = floors_file(model).warnings
    assert ("Prebid.js discards" in field, "states no unit" in unit) == (True, True)


def model_under(**contract):
    return Engine({"contract": {"unit": "cpm"} | contract}).settle([auction("a")]).reserves[-1]


def groups_of(model):
    return {group["modelVersion"]: group for group in json.loads(floors_file(model).content)["modelGroups"]}


def test_each_arms_rules_are_its_quotes():
    config = {**CONFIG, "retrain_every": "1s", "min_history": 10}
    events = [each | {"timestamp": MONDAY + 100 * at} for at, each in enumerate(AUCTIONS)]
    model = settle(events, config).reserves[-1]
    groups, arms = groups_of(model), set()
    assert list(groups["lower"]["values"])[2:] == ["player|video-outstream", "Side|banner", "*|*"]
    for id in range(100):
        for segment in groups["lower"]["values"]:
            given = quote(model, id, segment=segment.removesuffix("-outstream"))
            assert round(groups[given["arm"]]["values"][segment] * 10**6) == given["reserve_micros"]
            arms.add(given["arm"])
    assert arms == groups.keys()


@pytest.mark.parametrize(
    ("holdout", "weights"), [(0.05, [10, 95, 95]), (0.5, [100, 50, 50]), (0, [100, 100]), (0.0001, [1, 100, 100])]
)
def test_the_weights_draw_the_holdout(holdout, weights):
    model = model_under(**OUTCOMES, holdout=holdout)
    assert [group["modelWeight"] for group in groups_of(model).values()] == weights
    assert len(floors_file(model).warnings) == (holdout == 0.0001)


def test_under_bids_and_with_no_segments_there_is_one_group_with_one_rule():
    ((version, group),) = groups_of(model_under(default_cost=0.8)).items()
    assert (version, group["schema"]["fields"], group["values"]) == ("model-0", ["mediaType"], {"*": 1})


@pytest.mark.parametrize("letter", ["a", "😀"])
def test_the_file_keeps_within_prebid_servers_limits_and_says_what_it_drops(letter):
    costs = {f"{number}{letter * 120}": 1 for number in range(256)}
    model = model_under(**OUTCOMES, segment_fields=["adUnitCode"], segment_costs=costs)
    content, (warning,) = floors_file(model)
    rules = len(groups_of(model)["lower"]["values"])
    assert (len(content) <= 100_000, 50 < rules <= 100, warning.split()[0]) == (True, True, str(257 - rules))
    with pytest.raises(RevshareError, match="4 fields"):
        floors_file(model | {"segment_fields": ["size", "domain", "mediaType", "gptSlot"]})


def test_a_cost_that_no_auction_could_get_is_a_warning():
    model = model_under(segment_fields=["mediaType"], segment_costs={"Video": 1, "a|b": 1})
    assert ["auctions spell 'video'" in (warnings := floors_file(model).warnings)[0], "'a|b'" in warnings[1]] == [
        True
    ] * 2


async def test_the_command_and_the_route_give_the_same_file_and_inspect_sees_the_topic(exchange):
    exchange.configure(re.findall("```toml\n(.*?)```", MANUAL, re.DOTALL)[0] + "[contract]\ndefault_cost = 2")
    flags = "--broker", exchange.deployment.broker, "--topic-prefix", exchange.deployment.topic_prefix
    async with exchange.worker() as worker:
        await exchange.send([*(json.dumps(each).encode() for each in AUCTIONS[:2]), b"{"])
        await exchange.caught_up()
        served = [(await get(f"{worker.url}/sellers/{seller}/floors")).json for seller in ("news.example", "new")]
    out = exchange.folder / "floors/a.json"

    def run(*arguments):
        return asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-m", "stream_app", *arguments, *flags],
            capture_output=True,
            text=True,
            check=True,
        )

    known, new, looked = await asyncio.gather(
        run("floors", "news.example", "--out", out), run("floors", "new", "--config", exchange.config), run("inspect")
    )
    assert [json.loads(out.read_bytes()), json.loads(new.stdout)] == served
    assert [each["modelGroups"][0]["default"] for each in served] == [0.5, 2.5]
    assert (known.stderr, "no model yet" in new.stderr) == ("", True)
    assert "Prebid.js events (2)\nRead as 6 auctions and 1 rejections" in looked.stdout
