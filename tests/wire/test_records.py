"""Each kind of record gives the same right result from `settle`, from a log, and from the topic."""

import itertools
import json
from datetime import UTC
from typing import NamedTuple

import msgspec
import pytest

from stream_app import RevshareError, settle
from stream_app.logs.log import LogOptions, open_log
from stream_app.wire.input.decode import auctions_in, decode
from tests.logs.reading import read
from tests.markets import MONDAY, as_lines, order
from tests.wire.dialects import BIDS, ENVELOPES, PLAIN, RICH, SALE, auction_end, sale, wrapped

FIRST_PRICE = ("x", 5, 1, 4)


class Case(NamedTuple):
    record: object
    sales: tuple = (SALE,)
    warnings: tuple = ()
    rejected: str = ""


def changed(without=(), **changes):
    return {key: value for key, value in PLAIN.items() if key not in without} | changes


def cost_as(**keys):
    return changed(["cost"], **keys)


def with_third(without=(), **bid):
    return changed(without, bids=[{"buyer": "z", "price": 9} | bid, *BIDS])


def refused(record, words):
    return Case(record, (), (), words)


TIMES = [
    *("2026-01-05 00:00:00.000 UTC", "2026-01-04 16:00:00 -0800", "2026/01/05", "Mon, 05 Jan 2026 00:00:00 GMT"),
    *("2026-01-05 00:00:00 +0000 UTC", "2026-01-05T01:00+01:00[Europe/Paris]", "2026-01-05 09:00:00 Asia/Tokyo"),
    *("05/Jan/2026:00:00:00 +0000", "05.01.2026 12:00 AM", "20260105000000", {"$date": "2026-01-05T00:00:00Z"}),
]
CASES = [
    # Names and spellings
    *(Case(cost_as(**{key: 1})) for key in ("floor", "BID_FLOOR", "floor-value", "hardFloor", "Cost", "Floor (USD)")),
    Case(changed(floor=3)),
    Case(changed(cost=None, floor=1)),
    Case(cost_as(floorData={"floorValue": 1, "floorCurrency": "USD"})),
    Case(cost_as(floor={"double": 1}, bidfloor="1.0")),
    Case(cost_as(bids=[bid | {"floor": 1} for bid in BIDS])),
    refused(cost_as(floor=1, bidfloor=2), "invalid_field: floor is 1 and bidfloor is 2"),
    refused(cost_as(floorValue="high"), "invalid_amount: floorValue"),
    *(Case(changed(ts=ts)) for ts in TIMES),
    *(Case(changed(["ts"], timestamp=ts)) for ts in (MONDAY // 1000, str(MONDAY * 1000), MONDAY * 10**6)),
    Case({"Request ID": "a", "pub_id": "s", "time_ms": MONDAY, "floor": 1, "Bids": json.dumps(BIDS)}),
    Case(changed(["bids"], top_bid=5, second_bid=4, winner="x")),
    Case(changed(bids=[{"bidder_code": "x", "bid": 5, "winner": True}, {"seat": "y", "cpm": 4, "winner": False}])),
    Case(
        changed(bids=[{"adapter_code": each, "seat": 1, "cpm": 5 - (each == "y")} for each in "xy"]),
        [("x:1", *SALE[1:])],
    ),
    # Pricing
    *(
        Case(changed(**rule), [FIRST_PRICE])
        for rule in ({"at": "1"}, {"auctionType": "FIRST_PRICE"}, {"pricing": "1st"}, {"is_first_price": True})
    ),
    Case(changed(auction_type=1), [FIRST_PRICE], ["assumed"]),
    Case(changed(at="2026-01-05T00:00:00Z", auction_type="first"), [FIRST_PRICE]),
    *(Case(changed(**own)) for own in ({"pricing": "second", "at": 1}, {"auction_type": "open"}, {"second_price": 1})),
    *(
        refused(changed(**{key: value}), f"invalid_field: {key}")
        for key, value in (("at", 3), ("auction_type", "dutch"))
    ),
    refused(changed(at=1, auction_type="second"), "invalid_field: at is 1 and auction_type"),
    # Units and currencies
    Case(cost_as(floor_cents=100, bids=[{"buyer": "x", "priceMicros": "5000000"}, {"buyer": "y", "price": "4 USD"}])),
    Case(changed(cost=100, unit="cents", bids=[bid | {"price": bid["price"] * 100} for bid in BIDS])),
    Case(changed(cost={"currencyCode": "USD", "units": "0", "nanos": 500_000_000}), [("x", 4, 0.5, 3.2)]),
    Case(changed(cost=0, floor_currency="JPY"), [("x", 4, 0, 3.2)]),
    Case(changed(qty_multiplier=3), [("x", 12, 3, 9.6)]),
    refused(with_third(cur="jpy") | {"currency": "USD"}, "currency_mismatch: bids[0].cur says JPY"),
    refused(with_third(price="€9"), "currency_mismatch: currency is EUR"),
    refused(changed(bidfloorcur="GBP", currency="USD"), "currency_mismatch: bidfloorcur says GBP"),
    refused(cost_as(floor_eur=1, cur="USD"), "currency_mismatch: floor_eur says EUR"),
    # Bids that do not count
    *(
        Case(with_third(**bid), warnings=["broken"])
        for bid in ({"price": None}, {"price": -1}, {"price": "n/a"}, {"buyer": ""})
    ),
    *(
        Case(with_third(**bid), warnings=["blocked"])
        for bid in (
            *({"status": word} for word in ("BLOCKED", "timedOut", "bid-rejected", "cancelled", 503)),
            *({"rejection_reason": "Creative review"}, {"loss_reason": 205}, {"is_blocked": "true"}, {"valid": False}),
        )
    ),
    Case(with_third(price=None, status="NO_BID")),
    Case(with_third(auction_id="b"), warnings=["other_request"]),
    *(Case(with_third(**{key: 10}), warnings=["below_own_floor"]) for key in ("floor", "dealFloor")),
    *(
        Case(changed(bids=[BIDS[0], BIDS[1] | said]))
        for said in (
            *({"status": "lost"}, {"BidRejectionReason": "Outbid"}, {"loss_reason": 102}, {"error": ""}, {"floor": 1}),
            *({"status": "rejected", "reason": "below floor"}, {"timeout": 300}, {"blocked": False}, {"cost": 9}),
        )
    ),
    Case(changed(bids=[BIDS[0], BIDS[1] | {"status": "Q"}]), warnings=["assumed"]),
    # Deals
    Case(with_third(deal_id="d", deal_type="fixed", deal_floor=6), [("z", 6, 1, 4.8)]),
    Case(with_third(deal={"id": "d", "at": 2, "floor": 7}), [("z", 7, 1, 5.6)]),
    Case(with_third(deal_id="d") | {"deals": [{"id": "d", "at": 3, "bidfloor": 6}]}, [("z", 6, 1, 4.8)]),
    Case(changed(bids=BIDS[:1], deal_id="d", deal_price=3), [("x", 3, 1, 2.4)]),
    Case(changed(deal_id="d")),
    Case(RICH),
    # No sale
    *(
        refused(changed(**{key: value}), f"unsupported: {key}")
        for key, value in (
            *(
                ("type", "refund"),
                ("eventType", "AUCTION_CANCELLED"),
                ("status", "voided"),
                ("op", "d"),
                ("type", "test"),
            ),
            *(
                ("is_test", True),
                ("_deleted", 1),
                ("deleted_at", "2026-01-06"),
                ("billable", False),
                ("refunded", "yes"),
            ),
        )
    ),
    refused(changed(bids=[BIDS[0] | {"status": "refunded"}, BIDS[1]]), "unsupported: bids[0].status"),
    refused({"before": PLAIN, "after": None, "op": "d"}, "unsupported: op"),
    refused(wrapped(PLAIN, "cloudevents") | {"type": "auction.cancelled"}, "unsupported: type"),
    *(
        Case(changed(type=kind))
        for kind in ("banner", "ab_test", "non-refundable", "reverse auction", "adjustment", 7, {})
    ),
    Case(changed(test="variant-b", __deleted="false", deleted_at=None, format="video", segment=[1], arm={"a": 1})),
    # Envelopes
    *(Case(wrapped(PLAIN, inner, outer)) for inner, outer in itertools.product(list(ENVELOPES)[:-1], ENVELOPES)),
    Case({"time": MONDAY, "floor": 1, "result": changed(["ts", "cost"])}),
    refused(wrapped(changed(["id"]), "cloudevents"), "missing_field: id"),
    Case({"records": [PLAIN, changed(id="b", at=1)]}, [SALE, FIRST_PRICE]),
    # Slots
    Case(changed(bids=[bid | {"adUnitCode": code} for code in "12" for bid in BIDS]), [SALE, SALE]),
    Case(changed(bids=[bid | {"placementId": bid["buyer"]} for bid in BIDS])),
    Case(
        changed(["bids"], slots=[{"id": 1, "bids": BIDS}, {"id": 2, "floor": 2, "bids": BIDS}]),
        [SALE, ("x", 4, 2, 3.2)],
    ),
    Case(auction_end("someone"), [("x", 5, 2, 4), (None, 0, 0, 0)], ["unit_assumed"]),
]


def check(case, settlements, rejected):
    sales = [each for each in settlements if each["type"] == "auction"]
    assert [sale(each) for each in sales] == list(case.sales)
    assert {(each["ts"], each["id"][0] in "ab") for each in sales} <= {(MONDAY, True)}
    assert [f"{each['reason']}: {each['message']}".startswith(case.rejected) for each in rejected] == [True] * bool(
        case.rejected
    )


@pytest.mark.parametrize("case", CASES)
def test_a_record_settles_rightly(case):
    results = settle([json.dumps(case.record)])
    check(case, results.settlements, results.rejected)
    assert [(each["index"], each["code"]) for each in results.warnings] == [(0, code) for code in case.warnings]


def test_a_log_of_them_all_sends_the_topic_what_each_gives_alone(tmp_path):
    cases = [case for case in CASES if case.record is not RICH]  # its only slot keeps the bare id in a log
    log = read(tmp_path, content := as_lines(case.record for case in cases))
    alone = decode(content.splitlines(), MONDAY)
    assert log.columns.numbers.tolist() == alone.auctions.numbers.tolist()
    assert (log.ids, [each.message for each in log.rejected]) == (
        list(alone.auctions.ids),
        [each.message for _, each in alone.rejections],
    )
    assert [each.split(":")[:2] for each in log.warnings if "broken" in each] == [
        ["bids left out because they are broken", f" 4, the first in {tmp_path}/log-0, line {alone.left_out[0][0] + 1}"]
    ]


def test_each_reads_the_same_with_a_seller_that_fields_takes_from_the_outermost_envelope():
    values = [{"owner": {"name": f"s{at}"}, "value": json.dumps(case.record)} for at, case in enumerate(CASES)]
    results = settle(values, {"fields": {"seller": "owner.name"}})
    for at, case in enumerate(CASES):
        own = [each for each in results.settlements if each["seller"] == f"s{at}"]
        check(case, own, [each for each in results.rejected if each["index"] == at])


@pytest.mark.parametrize(
    "value",
    [
        b"2026/01/05 00:00:00 " + json.dumps(changed(["ts"])).encode(),
        b"\0\0\0\0\7" + json.dumps(PLAIN).encode(),
        json.dumps(changed(agent="?")).encode().replace(b"?", b"\xe9"),
    ],
)
def test_bytes_around_the_json_or_in_a_field_that_is_not_read_do_no_harm(value):
    assert settle([value]) == settle([PLAIN])


def test_a_date_that_reads_two_ways_is_rejected():
    assert "two ways" in settle([changed(ts="01/05/2026")]).rejected[0]["message"]


OWN = {"lot": {"no": "a"}, "site": '{"Owner": "s"}', "meta": {"times": [0, MONDAY]}, "low.micros": 10**6, "floor": 9}
OWN["offers"] = [{"by": {"name": bid["buyer"]}, "cents": bid["price"] * 100, "price": 99} for bid in BIDS]
OWN["offers"] += [{"by": {"name": "z"}, "cents": 900, "verdict": "blocked"}]
PATHS = {"id": "lot.no", "seller": "site.owner", "ts": "meta.times[1]", "cost": "low.micros"}
PATHS |= {"bids": "offers", "buyer": "by.name", "price": "offers[].cents", "status": "offers.verdict"}


def test_fields_maps_any_path_and_leaves_other_producers_alone(tmp_path):
    records = [OWN, wrapped(OWN | {"lot": {"no": "b"}}, "kcat"), changed(id="c"), cost_as(id="d", floor=1)]
    results = settle(records, {"fields": PATHS}, close=False)
    assert [(each["id"], each["ts"], sale(each)) for each in results.settlements] == [
        (id, MONDAY, SALE) for id in "abcd"
    ]
    log = read(tmp_path, as_lines(records), fields=PATHS)
    assert log.auctions == [(id, "s", "x", MONDAY, 10**6, 5 * 10**6, 4 * 10**6) for id in "abcd"]


def test_an_empty_path_turns_a_fields_other_names_off():
    record = cost_as(floor="ground", auction_type="charity", bids=[bid | {"status": "blocked"} for bid in BIDS])
    results = settle([record], {"fields": dict.fromkeys(("cost", "pricing", "status"), "")})
    assert sale(results.settlements[0]) == ("x", 4, 0, 3.2)


@pytest.mark.parametrize(
    "paths", [PATHS, {"cost": "reserve", "seller": "segment", "id": "bids.0.buyer", "buyer": "price"}]
)
@pytest.mark.parametrize("extra", [{}, {"note": {"a": 1}, "type": "video"}])
def test_a_plain_record_reads_as_itself_whatever_fields_says(paths, extra):
    record = changed(reserve=2, segment="é", **extra)
    assert settle([record], {"fields": paths}) == settle([record])


@pytest.mark.parametrize("paths", [{"colour": "a"}, {"cost": "a..b"}, {"cost": 1}])
def test_a_bad_path_stops_the_start(paths):
    with pytest.raises(RevshareError, match=r"config\.fields\.co"):
        settle([], {"fields": paths})


def slot(name, **fields):
    return changed(["id"], auction_id="a", adUnitCode=name, **fields)


def test_each_slot_of_an_auction_id_is_a_sale_and_is_paid_once():
    results = settle([slot("top"), slot("side"), slot("top")], close=False)
    assert ([each["id"] for each in results.settlements], results.rejected[0]["index"]) == (["a:top", "a:side"], 2)


def test_a_sale_that_has_an_id_keeps_it_unless_fields_names_the_slot():
    records = [changed(adUnitCode=name) for name in ("top", "side")]
    assert [each["id"] for each in settle(records, close=False).settlements] == ["a"]
    assert len(settle(records, {"fields": {"slot": "adUnitCode"}}, close=False).settlements) == 2


def test_a_slot_is_a_repeat_of_the_sale_that_was_settled_under_the_bare_id_and_the_other_way(tmp_path):
    (tmp_path / "log").write_bytes(as_lines([slot("top")]))
    with open_log([tmp_path / "log"], LogOptions()) as log:
        (replayed,) = next(log.chunks()).records().unpacked()
    assert json.loads(replayed)["id"] == "a"
    (redriven,) = map(msgspec.json.encode, auctions_in(json.dumps(slot("top")).encode(), MONDAY, UTC))
    for pair in ([PLAIN, slot("top")], [PLAIN, redriven], [slot("top"), replayed], [replayed, slot("top")]):
        assert [(each["index"], each["reason"]) for each in settle(pair).rejected] == [(1, "duplicate")]


@pytest.mark.parametrize("envelope", ENVELOPES)
def test_an_order_and_the_mark_of_a_redrive_come_out_of_any_envelope(envelope):
    mark = {"revshare": {"checked_seq": 7}}
    records = [order("adjustment", "j", amount=1) | mark, {"type": "close"}, RICH | mark, auction_end() | mark]
    decoded = decode([json.dumps(wrapped(each, envelope)).encode() for each in records], MONDAY)
    assert [(type(each).__name__, getattr(each, "checked_seq", 7)) for _, each in decoded.orders] == [
        ("Adjustment", 7),
        ("Close", 7),
    ]
    assert decoded.auctions.numbers["checked_seq"].tolist() == [7] * 3


def test_a_bid_that_is_left_out_is_counted_with_its_record():
    values = as_lines([PLAIN, with_third(price=-1), with_third(status="blocked")]).splitlines()
    assert decode(values, MONDAY).left_out == [(1, "broken"), (2, "blocked")]
