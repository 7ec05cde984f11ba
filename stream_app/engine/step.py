"""The engine's one step: a book and a batch of input give the new book and the outputs. It has no clock and no I/O."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from stream_app.engine.accounts import Terms
from stream_app.engine.billing import close_periods, open_periods, slots_to_close
from stream_app.engine.book import Book
from stream_app.engine.exchange import Tallies, contributions_of
from stream_app.engine.inputs import Auctions, Close
from stream_app.engine.models import seller_models
from stream_app.engine.records import PeriodClose, SellerModel, Window
from stream_app.engine.retraining import FittedModels, TrainingJob, in_portions, install_models, prepare_training
from stream_app.engine.settle import SETTLEMENT, settle_until_boundaries
from stream_app.engine.windows import seller_windows, start_panes
from stream_app.support.compiled import Ints, Records

Result = TypeVar("Result")


@dataclass
class Outcome:
    """`settlements` has one entry per auction. Each other record comes with the row of the auction it precedes."""

    auctions: Auctions
    settlements: Records
    terms: list[Terms]
    changed_slots: Ints
    closes: list[tuple[int, PeriodClose]] = field(default_factory=list)
    models: list[tuple[int, SellerModel]] = field(default_factory=list)
    windows: list[tuple[int, Window]] = field(default_factory=list)
    contributions: Tallies = field(default_factory=dict)


def step(
    book: Book, auctions: Auctions, closes: Sequence[tuple[int, Close]] = ()
) -> Generator[TrainingJob, FittedModels, Outcome]:
    """Change `book` in place. Each close applies before the row that it is paired with.

    Yields each training job and waits to be sent its result, so the caller decides where fitting runs.
    """
    sellers, seller_of_row = auctions.sellers.distinct
    touched = book.slots_for(sellers)
    slots, hashes = touched[seller_of_row], auctions.ids.hashes()
    numbers = np.ascontiguousarray(auctions.numbers)
    outcome = Outcome(auctions, np.zeros(len(auctions), SETTLEMENT), book.terms, np.sort(touched))
    state = book.accounts, book.ledgers, book.stores, book.next_contracts, book.terms_of_slot, book.rules.history
    start = 0
    for end, order in [*closes, (len(auctions), None)]:
        rows, start = np.arange(start, end), end
        moving = np.unique(slots[rows]) if closes else outcome.changed_slots
        while len(rows):
            with contributions_of(book, moving, outcome.contributions):
                rows, stops = settle_until_boundaries(*state, numbers, slots, hashes, rows, outcome.settlements)
            moving = slots[stops]
            if len(stops):
                yield from _cross_boundaries(book, stops, moving, numbers["ts"][stops], outcome)
        if order and len(closing := slots_to_close(book, order)):
            outcome.windows += [(end, window) for window in seller_windows(book, closing)]
            outcome.closes += [(end, close) for close in close_periods(book, closing)]
            outcome.changed_slots = np.union1d(outcome.changed_slots, closing)
    for records in (outcome.closes, outcome.models, outcome.windows):
        records.sort(key=itemgetter(0))
    return outcome


def step_in_place(
    book: Book,
    auctions: Auctions,
    closes: Sequence[tuple[int, Close]] = (),
    fit: Callable[[TrainingJob], FittedModels] = TrainingJob.fit,
) -> Outcome:
    """`step`, with the fitting done on the spot."""
    steps = step(book, auctions, closes)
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
        outcome.closes += zip(rows[closing].tolist(), close_periods(book, slots[closing]), strict=True)
    news = np.zeros(len(slots), np.bool_)
    if (opening := closing | ~is_open).any():
        news[opening] = open_periods(book, slots[opening], ts[opening])

    due = np.flatnonzero(ts >= accounts["next_training"][slots])
    for some in in_portions(book, slots, due):
        if job := prepare_training(book, slots[some], ts[some]):
            install_models(book, job.slots, (yield job))
            news[some] |= np.isin(slots[some], job.slots)
    if news.any():
        outcome.models += zip(rows[news].tolist(), seller_models(book, slots[news]), strict=True)
