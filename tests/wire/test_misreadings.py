"""Each kind of input that could move money wrongly in silence is read rightly, or is refused or warned of by name."""

import base64
import json
import random

import polars as pl
import pytest

from stream_app import RevshareError, settle
from stream_app.wire.input.decode import decode
from tests.logs.reading import FAR_FUTURE, HEADER, as_csv, as_tuples, read
from tests.logs.test_formats import as_parquet
from tests.markets import MONDAY, as_lines
from tests.wire.dialects import BIDS, PLAIN, SALE, sale, wrapped
from tests.wire.test_openrtb import (
    DEAL,
    FLOOR,
    IN_EUROS,
    OPEN,
    exchange,
    from_our_file,
    from_prebid_server,
    impression,
    response,
)
from tests.wire.test_prebid import AUCTIONS
from tests.wire.test_records import FIRST_PRICE, changed, cost_as, with_third


def outcome(record, config=None):
    """The sales, the rejections' messages and the warnings'."""
    results = settle([record], config, close=False)
    said = ([each["message"] for each in own] for own in (results.rejected, results.warnings))
    return list(map(sale, results.settlements)), *said


def by_type(text, whole, number, flag, items):
    tags = {str: text, int: whole, float: number, bool: flag, list: items}
    return lambda value: {tags.get(type(value), "com.acme.Part"): value}


WRAPPERS = [
    by_type("string", "long", "double", "boolean", "array"),
    by_type("stringValue", "integerValue", "doubleValue", "booleanValue", "arrayValue"),
    lambda value: {"N": str(value)} if type(value) in (int, float) else by_type("S", "", "", "BOOL", "L")(value),
    lambda value: {"$numberDecimal": str(value)} if type(value) in (int, float) else value,
    lambda value: by_type("String", "Int64", "Float64", "Bool", "V")(value) | {"Valid": True},
    lambda value: {"value": value},
    lambda value: {"Some": value},
    lambda value: {"present": True, "value": value},
]
FULL = changed(reserve=4.5, pricing="second", currency="USD", segment="video", arm="lower", offer=3.9, unit="each")
FULL["bids"] = [{"buyer": "z", "price": 9, "status": "blocked"}, {"buyer": "w", "price": 8, "valid": False}, *BIDS]


def wrap(rng, value, share):
    if isinstance(value, dict):
        value = {key: wrap(rng, each, share) for key, each in value.items()}
    elif isinstance(value, list):
        value = [wrap(rng, each, share) for each in value]
    return rng.choice(WRAPPERS)(value) if rng.random() < share else value


def fields_of(record):
    for key, value in record.items():
        yield record, key
        for part in value if isinstance(value, list) else [value]:
            yield from fields_of(part) if isinstance(part, dict) else ()


@pytest.mark.parametrize(
    "record",
    [
        FULL,
        FULL | {"cleared": {"buyer": "y", "price": 3.5}},
        changed(is_first_price=True, qty_multiplier=2, unit="cents"),
        exchange([impression(bidfloor=4.5)], [response("x", 5), response("z", 9)], at=1, bseat=["z"]),
        *(changed(**flag) for flag in ({"test": True}, {"op": "d"}, {"refunded_at": MONDAY}, {"billable": False})),
    ],
)
def test_a_wrapped_field_gives_the_same_settlement_or_a_rejection(record):
    record, rng, variants = json.loads(json.dumps(record)), random.Random(1), []
    for holder, key in list(fields_of(record)):
        value = holder[key]
        for wrapper in WRAPPERS if value is not None else ():
            holder[key] = wrapper(value)
            variants.append(json.dumps(record))
        holder[key] = value
    variants += [json.dumps({key: wrap(rng, each, 0.3) for key, each in record.items()}) for _ in range(30)]
    values = [each.encode() for each in (json.dumps(record), *variants)]
    decoded = decode(values, MONDAY)  # a settlement is a function of these columns
    auctions, rejected = decoded.auctions, {index for index, _ in decoded.rejections}
    rows = dict(
        zip(
            decoded.origins.tolist(),
            zip(as_tuples(auctions), auctions.segments, auctions.arms, strict=True),
            strict=True,
        )
    )
    for index, value in enumerate(values):
        assert rows.get(index) == (None if index in rejected else rows.get(0, "rejected")), value
    assert len(rejected) == len(values) or len(rows) > 0.7 * len(values)


