"""The engine's one step: a book and a batch of input give the new book and the outputs. It has no clock and no I/O."""

from collections.abc import Callable, Generator
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from stream_app.engine.billing import close_periods, open_periods
from stream_app.engine.exchange import contributions_of
from stream_app.engine.inputs import Batch
from stream_app.engine.models import announce_models
from stream_app.engine.orders import apply_order
from stream_app.engine.outputs import SETTLEMENT, Outcome
from stream_app.engine.retraining import FittedModels, TrainingJob, in_portions, install_models, prepare_training
from stream_app.engine.settle import Columns, rejected_rows, settle_until_boundaries
from stream_app.engine.state.book import Book
from stream_app.engine.windows import seller_windows, start_panes
from stream_app.support.compiled import Ints

Result = TypeVar("Result")


def step(book: Book, batch: Batch) -> Generator[TrainingJob, FittedModels, Outcome]:
    """Change `book` in place.

    Yields each training job and waits to be sent its result, so the caller decides where fitting runs.
    """
    auctions = batch.auctions
    sellers, seller_of_row = auctions.sellers.distinct
    touched = book.slots_for(sellers)
    columns = Columns.of(auctions, slots := touched[seller_of_row])
    outcome = Outcome(auctions, sellers, np.zeros(len(auctions), SETTLEMENT), book.terms)
    start = 0
    for origin, order in [*batch.orders, (None, None)]:
        end = len(auctions) if origin is None else int(np.searchsorted(batch.origins, origin))
        rows, start = np.arange(start, end), end
        moving = np.unique(slots[rows]) if batch.orders else touched
        while len(rows):
            with contributions_of(book, moving, outcome.contributions):
                rows, stops = settle_until_boundaries(book, columns, rows, outcome.settlements)
            moving = slots[stops]
            if len(stops):
                yield from _cross_boundaries(book, stops, moving, columns.numbers["ts"][stops], outcome)
        if order:
            apply_order(book, order, end, outcome)
    book.release(book.names(touched[book.accounts["seq"][touched] == 0]))  # all that they sent was rejected
    outcome.rejections += [(int(batch.origins[row]), why) for row, why in rejected_rows(auctions, outcome.settlements)]
    for records in (outcome.entries, outcome.rejections, outcome.models, outcome.windows):
        records.sort(key=itemgetter(0))
    return outcome


def step_in_place(book: Book, batch: Batch, fit: Callable[[TrainingJob], FittedModels] = TrainingJob.fit) -> Outcome:
    """`step`, with the fitting done on the spot."""
    steps = step(book, batch)
    reached = advance(steps, None)
    while isinstance(reached, TrainingJob):
        reached = advance(steps, fit(reached))
    return reached


def advance(steps: Generator[TrainingJob, Any, Result], models: FittedModels | None) -> TrainingJob | Result:
    """Run until the next training job or the end. `models` answers the previous job, and is None at the start."""
    try:
        return steps.send(models)
    except StopIteration as finished:
        result: Result = finished.value
        return result


def _cross_boundaries(
    book: Book, rows: Ints, slots: Ints, ts: Ints, outcome: Outcome
) -> Generator[TrainingJob, FittedModels, None]:
    """Do what is due before each of these sellers' next auction: the pane, then the period, then the model."""
    accounts = book.accounts
    is_open = accounts["is_open"][slots] != 0
    if (rolling := ts >= accounts["pane_end"][slots]).any():
        if (unreported := rolling & is_open).any():
            outcome.windows += zip(rows[unreported].tolist(), seller_windows(book, slots[unreported]), strict=True)
        start_panes(book, slots[rolling], ts[rolling])

    if (closing := is_open & (ts >= accounts["period_end"][slots])).any():
        outcome.entries += zip(
            rows[closing].tolist(), close_periods(book, slots[closing], outcome.contributions), strict=True
        )
    news = np.zeros(len(slots), np.bool_)
    if (opening := closing | ~is_open).any():
        news[opening] = open_periods(book, slots[opening], ts[opening])

    due = np.flatnonzero(ts >= accounts["next_training"][slots])
    for some in in_portions(book, slots, due):
        if job := prepare_training(book, slots[some], ts[some]):
            install_models(book, job.slots, (yield job))
            news[some] |= np.isin(slots[some], job.slots)
    if news.any():
        outcome.models += zip(rows[news].tolist(), announce_models(book, slots[news]), strict=True)
