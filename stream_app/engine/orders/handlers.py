"""What each kind of order does. A new kind needs a handler in the table here, and a decoder in `wire/input/orders.py`.

A handler raises its rejection before it changes anything. One that changes many sellers takes them from `_affordable`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from stream_app.engine.billing import (
    apply_terms,
    close_periods,
    days_after,
    note_used_days,
    open_accounts,
    open_periods,
    payment_terms,
    periods_to_close,
    shown_terms,
)
from stream_app.engine.contracts import add_order, orders_of, terms_date, unused_period
from stream_app.engine.inputs import (
    Adjustment,
    Close,
    ContractOrder,
    Expire,
    Finalize,
    LateImpression,
    Order,
    Pause,
    PauseAll,
    ResetClock,
    Reversal,
    SellerOrder,
    Shrink,
)
from stream_app.engine.metrics.windows import start_panes
from stream_app.engine.orders.context import OrderContext, id_hash_of
from stream_app.engine.orders.corrections import adjust, pay_late_impression, reverse
from stream_app.engine.outputs import DUPLICATE, FORMAT, ClockResetEntry, Entry, FinalizeEntry
from stream_app.engine.periods import DAY_MS, PERIODS, labelled_period, period_at, period_label, period_of_day
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.settling.budget import BYTES_A_CLOSE, BYTES_A_TOMBSTONE, BYTES_AN_ENTRY
from stream_app.engine.settling.context import StepContext
from stream_app.engine.settling.expiry import expire_waits
from stream_app.engine.settling.guards import guard_rejection
from stream_app.engine.state.accounts import NEVER, NO_TERMS
from stream_app.engine.state.book import Book
from stream_app.engine.state.directory import UNKNOWN
from stream_app.engine.state.ids import turn_back
from stream_app.engine.state.shrinking import drop_some_ids, removed_chunks, shrink
from stream_app.engine.state.stores import HISTORIES, ID_PAGES, ORDERS, PANES, UNFINALIZED
from stream_app.engine.state.terms import denomination_of
from stream_app.support.compiled import Ints, Records

_NO_MONEY: dict[str, Any] = {"format": FORMAT, "price_micros": 0, "payout_micros": 0, "fee_micros": 0}


def apply_order(step: StepContext, order: Order, origin: int, row: int) -> None:
    budget, result = step.budget, step.result
    if budget.has_begun and budget.left <= 0:
        budget.unfinished = origin
        return
    at = OrderContext(step, origin, row, step.batch.clock_time(getattr(order, "ts", 0), origin))
    entries, windows, models = len(result.entries), len(result.windows), len(result.models)
    try:
        _HANDLERS[type(order)](order, at)
    except Rejection as rejection:
        result.rejections.append((origin, rejection.with_traceback(None)))
    if isinstance(order, SellerOrder):
        price = budget.model_bytes if len(result.models) > models else budget.account_bytes
        size = int(price(step.book.touch(step.changed[-1]))[0]) + len(order.reason)
        budget.spend(
            size + BYTES_AN_ENTRY * (len(result.entries) - entries) + BYTES_A_CLOSE * (len(result.windows) - windows)
        )


def _affordable(at: OrderContext, sellers: list[str], price: Callable[[Ints], Ints]) -> Ints:
    """The handles of as many of these sellers as the budget holds. The order's record is taken again for the rest."""
    budget = at.step.budget
    handles = at.book.for_reading(sellers[: budget.most_sellers()])
    return at.step.take_up(sellers[: budget.afford(at.origin, price(handles), len(sellers))])


def _chosen(book: Book, sellers: Iterable[str] | None, is_due: Callable[[Records], Records]) -> list[str]:
    """Of these sellers, or of all, those whose row in the directory is due, in order of name."""
    directory = book.directory
    if sellers is None:
        numbers = np.flatnonzero(is_due(directory.rows) & (directory.rows["terms"] != NO_TERMS))
    else:
        numbers = directory.find(list(set(sellers)))
        numbers = numbers[
            (numbers != UNKNOWN) & is_due(directory.rows[numbers]) & (directory.rows["terms"][numbers] != NO_TERMS)
        ]
    return sorted(directory.names(numbers))


def _close(order: Close, at: OrderContext) -> None:
    if order.expire:
        _end_waits(at, order.sellers, NEVER)
    if at.step.budget.unfinished is None:
        price = at.step.budget.account_bytes
        handles = _affordable(at, periods_to_close(at.book, order), lambda some: BYTES_A_CLOSE + price(some))
        if len(handles):
            at.add_entries(close_periods(at.step, handles))
            at.step.add_windows(np.full(len(handles), at.row), handles)


def _expire(order: Expire, at: OrderContext) -> None:
    _end_waits(at, order.sellers, order.through)


def _end_waits(at: OrderContext, sellers: Iterable[str] | None, now: int) -> None:
    """A seller whose open waits have ended may have more entries that are due, if the record was split."""
    for seller in _chosen(at.book, sellers, lambda rows: rows["queue_deadline"] < now):
        if not expire_waits(at.step, at.origin, at.row, int(at.step.take_up([seller])[0]), now):
            return


