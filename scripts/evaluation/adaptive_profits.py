"""What each policy earns after the first day of a synthetic market, and a yardstick that sees the future."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from stream_app.backtest.admission import Admission
from stream_app.backtest.ledgers import Clock, books_with, replay
from stream_app.backtest.split import split_timeline
from stream_app.backtest.trial import Trial
from stream_app.engine.inputs import Batch
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.logs.synthetic.lines import Market, market_auctions
from stream_app.logs.synthetic.market import START_MS
from stream_app.market.bids.mu_search import fit_mus
from stream_app.market.bids.training import fit_curves
from stream_app.market.performance import performance_by_policy
from stream_app.market.policies import Model

_ALPHA = 200_000
_SECOND_DAY = START_MS + DAY_MS


def frozen_profits(market: Market) -> Counter[str]:
    """As the backtest runs them. Hindsight is REFUND with r* and μ fitted on the test period itself."""
    profits: Counter[str] = Counter()
    for trial in _trials(market):
        test = trial.test
        profits.update(_profits(trial.run(_ALPHA, test.rows[-1:] + 1).replay.tally))
        model = Model(*fit_curves(test.tops, test.seconds))
        books = books_with(model, fit_mus(test.costs, test.tops, test.seconds, model.curve, _ALPHA), _ALPHA)
        tally = replay(books, model, _ALPHA, test, Clock(np.zeros_like(test.rows), 1), test.rows[-1:] + 1).tally
        profits["hindsight"] += _profits(tally)["refund"]
    return profits


def live_profits(market: Market) -> Counter[str]:
    """The engine's shadow ledgers, with daily periods and the default hourly retraining."""
    rules, auctions = Rules(period="day"), market_auctions(market)
    book, exchange, profits = Book(rules), Exchange(rules), Counter[str]()
    first_day = auctions.numbers["ts"] < _SECOND_DAY
    step(book, Batch.of(auctions[first_day]))
    if total := exchange.add(step(book, Batch.of(auctions[~first_day])).contributions)[-1].total:
        profits.update({policy: result.profit_micros for policy, result in total.policies.items()})
    return profits


def _trials(market: Market) -> Iterator[Trial]:
    admission = Admission(Rules())
    admission.add(market_auctions(market))
    timeline = split_timeline(admission.auctions["ts"], True, _SECOND_DAY)
    return (Trial(seller, timeline) for seller in admission.sellers(timeline.first_test_row))


def _profits(tally: Sequence[int]) -> dict[str, int]:
    return {policy: result.profit_micros for policy, result in performance_by_policy(tally).items()}
