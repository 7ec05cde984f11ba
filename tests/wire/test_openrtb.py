import json

import pytest

from stream_app import settle
from stream_app.engine.rejections import Rejection
from stream_app.wire.input.auction import Auction, Bid
from stream_app.wire.input.decode import decode, read_record
from tests.markets import HOUR, MONDAY
from tests.wire.dialects import sale

RECEIVED = MONDAY + HOUR


def impression(name="1", **fields):
    return {"id": name, "banner": {"w": 300, "h": 250}, **fields}


def response(seat, *prices, cur=None, impid="1", **bid):
    bids = [{"id": "b", "impid": impid, "price": price, **bid} for price in prices]
    return {"id": "r", "seatbid": [{"seat": seat, "bid": bids}], "cur": cur}


def exchange(impressions=None, responses=(), **fields):
    request = {"id": "r", "imp": impressions or [impression()], "site": {"publisher": {"id": "pub"}}, **fields}
    return {"ts": MONDAY, "request": request, "responses": list(responses)}


def deals(**terms):
    return impression(bidfloor=1, pmp={"deals": [{"id": "d", **terms}]})


def parts(envelope):
    return list(read_record(json.dumps(envelope).encode(), RECEIVED))


def refusal(envelope):
    (rejection,) = parts(envelope)
    assert isinstance(rejection, Rejection)
    return f"{rejection.reason}: {rejection.message}"


REQUEST, RESPONSE = exchange()["request"], response("dsp", 2)


def test_the_defaults_are_the_contracts_pricing_a_floor_of_zero_and_dollars():
    assert parts(exchange(responses=[RESPONSE])) == [
        Auction("r:1", "pub", MONDAY, [Bid("dsp", 2)], cost=0, pricing=None, currency="USD", revshare_unit="cpm")
    ]


def test_stated_terms_are_honoured():
    envelope = exchange([impression(bidfloor=0.5, bidfloorcur="EUR")], [response("a", 2, cur="EUR")], at=1, cur=["EUR"])
    assert parts(envelope) == [
        Auction("r:1", "pub", MONDAY, [Bid("a", 2)], 0.5, pricing="first", currency="EUR", revshare_unit="cpm")
    ]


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


