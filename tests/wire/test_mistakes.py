"""Mistakes that other auction software has made, each tried from the topic and from files alike."""

import json
from typing import NamedTuple

import pytest

from stream_app.engine.inputs import Batch
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_values
from tests.logs.reading import HEADER, as_csv, as_workbook, read
from tests.markets import MONDAY, as_lines, auction
from tests.wire.test_openrtb import exchange, impression, response

RULES = {"contract": {"default_cost": 1}}


class Case(NamedTuple):
    """`settled` has some fields of each settlement, and `rejected` some words of each rejection."""

    records: list
    settled: list
    rejected: tuple = ()


def with_bids(name, *bids):
    return auction(name, cost=0) | {"bids": [{"buyer": buyer, "price": price} for buyer, price in bids]}


CENTS = range(1, 1000, 4)  # 213 among them
NAMES = [
    "x^",
    "007",
    "NA",
    "null",
    "N/A",
    "NaN",
    "1e3",
    "1.0",
    "true",
    "9223372036854775809",
    "2026-01-05",
    'a,"b"',
    "[b]é",
]
TWO_FLOORS = [impression("1", bidfloor=0.4), impression("2", bidfloor=4)]
CASES = {
    "a price is read to the micro": Case(
        [auction(f"cents-{cents}", 20, cents / 100, cost=0, seller=f"s{cents}") for cents in CENTS],
        [{"price_micros": cents * 10_000} for cents in CENTS],
    ),
    "a bid exactly at the reserve is sold": Case(
        [
            auction("learned", 1.0625, cost=0.85),
            auction("applied", 0.3, cost=0.1, reserve=0.3),
            auction("below", 0.299999, cost=0.1, reserve=0.3),
        ],
        [{"sold": True, "price_micros": 1_062_500}, {"sold": True, "price_micros": 300_000}, {"sold": False}],
    ),
    "prices as text compare as numbers": Case(
        [auction("text", "9.5", "10.2", cost=0), auction("reversed", "100", "99.9", cost=0)],
        [{"winner": "b1", "price_micros": 9_500_000}, {"winner": "b0", "price_micros": 99_900_000}],
    ),
    "a cost of 0 is not the default": Case(
        [auction("zero", 2, cost=0), auction("zero-as-text", 2, cost="0.0"), auction("absent", 2)],
        [{"cost_micros": 0}, {"cost_micros": 0}, {"cost_micros": 1_000_000}],
    ),
    "of equal top bids the first listed wins": Case(
        [with_bids(order, ("low", 1), *((buyer, 3) for buyer in order)) for order in ("abc", "cba", "bca")],
        [{"winner": winner, "price_micros": 3_000_000} for winner in "acb"],
    ),
    "a buyer does not bid against itself": Case(
        [with_bids("rival", ("x", 5), ("x", 4), ("y", 2)), with_bids("alone", ("x", 4), ("x", 5))],
        [{"winner": "x", "price_micros": 2_000_000}, {"winner": "x", "price_micros": 0}],
    ),
    "no bids are no sale at a cost of 0": Case(
        [auction("no-bids", cost=0), auction("no-bids-first-price", cost=0, pricing="first")],
        [{"sold": False, "winner": None, "payout_micros": 0}] * 2,
    ),
    "names stay text": Case(
        [with_bids(name, (name, 1)) | {"seller": name} for name in NAMES],
        [{"id": name, "seller": name, "winner": name} for name in NAMES],
    ),
    "another currency is never converted": Case(
        [auction("euros", 2, cost=1, currency="EUR")], [], ("currency is EUR",)
    ),
    "each impression has its own floor and bids": Case(
        [exchange(TWO_FLOORS, [response("x", 6, impid="2"), response("y", 1, impid="1")])],
        [
            {"id": "r:1", "cost_micros": 400_000, "winner": "y", "price_micros": 500_000},
            {"id": "r:2", "cost_micros": 4_000_000, "winner": "x", "price_micros": 5_000_000},
        ],
    ),
    "an impression id twice is rejected": Case(
        [exchange([*TWO_FLOORS, impression("1")], [response("x", 6) | {"id": "twice"}], id="twice")],
        [{"id": "twice:2", "sold": False}],
        ("duplicate id: '1' appears 2 times",),
    ),
    "a floor in euros is not compared with dollars": Case(
        [exchange([impression(bidfloor=1, bidfloorcur="EUR")], [response("x", 2) | {"id": "mixed"}], id="mixed")],
        [],
        ("bidfloorcur is EUR, but the bids are in USD",),
    ),
}


def as_rows(records):
    fields = [*HEADER, "reserve", "pricing", "currency"]
    return [list(map((record | bid).get, fields)) for record in records for bid in record["bids"] or [{}]], fields


def as_sheet(records):
    rows, header = as_rows(records)
    return as_workbook({"bids": [header, *rows]})


WRITERS = {"json lines": as_lines, "json array": json.dumps}
TABLE_WRITERS = {"csv": lambda records: as_csv(*as_rows(records)), "xlsx": as_sheet}


def check(case, auctions, messages):
    outcome = step(Book(Rules(**RULES)), Batch.of(auctions))
    settlements = list(map(json.loads, settlement_values(outcome).unpacked()))
    messages += [rejection.message for _, rejection in outcome.rejections]
    pairs = zip(settlements, case.settled, strict=True)
    assert [{field: settlement[field] for field in expected} for settlement, expected in pairs] == case.settled
    assert all(words in message for words, message in zip(case.rejected, messages, strict=True))


@pytest.mark.parametrize("name", CASES)
def test_the_mistake_is_not_made_on_the_topic(name):
    decoded = decode(as_lines(CASES[name].records).splitlines(), MONDAY)
    check(CASES[name], decoded.auctions, [rejection.message for _, rejection in decoded.rejections])


@pytest.mark.parametrize(
    ("name", "form"),
    [
        (name, form)
        for name, case in CASES.items()
        for form in WRITERS | (TABLE_WRITERS if "bids" in case.records[0] else {})
    ],
)
def test_the_mistake_is_not_made_in_a_file(tmp_path, name, form):
    log = read(tmp_path, (WRITERS | TABLE_WRITERS)[form](CASES[name].records))
    check(CASES[name], log.columns, [record.message for record in log.rejected])


def test_a_floor_in_euros_is_not_compared_with_dollars_in_a_table(tmp_path):
    log = read(tmp_path, as_csv([["a", "s", MONDAY, "€1", "x", "$2"]]))
    assert (log.ids, log.faults) == ([], [(2, "currency_mismatch")])
