"""The kernel that decodes plain records must agree with the full decoder on everything that it accepts."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.support.packed import pack
from stream_app.wire.input.columns import to_columns
from stream_app.wire.input.limits import MAX_BIDS, MAX_RECORD_BYTES
from stream_app.wire.input.plain import decode_plain
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext

BID = {"buyer": "dsp-1", "price": 2.13}
BASE = {"id": "a-1", "seller": "news.example", "ts": 1767607200000, "cost": 0.85, "bids": [BID, BID | {"buyer": "b"}]}
PLAIN = [
    BASE,
    BASE | {"ts": "2024-02-29T23:59:59.999999Z", "cost": None, "reserve": 10, "bids": []},
    BASE | {"ts": "2026-01-05T10:00:00+00:00", "pricing": "first", "currency": "EUR", "cost": 0.1 + 0.2},
    {"site": "x", "n": 10**12, "f": 0.5, "a": True, "b": False, "c": None, **BASE, "bids": [BID | {"crid": 7}]},
]
SPELLINGS = [json.dumps(each, separators=gaps).encode() for each in PLAIN for gaps in [(",", ":"), (", ", ": ")]]


def rows(auctions):
    return list(zip(auctions.ids, auctions.sellers, auctions.winners, auctions.numbers.tolist(), strict=True))


def accepted(values, **fields):
    """How many the kernel takes. Fails if the full decoder refuses one of them, or reads it differently."""
    reader = Reader(ReadContext(paths=fields))
    auctions, origins = decode_plain(pack(values), reader.other_keys)
    slowly = [part for at in origins for part in reader.read(values[at], 0, traces=True).parts]
    assert rows(auctions) == rows(to_columns(slowly))
    return len(origins)


def test_the_usual_spellings_are_plain():
    assert accepted([*SPELLINGS, SPELLINGS[0] + b"\r\n"]) == len(SPELLINGS) + 1


def test_damaged_records_are_read_as_the_full_decoder_reads_them_or_left_to_it():
    chance, values = random.Random(1), []
    pieces = [
        b"",
        *(bytes([byte]) for byte in b'{}[],:" \\0159.-+eZT\n\x00\x7f\xff'),
        b"null",
        b',"id":"x"',
        b',"bids":[]',
    ]
    for _ in range(100_000):
        value = chance.choice(SPELLINGS)
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(value) + 1)
            value = value[:at] + chance.choice(pieces) + value[at + chance.choice([0, 0, 1, 1, 2, 9, 500]) :]
        values.append(value)
    assert 5_000 < accepted(values) < 50_000


@pytest.mark.parametrize(
    "change",
    [
        *(
            {key: "refund" if key == "type" else 1}
            for key in ("Reserve-Price", "reserve_eur_micros", "at", "test", "__deleted", "type", "Currency")
        ),
        *(
            {"bids": [BID, BID | {key: "blocked" if key == "status" else "yes"}]}
            for key in ("currency", "status", "adUnitCode", "deal_floor", "isBlocked")
        ),
    ],
    ids=str,
)
def test_a_key_that_may_change_the_money_is_left_to_the_full_decoder_and_its_neighbours_are_not(change):
    assert accepted([*SPELLINGS, json.dumps(BASE | change).encode(), *SPELLINGS]) == 2 * len(SPELLINGS)


def test_a_key_whose_value_says_nothing_keeps_its_record_plain():
    harmless = {"type": "banner", "test": False, "floor": 2, "currency": "USD"}
    harmless["bids"] = [BID | {"status": "won", "cur": "USD", "deal_id": "d"}, BID | {"status": "lost"}]
    heeded = [{"type": "refund"}, {"test": True}, {"cost": None}, {"currency": "EUR"}]
    heeded.append({"bids": [harmless["bids"][0], BID | {"status": "late"}]})
    for gaps in [(",", ":"), (", ", ": ")]:
        values = [json.dumps(BASE | harmless | each, separators=gaps).encode() for each in [{}, *heeded, {"id": "b"}]]
        assert accepted(values) == 2


def test_other_names_are_idle_beside_the_fields_own_unless_a_path_has_them():
    value = json.dumps(
        BASE | {"auction_id": "x", "publisher": "y", "adUnitCode": "z", "bids": [BID | {"cpm": 9}]}
    ).encode()
    assert [accepted([value]), accepted([value], seller="publisher"), accepted([value], price="cpm")] == [1, 0, 0]


def test_a_record_never_borrows_from_its_neighbour():
    whole = SPELLINGS[0]
    assert accepted([part for cut in range(1, len(whole)) for part in (whole[:cut], whole[cut:])]) == 0


def test_amounts_near_half_a_micro_round_as_in_the_full_decoder():
    wholes = [0, 1, 2**20 - 1, 2**20, 33_554_431, 99_999_999, 100_000_000]
    amounts = [
        f"{whole}.000001{near:03}{tail}" for whole in wholes for near in range(380, 620) for tail in ("", "9" * 12)
    ]
    assert accepted([SPELLINGS[0].replace(b"0.85", amount.encode()) for amount in amounts]) > len(amounts) / 2


@given(st.lists(st.floats(0, 1e8) | st.integers(0, 10**8), min_size=1), st.datetimes())
def test_any_amount_and_time_agree(amounts, moment):
    values = [json.dumps(BASE | {"cost": cost, "ts": moment.isoformat() + "Z"}).encode() for cost in amounts]
    assert accepted([*values, SPELLINGS[0]]) >= 1


def test_every_day_of_the_calendar_is_read_and_no_other():
    years = (1969, 1970, 1972, 1999, 2000, 2001, 2024, 2026, 2096, 2099, 2100)
    days = [f"{year}-{month:02}-{day:02}" for year in years for month in range(14) for day in range(33)]
    assert accepted([json.dumps(BASE | {"ts": f"{day}T12:30:15Z"}).encode() for day in days]) == 9 * 365 + 4


@pytest.mark.parametrize(
    "change", [{"id": "x" * 1025}, {"bids": [BID] * (MAX_BIDS + 1)}, {f"k{n}": "x" * 1000 for n in range(600)}]
)
def test_a_record_over_a_limit_is_left_to_the_full_decoder(change):
    value = json.dumps(BASE | change).encode()
    assert (len(value) > MAX_RECORD_BYTES) == ("k0" in change)
    assert accepted([value, json.dumps(BASE | {"id": "x" * 1024, "bids": [BID] * MAX_BIDS}).encode()]) == 1
