from datetime import datetime

import pytest

from tests.markets import CLOSE, DAY, HOUR, MONDAY, auction, market, run, settings


def ms(day):
    return int(datetime.fromisoformat(f"{day}T00:00Z").timestamp()) * 1000


def story(result):
    return [(record.get("id", "close"), record["period"], record.get("late", False)) for record in result.settlements]


@pytest.mark.parametrize(
    ("period", "label", "start", "end"),
    [
        ("day", "2024-02-29", "2024-02-29", "2024-03-01"),
        ("week", "2026-W01", "2025-12-29", "2026-01-05"),
        ("week", "2020-W53", "2020-12-28", "2021-01-04"),
        ("month", "2024-02", "2024-02-01", "2024-03-01"),
        ("month", "2025-12", "2025-12-01", "2026-01-01"),
    ],
)
def test_a_period_holds_its_first_and_last_millisecond_and_no_more(period, label, start, end):
    times = [ms(start), ms(end) - 1, ms(end)]
    first, last, close, following = run([auction(ts, ts=ts) for ts in times], period=period).settlements
    assert first["period"] == last["period"] == close["period"] == label != following["period"]
    assert (close["period_start"], close["period_end"], close["auctions"]) == (ms(start), ms(end), 2)


def test_a_period_without_auctions_has_no_close():
    result = run([auction(1), auction(2, ts=MONDAY + 5 * DAY), CLOSE], period="day")
    assert [close["period"] for close in result.closes] == ["2026-01-05", "2026-01-10"]


def test_a_late_auction_counts_in_the_open_period():
    auctions = [auction(1), auction(2, ts=MONDAY + DAY + HOUR), auction(3, ts=MONDAY + 5), auction(4, ts=MONDAY + DAY)]
    result = run([*auctions, CLOSE], period="day")
    assert story(result)[2:5] == [("2", "2026-01-06", False), ("3", "2026-01-06", True), ("4", "2026-01-06", False)]
    assert [close["auctions"] for close in result.closes] == [1, 3]


def test_a_closed_period_never_reopens():
    result = run([auction(1), CLOSE, CLOSE, auction(2, ts=MONDAY + HOUR)], period="day")
    assert story(result) == [("1", "2026-01-05", False), ("close", "2026-01-05", False), ("2", "2026-01-06", True)]


@pytest.mark.parametrize(
    ("order", "closed"),
    [
        ({}, ["a", "b", "c"]),
        ({"sellers": ["c", "unknown", "c"]}, ["c"]),
        ({"sellers": []}, []),
        ({"through": MONDAY + DAY - 1}, []),
        ({"through": MONDAY + DAY}, ["a", "b"]),
        ({"sellers": ["a", "c"], "through": MONDAY + DAY}, ["a"]),
    ],
)
def test_an_order_closes_the_named_sellers_periods_that_end_in_time(order, closed):
    auctions = [auction(1, seller="b"), auction(1, seller="a"), auction(1, seller="c", ts=MONDAY + DAY)]
    assert [close["seller"] for close in run([*auctions, CLOSE | order], period="day").closes] == closed


def test_the_bank_does_not_carry_into_the_next_period():
    auctions = [auction(1, 1, cost=1, reserve=1), auction(2, 5, 5, ts=MONDAY + DAY)]
    first, close, second = run(auctions, period="day").settlements
    assert (first["bank_micros"], close["bank_micros"]) == (200_000, 200_000)
    assert (second["payout_micros"], second["bank_micros"]) == (4_000_000, 0)


def test_a_changed_contract_applies_from_the_next_period():
    result = run([auction(1, 10, 10)], period="day")
    result.restart(period="day", contract={"alpha": 0.5, "policy": "refund", "currency": "EUR", "default_cost": 1})
    result.feed([auction(2, 10, 10, currency="USD"), auction("early", 10, currency="EUR")])
    result.feed([auction("stale", currency="USD", ts=MONDAY + DAY), auction(3, 10, 10, ts=MONDAY + DAY)])
    fields = ("policy", "alpha", "currency", "cost_micros", "payout_micros")
    old, new = ["hybrid", 0.2, "USD", 0, 8_000_000], ["refund", 0.5, "EUR", 1_000_000, 5_000_000]
    assert [[record[field] for field in fields] for record in result.auctions] == [old, old, new]
    assert (result.closes[0]["policy"], result.models[-1]["policy"]) == ("hybrid", "refund")
    assert result.rejections == [("early", "currency_mismatch"), ("stale", "currency_mismatch")]


@pytest.mark.parametrize("contract", [{"policy": "refund"}, {"policy": "prefix", "alpha": 0.35}])
def test_after_a_change_a_seller_is_paid_as_if_it_had_always_had_the_new_contract(contract):
    auctions = market(1, count=400, sellers=["s"], days=2)
    changed = run(auctions[:100], **settings()).restart(**settings(contract=contract))
    changed.feed([*auctions[100:], CLOSE])
    always = run([*auctions, CLOSE], **settings(contract=contract))
    second_days = [
        [each for each in result.settlements if each["period"] == "2026-01-06"] for result in (changed, always)
    ]
    assert second_days[0] == second_days[1] != []


def test_a_longer_period_starts_where_the_last_short_one_ended():
    result = run([auction(1)], period="day").restart(period="month")
    result.feed([auction(2, ts=MONDAY + DAY), CLOSE])
    spans = [(close["period"], close["period_start"], close["period_end"]) for close in result.closes]
    assert spans == [("2026-01-05", MONDAY, MONDAY + DAY), ("2026-01", MONDAY + DAY, ms("2026-02-01"))]
