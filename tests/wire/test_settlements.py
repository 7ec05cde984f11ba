import json

import msgspec
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from stream_app.engine.outputs import PeriodClose
from stream_app.market.sums import BASE, HIGH, LOW
from stream_app.wire.output.settlements import settlement_keys, settlement_values
from tests.markets import CLOSE, DAY, MONDAY, auction, market, run, settings
from tests.wire.settlement_record import Settlement


def test_the_kernel_writes_exactly_the_fields_and_types_of_the_structs():
    result = run([*market(1, applied=0.3, late=0.1), CLOSE], **settings(alpha=0.000001))
    for value in result.values:
        struct = msgspec.json.decode(value, type=Settlement | PeriodClose)
        assert sorted(json.loads(value, object_pairs_hook=list)) == sorted(msgspec.to_builtins(struct).items())


def test_a_sale_has_every_value_in_its_place():
    assert run([auction("a-1", 2, 1.5, seller="news.example", cost=0.85)], period="day").settlements == [
        {
            "type": "auction",
            "format": 1,
            "seller": "news.example",
            "seq": 1,
            "id": "a-1",
            "ts": MONDAY,
            "period": "2026-01-05",
            "policy": "hybrid",
            "alpha": 0.2,
            "currency": "USD",
            "unit": "each",
            "model": 0,
            "late": False,
            "sold": True,
            "winner": "b0",
            "cost_micros": 850_000,
            "reserve_micros": 1_062_500,
            "price_micros": 1_500_000,
            "payout_micros": 1_200_000,
            "fee_micros": 300_000,
            "bank_micros": 0,
        }
    ]


@given(st.text(st.characters(codec="utf-8"), min_size=1))
@example('","payout_micros":9,"x":"\\')
@example("\x00\n" * 512)
@example("😀" * 1024)
def test_any_text_survives(text):
    (record,) = run([auction(text, seller=text) | {"bids": [{"buyer": text, "price": 1}]}]).settlements
    assert (record["seller"], record["id"], record["winner"]) == (text, text, text)


def test_numbers_of_every_length_and_sign_are_written_exactly():
    sizes = [10**digits + step for digits in range(37) for step in (-1, 0, 1)]
    banks = [*sizes, *(-size for size in sizes)]
    outcome = run([]).feed([auction(index) for index in range(len(banks))])
    for settlement, bank in zip(outcome.settlements, banks, strict=True):
        settlement["bank"][HIGH], settlement["bank"][LOW] = divmod(bank, BASE)
    assert [json.loads(value)["bank_micros"] for value in settlement_values(outcome).unpacked()] == banks


def test_closes_and_keys_keep_their_places_among_refused_auctions():
    first, second = auction(1, seller="é"), auction(1, seller="b")
    result = run([], period="day")
    outcome = result.feed([first, first, second, auction(2, seller="é", ts=MONDAY + DAY), second, CLOSE])
    order = [("é", "auction"), ("b", "auction"), ("é", "close"), ("é", "auction"), ("b", "close"), ("é", "close")]
    assert [(record["seller"], record["type"]) for record in result.settlements] == order
    assert settlement_keys(outcome).unpacked() == [seller.encode() for seller, _ in order]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (auction(1), "id '1' is already settled for seller 's'"),
        (auction(2, currency="EUR"), "currency is EUR, but the contract of 's' is in USD"),
    ],
)
def test_a_refusal_gives_its_row_and_cause(second, message):
    assert [(row, refusal.message) for row, refusal in run([]).feed([auction(1), second]).rejections] == [(1, message)]
