"""Ending sellers' waits apart from any auction of theirs, as far as the step's budget goes."""

import numpy as np

from stream_app.engine.billing import cross_periods
from stream_app.engine.outputs import NEEDS_PERIOD, SETTLED
from stream_app.engine.settling.booking import State
from stream_app.engine.settling.budget import BYTES_A_CLOSE
from stream_app.engine.settling.context import StepContext
from stream_app.engine.settling.impressions import end_waits
from stream_app.engine.state.accounts import NEVER
from stream_app.support.compiled import Ints


def expire_waits(context: StepContext, origin: int, row: int, handle: int, now: int) -> bool:
    """Those that are due by `now`. Returns whether that was all of them; if not, the record is unfinished."""
    book, budget, handles, first = context.book, context.budget, np.array([handle]), int(context.ended_count[0])
    if budget.has_begun and budget.left <= 0:
        budget.unfinished = origin
        return False
    until, size = budget.affordable_waits(handle, now)
    budget.spend(size + (BYTES_A_CLOSE // 2 if book.accounts["is_open"][handle] else BYTES_A_CLOSE))
    while True:
        context.make_room()
        with context.contributions.of(book.touch(handles)):
            verdict = end_waits(
                State.of(book), context.settings, handle, now, until, row, context.ended, context.ended_count
            )
        if verdict == SETTLED:
            break
        if verdict == NEEDS_PERIOD:
            open_for_expiry(context, np.array([row]), handles, np.array([now]))
    context.ended_by.append((first, int(context.ended_count[0]), origin))
    if until != NEVER:
        budget.unfinished = origin
    return until == NEVER


def open_for_expiry(context: StepContext, rows: Ints, handles: Ints, now: Ints) -> None:
    """A win that has outlived its period expires in the one that holds its deadline."""
    accounts = context.book.accounts
    times = np.minimum(accounts["queue_deadline"][handles], np.maximum(now, accounts["clock"][handles]))
    has_news = cross_periods(context, rows, handles, times)
    accounts["clock"][handles] = np.maximum(accounts["clock"][handles], times)
    context.add_models(rows[has_news].tolist(), handles[has_news])
