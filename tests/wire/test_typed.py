"""The typed decoders give what the forgiving reader would, whatever they have learned."""

import copy
import json
import os
import random
from datetime import UTC

import msgspec
import pytest

from stream_app.engine.rejections import Rejection
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.typed.flat import TypedFlat
from stream_app.wire.input.typed.openrtb import TypedOpenRtb
from tests.markets import MONDAY
from tests.wire.test_openrtb import exchange, impression, response

ROUNDS = 500 * int(os.environ.get("FUZZ_ROUNDS", "1"))
QUOTES = [{"dsp": {"name": "x", "tier": 1}, "cpm": 5, "status": "won", "crid": "c"}, {"dsp": {"name": "y"}, "cpm": 4.5}]
NESTED = {"eventId": "a", "site": {"domain": "s", "page": "/"}, "eventTime": MONDAY, "event": "auction"}
NESTED |= {"imp": {"floorMicros": 800_000, "sizes": [{"name": "300x250"}]}, "responses": QUOTES, "cur": "USD"}
PATHS = {"id": "eventId", "seller": "site.domain", "ts": "eventTime", "cost": "imp.floorMicros"}
PATHS |= {"segment": "imp.sizes[0].name", "bids": "responses", "buyer": "dsp.name", "price": "cpm"}
ALIASED = {"auction_id": 7, "publisher": "s", "timestamp": "2026-01-05 00:00", "floor": 1, "device": {"os": "x"}}
ALIASED |= {"bids": [{"bidder": "x", "price_cents": 500, "id": "b"}, {"bidder": "y", "price_cents": 1}], "offer": 2}
OPENRTB = exchange(
    [impression("1", bidfloor=1, pmp={"private_auction": 0}, ext={"gpid": "g"}), impression("2", video={"w": 1})],
    [response("x", 5, 2, adomain=["a.example"], ext={}), None, {"id": "r", "nbr": 2}, response("y", 4, impid="2")],
    **{"at": 1, "cur": ["USD"], "badv": ["b.example"], "test": 0, "device": {"ua": "x"}, "ext": {"a": 1}},
) | {"dc": "eu"}
KEYS = [
    "id",
    "ID",
    "_id",
    "auction_id",
    "impression_id",
    "request_id",
    "seller",
    "publisher",
    "pub_id",
    "ts",
    "time",
    "date",
    "bids",
    "offers",
    "cost",
    "floor",
    "Floor",
    "bidfloor",
    "bid_floor",
    "floor_eur",
    "floor_cents",
    "bidfloorcur",
    "floor_x",
    "reserve",
    "pricing",
    "at",
    "auction_type",
    "is_first_price",
    "currency",
    "cur",
    "unit",
    "segment",
    "arm",
    "offer",
    "cleared",
    "revshare",
    "headers",
    "test",
    "type",
    "status",
    "op",
    "deleted_at",
    "slot",
    "placement_id",
    "buyer",
    "bidder",
    "seat",
    "winner",
    "price",
    "Price",
    "cpm",
    "amount",
    "price_scale",
    "deal_id",
    "dealid",
    "deals",
    "deal_price",
    "qty",
    "multiplier",
    "top_bid",
    "second_bid",
    "imp",
    "request",
    "response",
    "responses",
    "seatbid",
    "bid",
    "impid",
    "group",
    "dur",
    "attr",
    "mtype",
    "adomain",
    "cat",
    "bcat",
    "badv",
    "acat",
    "wseat",
    "bseat",
    "durfloors",
    "maxseq",
    "pmp",
    "ext",
    "prebid",
    "private_auction",
    "app",
    "site",
    "domain",
    "name",
    "Domain",
    "value",
    "valid",
    "string",
    "payload",
    "eventId",
    "dsp",
    "sizes",
    "floorMicros",
    "nbr",
]
VALUES = [
    None,
    True,
    False,
    0,
    1,
    2,
    3,
    2.5,
    -1,
    10**9,
    MONDAY,
    "",
    " x",
    "x",
    "null",
    "1",
    "EUR",
    "usd",
    "first",
    "refund",
]
VALUES += [
    "blocked",
    "impression",
    "cents",
    "b.example",
    ["b.example"],
    ["x"],
    [],
    {},
    {"string": "x"},
    {"boolean": True},
]
VALUES += [
    {"bidfloor": 9},
    {"buyer": "z", "price": 1},
    response("z", 9),
    [{"id": "d", "bidfloor": 9}],
    {"multiplier": 2},
]


def objects_in(value):
    if isinstance(value, dict):
        yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from objects_in(each)


def changed(rng, record):
    record = copy.deepcopy(record)
    for _ in range(rng.randint(1, 2)):
        holder = rng.choice(list(objects_in(record)))
        own, how = rng.choice([*holder] or KEYS), rng.randrange(5)
        old = holder.pop(own, None) if how < 2 else None
        if how:
            holder[own if how == 2 else rng.choice(KEYS)] = old if how == 1 else copy.deepcopy(rng.choice(VALUES))
    return record


@pytest.mark.parametrize(
    ("record", "paths"),
    [(NESTED, PATHS), (ALIASED, {}), (ALIASED, {"segment": "device.os", "pricing": ""}), (OPENRTB, {})],
    ids=["mapped", "other names", "partly mapped", "OpenRTB"],
)
def test_a_changed_record_reads_the_same_or_is_left_to_the_forgiving_reader(record, paths):
    rng, reader, taken = random.Random(1), Reader(ReadContext(paths=paths)), 0
    for round in range(ROUNDS):
        if not round % 4:
            typed = TypedOpenRtb() if record is OPENRTB else TypedFlat(reader.context)
        document = changed(rng, record) if round else record
        typed.learn(document)
        value = json.dumps(document).encode()
        slowly = reader.read(value, MONDAY + 1, traces=True)
        try:
            quickly = typed.read(value, MONDAY + 1, UTC)
        except Rejection:
            quickly = None
        if quickly:
            assert (msgspec.to_builtins(quickly), []) == (builtins(slowly.parts), [*slowly.warnings()]), document
            taken += 1
        assert quickly or round
    assert taken > ROUNDS / 10


def builtins(parts):
    return [each.message if isinstance(each, Rejection) else msgspec.to_builtins(each) for each in parts]


@pytest.mark.parametrize(("record", "paths"), [(NESTED, PATHS), (exchange(responses=[response("x", 1)]), {})])
def test_the_reader_takes_the_shortcut_from_a_producers_second_record_on(record, paths):
    value = json.dumps(record).encode()
    Reader(ReadContext(paths=paths)).read(value, MONDAY)
    assert isinstance(Reader(ReadContext(paths=paths)).read(value, MONDAY), Auction)
