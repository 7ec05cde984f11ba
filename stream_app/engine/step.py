"""The engine's one step: a book and a batch of input give the new book and the outputs. It has no clock and no I/O."""

import sys
from collections.abc import Callable
from concurrent.futures import Future
from operator import itemgetter

import numpy as np

from stream_app.engine.billing import cross_periods
from stream_app.engine.budget import Spending
from stream_app.engine.contracts import next_contract
from stream_app.engine.exchange import contributions_of
from stream_app.engine.guards import NEEDS_TERMS, rejected_rows
from stream_app.engine.inputs import Batch, Order, SellerOrder
from stream_app.engine.models import announce_models
from stream_app.engine.orders import Place, apply_order
from stream_app.engine.outputs import SETTLEMENT, StepResult
from stream_app.engine.rejections import Rejection
from stream_app.engine.retraining import FittedModels, TrainingJob, in_portions, install_models, prepare_training
from stream_app.engine.settle import Columns, settle_until_boundaries
from stream_app.engine.state.book import Book
from stream_app.support.compiled import Ints

StartFit = Callable[[TrainingJob], Future[FittedModels]]


def fit_at_once(job: TrainingJob) -> Future[FittedModels]:
    (fitted := Future[FittedModels]()).set_result(job.fit())
    return fitted


def step(book: Book, batch: Batch, budget: int | None = None, start_fit: StartFit = fit_at_once) -> StepResult:
    """Change `book` in place. With a `budget`, stop at about that many bytes of output, but never before some.

    `start_fit` decides where a training job runs. The step blocks if it needs a model that is not fitted yet.
    """
    sellers, seller_of_row = batch.auctions.sellers.distinct
    columns = Columns.of(batch, book.slots_for(sellers)[seller_of_row])
    outcome = StepResult(batch.auctions, list(sellers), np.zeros(len(batch.auctions), SETTLEMENT), book.terms)
    spending = Spending(book, batch, columns, budget)
    done = 0
    for origin, order in [*batch.orders, (sys.maxsize, None)]:
        start, done = done, spending.auctions_before(origin, done)
        _settle(book, columns, np.arange(start, done), outcome, start_fit)
        if order and spending.unfinished is None:
            _apply(book, batch, origin, spending.afford(origin, order), done, outcome)
        if spending.unfinished is not None:
            break
    outcome.auctions, outcome.settlements, outcome.unfinished = (
        batch.auctions[:done],
        outcome.settlements[:done],
        spending.unfinished,
    )
    outcome.rejections += [
        (int(batch.origins[row]), why) for row, why in rejected_rows(outcome.auctions, outcome.settlements)
    ]
    for records in (outcome.entries, outcome.rejections, outcome.models, outcome.windows):
        records.sort(key=itemgetter(0))
    _note_heard(book, batch, np.unique(book.slots_for(outcome.sellers)))
    return outcome


def _settle(book: Book, columns: Columns, rows: Ints, outcome: StepResult, start_fit: StartFit) -> None:
    """In rounds: a kernel takes each seller up to its next boundary, and then all who stopped cross theirs."""
    moving = np.flatnonzero(np.bincount(columns.slots[rows]))
    while len(rows):
        with contributions_of(book, moving, outcome.contributions):
            rows, stops = settle_until_boundaries(book, columns, rows, outcome.settlements)
        moving, needs_terms = columns.slots[stops], outcome.settlements["verdict"][stops] == NEEDS_TERMS
        for row in stops[needs_terms].tolist():
            next_contract(book, int(columns.slots[row]), int(columns.times[row]))
        if len(stops := stops[~needs_terms]):
            _cross_boundaries(book, stops, columns.slots[stops], columns.times[stops], outcome, start_fit)


def _cross_boundaries(book: Book, rows: Ints, slots: Ints, ts: Ints, outcome: StepResult, start_fit: StartFit) -> None:
    news = cross_periods(book, rows, slots, ts, outcome)
    for some in in_portions(book, slots, np.flatnonzero(ts >= book.accounts["next_training"][slots])):
        if job := prepare_training(book, slots[some], ts[some]):
            install_models(book, job.slots, start_fit(job).result())
            news[some] |= np.isin(slots[some], job.slots)
    if news.any():
        outcome.models += zip(rows[news].tolist(), announce_models(book, slots[news]), strict=True)


def _apply(book: Book, batch: Batch, origin: int, order: Order, row: int, outcome: StepResult) -> None:
    time = batch.clock_times(np.array([order.ts]), np.array([origin]))[0] if isinstance(order, SellerOrder) else 0
    try:
        apply_order(order, Place(book, outcome, row, int(time)))
    except Rejection as rejection:
        outcome.rejections.append((origin, rejection.with_traceback(None)))


def _note_heard(book: Book, batch: Batch, slots: Ints) -> None:
    """A seller that has nothing to show for its records, as they were all rejected, is not kept."""
    accounts = book.accounts
    if batch.kafka_times is not None and len(slots):
        accounts["heard_at"][slots[book.notes["is_changed"][slots] != 0]] = batch.kafka_times.max()
    book.release(book.names(slots[(accounts["seq"][slots] == 0) & (accounts["holds"][slots] == 0)]))
