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
    ],
)
def test_each_orders_schema_agrees_with_the_worker(record, accepted):
    is_taken = bool(decode([json.dumps(record).encode()], MONDAY).orders)
    assert is_valid(f"{record['type']}-order", record) == is_taken == accepted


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