def test_a_deal_whose_terms_are_not_in_the_request_is_an_ordinary_bid():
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
        (exchange([impression(index) for index in range(1001)]), "too_large: request.imp"),
        (exchange([impression(bidfloor=1)], [response("a", 2, cur="EUR")]), "currency_mismatch: imp '1': bidfloorcur"),
        (exchange(responses=[RESPONSE, response("a", 2, cur="EUR")]), "both EUR and USD"),
        (exchange(responses=[RESPONSE], cur=["EUR"]), "request.cur does not allow"),
        (
            exchange([impression(video={"poddur": 60})], [RESPONSE, response("a", 3)]),
            "unsupported: imp '1': video is a pod",
        ),
        (exchange([impression(qty={"multiplier": "many"})]), "invalid_amount: imp '1': qty.multiplier"),
        (exchange([deals(at=500)], [response("a", 3, dealid="d")]), "invalid_field: imp '1': deal.at"),
        (exchange([deals(bidfloor=1, bidfloorcur="EUR")], [response("a", 3, dealid="d")]), "the deal 'd' is EUR"),
        (exchange() | {"event_time": "soon"} | {"ts": None}, "invalid_time: event_time"),
        (exchange() | {"status": "cancelled"}, "unsupported: status"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_settled_is_rejected_with_its_cause(envelope, words):
    assert words in refusal(envelope)


def outcome(envelope):
    """The winner, price, cost and payout of each impression, and why any bid was left out."""
    results = settle([envelope], {"contract": {"unit": "cpm"}})
    assert results.rejected == []
    return [sale(each) for each in results.settlements[:-1]], [each["code"] for each in results.warnings]


RIVALS, FLOOR = [response("x", 5), response("y", 4)], impression(bidfloor=1)
LENGTHS = {"durfloors": [{"maxdur": 15, "bidfloor": 2}, {"mindur": 16, "maxdur": 60, "bidfloor": 10}]}


@pytest.mark.parametrize(
    ("third", "own", "of_request", "why"),
    [
        *(
            (body, {}, {}, "broken")
            for body in (7, "<h1>504</h1>", '{"seatbid": [', {"seatbid": {"a": 1}}, {"seatbid": [3]})
        ),
        *((response("z", price), {}, {}, "broken") for price in (None, -2, "free", [9], 1e99)),
        (response("z", 9, cur="dollars"), {}, {}, "broken"),
        (response("z", 9, dur="long"), {"video": LENGTHS | {"durfloors": [{"bidfloor": 1}]}}, {}, "broken"),
        (response("z", 9) | {"id": "q"}, {}, {}, "other_request"),
        (response("z", 9, impid="102"), {}, {}, "other_request"),
        (response("z", 9), {}, {"bseat": ["z"]}, "blocked"),
        (response("z", 9), {}, {"wSeat": ["x", "y"]}, "blocked"),
        (response("z", 9, adomain=["shop.Bad.example"]), {}, {"badv": ["bad.example"]}, "blocked"),
        (response("z", 9, cat=["IAB7-39"]), {}, {"bcat": ["IAB7"]}, "blocked"),
        (response("z", 9, cat=["IAB7-39", "IAB1"]), {}, {"acat": ["IAB7"]}, "blocked"),
        (response("z", 9, attr=[8]), {"banner": {"battr": [8, 9]}}, {}, "blocked"),
        (response("z", 9, dealid="e"), deals(), {}, "blocked"),
        (response("z", 9, dealid="d"), deals(wseat=["w"]), {}, "blocked"),
        (response("z", 9, dealId="d"), deals(bidFloor=9.5), {}, "below_own_floor"),
        (response("z", 9, dur=30), {"audio": {"mincpmpersec": 0.5}}, {}, "below_own_floor"),
    ],
)
def test_a_bid_that_does_not_count_is_left_out_and_the_sale_stands(third, own, of_request, why):
    assert outcome(exchange([FLOOR | own], [*RIVALS, third], **of_request)) == ([("x", 4, 1, 3.2)], [why])


def test_responses_that_all_have_ids_of_their_own_count_with_a_warning():
    assert outcome(exchange([FLOOR], RIVALS, id="q")) == ([("x", 4, 1, 3.2)], ["assumed"])


@pytest.mark.parametrize(
    ("terms", "bid", "expected"),
    [
        ({"at": 3, "bidfloor": 6}, 9, ("z", 6, 1, 4.8)),
        ({"at": "FIXED_PRICE", "bidfloor": 4.5}, 9, ("x", 4.5, 1, 3.6)),
        ({"at": 1, "bidfloor": 2}, 9, ("z", 9, 1, 7.2)),
        ({"at": 2, "bidfloor": 7}, 9, ("z", 7, 1, 5.6)),
        ({"bidfloor": 2}, 9, ("z", 5, 1, 4)),
        ({"at": 1, "bidfloor": 2}, 4.5, ("x", 4.5, 1, 3.6)),
        ({"at": 500}, 2, ("x", 4, 1, 3.2)),
    ],
)
def test_a_deal_competes_at_its_price_and_sells_on_its_own_terms(terms, bid, expected):
    assert outcome(exchange([deals(**terms)], [*RIVALS, response("z", bid, dealid="d")])) == ([expected], [])


def test_a_deal_sells_below_the_open_floor_and_a_private_auction_takes_deals_only():
    cheap = [response("x", 0.9), response("z", 0.7, dealid="d")]
    assert outcome(exchange([deals(at=3, bidfloor=0.5)], cheap)) == ([("z", 0.5, 0.5, 0.5)], [])
    (private := deals(bidfloor=2))["pmp"]["private_auction"] = 1
    assert outcome(exchange([private], [RIVALS[0], response("z", 3, dealid="d")])) == ([("z", 2, 1, 1.6)], ["blocked"])


def test_the_floor_for_the_winners_length_is_the_cost():
    video = FLOOR | {"video": LENGTHS}
    assert outcome(exchange([video], [response("x", 9, dur=30), response("y", 4, dur=10)]))[0] == [("y", 2.5, 2, 2)]
    assert outcome(exchange([video], [response("x", 4, dur=90)]))[0] == [("x", 1.25, 1, 1)]


def test_a_multiplier_applies_to_every_amount():
    assert outcome(exchange([FLOOR | {"qty": {"multiplier": 2.5}}], RIVALS))[0] == [("x", 10, 2.5, 8)]


def test_a_group_wins_all_of_its_impressions_or_none():
    def both(first, second):
        bids = [{"impid": "1", "price": first}, {"impid": "2", "price": second}]
        group = {"seatbid": [{"seat": "g", "group": 1, "bid": bids}]}
        sales, whys = outcome(exchange([FLOOR, FLOOR | {"id": "2"}], [group, RIVALS[0], response("y", 4, impid="2")]))
        return [winner for winner, *_ in sales], whys

    assert [both(9, 9), both(9, 3)] == [(["g", "g"], []), (["x", "y"], ["group_lost"] * 2)]


@pytest.mark.parametrize(
    ("responses", "winner", "price"),
    [
        ([response("s", 5) | {"bidder": "x"}, response("s", 4) | {"bidderCode": "y"}], "x:s", 4),
        ({"x": response("s", 5), "y": response("s", 4)}, "x:s", 4),
        ([{"dsp": "x", "body": json.dumps(response("s", 5))}, {"dsp": "y", "body": response("s", 4)}], "x:s", 4),
        ([response("7", 5), response("7", 4)], "responses[0]:7", 4),
        ([response("7", 5) | {"bidder": "x"}, response("8", 4) | {"bidder": "y"}], "7", 4),
        ([response("7", 5) | {"bidder": "x"}, response("7", 4) | {"bidder": "x"}], "7", 1.25),
        ([response("x", 5), response("x", 4)], "x", 1.25),
    ],
)
def test_a_seat_is_one_buyer_only_within_its_bidder(responses, winner, price):
    assert outcome(exchange([FLOOR]) | {"responses": responses})[0][0][:2] == (winner, price)


@pytest.mark.parametrize(
    "envelope",
    [
        {"StartTime": "2026-01-05T00:00:00.000000001Z", "Request": REQUEST},
        {"logged_at": MONDAY + 1, "event-time": MONDAY // 1000, "request": REQUEST},
        {"request": REQUEST | {"ext": {"timestamp": MONDAY * 1000}}},
        {"request": REQUEST, "response": {"ext": {"prebid": {"auctiontimestamp": MONDAY}}}},
        {"ts": MONDAY + 1, "payload": {"request": REQUEST | {"Timestamp": MONDAY}}},
        {"ts": MONDAY, "payload": {"request": REQUEST}},
    ],
)
def test_the_records_own_time_is_found_before_its_envelopes(envelope):
    assert parts(envelope)[0].ts == MONDAY


def test_keys_are_read_in_any_case():
    text = json.dumps(plain := exchange([FLOOR], RIVALS, at=1))
    for key in ("bidFloor", "seatBid", "ImpID", "Price", "Imp", "Publisher", "AT", "Request"):
        text = text.replace(f'"{key.lower()}"', f'"{key}"')
    assert parts(json.loads(text)) == parts(plain)


QUOTED, TERMS = impression(bidfloor=3), {"cost": 1, "arm": "higher", "segment": "video"}


def from_our_file(provider="revshare:mediaType|size", rule=None, **floors):
    group = {"modelversion": "higher", "schema": {"fields": ["mediaType", "size"]}}
    own = {"ext": {"prebid": {"floors": {"floorRule": rule}}}}
    data = {"floorprovider": provider, "modelgroups": [group]}
    return exchange([QUOTED | own], ext={"prebid": {"floors": {"data": data, **floors}}})


@pytest.mark.parametrize(
    ("envelope", "expected"),
    [
        (exchange([QUOTED | {"ext": {"revshare": TERMS}}]), (1, 3, "higher", "video")),
        (exchange([QUOTED], ext={"revshare": TERMS}), (1, 3, "higher", "video")),
        (exchange([QUOTED]) | TERMS | {"reserve": 2.5}, (1, 2.5, "higher", "video")),
        (exchange([QUOTED | {"ext": {"revshare": {"arm": "lower"}}}]), (None, 3, "lower", None)),
        (exchange([QUOTED]) | {"reserve": 3}, (None, 3, None, None)),
        (exchange([QUOTED]) | {"reserve": 4}, (3, 4, None, None)),
        (exchange([QUOTED]) | {"cost": 3}, (3, None, None, None)),
        (exchange([QUOTED]) | {"arm": "holdout"}, (3, None, "holdout", None)),
        (from_our_file(), (None, 3, "higher", "banner|300x250")),
        (from_our_file(rule="banner|*"), (None, 3, "higher", "banner|*")),
        (from_our_file(skipped=True), (3, None, None, None)),
        (from_our_file("someone"), (3, None, None, None)),
    ],
)
def test_a_bidfloor_that_was_our_quote_is_the_reserve_and_not_the_cost(envelope, expected):
    (auction,) = parts(envelope)
    assert (auction.cost, auction.reserve, auction.arm, auction.segment) == expected


def test_one_record_gives_few_rejections_which_count_the_rest():
    rejections = parts(exchange([impression(index, bidfloor=-1) for index in range(500)]))
    assert (len(rejections), "490 more" in rejections[-1].message) == (10, True)


def test_a_bad_clock_rejects_a_request_once():
    envelope = exchange([impression("1"), impression("2")]) | {"ts": MONDAY * 1000}
    decoded = decode([json.dumps(envelope).encode()], RECEIVED)
    assert (len(decoded.auctions), [rejection.reason for _, rejection in decoded.rejections]) == (0, ["future_time"])


def test_a_format_has_its_own_floor_and_a_deal_with_none_has_its_lengths():
    both = FLOOR | {"native": {"ext": {"bidfloor": 10}}}
    assert outcome(exchange([both], [*RIVALS, response("z", 9, mtype=4)])) == ([("x", 4, 1, 3.2)], ["below_own_floor"])
    assert outcome(exchange([both], [response("z", 20, mtype=4)]))[0] == [("z", 12.5, 10, 10)]
    dealt = exchange([deals(at=2) | {"video": LENGTHS}], [*RIVALS, response("z", 9, dealid="d", dur=30, mtype=2)])
    dealt["responses"][:2] = [response("x", 5, mtype=1), response("y", 4, mtype=1)]
    assert outcome(dealt) == ([("x", 4, 1, 3.2)], ["below_own_floor"])


def from_prebid_server(own, *bids, **fields):
    seats = [{"seat": bid.pop("seat"), "bid": [{"impid": "1"} | bid]} for bid in map(dict, bids)]
    request = exchange([own], **fields)["request"]
    return {"type": "/openrtb2/auction", "StartTime": MONDAY, "Request": request, "Response": {"seatbid": seats}}


WON = {"prebid": {"targeting": {"hb_bidder": "y"}}}
OPEN, DEAL = {"seat": "x", "price": 5}, {"seat": "y", "price": 2, "dealid": "e", "adomain": ["bad.example"]}
IN_EUROS = impression(bidfloor=1, bidfloorcur="EUR")


@pytest.mark.parametrize(
    ("record", "winner", "cost"),
    [
        (from_prebid_server(FLOOR, OPEN, DEAL), Bid("x", 5), 1),
        (from_prebid_server(deals(bidfloor=9), OPEN, DEAL | {"ext": WON}, badv=["bad.example"]), Bid("y", 2), 1),
        (from_prebid_server(FLOOR, OPEN, DEAL, ext={"prebid": {"targeting": {"preferdeals": True}}}), Bid("y", 2), 1),
        (from_prebid_server(impression(bidfloor=5.005), OPEN), Bid("x", 5), 5),
        (from_prebid_server(IN_EUROS, OPEN | {"ext": {"origbidcpm": 4, "origbidcur": "EUR"}}), Bid("x", 5), 1.25),
        (from_prebid_server(IN_EUROS, OPEN), Bid("x", 5), None),
        (exchange([FLOOR | {"ext": {"revshare": {"cleared": {"buyer": "y", "price": 3}}}}], RIVALS), Bid("y", 3), 1),
    ],
)
def test_the_winner_that_a_record_states_is_the_cleared_one(record, winner, cost):
    (auction,) = parts(record)
    assert (auction.cleared, auction.cost, auction.currency) == (winner, cost, "USD")


def test_skipped_floors_leave_the_contracts_cost_and_instream_video_has_its_own_segment():
    skipped = from_our_file(skipped=True)
    del skipped["request"]["imp"][0]["bidfloor"]
    assert [(each.cost, each.reserve, each.arm) for each in parts(skipped)] == [(None, 0, None)]
    for plcmt, segment in ((1, "video|*"), (4, "video-outstream|*")):
        record = from_our_file(rule="video-outstream|*")
        record["request"]["imp"][0] |= {"banner": None, "video": {"plcmt": plcmt}}
        assert parts(record)[0].segment == segment
