"""Billing on the impression, offers, and prices that the auction server states."""

import json
import random
import uuid

import pytest

from stream_app import settle
from stream_app.engine import idle
from stream_app.engine.step import step
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_values
from tests.markets import (
    CLOSE,
    DAY,
    HOUR,
    MINUTE,
    MONDAY,
    POLICIES,
    as_lines,
    auction,
    contract,
    impression,
    market,
    order,
    run,
    settings,
)

ON_IMPRESSION = {"period": "day", "contract": {"bill_on": "impression"}}
END = CLOSE | {"expire": True}


def win(id, price=2.5, **fields):
    return auction(id, cleared={"buyer": "dsp", "price": price}, **fields)


def facts(records, *names):
    return [tuple(each.get(name) for name in names) for each in records]


@pytest.mark.parametrize("in_order", [1, -1])
def test_a_win_sells_when_its_impression_has_come_too_in_either_order(in_order):
    result = run([win(1, offer=2.1, segment="top"), impression(1, ts=MONDAY + 2000)][::in_order], **ON_IMPRESSION)
    names = "sold", "winner", "segment", "ts", "auction_ts", "price_micros", "payout_micros", "offer_micros", "bill_on"
    expected = True, "dsp", "top", MONDAY + 2000, MONDAY, 2_500_000, 2_100_000, 2_100_000, "impression"
    assert (facts(result.settlements, *names), result.rejections) == ([expected], [])


def test_a_win_is_pending_until_the_sellers_auctions_pass_its_window():
    result = run([win(1), auction(2, ts=MONDAY + HOUR)], **ON_IMPRESSION)
    account = result.view.account("s")
    assert (facts(result.auctions, "id"), account.pending_wins, account.pending_micros) == ([("2",)], 1, 2_500_000)
    result.feed([auction(3, ts=MONDAY + HOUR + 1)])
    names = "id", "seq", "sold", "unshown", "won_by", "won_price_micros", "payout_micros"
    assert facts(result.auctions[1:2], *names) == [("1", 2, False, True, "dsp", 2_500_000, 0)]
    actual = result.view.totals("s").actual
    assert (result.view.pending_wins(), actual.pending, actual.unshown, actual.impressions) == (0, 0, 1, 0)


@pytest.mark.parametrize(
    ("records", "reason", "sales"),
    [
        ([win(1), impression(1), impression(1)], "duplicate", 1),
        ([impression(1), impression(1), win(1)], "duplicate", 1),
        ([win(1), impression(1), auction(2, ts=MONDAY + 2 * HOUR), impression(1)], "duplicate", 1),
        ([win(1), win(1), impression(1)], "duplicate", 1),
        ([win(1), impression(1, ts=MONDAY + HOUR + 1)], "expired", 0),
        ([impression(1, ts=MONDAY + HOUR + 1), win(1)], "expired", 0),
        ([win(1), auction(2, ts=MONDAY + 2 * HOUR), impression(1)], "expired", 0),
        ([auction(1), impression(1)], "no_auction", 0),
        ([impression(1), auction(1)], "no_auction", 0),
        ([impression(1)], "no_auction", 0),
    ],
)
def test_each_impression_pays_once_or_is_rejected_with_its_cause(records, reason, sales):
    result = run([*records, END], **ON_IMPRESSION)
    assert (result.reasons, sum(each["sold"] for each in result.auctions)) == ([reason], sales)


def test_an_impression_that_waited_in_vain_is_rejected_with_its_own_record():
    outcome = run([impression(1)], **ON_IMPRESSION).feed([auction(2, ts=MONDAY + 2 * HOUR)])
    assert [json.loads(why.original) for _, why in outcome.rejections] == [impression(1)]


def test_an_impression_for_a_seller_who_bills_on_wins_names_the_cause():
    (rejection,) = settle([win(1), impression(1)]).rejected
    assert (rejection["reason"], 'bill_on = "win"' in rejection["message"]) == ("unsupported", True)


def test_impressions_that_run_ahead_of_their_auctions_expire_nothing():
    wins = [win(n, ts=MONDAY + n * MINUTE) for n in range(600)]
    result = run([*(impression(n, ts=MONDAY + n * MINUTE + 2000) for n in range(600)), *wins, END], **ON_IMPRESSION)
    assert (result.rejections, result.closes[0]["sales"]) == ([], 600)


def test_a_pending_win_survives_a_close_and_a_restart_and_sells_in_the_next_period():
    result = run([win(1, ts=MONDAY + DAY - 1000), CLOSE], **ON_IMPRESSION).restart(**ON_IMPRESSION)
    result.feed([impression(1, ts=MONDAY + DAY + 1000)])
    expected = [("close", "2026-01-05", 0), ("auction", "2026-01-06", 2_000_000)]
    assert facts(result.settlements, "type", "period", "payout_micros") == expected


def test_a_quiet_sellers_win_expires_by_the_workers_order():
    result = run([win(1), win(1, seller="shown"), impression(1, "shown")], **ON_IMPRESSION)
    assert idle.due_expiry(result.book, MONDAY + HOUR).sellers == ()
    assert idle.due_expiry(result.book, MONDAY + HOUR + 1).sellers == ("s",)
    result.feed([{"type": "expire", "sellers": ["s"], "through": MONDAY + HOUR + 1}])
    assert facts(result.of("s"), "unshown") == [(True,)]


