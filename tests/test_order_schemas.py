import json
import re
from pathlib import Path

import pytest

from stream_app import settle
from stream_app.engine.rules import Contract
from stream_app.wire.input.decode import decode
from tests.markets import CLOSE, DAY, MONDAY, auction, contract, order, reversal, run
from tests.test_schemas import SCHEMAS, is_valid

(SALE,) = run([auction(1, 2)]).settlements
CHANGE = contract("c", "2026-02-01")
UNSHOWN = SALE | {"sold": False, "unshown": True, "won_by": "dsp-1", "won_price_micros": 5}
FINALIZE = {"type": "finalize", "period": "2026-01", "ts": MONDAY}


def decoded(record):
    return decode([json.dumps(record).encode()], MONDAY)


@pytest.mark.parametrize(
    ("record", "accepted"),
    [
        (CLOSE | {"at": "2026-02-01"}, True),
        (CLOSE | {"at": -1}, False),
        (order("adjustment", 7, amount="-1.5", currency="usd", own=1), True),
        (order("adjustment", "j", amount_micros=-(10**14)), True),
        (order("adjustment", "j"), False),
        (order("adjustment", "j", amount=10**8 + 1), False),
        (order("adjustment", "j", amount=1) | {"reason": None}, False),
        (reversal(SALE) | {"reason": None}, True),
        (reversal(SALE | {"sold": False}), False),
        (reversal(SALE) | {"sale": {"id": "1"}}, False),
        (CHANGE, True),
        (CHANGE | Contract(segment_costs={"video": 2}).model_dump(mode="json"), True),
        (CHANGE | {"alpha": 1}, False),
        (CHANGE | {"alfa": 0.1}, False),
        (CHANGE | {"from": None}, False),
        (CHANGE | {"holdout": 0.99, "bill_on": "impression", "impression_within": "90s", "payee": None}, True),
        (CLOSE | {"expire": "yes"}, False),
        (order("adjustment", "j", amount=10**9, unit="micros", period="2026-01"), True),
        (order("adjustment", "j", amount=1, unit="pence"), False),
        ({"type": "shrink", "sellers": ["a"]}, True),
        ({"type": "shrink"}, False),
        ({"type": "expire", "sellers": ["a"], "through": MONDAY}, True),
        ({"type": "expire", "sellers": ["a"]}, False),
        (FINALIZE, True),
        (FINALIZE | {"period": "2026-W02", "sellers": ["a"]}, True),
        (FINALIZE | {"period": "January"}, False),
        (FINALIZE | {"seller": "a"}, False),
        (order("pause", "p"), True),
        (order("resume", "p", all=True), False),
        ({"type": "resume", "all": True, "ts": MONDAY}, True),
        ({"type": "pause", "id": "p", "ts": MONDAY}, False),
        (order("reset_clock", "k"), True),
        (order("reset_clock", "k", to=1), False),
        (order("late_impression", SALE["id"], win=UNSHOWN), True),
        (order("late_impression", SALE["id"], win=SALE), False),
    ],
)
def test_each_orders_schema_agrees_with_the_worker(record, accepted):
    schema = f"{record['type'].replace('resume', 'pause')}-order"
    assert is_valid(schema, record) == bool(decoded(record).orders) == accepted


@pytest.mark.parametrize(
    ("stated", "read"),
    [
        ({"amount": -50, "unit": "cents"}, (-500_000, "each", None)),
        ({"amount": "12500000", "unit": "Micros"}, (12_500_000, None, None)),
        ({"amount": 12_500, "unit": "CPM"}, (12_500_000_000, "cpm", None)),
        ({"amount": "12.5", "cur": "eur"}, (12_500_000, None, "EUR")),
        ({"amount": 1, "ad_unit": "top", "credit_note": "7", "scale": None, "test": False}, (1_000_000, None, None)),
    ],
)
def test_an_adjustment_is_read_in_the_unit_and_currency_that_it_states(stated, read):
    ((_, adjustment),) = decoded(order("adjustment", "j", **stated)).orders
    assert (adjustment.amount, adjustment.unit, adjustment.currency) == read


@pytest.mark.parametrize(
    "extra",
    [
        {"amount_cents": 7},
        {"amountUnit": "cents"},
        {"currency_code": "EUR"},
        {"scale": 2},
        {"direction": "debit"},
        {"percent": 50},
        {"refund_amount": 0.5},
        {"is_test": True},
        {"status": "cancelled"},
    ],
)
def test_an_order_that_moves_money_is_refused_for_a_key_that_may_change_the_amount(extra):
    for record in (order("adjustment", "j", amount=1), reversal(SALE)):
        ((_, rejection),) = decoded(record | extra).rejections
        assert rejection.message.startswith(next(iter(extra)))


def test_a_reversal_may_restate_its_sales_amount_but_not_a_part_of_it():
    assert decoded(reversal(SALE) | {"amount_micros": -SALE["price_micros"], "currency": "USD"}).orders
    assert "adjustment" in decoded(reversal(SALE) | {"amount": 0.000001}).rejections[0][1].message
    assert decoded(reversal(SALE) | {"cur": "EUR"}).rejections


@pytest.mark.parametrize("kind", ["expire", "finalize", "pause", "resume", "reset_clock", "late_impression"])
def test_an_auction_that_merely_has_an_orders_type_is_still_an_auction(kind):
    for record in (auction(1, 2), {"id": "1", "seller": "s", "ts": MONDAY, "top_bid": 2, "second_bid": 1}):
        assert len(decoded(record | {"type": kind}).auctions) == 1


def test_the_contract_schema_has_every_term():
    assert set(Contract.model_fields) <= set(SCHEMAS["contract-order"]["properties"])


def test_the_manuals_orders_are_valid_and_are_taken():
    page = (Path(__file__).parents[1] / "docs" / "orders.md").read_text(encoding="utf-8")
    orders = [json.loads(block) for block in re.findall("```json\n(.*?)```", page, re.DOTALL)]
    sale = auction(1, 2, seller="news.example", ts=MONDAY + DAY)
    orders = [each | {"sale": settle([sale]).settlements[0]} if "sale" in each else each for each in orders]
    assert all(is_valid(f"{each['type']}-order", each) for each in orders)
    results = settle([sale, *orders], close=False)
    assert ([each["type"] for each in results.settlements[1:]], results.rejected) == (
        ["reversal", "adjustment", "close"],
        [],
    )
