import json

import numpy as np
import pytest

from stream_app.engine.inputs import Close, blank_auctions, currency_code
from stream_app.wire.input.decode import decode
from tests.logs.reading import as_tuples
from tests.markets import DAY, MONDAY, auction, market
from tests.wire.test_openrtb import exchange, impression


def encoded(record):
    return json.dumps(record).encode()


def without(field):
    return encoded({key: value for key, value in auction("a", 1).items() if key != field})


GOOD = encoded(auction("good", 1))
BAD_RECORDS = [
    (None, "empty", "no value"),
    (b"", "empty", "no value"),
    (b" \n", "empty", "no value"),
    (GOOD[:-1], "invalid_json", "not JSON"),
    (GOOD + GOOD[:-1], "invalid_json", "not JSON"),
    (b"[%b]" % b",".join([GOOD] * 1001), "too_large", "list of records"),
    (GOOD.replace(b"good", b"\xff"), "invalid_json", "not UTF-8"),
    (b"[1]", "invalid_field", "should be an object"),
    *((without(field), "missing_field", field) for field in ("id", "seller", "ts", "bids")),
    (encoded(auction("a") | {"bids": [{"buyer": "x"}]}), "missing_field", "bids[0].price"),
    (encoded(auction("a") | {"bids": [{"price": 1}]}), "missing_field", "bids[0].buyer"),
    (encoded(auction("a") | {"bids": {}}), "invalid_field", "bids"),
    *((encoded(auction("a", seller=seller)), "invalid_field", "seller") for seller in ("", 1.5, True, "\ud800")),
    (encoded(auction("a", pricing="dutch")), "invalid_field", "pricing"),
    (encoded(auction("a", currency="dollars")), "invalid_field", "currency"),
    (encoded(auction("a", ts="yesterday")), "invalid_time", "ts"),
    *(
        (encoded(record), "invalid_amount", field)
        for amount in (-0.01, True, float("nan"), float("inf"), "", "NaN", 100_000_000.01, [1])
        for record, field in [
            (auction("a", amount), "bids[0].price"),
            (auction("a", cost=amount), "cost"),
            (auction("a", reserve=amount), "reserve"),
        ]
    ),
]


@pytest.mark.parametrize(("value", "reason", "words"), BAD_RECORDS, ids=range(len(BAD_RECORDS)))
def test_a_bad_record_is_rejected_by_name_and_its_neighbours_go_on(value, reason, words):
    decoded = decode([GOOD, value, GOOD], MONDAY)
    ((index, rejection),) = decoded.rejections
    assert (decoded.origins.tolist(), index, rejection.reason) == ([0, 2], 1, reason)
    assert words in rejection.message


def test_every_field_reaches_its_column():
    record = auction("a", 2.5, 1, cost=0.85, reserve=1.25, currency="EUR", unknown={"x": [1]})
    auctions = decode([encoded(record)], MONDAY).auctions
    assert [*auctions.ids, *auctions.sellers, *auctions.winners] == ["a", "s", "b0"]
    expected = blank_auctions(1)
    stated = {"ts": MONDAY, "cost": 850_000, "top": 2_500_000, "second": 1_000_000, "reserve": 1_250_000}
    for name, value in (stated | {"currency": currency_code("EUR")}).items():
        expected[name] = value
    assert auctions.numbers.tolist() == expected.tolist()


def test_looser_spellings_give_the_same_columns():
    strict = {"id": "7", "seller": "8", "ts": MONDAY, "bids": [{"buyer": "9", "price": 2.13}], "currency": "USD"}
    loose = {"id": 7, "seller": 8, "ts": "2026-01-05", "bids": [{"buyer": 9, "price": "2.13"}], "currency": "usd"}
    decoded = decode([encoded(strict), b"\xef\xbb\xbf" + encoded(loose | {"pricing": None, "cost": None})], MONDAY)
    first, second = as_tuples(decoded.auctions)
    assert first == second


def test_in_a_first_price_auction_the_second_bid_is_the_top_bid():
    records = [encoded(auction("a", 3, 1, pricing="first")), encoded(auction("b", pricing="first"))]
    assert decode(records, MONDAY).auctions.numbers["second"].tolist() == [3_000_000, 0]


def test_an_order_to_close_keeps_its_place():
    order = encoded({"type": "close", "sellers": ["s"], "through": MONDAY})
    assert decode([GOOD, order], MONDAY).orders == [(1, Close(("s",), MONDAY))]


def test_a_large_batch_gives_what_its_records_give_one_by_one():
    values = list(map(encoded, market(1, count=1500)))
    values[599:601] = [b"broken", encoded(exchange([impression("1"), impression("2")]))]
    received = np.full(len(values), MONDAY + 9 * DAY)
    whole, singles = decode(values, received), [decode([value], MONDAY + 9 * DAY) for value in values]
    assert as_tuples(whole.auctions) == [row for single in singles for row in as_tuples(single.auctions)]
    assert whole.origins.tolist() == [index for index, single in enumerate(singles) for _ in single.origins]
    assert [index for index, _ in whole.rejections] == [599]


def test_a_batch_may_have_several_sellers_but_no_order():
    decoded = decode([GOOD + encoded(auction("b", seller="t")) + b'{"type": "close"}'], MONDAY)
    assert (list(decoded.auctions.sellers), decoded.origins.tolist(), decoded.orders) == (["s", "t"], [0, 0], [])
    assert "needs a record of its own" in decoded.rejections[0][1].message


def test_no_records_give_no_auctions():
    assert len(decode([], MONDAY).auctions) == 0
