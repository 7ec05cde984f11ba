"""Reversals and adjustments."""

from collections import defaultdict
from fractions import Fraction
from math import ceil

import pytest

import stream_app
from tests.markets import CLOSE, DAY, MONDAY, POLICIES, auction, eventful_market, order, reversal, run, settings

# Under `hybrid` the first pays 2.9 for a share of 2.4, and the second takes the 0.5 back: it pays 3.5 for a share of 4.
DEAR, CHEAP = auction("dear", 3, 3, cost=2.9, reserve=3), auction("cheap", 5, 5, cost=1, reserve=3)


def sold(*records, **config):
    result = run(list(records), **{"period": "day"} | config)
    return result, result.auctions


def money(record):
    return tuple(record[f"{name}_micros"] / 10**6 for name in ("price", "payout", "fee", "bank"))


@pytest.mark.parametrize("seed", range(6))
def test_both_promises_hold_for_the_sales_that_stand(seed):
    _, result = eventful_market(seed, **settings())
    paid, owed, totals = defaultdict(int), defaultdict(lambda: [0, 0]), defaultdict(int)
    sales, closed = {}, set()
    for record in result.settlements:
        seller, period = record["seller"], (record["seller"], record["period"])
        assert record["price_micros"] == record["payout_micros"] + record["fee_micros"]
        totals[period] += record["payout_micros"]
        if record["type"] == "close":
            assert (record["total_payout_micros"], record["total_cost_micros"], record["total_share_micros"]) == (
                totals[period],
                *owed[period],
            )
            closed.add(period)
        sale = sales.pop((seller, record["sale_seq"])) if record["type"] == "reversal" else record
        own = seller, sale["period"]
        if sale.get("sold"):
            sign, share = 1 if sale is record else -1, ceil(sale["price_micros"] * (1 - Fraction(str(sale["alpha"]))))
            owed[own] = [owed[own][0] + sign * sale["cost_micros"], owed[own][1] + sign * share]
            sales |= {(seller, record["seq"]): record} if sale is record else {}
        paid[own] += record["payout_micros"] if record["type"] != "adjustment" else 0
        if own in closed or sale["policy"] != "refund":
            assert paid[own] >= max(owed[own])
        if record["type"] == "reversal":  # all of it, or as much as leaves a promise kept exactly
            assert 0 <= -record["payout_micros"] <= sale["payout_micros"]
            assert -record["payout_micros"] == sale["payout_micros"] or paid[own] == max(owed[own])
    assert {record["type"] for record in result.settlements} == {"auction", "close", "reversal", "adjustment"}
    assert {record["policy"] for record in result.settlements if record["type"] == "reversal"} == set(POLICIES)


@pytest.mark.parametrize("later", [0, DAY])
def test_what_another_sale_has_already_paid_back_is_not_taken_twice(later):
    result, (dear, _) = sold(DEAR, CHEAP)
    result.feed([reversal(dear, MONDAY + later)])
    assert money(result.settlements[-1]) == (-3, -2.4, -0.6, 0)
    assert result.settlements[-1]["period"] == ("2026-01-06" if later else "2026-01-05")


@pytest.mark.parametrize(("later", "bank"), [(0, 0.5), (DAY, 0)])
def test_only_a_sale_of_the_open_period_moves_its_bank(later, bank):
    result, (_, cheap) = sold(DEAR, CHEAP)
    result.feed([reversal(cheap, MONDAY + later)])
    assert money(result.settlements[-1]) == (-5, -3.5, -1.5, bank)


@pytest.mark.parametrize(("days", "taken"), [(35, 2.9), (40, 2.4)])
def test_once_a_periods_slack_is_forgotten_it_errs_for_the_seller(days, taken):
    result, (dear, *_) = sold(DEAR, *(auction(day, 2, 2, ts=MONDAY + day * DAY) for day in range(1, days)))
    result.feed([reversal(dear, MONDAY + days * DAY)])
    assert money(result.settlements[-1])[1] == -taken


def test_a_sale_is_reversed_once_whatever_the_orders_id_and_however_long_ago():
    config = {"period": "day", "remembered_ids": 2}
    result, (dear,) = sold(DEAR, **config)
    result.feed(
        [
            reversal(dear, id="dear"),
            *(auction(n, ts=MONDAY + n * DAY) for n in range(1, 50)),
            CLOSE,
            {"type": "shrink", "sellers": ["s"]},
        ]
    )
    result.restart(**config).feed([reversal(dear, id="dear"), reversal(dear, MONDAY + 400 * DAY, "another")])
    assert result.rejections == [("dear", "duplicate"), ("another", "duplicate")]
    assert result.settlements[-1]["type"] == "close"


