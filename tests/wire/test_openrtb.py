import json

import pytest

from stream_app.engine.rejections import Rejection
from stream_app.wire.input.auction import Auction, Bid
from stream_app.wire.input.decode import decode, read_record
from tests.markets import HOUR, MONDAY

RECEIVED = MONDAY + HOUR


def impression(name="1", **fields):
    return {"id": name, "banner": {"w": 300, "h": 250}, **fields}


def response(seat, *prices, cur=None, impid="1", **bid):
    bids = [{"id": "b", "impid": impid, "price": price, **bid} for price in prices]
    return {"id": "r", "seatbid": [{"seat": seat, "bid": bids}], "cur": cur}


def exchange(impressions=None, responses=(), **fields):
    request = {"id": "r", "imp": impressions or [impression()], "site": {"publisher": {"id": "pub"}}, **fields}
    return {"ts": MONDAY, "request": request, "responses": list(responses)}


def parts(envelope):
    return list(read_record(json.dumps(envelope).encode(), RECEIVED))


def refusal(envelope):
    (rejection,) = parts(envelope)
    assert isinstance(rejection, Rejection)
    return f"{rejection.reason}: {rejection.message}"


REQUEST, RESPONSE = exchange()["request"], response("dsp", 2)


def test_the_defaults_are_the_contracts_pricing_a_floor_of_zero_and_dollars():
    assert parts(exchange(responses=[RESPONSE])) == [
        Auction("r:1", "pub", MONDAY, [Bid("dsp", 2)], cost=0, pricing=None, currency="USD")
    ]


def test_stated_terms_are_honoured():
    envelope = exchange([impression(bidfloor=0.5, bidfloorcur="EUR")], [response("a", 2, cur="EUR")], at=1, cur=["EUR"])
    assert parts(envelope) == [Auction("r:1", "pub", MONDAY, [Bid("a", 2)], 0.5, pricing="first", currency="EUR")]


@pytest.mark.parametrize(
    "envelope",
    [
        {"request": REQUEST, "response": RESPONSE},
        {"bid_request": REQUEST, "bid_responses": [None, {"id": "r", "nbr": 2}, RESPONSE]},
        {"bidRequest": json.dumps(REQUEST), "bidResponses": ["", json.dumps(RESPONSE)]},
        {"request": REQUEST, "responses": {"one": RESPONSE, "two": {}}},
        {"request": REQUEST, "answers": [{"bidder": "one", "body": RESPONSE}]},
        {**REQUEST, "responses": [RESPONSE]},
    ],
)
def test_usual_envelopes_give_the_same_auction(envelope):
    assert parts({"timestamp": "2026-01-05T00:00:00Z", **envelope}) == parts(exchange(responses=[RESPONSE]))


def test_a_record_without_a_time_gets_the_time_it_was_received():
    assert parts({"request": REQUEST})[0].ts == RECEIVED


@pytest.mark.parametrize("medium", ["site", "app", "dooh"])
@pytest.mark.parametrize("publisher", [{"id": 8953, "domain": "x"}, {"domain": "8953", "name": "x"}, {"name": "8953"}])
def test_the_publisher_is_the_seller(medium, publisher):
    assert parts(exchange(**{"site": None, medium: {"publisher": publisher}}))[0].seller == "8953"


def test_responses_without_a_seat_are_rivals():
    (auction,) = parts(exchange(responses=[response(None, 3), response(None, 2)]))
    assert auction.bids == [Bid("responses[0]", 3), Bid("responses[1]", 2)]


def test_a_floor_of_zero_fits_bids_in_any_currency():
    assert parts(exchange(responses=[response("a", 2, cur="JPY")]))[0].currency == "JPY"


def test_a_deal_that_loses_is_an_ordinary_bid():
    (auction,) = parts(exchange(responses=[response("a", 2, dealid="d"), response("b", 3)]))
    assert auction.bids == [Bid("a", 2), Bid("b", 3)]


@pytest.mark.parametrize(
    ("envelope", "words"),
    [
        (exchange(test=1), "unsupported: request.test"),
        (exchange(at=501), "invalid_field: request.at"),
        (exchange(id=None), "missing_field: request.id"),
        (exchange(imp=[]), "missing_field: request.imp"),
        (exchange(site={"id": "1"}), "missing_field: publisher.id"),
        (REQUEST, "missing_field: responses"),
        (exchange(responses=[7]), "invalid_field: responses[0]"),
        (exchange(responses=["{"]), "invalid_json: responses[0]"),
        (exchange([impression(index) for index in range(1001)]), "too_large: request.imp"),
        (exchange(responses=[response("a", -1)]), "invalid_amount: imp '1': responses[0].seatbid[0].bid[0].price"),
        (exchange([impression(bidfloor=1)], [response("a", 2, cur="EUR")]), "currency_mismatch: imp '1': bidfloorcur"),
        (exchange(responses=[RESPONSE, response("a", 2, cur="EUR")]), "both EUR and USD"),
        (exchange(responses=[RESPONSE], cur=["EUR"]), "request.cur does not allow"),
        (exchange([impression(pmp={"private_auction": 1})]), "pmp.private_auction"),
        (exchange(responses=[RESPONSE, response("a", 3, dealid="d")]), "the top bid has the dealid 'd'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_settled_is_rejected_with_its_cause(envelope, words):
    assert words in refusal(envelope)


def test_a_bid_for_no_impression_is_rejected_and_the_auction_stands():
    auction, rejection = parts(exchange(responses=[RESPONSE, response("a", 9, impid="102")]))
    assert (auction.bids, "impid is '102'" in rejection.message) == ([Bid("dsp", 2)], True)


def test_one_record_gives_few_rejections_which_count_the_rest():
    rejections = parts(exchange([impression(index, bidfloor=-1) for index in range(500)]))
    assert (len(rejections), "490 more" in rejections[-1].message) == (10, True)


def test_a_bad_clock_rejects_a_request_once():
    envelope = exchange([impression("1"), impression("2")]) | {"ts": MONDAY * 1000}
    decoded = decode([json.dumps(envelope).encode()], RECEIVED)
    assert (len(decoded.auctions), [rejection.reason for _, rejection in decoded.rejections]) == (0, ["future_time"])
