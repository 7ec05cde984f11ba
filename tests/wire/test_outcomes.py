"""`cleared`, `offer`, `unit` and impressions, on every path through the decoder."""

import json
from datetime import UTC

import msgspec
import pytest

from stream_app.engine.inputs import UNIT_CPM, UNIT_EACH, UNIT_IMPLIED_CPM
from stream_app.market.money import ABSENT
from stream_app.wire.input.decode import auctions_in, decode

TS = 1_767_607_200_000
HEAD = {"id": "a-1", "seller": "news.example", "ts": TS}
BIDS = [{"buyer": "dsp-1", "price": 3}, {"buyer": "dsp-2", "price": 2}]


def row_of(record, fields=None):
    """The same from the kernel, from the typed decoder, from an envelope, and once it has been forwarded."""
    compact = json.dumps(record).encode()
    forwarded = msgspec.json.encode(*auctions_in(compact, TS, UTC, fields))
    values = [compact, json.dumps(record, indent=1).encode(), json.dumps({"payload": record}).encode(), forwarded]
    decoded = decode(values, TS, UTC, fields)
    assert not decoded.rejections
    numbers = decoded.auctions.numbers
    rows = [
        dict(zip(numbers.dtype.names, row, strict=True)) | {"winner": winner}
        for row, winner in zip(numbers.tolist(), decoded.auctions.winners, strict=True)
    ]
    assert rows == [rows[0]] * 4
    return rows[0]


@pytest.mark.parametrize(("bids", "top"), [(BIDS, 3_000_000), ([], 1_500_000)])
@pytest.mark.parametrize("pricing", ["first", "second"])
def test_a_stated_outcome_beats_the_bids(bids, top, pricing):
    row = row_of(HEAD | {"cleared": {"buyer": "dsp-2", "price": 1.5}, "bids": bids, "offer": 1.2, "pricing": pricing})
    assert (row["winner"], row["second"], row["top"], row["offer"]) == ("dsp-2", 1_500_000, top, 1_200_000)
    assert row["is_cleared"]


@pytest.mark.parametrize(
    "own",
    [
        *({"cleared": value} for value in (None, True, "2026-01-05", 2.5, {"by": "ops"}, ["dsp-2"])),
        *({"offer": value} for value in (None, True, "summer-sale", {"id": 7}, [1])),
        {"type": "impression"},
        {"unit": "banner"},
    ],
)
def test_a_producers_own_use_of_the_names_changes_nothing(own):
    assert row_of(HEAD | {"bids": BIDS} | own) == row_of(HEAD | {"bids": BIDS})


def test_an_offer_that_is_mapped_to_another_field_is_no_offer():
    row = row_of(HEAD | {"bids": BIDS, "offer": 0.8}, {"cost": "offer"})
    assert (row["cost"], row["offer"]) == (800_000, ABSENT)


def test_a_records_unit_applies_to_its_outcome():
    row = row_of(HEAD | {"unit": "cents", "cleared": {"buyer": "dsp-1", "price": 250}, "offer": "210"})
    assert (row["second"], row["offer"]) == (2_500_000, 2_100_000)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"cleared": {"buyer": "dsp-1"}}, "cleared.price is missing"),
        ({"cleared": {"price": 2}}, "cleared.buyer is missing"),
        ({"cleared": {"buyer": "dsp-1", "price": "abc"}}, "cleared.price should be a number"),
        ({"cleared": {"buyer": "dsp-1", "price": 2, "currency": "EUR"}, "currency": "USD"}, "says EUR"),
        ({"offer": -1}, "offer should be a number"),
    ],
)
def test_a_broken_outcome_is_rejected_by_name(wrong, message):
    ((_, rejection),) = decode([json.dumps(HEAD | {"bids": BIDS} | wrong).encode()], TS).rejections
    assert message in rejection.message


@pytest.mark.parametrize("more", [{}, {"browser": "x"}, {"bids": None}, {"price": 2, "currency": "USD"}])
def test_an_impression_has_only_a_seller_an_id_and_a_time(more):
    row = row_of({"type": "impression"} | HEAD | more)
    assert row == row_of(HEAD | {"bids": []}) | {"is_impression": 1}


def test_units_are_stated_or_implied():
    assert [row_of(HEAD | {"bids": [], "unit": unit})["unit"] for unit in ("each", "CPM")] == [UNIT_EACH, UNIT_CPM]
    row = row_of({"request": {"id": "r", "imp": [{"id": "1"}], "site": {"publisher": {"id": "p"}}}, "responses": []})
    assert (row["unit"], row["is_untimed"], row["ts"]) == (UNIT_IMPLIED_CPM, 1, TS)


def test_a_slots_auction_keeps_its_bare_id():
    row = row_of({"auction_id": "a-1", "slot": "top", "seller": "news.example", "ts": TS, "bids": BIDS})
    assert row["same_as"] == decode([json.dumps(HEAD | {"bids": []}).encode()], TS).auctions.ids.hashes()[0]