def test_an_expired_win_is_paid_late_once():
    result = run([win(1, offer=2.2), auction(2, ts=MONDAY + 2 * HOUR)], remembered_ids=1, **ON_IMPRESSION)
    late = order("late_impression", "1", ts=MONDAY + 90 * MINUTE, win=result.auctions[0])
    result.feed([late, *(auction(n, ts=MONDAY + n * HOUR) for n in range(3, 9)), late])
    sales = [each for each in result.auctions if each["sold"]]
    assert (facts(sales, "id", "unshown_seq", "payout_micros"), result.reasons) == (
        [("1", 1, 2_200_000)],
        ["duplicate"],
    )


def test_a_win_is_never_paid_in_another_currency_than_it_was_won_in():
    change = contract("c", MONDAY + DAY, currency="JPY")
    result = run([change, win(1, ts=MONDAY + DAY - 1), impression(1, ts=MONDAY + DAY + 1)], **ON_IMPRESSION)
    result.feed([auction(2, ts=MONDAY + DAY + 2), END])
    assert result.reasons == ["currency_mismatch"]
    assert facts(result.auctions[-1:], "unshown", "currency", "won_price_micros") == [(True, "JPY", None)]


def test_a_pending_win_takes_about_a_hundred_bytes_and_the_oldest_expire_beyond_the_limit():
    rng = random.Random(1)
    ids = [str(uuid.UUID(int=rng.getrandbits(128))) for _ in range(3000)]
    wins = [win(id, ts=MONDAY + n, cost=0.8, offer=2.1, segment="banner", arm="lower") for n, id in enumerate(ids)]
    result = run(wins, **ON_IMPRESSION)
    assert result.book.accounts["queue_tail"].sum() / len(wins) < 100
    result = run(wins, max_pending_bytes=30_000, **ON_IMPRESSION)
    assert 300 < result.view.pending_wins() < 350
    assert [each["id"] for each in result.auctions] == ids[: 3000 - result.view.pending_wins()]


@pytest.mark.parametrize("learning", ["bids", "outcomes"])
def test_floors_and_lifts_count_only_the_sales_that_were_shown(learning):
    """Bids of 9 would be worth a floor of 9, but they never render."""
    rng, log, terms = random.Random(2), [], {"policy": "adaptive", "learning": learning, "bill_on": "impression"}
    for n in range(1500):
        price, ts, reserve = rng.choice([2, 9]), MONDAY + n * 20_000, rng.choice([1.5, 1.9, 5, 8.5])
        log += [auction(n, price, ts=ts, reserve=reserve if learning == "outcomes" else 0, cost=0.1)]
        log += [impression(n, ts=ts)] if price == 2 >= log[-1]["reserve"] else []
    result = run(log, contract=terms)
    assert result.models[-1]["curve_reserves_micros"][0] <= 2_500_000
    assert result.view.totals("s").policies["naive"].sold <= result.view.totals("s").actual.impressions


def test_a_stated_winner_and_price_beat_the_bids_and_the_reserve():
    (sale,) = run([win(1, 1.06, reserve=1.0625) | {"bids": [{"buyer": "other", "price": 7}]}]).auctions
    assert facts([sale], "winner", "price_micros", "cleared") == [("dsp", 1_060_000, True)]


@pytest.mark.parametrize("policy", [*POLICIES, "fixed"])
def test_no_payout_is_below_its_offer_and_the_fee_stays_within_alpha(policy):
    rng = random.Random(3)
    log = [each | {"offer": round(rng.uniform(0.3, 1.4), 4)} for each in market(4, 600, sellers="s")]
    result = run([*log, CLOSE], **settings() | {"contract": {"policy": policy}})
    sales = [each for each in result.auctions if each["sold"]]
    assert all(each["payout_micros"] >= each["offer_micros"] for each in sales)
    assert {each["id"] for each in sales if each.get("offer_above_price")} == {
        each["id"] for each in sales if each["offer_micros"] > each["price_micros"]
    }
    assert all(each["total_fee_micros"] <= 0.2 * each["total_revenue_micros"] for each in result.closes)
    assert not any("offer_micros" in each for each in result.auctions if not each["sold"])


def test_under_fixed_offers_the_floors_are_set_as_for_a_bank_that_is_never_won_back():
    log = [each | {"offer": 0} for each in market(5, 900, sellers="s")]
    hybrid, single = (run(log, **settings() | {"contract": {"policy": each}}) for each in ("hybrid", "single"))
    assert hybrid.models[-1]["as_single"]
    assert facts(hybrid.auctions, "reserve_micros") == facts(single.auctions, "reserve_micros")
    assert facts(run(market(5, 900, sellers="s"), **settings()).auctions, "reserve_micros") != facts(
        single.auctions, "reserve_micros"
    )


@pytest.mark.parametrize("first", [[], [{"type": "close", "sellers": []}]])
def test_one_auction_that_ends_many_waits_takes_many_small_steps(first):
    wins, last = [win(n) for n in range(500)], [*first, auction("last", ts=MONDAY + 2 * HOUR)]
    book, values, sizes = run(wins, **ON_IMPRESSION).book, [], []
    while len(values) <= len(wins):
        outcome = step(book, decode(as_lines(last).splitlines(), MONDAY + DAY), 16_384)
        values += settlement_values(outcome).unpacked()
        sizes.append(len(settlement_values(outcome).data))
    assert (values, max(sizes) < 16_384) == (run([*wins, *last], **ON_IMPRESSION).values, True)
