from dataclasses import replace

import numpy as np
import pytest

from stream_app.engine.book import Book
from stream_app.engine.models import live_corrections, reserve_micros, seller_models
from stream_app.engine.rules import Rules
from stream_app.engine.snapshots import copy_sellers
from stream_app.engine.step import step_in_place
from stream_app.logs.synthetic import Market, market_auctions
from stream_app.market.scaling import LEVEL_ONE, UNSCALED
from stream_app.market.training import low_bid
from stream_app.worker.chores import steered_models

# The model is trained once, when the second day begins.
RULES = Rules(period="day", retrain_every="1d", contract={"policy": "adaptive"})
STEADY = Market(auctions=40_000, sellers=1, seed=31, cost_level=1.3, drift_from=0.5, drift_until=0.5)
SLOTS = np.array([0])


def book_after(auctions):
    book = Book(RULES)
    step_in_place(book, auctions)
    return book


def corrections_after(auctions):
    (level,), (is_capped,) = live_corrections(book_after(auctions), SLOTS)
    return level, is_capped


@pytest.mark.parametrize(("drift", "cost_level"), [(-0.25, 1.3), (0.3, 1.8)])
def test_the_curve_is_scaled_to_the_level_of_recent_bids(drift, cost_level):
    level, _ = corrections_after(market_auctions(replace(STEADY, drift=drift, cost_level=cost_level)))
    assert level / LEVEL_ONE == pytest.approx(1 + drift, rel=0.06)


def test_the_curve_is_not_scaled_where_most_bids_stay_at_one_price():
    auctions = market_auctions(STEADY)
    rows = np.arange(len(auctions))
    low_bids = np.where(rows < len(rows) // 2, 1_000_000, 1_500_000)
    auctions.numbers["top"] = np.where(rows % 5, 3_000_000, low_bids)
    auctions.numbers["second"] = 500_000
    assert corrections_after(auctions)[0] == UNSCALED


def test_the_cap_is_used_where_costs_follow_quality():
    assert corrections_after(market_auctions(replace(STEADY, cost_quality=1)))[1]


def test_luck_seldom_turns_the_cap_on_where_costs_say_nothing_of_bids():
    book = book_after(market_auctions(replace(STEADY, auctions=800_000, sellers=20, skew=0)))
    _, are_capped = live_corrections(book, np.arange(20))
    assert are_capped.sum() <= 3


def test_the_cap_is_not_used_where_it_would_undersell_to_a_rich_buyer():
    auctions = market_auctions(STEADY)
    auctions.numbers["top"] = np.where(np.arange(len(auctions)) % 4, 2_000_000, 6_000_000)
    auctions.numbers[["second", "cost"]] = (500_000, 1_900_000)
    assert not corrections_after(auctions)[1]


def test_the_latest_published_model_gives_the_next_reserve():
    auctions = market_auctions(replace(STEADY, auctions=4_000, cost_quality=0.8, drift=-0.25))
    book, before, seen = book_after(auctions[:2_001]), Book(RULES), set()
    (latest,) = seller_models(book, SLOTS)
    for row in range(2_001, 2_600):
        copy_sellers(book, before, before.slots_for(book.sellers))
        (settlement,) = step_in_place(book, auctions[row : row + 1]).settlements
        assert settlement["reserve"] == reserve_micros(latest, int(auctions.numbers["cost"][row]))
        seen.add((latest.adaptive_capped, live_corrections(before, SLOTS)[0][0] != UNSCALED))
        *_, latest = latest, *steered_models(book, before, SLOTS)
    assert {capped for capped, _ in seen} == {scaled for _, scaled in seen} == {False, True}


def test_the_low_bid_ignores_auctions_without_bids():
    assert low_bid(np.array([-1] * 50 + [0] * 50 + list(range(1, 101)))) == 11
    assert low_bid(np.array([-1, 0])) == 0