def _shrink(order: Shrink, at: OrderContext) -> None:
    book, budget = at.book, at.step.budget
    sellers = _chosen(book, order.sellers, lambda rows: rows["quiet_since"] != NEVER)
    each = BYTES_A_TOMBSTONE + max((len(seller.encode()) for seller in sellers), default=0)
    if sellers and not budget.has_begun:
        (handle,) = at.step.take_up(sellers[:1])
        chunks = max(budget.left // each, 1)
        if removed_chunks(book, np.array([handle]))[0] > chunks and drop_some_ids(book, handle, chunks):
            budget.spend(chunks * each)
            budget.unfinished = at.origin
            return
    handles = _affordable(at, sellers, lambda some: each * removed_chunks(book, some) + budget.model_bytes(some))
    at.add_models(shrink(book, handles))


def _finalize(order: Finalize, at: OrderContext) -> None:
    book, named = at.book, labelled_period(order.period)
    if not named:
        raise Rejection(Reason.INVALID_FIELD, f"period is {quoted(order.period)}, and there is no such day or week")
    if book.rules.final != "manual" and not _chosen(
        book, order.sellers, lambda rows: rows["first_unfinalized"] != NEVER
    ):
        return
    period = period_of_day(named[0], book.rules.time_zone, named[1])
    _close(Close(order.sellers, through=min(period.end, at.time)), at)
    if at.step.budget.unfinished is not None:
        return
    if order.sellers is None and period.end <= at.time and period.day_after > book.partition.finalized_until:
        book.partition = book.partition._replace(finalized_until=period.day_after)
        book.runtimes["next_until"][book.has(np.arange(len(book.runtimes)), ORDERS)] = 0  # their next periods may move
    sellers = _chosen(book, order.sellers, lambda rows: rows["first_unfinalized"] <= period.day_after)

    def price(some: Ints) -> Ints:
        return at.step.budget.account_bytes(some) + BYTES_AN_ENTRY * book.lengths(some, UNFINALIZED)

    handles = _affordable(at, sellers, price)
    for handle, seller in zip(handles.tolist(), sellers, strict=False):
        at.add_entries(_finalize_periods(book, handle, seller, period.day_after, order.ts))


def _finalize_periods(book: Book, handle: int, seller: str, until_day: int, ts: int) -> list[Entry]:
    account, rows, (terms,) = book.accounts[handle], book.store(handle, UNFINALIZED), book.terms_at(np.array([handle]))
    markers: list[Entry] = []
    for day_after, kind, day, denomination, *_ in sorted(rows[rows[:, 0] <= until_day].tolist()):
        account["seq"], account["finalized_until"] = account["seq"] + 1, max(account["finalized_until"], day_after)
        fields = (
            terms.shown
            | denomination_of(denomination)._asdict()
            | payment_terms(book.rules, terms.contract)
            | _NO_MONEY
        )
        label = period_label(PERIODS[kind], day)
        markers.append(FinalizeEntry(**fields, seller=seller, seq=int(account["seq"]), ts=ts, period=label))
    book.replace(handle, UNFINALIZED, rows[rows[:, 0] > until_day])
    return markers


def _pause_all(order: PauseAll, at: OrderContext) -> None:
    book = at.book
    if at.time >= book.partition.paused_at:
        book.partition = book.partition._replace(paused_at=at.time, is_paused=int(order.is_paused))
        sellers = _chosen(
            book, None, lambda rows: (rows["is_paused"] != order.is_paused) & (rows["paused_at"] <= at.time)
        )
        _set_paused(at, _affordable(at, sellers, at.step.budget.model_bytes), order.is_paused)


def _pause(order: Pause, at: OrderContext) -> None:
    """It moves no clock. One that is older than the order in force changes nothing, so it needs no other guard."""
    book, handles = at.book, np.array([at.guarded(order)])
    if book.runtimes["terms"][handles[0]] == NO_TERMS:
        at.contract(order, int(handles[0]))
        open_accounts(book, handles, np.array([at.time]))
    if at.time >= max(book.partition.paused_at, book.accounts["paused_at"][handles[0]]):
        _set_paused(at, handles, order.is_paused)
    at.remember(order, int(handles[0]))


def _set_paused(at: OrderContext, handles: Ints, is_paused: bool) -> None:
    at.book.accounts["is_paused"][handles], at.book.accounts["paused_at"][handles] = is_paused, at.time
    at.add_models(handles)


def _contract(order: ContractOrder, at: OrderContext) -> None:
    """It moves neither money nor the seller's clock. It applies at once if no money has moved in the open period."""
    book, handle = at.book, at.guarded(order)
    add_order(book, handle, order)
    account, handles, changed = book.accounts[handle], np.array([handle]), False
    now = max(at.time, int(account["clock"]))
    if not account["first_seq"]:
        changed = open_accounts(book, handles, np.array([at.time]))[0]
    elif not account["is_open"]:
        account["terms_as_of"] = now
    elif not (account["live"]["sold"] or account["pending_wins"] or account["unshown"] or account["period_sums"].any()):
        (terms,), date = book.terms_at(handles), max(account["period_start"], min(now, account["period_end"] - 1))
        if orders_of(book, handle)[0].starts <= date:  # a changed file alone waits for the next period
            changed = apply_terms(book, handles, np.array([account["clock"]]), {handle: date}, terms.time_zone)[0]
    if changed:
        at.add_models(handles)
    at.remember(order, handle)


def _reset_clock(order: ResetClock, at: OrderContext) -> None:
    """The open period becomes the first from now on that the seller has not had, so no label is ever closed twice."""
    book, handle, now = at.book, at.guarded(order), at.time
    account, handles, times = book.accounts[handle], np.array([handle]), np.array([at.time])
    if book.is_corrected(handle, id_hash_of(order)):
        raise guard_rejection(DUPLICATE, order.seller, order.id)
    if not account["first_seq"] or account["clock"] <= now:
        raise Rejection(Reason.INVALID_FIELD, f"the clock of {quoted(order.seller)} is not ahead of ts")
    at.contract(order, handle)
    if account["queue_deadline"] and not expire_waits(at.step, at.origin, at.row, handle, NEVER):
        return
    former, was_open = shown_terms(book, handle)["period"], bool(account["is_open"])
    if was_open:
        _free_open_period(book, handle, now)
    (terms,) = book.terms_at(handles)
    period = unused_period(book, handle, terms.time_zone if was_open else book.rules.time_zone, now, 0)
    account["period_kind"] = PERIODS.index(book.rules.period)
    account["period_day"], _, account["period_start"], account["period_end"] = period
    account["finalized_until"] = min(account["finalized_until"], period.first_day)
    kafka_times = at.step.batch.kafka_times
    _turn_clock_back(book, handle, now, now if kafka_times is None else max(now, int(kafka_times[at.origin])))
    book.note_corrected(handle, id_hash_of(order))
    start_panes(book, handles, times)
    if was_open:
        note_used_days(book.accounts, handles, np.array([period.first_day]), np.array([period.day_after]))
    elif open_periods(book, handles, times, {handle: terms_date(book, handle, period.start, now)})[0]:
        at.add_models(handles)
    account["seq"] = account["reset_seq"] = account["seq"] + 1
    fields = shown_terms(book, handle) | _NO_MONEY
    fields |= {"id": order.id, "reason": order.reason, "ts": order.ts}
    former = former if was_open else fields["period"]
    at.add_entries([ClockResetEntry(**fields, seller=order.seller, seq=int(account["seq"]), former_period=former)])
    at.remember(order, handle)


def _free_open_period(book: Book, handle: int, now: int) -> None:
    account, handles = book.accounts[handle], np.array([handle])
    used, first_day, (day_after,) = account["used_days"], account["period_day"], days_after(book, handles)
    is_past_unknown = account["first_seq"] > 1 and not ((used[:, 1] > 0) & (used[:, 0] < first_day)).any()
    for run in used[used[:, 1] == day_after]:
        used[used[:, 1] == day_after] = (run[0], first_day) if run[0] < first_day else (0, 0)
    used.sort(axis=0)
    if is_past_unknown:  # as in state of format 3. The present period may have been closed, and paid.
        present = period_at(book.rules.period, book.rules.time_zone, now)
        note_used_days(book.accounts, handles, np.array([0]), np.array([min(present.day_after, first_day)]))


def _turn_clock_back(book: Book, handle: int, now: int, received: int) -> None:
    """The samples and the panes have the wrong times, so they go."""
    account, handles, pages = book.accounts[handle], np.array([handle]), book.store(handle, ID_PAGES)
    for field in ("clock", "auction_clock", "exposed_through", "currency_since", "panes_since", "paused_at"):
        account[field] = min(account[field], now)
    account["next_training"] = account["install_at"] = account["volume"] = account["win_volume"] = account[
        "exposure_ms"
    ] = 0
    for store in (PANES, *HISTORIES):
        book.fill(handles, store)
    for steering in ("steering", "shadow_steering"):
        book.learners[steering]["hour"][book.runtimes["learner"][handle]] = 0
    turn_back(
        account, pages, received, received + DAY_MS
    )  # a record that is further ahead is rejected as from the future
    book.replace(handle, ID_PAGES, pages)
    if book.has(handles, ORDERS)[0]:
        book.runtimes["next_until"][handle] = 0


_HANDLERS: dict[type[Order], Callable[[Any, OrderContext], None]] = {
    Close: _close,
    Expire: _expire,
    Shrink: _shrink,
    Finalize: _finalize,
    PauseAll: _pause_all,
    Pause: _pause,
    ContractOrder: _contract,
    ResetClock: _reset_clock,
    Adjustment: adjust,
    Reversal: reverse,
    LateImpression: pay_late_impression,
}