def connect(**fields):
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "6"}}
    return {"schema": {"fields": [decimal | {"field": key} for key in fields]}, "payload": changed(**fields)}


@pytest.mark.parametrize(
    "record",
    [
        changed(deleted_at={"Time": "2026-01-06T00:00:00Z", "Valid": False}, test={"NULL": True}, test_mode={"a": "b"}),
        changed(ts={"seconds": str(MONDAY // 1000), "nanos": 0}),
        changed(auction_type="AUCTION_TYPE_NONE", bids=[bid | {"filterReason": "FILTER_REASON_UNSET"} for bid in BIDS]),
        changed(bids=[BIDS[0], BIDS[1] | {"rejectionReason": "REJECTION_REASON_OUTBID"}]),
        {"dynamodb": {"OldImage": changed(cost=9), "NewImage": changed(cost={"N": "1"})}},
        connect(cost=base64.b64encode((10**6).to_bytes(3)).decode()),
        changed(cost={"scale": 2, "value": base64.b64encode(b"\x64").decode()}),
        changed(cost={"amount": 1, "currency": "USD", "scale": 0}),
        changed(["id", "ts"], _id="copy-1", _ts=1, request_id="a", timestamp=MONDAY),
        cost_as(floor_ecpm=1),
        wrapped(PLAIN, "kcat") | {"headers": [{"key": "ce_type", "value": "auction.sold"}]},
        *(frame + json.dumps(PLAIN).encode() for frame in (b"\0" * 8 + b"\n", b"\3\0" + b"{" * 16, b"\1" + b"a" * 16)),
    ],
)
def test_what_is_unambiguous_is_read(record):
    assert outcome(record) == ([SALE], [], [])
    assert settle([record]).settlements[0]["id"] == "a"


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (changed(cost={"value": 100, "exponent": -2}), "cost.exponent is -2, a scale that is not applied"),
        (changed(cost={"amount": 100, "asset": "EUR/2"}), '{ path = "cost.amount", unit = "cents" }'),
        (with_third(price={"amount": 900, "decimalPlaces": 2}), "bids[0].price.decimalPlaces"),
        (changed(price_scale=2), "price_scale is 2"),
        (changed(cost="AQID"), "decimal.handling.mode"),
        (changed(cost="BAD9"), "decimal.handling.mode"),
        (changed(status={"Status": "CANCELLED"}), "status is"),
        *(
            (wrapped(PLAIN, "kcat") | {"headers": headers}, "headers.__op is 'd'")
            for headers in ("a=b,__op=d", [["__op", "d"]], [{"name": "__op", "value": "d"}], [{"__op": "d"}])
        ),
        (changed(headers={"ce-type": "sale.voided"}), "headers.ce-type"),
        (changed(ts="1970-01-01T00:00:00Z"), "never set"),
        (changed(["ts"], event_time={"seconds": 0}), "never set"),
        (changed(["ts"], timestamp=0), "never set"),
        ({"eventType": "bidTimeout", "args": {"bidder": "x"}}, "'bidTimeout'"),
        (b"\0\0\0\0\7\6a-1\x18news.example\x80\xf0", "looks like Avro (or Protobuf) behind a schema registry's id"),
        (b"\0\0\0\0\7\0\n\3a-1\x12\1s", "looks like Protobuf (or Avro) behind"),
        (b"\n\3a-1\x12\1s\x18\x80\1", "looks like Protobuf"),
        (b"Obj\1\4\x14avro.codec", "looks like Avro;"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(record, words):
    sales, (message,), _ = outcome(record)
    assert (sales, words in message) == ([], True), message


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (cost_as(networkFloor=1), "networkFloor is not read, though it may state the cost"),
        (changed(ranAsFirstPrice=True), "ranAsFirstPrice is not read"),
        (changed(bids=[bid | {"scale": 2} for bid in BIDS]), "scale is not applied"),
        (cost_as(floorCents=100, currency="KRW"), "KRW has no cents"),
    ],
)
def test_what_may_bear_on_money_is_warned_of(record, words):
    sales, _, (warning,) = outcome(record, {"contract": {"currency": record.get("currency", "USD")}})
    assert (len(sales), words in warning) == (1, True)


@pytest.mark.parametrize("record", [changed(bids=None), changed(["bids"], bid_list=None), changed(bids={"NULL": True})])
def test_bids_that_are_null_are_no_bids(record):
    assert outcome(record) == ([(None, 0, 1, 0)], [], [])


def test_a_date_may_count_days():
    assert settle([changed(["ts"], date=MONDAY // 86_400_000)]).settlements[0]["ts"] == MONDAY


def test_a_path_may_go_through_a_wrapper():
    record = cost_as(terms={"com.acme.Terms": {"low": {"double": 1}}})
    for path in ("terms.low", "terms.com.acme.Terms.low.double"):
        assert outcome(record, {"fields": {"cost": path}}) == ([SALE], [], [])


@pytest.mark.parametrize(
    "more", [{"imp": {"floor": 1}}, {"imp": [{"floor": 1}]}, {"request": {"url": "/"}, "floor": 1}]
)
@pytest.mark.parametrize("paths", [{"price": "paid"}, {"price": "paid", "bids": "responses"}])
def test_a_mapping_beats_the_detection_of_openrtb(more, paths):
    record = cost_as(at=1, responses=[{"dsp": "x", "paid": 5}], **more)
    del record["bids"]
    cost = {"cost": "imp.0.floor" if isinstance(more.get("imp"), list) else "imp.floor"} if "imp" in more else {}
    assert outcome(record, {"fields": paths | cost}) == ([FIRST_PRICE], [], [])
    assert outcome(exchange([impression(bidfloor=1)], [response("x", 5)], at=1), {"fields": {"price": "paid"}})[0] == [
        FIRST_PRICE
    ]


def rows(*cells, more=()):
    return as_csv([[id, "s", MONDAY + 60_000 * minute, *rest] for id, minute, *rest in cells], [*HEADER, *more])


@pytest.mark.parametrize("mask", ["XXXXXXXX", "****", "[REDACTED]", "#####"])
def test_rows_under_a_masked_id_are_refused(tmp_path, mask):
    log = read(tmp_path, rows((mask, 0, 1, "x", 5), (mask, 0, 1, "y", 4)))
    assert (log.ids, mask in log.rejected[0].message) == ([], True)


def test_an_id_that_seems_to_be_reused_within_the_hour_is_warned_of(tmp_path):
    assert "bids again minutes later" in read(tmp_path, rows(("0", 0, 1, "x", 5), ("0", 9, 1, "x", 4))).warnings[0]


def test_a_row_that_says_how_its_bid_fared_has_that_bids_floor(tmp_path):
    fared = [("a", 0, 1, "x", 5, "won"), ("a", 0, 3, "y", 4, "lost"), ("a", 0, 12, "z", 9, "below floor")]
    log = read(tmp_path, rows(*fared, more=["result"]))
    assert log.auctions == [("a", "s", "x", MONDAY, 10**6, 5 * 10**6, 4 * 10**6)]


def test_positions_with_their_charges_are_not_taken_for_slots_with_their_costs(tmp_path):
    log = read(tmp_path, rows(("a", 0, 4, "x", 5, 1), ("a", 0, 3, "y", 4, 2), ("a", 0, 0, "z", 3, 0), more=["slot"]))
    assert (log.ids, "positions in one auction" in log.rejected[0].message) == ([], True)


def test_a_table_warns_of_cents_that_its_currency_lacks_and_refuses_a_scale(tmp_path):
    content = rows(("a", 0, 1, "x", 500, "JPY"), more=["currency"]).replace("price", "bid_cents")
    assert "JPY has no cents" in read(tmp_path, content).warnings[0]
    assert "amount_scale" in read(tmp_path, rows(("a", 0, 1, "x", 5, 2), more=["amount_scale"])).rejected[0].message


def test_a_wrapped_flag_in_a_table_is_heeded(tmp_path):
    record = changed(deleted_at={"Time": "2026-01-06T00:00:00Z", "Valid": True})
    for content in (as_parquet(pl.DataFrame([record])), rows(("a", 0, 1, "x", 5, '{"boolean": true}'), more=["test"])):
        assert read(tmp_path, content).faults[0][1] == "unsupported"


def test_times_in_1970_among_later_ones_are_warned_of(tmp_path):
    early = changed(id="b", ts=86_400)
    assert read(tmp_path, as_lines([early])).warnings == []
    assert "dated in 1970, unlike the others: 1" in read(tmp_path, as_lines([PLAIN, early])).warnings[0]


@pytest.mark.parametrize("ts", ["2026-02-01", "2026-02-01 02:00:00", "2026-02-01-02:00:00", "2026-02-01T02:00:00Z"])
def test_times_with_no_zone_are_warned_of_where_periods_are_local(tmp_path, ts):
    for content in (as_csv([["a", "s", ts, 1, "x", 2]]), as_lines([changed(ts=ts)])):
        log = read(tmp_path, content, billing_zone="Asia/Tokyo")
        assert (log.ids, ["--timezone Asia/Tokyo" in each for each in log.warnings]) == (
            ["a"],
            [True] * (ts[-1] != "Z"),
        )


def test_a_file_of_framed_records_is_read_whatever_bytes_the_frames_have(tmp_path):
    frames = {"a": b"\0\0\0\0\n", "b": b"\0" * 8 + b"\r", "c": b"\3\0" + b"\xff\n" * 8}
    content = b"".join(frame + as_lines([changed(id=id)]) for id, frame in frames.items())
    assert read(tmp_path, content).ids == [*frames]


def test_an_amount_in_units_and_nanos_is_never_read_as_its_fraction(tmp_path):
    def flattened(units):
        bids = [{"buyer": "x", "price.units": units, "price.nanos": 130_000_000}]
        return {
            "auction_id": "a",
            "seller": "s",
            "ts": MONDAY,
            "floor_units": units,
            "floor_nanos": 5000,
            "bids": bids,
        }

    numbers = decode([json.dumps(flattened(units)).encode() for units in (0, 16, "16")], MONDAY).auctions.numbers
    assert numbers[["cost", "top"]].tolist() == [(5, 130_000), *[(16_000_005, 16_130_000)] * 2]
    row = {"id": "a", "seller": "s", "ts": MONDAY, "buyer": "x", "price": {"units": 16, "nanos": 130_000_000}}
    with pytest.raises(RevshareError, match=r"'price\.units' and 'price\.nanos' seem to be two parts of the price"):
        read(tmp_path, as_parquet(pl.DataFrame([row])))


def as_texts(value):
    if isinstance(value, dict):
        return {key: as_texts(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(as_texts, value))
    return json.dumps(value) if isinstance(value, int | float) else value


TIED = [{"adUnitCode": "a", "bidder": name, "cpm": 2.5, "timeToRespond": ms} for name, ms in (("x", 90), ("y", 40))]
ADJUSTED = TIED[0] | {"floorData": {"floorValue": 2, "cpmAfterAdjustments": 1.5}, "rejectionReason": "floor"}
ONE_SLOT = {"auctionId": "p", "seller": "s", "timestamp": MONDAY, "adUnitCodes": ["a"], "bidsReceived": []}


@pytest.mark.parametrize(
    "record",
    [
        ONE_SLOT | {"bidsReceived": TIED},
        ONE_SLOT | {"bidsRejected": [ADJUSTED]},
        ONE_SLOT | {"bidsReceived": [TIED[0] | {"floorData": {"modelVersion": "lower", "skipped": True}}]},
        from_prebid_server(FLOOR, OPEN, DEAL, ext={"prebid": {"targeting": {"preferdeals": True}}}),
        from_prebid_server(IN_EUROS, OPEN | {"ext": {"origbidcpm": 4, "origbidcur": "EUR"}}),
        from_our_file(skipped=True),
        *AUCTIONS[:3],
    ],
)
def test_an_exchanges_numbers_and_flags_mean_the_same_as_text(record):
    typed, as_text = (decode([json.dumps(each).encode()], FAR_FUTURE) for each in (record, as_texts(record)))
    assert (typed.rejections, as_text.rejections) == ([], [])
    assert as_tuples(as_text.auctions) == as_tuples(typed.auctions)
    assert [*as_text.auctions.arms, *as_text.auctions.segments] == [*typed.auctions.arms, *typed.auctions.segments]
