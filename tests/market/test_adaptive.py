from dataclasses import replace

import numpy as np
import pytest

from scripts.evaluation.adaptive_profits import foresight_profit, frozen_profits
from stream_app.engine.accounts import LIVE
from stream_app.engine.book import Book
from stream_app.engine.rules import Rules
from stream_app.engine.step import step_in_place
from stream_app.logs.synthetic import Market, market_auctions
from stream_app.market.policies import ADAPTIVE
from stream_app.market.sums import exact

RULES = Rules(period="day", contract={"policy": "adaptive"})
STEADY = Market(auctions=40_000, sellers=1, seed=21, cost_level=1.1, drift_from=0.5, drift_until=0.5)
THREE_DAYS = Market(auctions=6_000, sellers=1, days=3, seed=22, wave=0.3, drift=-0.2)


def lifts(market):
    profits = frozen_profits(market)
    return {name: profit / profits["naive"] - 1 for name, profit in profits.items()}


def settled(auctions, rules=RULES):
    book = Book(rules)
    return book, step_in_place(book, auctions)


@pytest.mark.parametrize(
    "change", [{}, {"drift": -0.25}, {"drift": 0.3}, {"wave": 0.3, "wave_peak": 18}, {"cost_quality": 1}]
)
def test_it_earns_nine_tenths_of_hindsight_and_keeps_up_with_hybrid(change):
    lift = lifts(replace(STEADY, cost_level=1.3, **change))
    assert lift["adaptive"] >= 0.9 * lift["hindsight"]
    assert lift["adaptive"] >= lift["hybrid"] - 0.01


def test_it_gains_where_a_fall_in_bids_makes_the_fitted_policies_lose():
    lift = lifts(replace(STEADY, cost_level=0.9, drift=-0.25))
    assert max(lift["refund"], lift["hybrid"]) < -0.1
    assert lift["adaptive"] > 0.2


@pytest.mark.parametrize("wave", [0, 0.3])
def test_it_keeps_up_with_hybrid_where_little_sells(wave):
    lift = lifts(replace(STEADY, auctions=160_000, sellers=4, skew=0, cost_level=2.5, wave=wave))
    assert lift["adaptive"] > lift["hybrid"]


def test_it_gives_no_discount_when_the_exchange_has_no_share_to_gain():
    rules = Rules(period="day", contract={"policy": "adaptive", "alpha": 0})
    closes = settled(market_auctions(THREE_DAYS), rules)[1].closes
    assert [close.total_fee_micros for _, close in closes] == [0, 0]


def test_after_a_rich_morning_it_comes_near_the_best_schedule_of_mu():
    market = replace(STEADY, wave=0.3, wave_peak=6)
    assert 0.98 < frozen_profits(market)["adaptive"] / foresight_profit(market) < 1


def test_it_does_not_overrate_a_rich_evening_in_which_nearly_everything_sells():
    lift = lifts(replace(STEADY, auctions=160_000, sellers=4, skew=0, cost_level=1.05, wave=0.3, wave_peak=18))
    assert lift["adaptive"] > 0.99 * lift["hindsight"]


def test_the_learned_wave_peaks_within_half_an_hour_of_the_markets():
    market = Market(auctions=168_000, sellers=4, skew=0, days=2.1, seed=24, cost_level=1.1, wave=0.3, wave_peak=6)
    ledgers = settled(market_auctions(market))[0].ledgers[:4, LIVE]
    hours = np.arctan2(ledgers["wave_sin"], ledgers["wave_cos"]) * 12 / np.pi
    assert hours.mean() == pytest.approx(6, abs=0.5)


def test_neither_retraining_nor_a_new_period_jolts_mu():
    auctions, book, mus = market_auctions(replace(THREE_DAYS, auctions=1_800)), Book(RULES), []
    for row in range(len(auctions)):
        step_in_place(book, auctions[row : row + 1])
        if book.accounts["samples"][0]:
            mus.append(book.ledgers["mu"][0, LIVE])
    assert book.accounts["model"][0] > 48
    assert np.ptp(mus) > 200
    assert np.abs(np.diff(mus)).max() <= 20


def test_the_paying_ledger_steers_as_its_shadow_does():
    book, _ = settled(market_auctions(THREE_DAYS))
    live, shadow = book.ledgers[0, LIVE], book.ledgers[0, ADAPTIVE]
    assert (live["mu"], exact(live["bank"])) == (shadow["mu"], exact(shadow["bank"]))


def test_the_ledger_holds_all_that_a_restart_needs():
    auctions = market_auctions(THREE_DAYS)
    old, _ = settled(auctions[:3_333])
    new = Book(RULES)
    slots = new.slots_for(old.sellers)
    new.accounts[:], new.stores = old.accounts, old.stores
    new.ledgers[:] = np.frombuffer(old.ledgers.tobytes(), old.ledgers.dtype).reshape(old.ledgers.shape)
    new.refresh_terms(slots)
    resumed, unbroken = step_in_place(new, auctions[3_333:]), settled(auctions)[1]
    for column in ("reserve", "payout"):
        assert resumed.settlements[column].tolist() == unbroken.settlements[column][3_333:].tolist()


def test_each_published_model_has_the_mu_of_that_moment():
    auctions = market_auctions(THREE_DAYS)
    row, model = settled(auctions)[1].models[30]
    book, _ = settled(auctions[:row])
    assert model.mu["adaptive"] == book.ledgers["mu"][0, LIVE] / 1000 != model.mu["refund"]


@pytest.mark.parametrize(
    ("rows", "column", "freak"), [(slice(4_000), "cost", 0), (slice(999, 1_000), "second", 10**14)]
)
def test_freak_amounts_on_one_day_do_not_spoil_a_later_one(rows, column, freak):
    def last_days_profit(auctions):
        close = settled(auctions)[1].closes[-1][1]
        return close.total_fee_micros

    auctions = market_auctions(Market(auctions=25_000, sellers=1, days=5, seed=23, cost_level=1.2))
    usual = last_days_profit(auctions)
    numbers = auctions.numbers[rows]
    numbers[column] = freak
    numbers["top"] = np.maximum(numbers["top"], numbers["second"])
    assert last_days_profit(auctions) == pytest.approx(usual, rel=0.02)
