"""What each policy earns after the first day of a synthetic market, and two yardsticks that see the future."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from stream_app.analysis.backtest.admission import Admission
from stream_app.analysis.backtest.replay import ledgers_with, replay
from stream_app.analysis.backtest.sample import Sample
from stream_app.analysis.backtest.split import split_timeline
from stream_app.analysis.backtest.trial import Trial
from stream_app.engine.book import Book
from stream_app.engine.exchange import Exchange
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rules import Rules
from stream_app.engine.step import step_in_place
from stream_app.logs.synthetic import Market, market_auctions
from stream_app.logs.synthetic_market import START_MS
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.mu_search import fit_mus
from stream_app.market.performance import performance_by_policy
from stream_app.market.policies import POLICY_COUNT, REFUND, Model
from stream_app.market.sums import exact
from stream_app.market.training import fit_curves
from stream_app.support.compiled import Ints, Records

_ALPHA = 200_000
_SECOND_DAY = START_MS + DAY_MS
_SCHEDULE_MUS, _SCHEDULE_PARTS = np.arange(0, MU_ONE + 1, 20), 24


def frozen_profits(market: Market) -> Counter[str]:
    """As the backtest runs them. Hindsight is REFUND with r* and μ fitted on the test period itself."""
    profits: Counter[str] = Counter()
    for trial in _trials(market):
        test = trial.test
        profits.update(_profits(trial.run(_ALPHA, test.rows[-1:] + 1).replay.tally))
        model = Model(*fit_curves(test.tops, test.seconds))
        _, tally = _run_fixed(model, fit_mus(test.costs, test.tops, test.seconds, model.curve, _ALPHA), test)
        profits["hindsight"] += _profits(tally)["refund"]
    return profits


def foresight_profit(market: Market) -> float:
    """The most that any hourly schedule of μ could earn under HYBRID's promises, with r* fitted to each hour's level.

    Profit is α × revenue less the last bank, which is at least Σ(c − s) from any hour on. So for any weights that rise
    from 0 to 1, profit is at most the sum over hours of the best α × revenue − weight × Σ(c − s). This is the least.
    """
    weights, total = np.linspace(0, 1, 101)[:, np.newaxis], 0.0
    for trial in _trials(market):
        least = np.zeros(len(weights))  # so far, by the last weight
        for hour, model in _hours_with_models(trial.test):
            ledgers = np.array([_run_fixed(model, np.full(POLICY_COUNT, mu), hour)[0] for mu in _SCHEDULE_MUS])
            revenue, bank, floor = (np.array(exact(ledgers[name])) for name in ("revenue", "bank", "floor_deficit"))
            best = (_ALPHA / ALPHA_ONE * revenue - weights * (bank - floor)).max(axis=1)
            least = np.minimum.accumulate(least) + best
        total += least.min()
    return total


def live_profits(market: Market) -> Counter[str]:
    """The engine's shadow ledgers, with daily periods and the default hourly retraining."""
    rules, auctions = Rules(period="day"), market_auctions(market)
    book, exchange, profits = Book(rules), Exchange(rules), Counter[str]()
    first_day = auctions.numbers["ts"] < _SECOND_DAY
    step_in_place(book, auctions[first_day])
    if total := exchange.add(step_in_place(book, auctions[~first_day]).contributions)[-1].total:
        profits.update({policy: result.profit_micros for policy, result in total.policies.items()})
    return profits


def _hours_with_models(test: Sample) -> Iterator[tuple[Sample, Model]]:
    """One hour has too few bids for a curve of its own, so r* is fitted on them all, brought to the hour's level."""
    hours = [test[rows] for rows in np.array_split(np.arange(len(test)), _SCHEDULE_PARTS)]
    levels = np.concatenate([np.full(len(hour), hour.tops.mean()) for hour in hours])
    for hour in hours:
        scales = hour.tops.mean() / levels
        tops, seconds = (np.where(bids > 0, bids * scales, bids).astype(np.int64) for bids in (test.tops, test.seconds))
        yield hour, Model(*fit_curves(tops, seconds))


def _trials(market: Market) -> Iterator[Trial]:
    admission = Admission(Rules())
    admission.add(market_auctions(market))
    timeline = split_timeline(admission.times(), True, _SECOND_DAY)
    return (Trial(seller, timeline) for seller in admission.sellers(timeline.first_test_row))


def _run_fixed(model: Model, mus: Ints, sample: Sample) -> tuple[Records, list[int]]:
    """REFUND's ledger, and the tally."""
    ledgers = ledgers_with(model, mus, _ALPHA)
    tally = replay(ledgers, model, _ALPHA, sample, np.ones(len(sample)), sample.rows[-1:] + 1).tally
    return ledgers[REFUND], tally


def _profits(tally: Sequence[int]) -> dict[str, int]:
    return {policy: result.profit_micros for policy, result in performance_by_policy(tally).items()}
