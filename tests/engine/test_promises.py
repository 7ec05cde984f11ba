from collections import defaultdict
from fractions import Fraction
from math import ceil

import pytest

from stream_app.books.audit import Auditor
from tests.markets import CLOSE, DAY, HOUR, MONDAY, POLICIES, auction, market, run, settings

MARKETS = {
    "plain": (0.2, {}),
    "applied reserves": (0.333333, {"applied": 0.5}),
    "first price": (0.15, {"first_price": 0.7}),
    "no fee": (0, {"applied": 0.1, "late": 0.1}),
    "almost all fee": (0.9999, {"applied": 0.3}),
    "a few micros": (0.2, {"scale": 1e-5, "applied": 0.1}),
    "the largest amounts": (0.25, {"scale": 1e8, "applied": 0.2, "first_price": 0.2, "late": 0.1}),
}


@pytest.fixture(scope="module", params=MARKETS)
def settled(request):
    alpha, options = MARKETS[request.param]
    auctions = market(request.param, **options)
    return auctions, run([*auctions, CLOSE], **settings(alpha))


def share(record):
    return ceil(record["price_micros"] * (1 - Fraction(str(record["alpha"]))))


def periods(result, *policies):
    """Each period's sales and its close."""
    grouped = defaultdict(list)
    for record in result.settlements:
        if record["policy"] in policies and record.get("sold", True):
            grouped[record["seller"], record["period"]].append(record)
    assert grouped
    return [(records[:-1], records[-1]) for records in grouped.values()]


def test_the_price_is_the_payout_plus_the_fee(settled):
    assert all(each["price_micros"] == each["payout_micros"] + each["fee_micros"] for each in settled[1].settlements)


def test_an_auction_sells_to_its_top_bidder_at_the_reserve_or_the_next_bid(settled):
    for stated, record in zip(settled[0], settled[1].auctions, strict=True):
        bids = sorted(((round(bid["price"] * 10**6), bid["buyer"]) for bid in stated["bids"]), key=lambda b: -b[0])
        reserve = round(stated["reserve"] * 10**6) if "reserve" in stated else record["reserve_micros"]
        expected = (False, None, 0)
        if bids and bids[0][0] >= reserve:
            rival = bids[0] if stated.get("pricing") == "first" else [*bids, (0, None)][1]
            expected = (True, bids[0][1], max(reserve, rival[0]))
        assert (record["id"], record["reserve_micros"]) == (stated["id"], reserve)
        assert (record["sold"], record["winner"], record["price_micros"]) == expected


def test_naive_and_single_pay_the_cost_and_the_share_on_each_sale(settled):
    for sales, _ in periods(settled[1], "naive", "single"):
        assert all(sale["payout_micros"] == max(sale["cost_micros"], share(sale)) for sale in sales)


def test_the_bank_policies_pay_each_cost_and_never_fall_behind_on_the_share(settled):
    for sales, _ in periods(settled[1], "prefix", "hybrid", "adaptive"):
        bank = 0
        for sale in sales:
            bank += sale["payout_micros"] - share(sale)
            assert sale["payout_micros"] >= sale["cost_micros"]
            assert sale["bank_micros"] == bank >= 0


def test_refund_pays_the_costs_and_the_shares_by_the_close_and_refunds_no_more(settled):
    for sales, close in periods(settled[1], "refund"):
        paid, costs = (sum(sale[field] for sale in sales) for field in ("payout_micros", "cost_micros"))
        assert paid + close["payout_micros"] == max(paid, costs, sum(map(share, sales)))


def test_no_other_policy_refunds(settled):
    assert {close["payout_micros"] for close in settled[1].closes if close["policy"] != "refund"} == {0}


def test_the_audit_agrees(settled):
    auditor = Auditor()
    for value in settled[1].values:
        auditor.check(value)
    assert (auditor.auctions, auditor.open_periods) == (len(settled[0]), 0)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_policy_pays_what_its_shadow_pays(policy):
    result = run([*market(4, count=4000, sellers=[policy]), CLOSE], **settings())
    shadow = result.exchange_windows[-1]["total"]["policies"][policy]
    live = [sum(record[field] for record in result.settlements) for field in ("price_micros", "payout_micros")]
    assert live == [shadow["revenue_micros"], shadow["payout_micros"]]


def test_an_applied_reserve_leaves_the_shadows_alone():
    auctions = market(5, applied=0.5)
    unstated = [{key: value for key, value in each.items() if key != "reserve"} for each in auctions]
    stated, own = (
        [each["policies"] for each in run(log, **settings()).exchange_windows] for log in (auctions, unstated)
    )
    assert stated == own


def test_an_absent_cost_is_the_contracts_and_an_explicit_zero_is_zero():
    auctions = [auction(1, 5), auction(2, 5, cost=None), auction(3, 5, cost=0)]
    result = run(auctions, contract={"default_cost": 0.4})
    assert [record["cost_micros"] for record in result.auctions] == [400_000, 400_000, 0]


def test_sums_beyond_64_bits_are_exact():
    """Half the sales lose the largest amount, so the bank and both deficits also pass 2⁶³."""
    count, largest = 100_000, 10**8
    losses = [auction(i, 0, seller="hybrid", cost=largest, reserve=0, ts=MONDAY + HOUR) for i in range(count)]
    gain = auction("gain", largest, largest, seller="hybrid", cost=0, ts=MONDAY + HOUR)
    result = run([*losses, gain, auction("next", seller="hybrid", ts=MONDAY + DAY)], **settings())
    (close,) = result.closes
    assert result.auctions[-2]["payout_micros"] == 0
    assert result.auctions[-2]["bank_micros"] == close["share_deficit_micros"] == 10**19 - 8 * 10**13
    assert (close["total_payout_micros"], close["total_fee_micros"]) == (10**19, 10**14 - 10**19)