def test_an_adjustment_goes_either_way_and_stands_outside_the_promises():
    adjustments = [order("adjustment", "j-1", amount=-12.5), order("adjustment", "j-2", amount_micros=250_000)]
    result, (_, cheap) = sold(DEAR, *adjustments, adjustments[0], CHEAP, CLOSE)
    assert list(map(money, result.settlements[1:3])) == [(0, -12.5, 12.5, 0.5), (0, 0.25, -0.25, 0.5)]
    assert (money(cheap), result.rejections) == ((5, 3.5, 1.5, 0), [("j-1", "duplicate")])
    expected = {
        "total_payout_micros": -5_850_000,
        "total_share_micros": 6_400_000,
        "payout_micros": 0,
        "adjusted_micros": -12_250_000,
        "adjustments": 2,
    }
    assert expected.items() <= result.closes[0].items()


def test_an_adjustment_that_may_be_a_repeat_is_too_old():
    first = order("adjustment", "j-1", amount=5)
    result, _ = sold(first, *(auction(n, ts=MONDAY + n * DAY) for n in range(1, 9)), first, remembered_ids=2)
    assert result.rejections == [("j-1", "too_old")]


def test_real_money_counts_orders_and_refunds_and_divides_prices_per_thousand():
    _, result = eventful_market(1, 300, **settings() | {"contract": {"unit": "cpm"}})
    actual = result.exchange_windows[-1]["total"]["actual"]
    for name, field in (("revenue", "price"), ("payout", "payout")):
        assert actual[f"{name}_micros"] == pytest.approx(
            sum(each[f"{field}_micros"] for each in result.settlements) / 1000, abs=0.5
        )


def test_a_reversed_sale_counts_as_unsold_in_the_measured_lift():
    config = {"contract": {"policy": "adaptive", "learning": "outcomes", "holdout": 0.5}}
    log = [auction(n, 2 + n % 7, 2, reserve=1, arm="holdout" if n % 2 else "lower") for n in range(200)]
    reversing, never_sold = stream_app.Engine(config), stream_app.Engine(config)
    reversing.settle(map(reversal, reversing.settle(log).settlements[:80:2]))
    never_sold.settle(each | {"bids": []} if n < 80 and n % 2 == 0 else each for n, each in enumerate(log))
    assert reversing.lift() == never_sold.lift()
    assert reversing.lift()["profit"]["estimate"] == pytest.approx(-0.4)


@pytest.mark.parametrize(
    ("change", "sale_change", "reason", "words"),
    [
        ({}, {"sold": False}, "invalid_field", "did not sell"),
        ({"seller": "other"}, {}, "invalid_field", "sale.seller is 's'"),
        ({"seller": "other"}, {"seller": "other"}, "invalid_field", "is no settlement of 'other'"),
        ({}, {"currency": "EUR"}, "currency_mismatch", "sale.currency is EUR"),
        ({}, {"unit": "cpm"}, "currency_mismatch", "sale.unit is cpm"),
        ({}, {"type": "close"}, "invalid_field", "sale.type"),
        ({}, {"seq": 9}, "invalid_field", "sale.seq 9"),
        ({}, {"period": "2025-01"}, "invalid_field", "2025-01"),
        ({}, {"payout_micros": 9_000_000}, "invalid_amount", "altered"),
        ({}, {"cost_micros": -1}, "invalid_amount", "sale.cost_micros"),
        ({}, {"policy": []}, "invalid_field", "sale.policy"),
        ({"sale": None}, {}, "missing_field", "sale is missing"),
        ({"ts": "2999-01-01T00:00:00Z"}, {}, "future_time", "ts"),
        ({"type": "adjustment", "amount": "much"}, {}, "invalid_amount", "amount should"),
        ({"type": "adjustment", "amount": 1, "reason": None}, {}, "missing_field", "reason"),
        ({"type": "adjustment", "amount": 1, "currency": "EUR"}, {}, "currency_mismatch", "EUR"),
        ({"type": "adjustment", "amount": 1, "amount_micros": 1}, {}, "invalid_amount", "differ"),
    ],
)
def test_a_bad_order_is_rejected_and_changes_nothing(change, sale_change, reason, words):
    sale, close = stream_app.settle([DEAR]).settlements
    results = stream_app.settle([DEAR, reversal(sale | sale_change, MONDAY + 40 * DAY) | change])
    ((rejection,), settlements) = results.rejected, results.settlements
    assert (rejection["reason"], settlements) == (reason, [sale, close])
    assert words in rejection["message"]


def test_an_auction_with_an_orders_type_of_its_own_is_no_order():
    assert len(run([auction(kind, 2, type=kind) for kind in ("contract", "shrink", "close")]).auctions) == 3
