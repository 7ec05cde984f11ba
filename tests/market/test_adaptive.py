from dataclasses import replace

import numpy as np
import pytest

from scripts.evaluation.adaptive_profits import frozen_profits
from stream_app.engine.inputs import Batch, Close
from stream_app.engine.learning.models import as_published, steered_models
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.logs.synthetic.lines import market_auctions
from stream_app.logs.synthetic.market import Market
from stream_app.market.quotes import reserve_of
from stream_app.market.sums import LOW

RULES = Rules(period="day", contract={"policy": "adaptive"})
STEADY = Market(auctions=40_000, sellers=1, seed=21, cost_level=1.1, drift_from=0.5, drift_until=0.5)
THREE_DAYS = Market(auctions=6_000, sellers=1, days=3, seed=22, wave=0.3, drift=-0.2)


def settled(auctions, rules=RULES):
    return step(Book(rules), Batch.of(auctions, Close()))


def test_it_gains_where_a_fall_in_bids_makes_the_fitted_policies_lose():
    profits = frozen_profits(replace(STEADY, cost_level=0.9, drift=-0.25))
    assert max(profits["refund"], profits["hybrid"]) < profits["naive"] < profits["adaptive"]


@pytest.mark.parametrize("change", [{}, {"drift": -0.25}, {"wave": 0.3, "wave_peak": 18}, {"cost_quality": 1}])
def test_it_lends_during_the_day_and_has_taken_most_of_it_back_by_the_close(change):
    outcome = settled(market_auctions(replace(STEADY, **change)))
    close, banks = outcome.closes[-1], outcome.settlements["bank"][20_000:, LOW]
    assert close.bank_micros < banks.max() / 2
    assert close.bank_micros < close.total_fee_micros / 100


@pytest.mark.parametrize("period", ["day", "month"])
@pytest.mark.parametrize(("waves", "peak"), [(1, 18), (2, 9)])
def test_it_runs_up_a_bank_before_each_of_the_days_rich_hours(period, waves, peak):
    market = Market(auctions=80_000, sellers=1, days=4, seed=24, cost_level=1.1, wave=0.3, wave_peak=peak, waves=waves)
    outcome = settled(market_auctions(market), Rules(period=period, contract={"policy": "adaptive"}))
    by_hour = outcome.settlements["bank"][60_000:, LOW][:19_992].reshape(24, -1).mean(axis=1)
    quarter = 6 // waves
    for rich in range(peak, 24, 24 // waves):
        assert by_hour[rich - quarter] > 5 * by_hour[min(rich + quarter - 1, 23)]


def test_it_gives_no_discount_when_the_exchange_has_no_share_to_gain():
    rules = Rules(period="day", contract={"policy": "adaptive", "alpha": 0})
    assert [close.total_fee_micros for close in settled(market_auctions(THREE_DAYS), rules).closes] == [0, 0, 0]


def test_the_paying_ledger_steers_as_its_shadow_does():
    outcome = settled(market_auctions(THREE_DAYS))
    shadow = Exchange(RULES).add(outcome.contributions)[-1].total.policies["adaptive"]
    assert sum(close.total_fee_micros for close in outcome.closes) == shadow.profit_micros


def test_the_latest_published_model_gives_the_next_reserve():
    auctions, book = market_auctions(THREE_DAYS), Book(RULES)
    latest, mus = step(book, Batch.of(auctions[:2_000])).models[-1][1], set()
    for row in range(2_000, 2_300):
        (latest,) = steered_models(book) or [latest]
        outcome = step(book, Batch.of(auctions[row : row + 1]))
        latest = outcome.models[-1][1] if outcome.models else latest
        assert reserve_of(as_published(latest), int(auctions.numbers["cost"][row])) == outcome.settlements["reserve"][0]
        mus.add(latest.mu["adaptive"])
    assert len(mus) > 20


@pytest.mark.parametrize(
    ("rows", "column", "freak"), [(slice(4_000), "cost", 0), (slice(999, 1_000), "second", 10**14)]
)
def test_freak_amounts_on_one_day_do_not_spoil_a_later_one(rows, column, freak):
    auctions = market_auctions(Market(auctions=25_000, sellers=1, days=5, seed=23, cost_level=1.2))
    usual = settled(auctions).closes[-1].total_fee_micros
    numbers = auctions.numbers[rows]
    numbers[column] = freak
    numbers["top"] = np.maximum(numbers["top"], numbers["second"])
    assert settled(auctions).closes[-1].total_fee_micros == pytest.approx(usual, rel=0.02)
