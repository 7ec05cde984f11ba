"""The engine's one step: a book and a batch of input give the new book and the outputs. It has no clock and no I/O."""

import sys

import numpy as np

from stream_app.engine.billing import cross_periods, open_accounts
from stream_app.engine.contracts import next_contract
from stream_app.engine.inputs import Batch
from stream_app.engine.learning.retraining import StartFit, fit_at_once, retrain
from stream_app.engine.orders.handlers import apply_order
from stream_app.engine.outputs import AT_BOUNDARY, NEEDS_ACCOUNT, NEEDS_PERIOD, NEEDS_TERMS, StepResult
from stream_app.engine.settling.booking import State
from stream_app.engine.settling.context import StepContext
from stream_app.engine.settling.expiry import expire_waits, open_for_expiry
from stream_app.engine.settling.rows import settle_rows
from stream_app.engine.state.accounts import NEVER
from stream_app.engine.state.book import Book
from stream_app.engine.state.working_set import distinct
from stream_app.support.compiled import Ints

__all__ = ["StartFit", "fit_at_once", "step"]


def step(book: Book, batch: Batch, budget: int | None = None, start_fit: StartFit = fit_at_once) -> StepResult:
    """Change `book` in place. With a `budget`, stop at about that many bytes of output, but never before some.

    `start_fit` decides where a training job runs. The step blocks if it needs a model that is not fitted yet.
    """
    context, done = StepContext(book, batch, budget), 0
    for origin, order in [*batch.orders, (sys.maxsize, None)]:
        if context.budget.unfinished is None and done < len(batch.origins) and batch.origins[done] < origin:
            if budget is not None and not context.budget.has_begun:
                _split_first_expiry(context)
            if context.budget.unfinished is None:
                start, done = done, context.budget.rows_before(origin, done)
                _settle(context, np.arange(start, done), start_fit)
        if order and context.budget.unfinished is None:
            apply_order(context, order, origin, done)
    result = context.finish(done)
    if batch.kafka_times is not None and len(batch.kafka_times):
        heard = np.concatenate(context.heard)
        heard = book.touch(heard[book.runtimes["is_dirty"][heard] != 0])
        book.accounts["heard_at"][heard] = batch.kafka_times.max()
    book.end_step(distinct(*context.changed))
    return result


def _split_first_expiry(context: StepContext) -> None:
    """The first record is always taken, so if it ends more waits than the budget holds, only some are ended."""
    origins, columns = context.batch.origins, context.columns
    handles, rows = np.unique(columns.handles[: origins.searchsorted(origins[0], "right")], return_index=True)
    for handle, row in zip(handles.tolist(), rows.tolist(), strict=True):
        now = 0 if columns.numbers["is_impression"][row] else int(columns.times[row])
        if context.budget.affordable_waits(handle, now)[0] != NEVER:
            expire_waits(context, int(origins[0]), 0, handle, now)
            return


def _settle(context: StepContext, rows: Ints, start_fit: StartFit) -> None:
    """In rounds: a kernel takes each seller as far as it can, and then all who stopped get what they need."""
    book, columns, settlements = context.book, context.columns, context.result.settlements
    moving = distinct(columns.handles[rows])
    while len(rows):
        with context.contributions.of(book.touch(moving)):
            outputs = settlements, context.ended, context.ended_count
            rows, stops = settle_rows(State.of(book), context.settings, columns, rows, *outputs)
        moving, times, needs = columns.handles[stops], columns.times[stops], settlements["verdict"][stops]
        context.make_room()
        for handle, time in zip(*(each[needs == NEEDS_TERMS].tolist() for each in (moving, times)), strict=True):
            next_contract(book, handle, time)
        if (chosen := needs == NEEDS_ACCOUNT).any():
            open_accounts(book, moving[chosen], times[chosen])
        if (chosen := needs == NEEDS_PERIOD).any():
            now = np.where(columns.numbers["is_impression"][stops], 0, times)
            open_for_expiry(context, stops[chosen], moving[chosen], now[chosen])
        if (chosen := needs == AT_BOUNDARY).any():
            stops, handles, times = stops[chosen], moving[chosen], times[chosen]
            has_news = cross_periods(context, stops, handles, times) | retrain(book, handles, times, start_fit)
            if has_news.any():
                context.add_models(stops[has_news].tolist(), handles[has_news])
