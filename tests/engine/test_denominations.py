"""An amount is never settled in another unit or currency than it was meant in, without a word."""

import pytest

from stream_app import settle
from tests.markets import DAY, MONDAY, auction, contract, market, order, run, settings

OPENRTB = {
    "ts": MONDAY,
    "request": {"id": "r", "imp": [{"id": "1"}], "site": {"publisher": {"id": "s"}}},
    "responses": [{"id": "r", "seatbid": [{"seat": "dsp", "bid": [{"id": "b", "impid": "1", "price": 1.5}]}]}],
}


@pytest.mark.parametrize(("terms", "is_assumed"), [({}, True), ({"unit": "cpm"}, False), ({"unit": "each"}, False)])
def test_prices_per_thousand_under_a_contract_that_states_no_unit_are_marked(terms, is_assumed):
    results = settle([OPENRTB], {"contract": terms})
    assert [each.get("unit_assumed", False) for each in results.settlements] == [is_assumed, is_assumed]
    assert ("unit_assumed" in [each["code"] for each in results.warnings]) == is_assumed
    assert ("unit_assumed" in [each["code"] for each in results.metrics[0]["warnings"]]) == is_assumed


def test_stating_the_unit_each_applies_at_the_next_start():
    result = run([auction(1, 2, revshare_unit="cpm")]).restart(contract={"unit": "each"})
    result.feed([auction(2, 2, revshare_unit="cpm")])
    assert [each.get("unit_assumed") for each in result.auctions] == [True, None]


@pytest.mark.parametrize(("stated", "agreed"), [("cpm", "each"), ("each", "cpm")])
def test_an_auction_or_an_adjustment_in_another_unit_is_rejected(stated, agreed):
    records = [auction(1, 2, unit=stated), order("adjustment", "j", amount=5, unit=stated), auction(2, 2, unit=agreed)]
    result = run(records, contract={"unit": agreed})
    assert (result.reasons, [each["id"] for each in result.settlements]) == (["currency_mismatch"] * 2, ["2"])


def test_a_new_unit_starts_learning_afresh_as_a_new_currency_does():
    before = market(1, 400, sellers="s", days=1)
    after = [each | {"id": f"b{each['id']}", "ts": each["ts"] + DAY} for each in market(1, 400, "s", 1, scale=0.001)]
    after = [each | {"cost": 0.0005, "bids": [{"buyer": "b", "price": 0.002}]} for each in after]
    change = contract("c", MONDAY + DAY, unit="each")
    result = run([change, *before, *after], **settings() | {"contract": {"unit": "cpm"}})
    assert sum(each["sold"] for each in result.auctions[400:]) == 400
    assert result.view.totals("s").auctions == 400


@pytest.mark.parametrize(
    ("config", "first", "warned"),
    [
        ({}, [], []),
        ({"sellers": {"s": {"currency": "EUR"}}}, [], ["s", "t"]),
        ({}, [contract("c", MONDAY, currency="EUR")], ["s"]),
    ],
)
def test_a_sale_with_no_currency_is_warned_of_where_contracts_are_in_several(config, first, warned):
    records = [auction(1, 2), auction(2, 2), auction(1, 2, seller="t"), auction(1, 2, seller="u", currency="USD")]
    outcome = run(first, **config).feed(records)
    assert [(seller, each.code) for _, seller, each in outcome.cautions] == [
        (each, "currency_assumed") for each in warned
    ]
