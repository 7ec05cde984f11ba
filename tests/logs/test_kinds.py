"""What changes the money in a table is read alike from CSV, Excel, Parquet, JSON rows and frames."""

import csv
import io
import json

import pandas as pd
import polars as pl
import pytest

from stream_app import RevshareError, backtest, settle
from stream_app.logs.log import LogOptions, open_log
from tests.logs.reading import as_csv, as_workbook, read
from tests.logs.test_formats import as_parquet
from tests.markets import DAY, MONDAY, as_lines, auction, command, contract, market, order, reversal
from tests.wire.dialects import BIDS, PLAIN, SALE, sale, wrapped
from tests.wire.test_records import FIRST_PRICE

HEAD = {"auction_id": "a", "publisher": "s", "timestamp": str(MONDAY)}
X, Y, Z = ({"bidder": name, "cpm": price, "floor": "1"} for name, price in zip("xyz", "549", strict=True))


def both(**cells):
    return [X | cells, Y | cells]


def renamed(**names):
    return [{names.get(key, key): value for key, value in row.items()} for row in (X, Y)]


# The rows, the sales or some words of the rejection, and some words of the only warning.
CASES = {
    "slots": ([*both(**{"Ad Unit": "1"}), *both(**{"Ad Unit": "2"})], [SALE, SALE], "slots that share"),
    "one slot, named once": ([X | {"slot": "1"}, Y], [SALE], ""),
    "a placement for each bidder": ([X | {"placement_id": "1"}, Y | {"placement_id": "2"}], [SALE], "for each bidder"),
    "a transaction for each bid": ([X | {"transaction_id": "1"}, Y | {"transaction_id": "2"}], [SALE], ""),
    "an id as a float": ([X | {"auction_id": "7"}, Y | {"auction_id": "7.0"}], [SALE], "with .0"),
    "micros and cents": (
        [{"bidder": b, "Bid (micros)": f"{p}000000", "floorCents": "100"} for b, p in ("x5", "y4")],
        [SALE],
        "",
    ),
    "a unit column": (
        [{"bidder": b, "bid": f"{p}00", "floor": "100", "unit": "cents"} for b, p in ("x5", "y4")],
        [SALE],
        "",
    ),
    "a floor in yen": (both(floorCur="JPY", currency="USD"), "floorCur says JPY, but currency says USD", ""),
    "a bid in yen": ([X | {"bid_currency": "USD"}, Y | {"bid_currency": "JPY"}], "JPY and USD", ""),
    "a header in euros": (renamed(cpm="price_eur"), "currency is EUR", ""),
    "a floor in either of two columns": ([X | {"floor": None, "floorValue": "1"}, Y | {"floor": None}], [SALE], ""),
    "epoch seconds": (both(timestamp=str(MONDAY // 1000)), [SALE], ""),
    "a zone by name": (both(timestamp="2026-01-05 09:00:00 Asia/Tokyo"), [SALE], ""),
    "pricing in words": (both(**{"Auction Type": "First-price"}), [FIRST_PRICE], ""),
    "pricing in digits": (both(auction_type="1"), [FIRST_PRICE], "1 is first price"),
    "pricing as a flag": (both(is_first_price="TRUE"), [FIRST_PRICE], ""),
    "no pricing": (both(auction_type="7 day auction"), [SALE], ""),
    "another pricing": (both(at="3"), "at should be", ""),
    "a refused bid": ([Z | {"filter_reason": "malware"}, X | {"filter_reason": "Winner"}, Y], [SALE], "blocked"),
    "a bid under the floor": ([X, Y | {"status": "rejected", "reason": "Below floor"}], [SALE], ""),
    "a broken bid": ([Z | {"cpm": "nine"}, X, Y], [SALE], "broken"),
    "no bid": ([Z | {"cpm": None, "bid_status": "timeout"}, X, Y], [SALE], ""),
    "a winner's flag": ([row | {"winner": "no"} for row in renamed(bidder="adapterCode")], [SALE], ""),
    "one seat id": ([row | {"seat": "1"} for row in renamed(bidder="bidder_code")], [("x:1", *SALE[1:])], ""),
    "a deal's own floor": ([Z | {"deal_id": "d", "floor": "10"}, X, Y], [SALE], "below their own floor"),
    "a deal with no terms": ([X | {"deal_id": "d"}], [("x", 1.25, 1, 1)], ""),
    "a fixed price": ([Z | {"deal_id": "d", "deal_price": "6"}, X, Y], [("z", 6, 1, 4.8)], ""),
    "a test": (both(is_test="1"), "is_test is '1'", ""),
    "a refund": ([X | {"type": "refund"}, Y | {"type": "bid"}], "type is 'refund'", ""),
    "a deleted row with no bid": ([{"bidder": None, "cpm": None, "floor": "1", "__deleted": "true"}], "__deleted", ""),
}


def frame_of(rows):
    return pl.DataFrame([HEAD | row for row in rows], infer_schema_length=None).cast(pl.String)


WRITERS = {
    "csv": lambda frame: as_csv(frame.rows(), frame.columns),
    "xlsx": lambda frame: as_workbook({"bids": [frame.columns, *frame.rows()]}),
    "json rows": lambda frame: as_lines(
        wrapped({k: v for k, v in row.items() if v}, "connect") for row in frame.to_dicts()
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_table_settles_rightly_in_every_format(tmp_path, name):
    rows, expected, warning = CASES[name]
    results = settle(frame := frame_of(rows), close=False)
    if isinstance(expected, str):
        assert [expected in each["message"] for each in results.rejected] == [True]
    else:
        assert [(each["ts"], sale(each)) for each in results.settlements] == [(MONDAY, each) for each in expected]
    assert [warning in each["message"] for each in results.warnings] == [True] * bool(warning)
    stored = read(tmp_path, as_parquet(frame))
    for write in WRITERS.values():
        log = read(tmp_path, write(frame))
        if write is WRITERS["json rows"] and name == "a deleted row with no bid":
            assert "__deleted" in log.rejected[0].message
            continue
        assert (log.ids, log.columns.numbers.tolist()) == (stored.ids, stored.columns.numbers.tolist())
        assert (len(log.rejected), len(log.warnings)) == (len(stored.rejected), len(stored.warnings))


def test_an_id_with_one_slot_in_the_whole_log_stays_as_it_is(tmp_path):
    def records(*pairs):
        return as_lines(HEAD | {"auction_id": id, "slot": slot, "floor": 1, "bids": BIDS} for id, slot in pairs)

    table = WRITERS["csv"](frame_of([X | {"auction_id": id, "slot": "2"} for id in "bc"]))
    assert read(tmp_path, records("a1", "b1"), table).ids == ["a", "b:1", "b:2", "c"]
    assert read(
        tmp_path, table, WRITERS["csv"](frame_of([X | {"auction_id": "b", "slot": "1"}])), columns={"slot": ""}
    ).ids == ["b", "c"]


def test_a_slot_that_is_rejected_still_counts_as_one(tmp_path):
    log = read(
        tmp_path, as_lines(HEAD | {"slot": slot, "floor": floor, "bids": BIDS} for slot, floor in ((1, -1), (2, 1)))
    )
    assert (log.ids, log.faults) == (["a:2"], [(1, "invalid_amount")])


def test_a_file_that_shows_an_id_with_two_slots_parts_them_and_says_what_the_topic_needs(tmp_path):
    log = read(tmp_path, as_lines(PLAIN | {"ad_slot": slot} for slot in "12"))
    assert (log.ids, 'set slot = "ad_slot" in [fields]' in log.warnings[0]) == (["a:1", "a:2"], True)


def test_a_column_of_flags_is_not_taken_for_the_buyers(tmp_path):
    with pytest.raises(RevshareError, match="'Winner' holds flags"):
        read(tmp_path, WRITERS["csv"](frame_of([row | {"Winner": "TRUE"} for row in renamed(bidder="who")])))


def test_segments_and_arms_are_columns_and_pricing_is_the_contracts_unless_stated():
    frame = frame_of(both(Segment="video", arm="lower", reserve="2"))
    settled = settle(frame, {"contract": {"pricing": "first"}}).settlements[0]
    assert (settled["segment"], settled["arm"], sale(settled)) == ("video", "lower", FIRST_PRICE)


def spark_csv():
    text = io.StringIO()
    row = ["a", "s", MONDAY, 1, json.dumps(BIDS)]
    csv.writer(text, doublequote=False, escapechar="\\").writerows([list(PLAIN), row])
    return text.getvalue()


NESTED = {"id": "a", "publisher": {"domain": "s"}, "ts": MONDAY, "low": {"est": {"micros": 10**6}}, "bids": BIDS}


@pytest.mark.parametrize(
    "content",
    [
        spark_csv(),
        as_csv([["a", "s", MONDAY, 1, repr(BIDS)]], list(PLAIN)),
        as_csv([["k", json.dumps(PLAIN), 7]], ["key", "value", "offset"]),
        as_parquet(pl.DataFrame({"key": [b"k"], "value": [json.dumps(PLAIN).encode()]})),
        as_parquet(pl.DataFrame([{"op": "c", "after": PLAIN}])),
        as_parquet(pl.DataFrame([NESTED])),
        f"2026/01/05 00:00:00 {json.dumps(PLAIN)}\n",
        json.dumps(json.dumps(PLAIN)),
    ],
    ids=[
        "spark",
        "pandas",
        "a topic as csv",
        "a topic as parquet",
        "changes",
        "structs",
        "a logger's line",
        "a string",
    ],
)
def test_what_other_tools_write_is_read(tmp_path, content):
    log = read(tmp_path, content, fields={"cost": "low.est.micros"})
    assert log.auctions == [("a", "s", "x", MONDAY, 10**6, 5 * 10**6, 4 * 10**6)]


def test_objects_that_run_together_are_read_wherever_they_are(tmp_path):
    objects = [json.dumps(auction(id, 1, seller=id)) for id in "abc"]
    for content in ("".join(objects), "{}\n{} {}".format(*objects)):
        assert read(tmp_path, content).ids == ["a", "b", "c"]


def test_the_flag_overrules_fields_and_applies_even_to_a_plain_record(tmp_path):
    content = as_lines([PLAIN | {"a": {"b": 2}, "reserve": 3}])
    assert read(tmp_path, content, fields={"cost": "a.b"}).numbers("cost") == [2 * 10**6]
    log = read(tmp_path, content, fields={"cost": "a.b"}, columns={"cost": "reserve"})
    assert (log.numbers("cost"), log.numbers("reserve")) == ([3 * 10**6], [-1])


def test_json_with_other_names_takes_its_notation_from_the_file(tmp_path):
    records = [
        HEAD | {"auction_id": day, "timestamp": f"{day}/01/2026", "floor": "1,5", "bids": BIDS} for day in ("05", "25")
    ]
    log = read(tmp_path, as_lines(records))
    assert (log.numbers("ts"), log.numbers("cost")) == ([MONDAY, MONDAY + 20 * DAY], [1_500_000] * 2)


@pytest.mark.parametrize("auctions", [[PLAIN], [HEAD | {"floor": 1, "bids": BIDS}], [HEAD | X, HEAD | Y]], ids=range(3))
def test_orders_in_a_log_of_any_dialect_are_carried_out_in_their_place(tmp_path, capsys, auctions):
    sold = settle([PLAIN]).settlements[0]
    orders = [reversal(sold), order("adjustment", "j", ts=MONDAY + 1, amount=2), contract("c", "2026-02-01", alpha=0.5)]
    later = [each | {"id": "b", "ts": MONDAY + 30 * DAY} for each in auctions]
    (tmp_path / "log").write_bytes(as_lines([orders[2], *auctions, wrapped(orders[0], "kcat"), *later, orders[1]]))
    assert command(capsys, "simulate", tmp_path / "log", "--out", tmp_path)[0] == 0
    written = list(map(json.loads, (tmp_path / "settlements.jsonl").read_bytes().splitlines()))
    payouts = [(each["type"], each["payout_micros"]) for each in written if each["type"] != "close"]
    assert payouts == [
        ("auction", 3_200_000),
        ("reversal", -3_200_000),
        ("adjustment", 2_000_000),
        ("auction", 2_000_000),
    ]
    with open_log([tmp_path / "log"], LogOptions()) as log:
        assert (
            settle([record for chunk in log.chunks() for record in chunk.records().unpacked()]).settlements == written
        )


def test_a_frame_is_settled_in_time_order_and_its_rejections_have_its_rows():
    records = [
        auction("late", 2, ts=MONDAY + 1),
        auction("bad", -1),
        auction("early", 3),
        auction("euro", 3, currency="EUR"),
    ]
    frame = pl.DataFrame(records)
    for each in (frame, frame.lazy(), frame.to_arrow(), pd.DataFrame(records)):
        results = settle(each, close=False)
        assert [own["id"] for own in results.settlements] == ["early", "late"]
        assert [(own["index"], own["reason"]) for own in results.rejected] == [
            (1, "invalid_amount"),
            (3, "currency_mismatch"),
        ]
    with pytest.raises(RevshareError, match="the frame: no column for seller"):
        settle(frame.drop("seller"))


def test_a_pandas_frame_may_mix_numbers_with_text_and_have_any_index():
    rows = {"id": [501, "501", "b"], "seller": "s", "ts": pd.Timestamp(MONDAY, unit="ms", tz="Asia/Tokyo")}
    rows |= {"cost": [1, 1, None], "buyer": ["x", "y", "x"], "price": [5, "4.5", 2.0]}
    settlements = settle(pd.DataFrame(rows, index=[9, 9, 3]), close=False).settlements
    assert [(each["id"], each["ts"], each["cost_micros"], each["price_micros"]) for each in settlements] == [
        ("501", MONDAY, 1_000_000, 4_500_000),
        ("b", MONDAY, 0, 0),
    ]


def test_a_backtest_takes_a_frame_with_or_without_times_and_sums_up_its_warnings():
    records = market(3, count=200, sellers="a")
    frame, options = pl.DataFrame(records, infer_schema_length=None), {"alphas": [0.2], "split": 0.5}
    expected = [each["revenue_micros"] for each in backtest(records, **options)["results"]]
    for each in (frame, frame.drop("ts")):
        assert [own["revenue_micros"] for own in backtest(each, **options)["results"]][:5] == expected[:5]
    broken = [each | {"bids": [*BIDS, {}]} for each in records]
    assert [each["message"][:20] for each in backtest(broken, **options)["warnings"]] == ["200 like auctions[0]"]


@pytest.mark.parametrize("form", WRITERS)
def test_a_table_states_outcomes_and_impressions(tmp_path, form):
    won = [X | {"cleared_buyer": "y", "cleared_price": "3.5", "offer": "3"}, Y]
    log = read(tmp_path, WRITERS[form](frame_of([*won, {"type": "impression", "timestamp": str(MONDAY + 9)}])))
    assert (log.ids, list(log.columns.winners), log.numbers("is_impression")) == (["a", "a"], ["y", ""], [0, 1])
    assert (log.numbers("second"), log.numbers("offer")) == ([3_500_000, 0], [3_000_000, -1])


@pytest.mark.parametrize("form", WRITERS)
def test_a_tables_own_use_of_type_and_offer_changes_nothing(tmp_path, form):
    rows = [X | {"offer": "1"}, Y | {"offer": "2"}, {"auction_id": "b", "offer": "spring"}]
    log = read(tmp_path, WRITERS[form](frame_of([row | {"type": "impression"} for row in rows])))
    assert (log.ids, log.numbers("is_impression"), log.numbers("offer")) == (["a", "b"], [0, 0], [-1, -1])


def test_an_impression_has_the_id_that_its_slots_auction_has_in_the_log(tmp_path):
    slots = [("a", "top"), ("b", "top"), ("b", "side")]
    auctions = as_lines(HEAD | {"auction_id": id, "slot": slot, "bids": BIDS, "offer": 3} for id, slot in slots)
    shown = [HEAD | {"auction_id": id, "slot": slot, "type": "impression"} for id, slot in slots]
    for content in (as_lines(shown), WRITERS["csv"](frame_of(shown))):
        log = read(tmp_path, auctions, content)
        assert log.ids == ["a", "b:top", "b:side"] * 2
        assert log.numbers("offer") == [3_000_000] * 3 + [-1] * 3
