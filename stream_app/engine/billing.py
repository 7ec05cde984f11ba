"""Opening and closing sellers' billing periods."""

from collections.abc import Sequence
from itertools import starmap
from typing import Any

import numpy as np

from stream_app.engine.contracts import next_period, put_in_force, terms_date
from stream_app.engine.exchange import contributions_of
from stream_app.engine.inputs import Close
from stream_app.engine.outputs import FORMAT, PeriodClose, StepResult, Tallies
from stream_app.engine.periods import PERIODS, period_label
from stream_app.engine.state.accounts import (
    CONTRACT,
    CONTRACT_FIELDS,
    LEDGER_COUNT,
    LIVE,
    LIVE_STEERING,
    OUTSIDE,
    SHADOW_STEERING,
)
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import (
    MEASURED,
    MODEL_STORES,
    ORDERS,
    SLACKS,
    TERMS,
    Arrays,
    place,
    replace_store,
    resize,
    stores_of,
)
from stream_app.engine.state.terms import Terms, stored_form
from stream_app.engine.windows import note_tallies, seller_windows, start_panes
from stream_app.market.ledger import TOTALS, pay_refund, refund_due, start_period
from stream_app.market.money import MICROS
from stream_app.market.outcomes.measured import MEASURES
from stream_app.market.sums import clamped, exact
from stream_app.market.tally import ACTUAL_PAYOUT, count_actual
from stream_app.support.compiled import Ints, Records, kernel

_KEPT_SLACKS = 36  # closed periods. A sale of an earlier one is reversed erring for the seller.


def cross_periods(book: Book, rows: Ints, slots: Ints, ts: Ints, outcome: StepResult) -> Records:
    """Do what is due before these sellers' next records: the metrics pane, then the close, then the opening.

    Returns whether each seller's contract is new or has changed.
    """
    accounts, news = book.accounts, np.zeros(len(slots), np.bool_)
    is_open = accounts["is_open"][slots] != 0
    if (rolling := ts >= accounts["pane_end"][slots]).any():
        if (unreported := rolling & is_open).any():
            outcome.windows += zip(rows[unreported].tolist(), seller_windows(book, slots[unreported]), strict=True)
        start_panes(book, slots[rolling], ts[rolling])
    if (closing := is_open & (ts >= accounts["period_end"][slots])).any():
        closes = close_periods(book, slots[closing], outcome.contributions)
        outcome.entries += zip(rows[closing].tolist(), closes, strict=True)
    if (opening := closing | ~is_open).any():
        news[opening] = _open_periods(book, slots[opening], ts[opening])
    return news


def _open_periods(book: Book, slots: Ints, ts: Ints) -> Records:
    accounts, is_first = book.accounts, book.accounts["seq"][slots] == 0
    dates = move_to_next_period(book, slots, ts)
    _start_periods(book.ledgers, slots)
    for total in TOTALS:
        book.ledgers[total][slots, LIVE] = 0
    accounts["period_sums"][slots] = accounts["terms_as_of"][slots] = accounts["is_shrunk"][slots] = 0
    accounts["is_open"][slots], accounts["first_seq"][slots] = 1, accounts["seq"][slots] + 1
    accounts["exposed_through"][slots[is_first]] = ts[is_first]
    return np.asarray(apply_terms(book, slots, ts, dates, book.rules.time_zone) | is_first)


def move_to_next_period(book: Book, slots: Ints, ts: Ints) -> list[int]:
    """Set the period's span alone. Returns the date of each seller's terms."""
    periods, dates = [], []
    for slot, time, has_orders in zip(
        slots.tolist(), ts.tolist(), book.accounts["holds"][slots] >> ORDERS & 1, strict=True
    ):
        periods.append(period := next_period(book, slot, time))
        dates.append(terms_date(book, slot, period, time) if has_orders else 0)
    accounts = book.accounts
    accounts["period_day"][slots], _, accounts["period_start"][slots], accounts["period_end"][slots] = np.array(
        periods
    ).T
    accounts["period_kind"][slots] = PERIODS.index(book.rules.period)
    return dates


def apply_terms(book: Book, slots: Ints, ts: Ints, dates: list[int], time_zone: str) -> Records:
    """To periods in which no money has moved. Returns whether each seller's terms have changed."""
    accounts, forms = book.accounts, []
    periods = accounts[["is_open", "period_kind", "period_day"]][slots].tolist()
    for slot, seller, dated, (is_open, kind, day) in zip(
        slots.tolist(), book.names(slots), dates, periods, strict=True
    ):
        contract, order = put_in_force(book, slot, seller, dated, period_label(PERIODS[kind], day) if is_open else None)
        forms.append(stored_form(contract, time_zone, order))
    contracts, had_outcomes = (
        np.array([fields for fields, _ in forms], CONTRACT),
        book.notes["learns_from_outcomes"][slots],
    )
    changed = accounts[list(CONTRACT_FIELDS)][slots] != contracts
    for index, (had, (_, text)) in enumerate(zip(stores_of(book.stores, slots, TERMS), forms, strict=True)):
        if (len(had) or len(text)) and not np.array_equal(had, text):
            book.replace(int(slots[index]), TERMS, text)
            changed[index] = True

    switching = accounts["policy"][slots] != contracts["policy"]
    book.ledgers["mu"][slots[switching], LIVE] = book.ledgers["mu"][slots[switching], contracts["policy"][switching]]
    book.steering[slots[switching], LIVE_STEERING] = book.steering[slots[switching], SHADOW_STEERING]
    accounts["next_training"][slots[accounts["alpha"][slots] != contracts["alpha"]]] = 0  # μ was fitted for the old α
    if (converting := (accounts["seq"][slots] != 0) & (accounts["currency"][slots] != contracts["currency"])).any():
        _forget_former_currency(book, slots[converting], ts[converting])
    for field in CONTRACT_FIELDS:
        accounts[field][slots] = contracts[field]
    book.refresh_terms(slots)
    for slot in slots[(had_outcomes != book.notes["learns_from_outcomes"][slots]) | converting].tolist():
        _start_learning_afresh(book, slot)
    return np.asarray(changed)


def periods_to_close(book: Book, order: Close) -> list[str]:
    """Their sellers, in order of name, which a restore does not change."""
    accounts = book.accounts
    if (
        order.through is None
    ):  # one that has not begun was opened by an earlier close, and closing it would open another
        due = accounts["period_start"] <= np.maximum(accounts["clock"], order.at or 0)
    else:
        due = accounts["period_end"] <= order.through
    due &= accounts["is_open"] != 0
    if order.sellers is None:
        return sorted(book.names(np.flatnonzero(due)))
    return sorted(seller for seller in set(order.sellers) if seller in book.slots and due[book.slots[seller]])


def close_periods(book: Book, slots: Ints, contributions: Tallies) -> list[PeriodClose]:
    """Pay the refunds. The ledgers keep the closed period's figures until the next one opens."""
    before = book.ledgers[slots, LIVE]
    book.accounts["is_open"][slots] = 0
    book.accounts["seq"][slots] += 1
    with contributions_of(book, slots, contributions):
        _pay_refunds(book.accounts, book.ledgers, book.notes, book.stores, slots)
    columns = zip(
        book.names(slots),
        book.terms_at(slots),
        book.accounts[["seq", "period_start", "period_end"]][slots].tolist(),
        before[["auctions", "sold"]].tolist(),
        exact(
            np.stack(
                [
                    *(before[name] for name in ("revenue", "payout", "bank", "floor_deficit")),
                    book.ledgers["payout"][slots, LIVE],
                ],
                axis=1,
            )
        ),
        exact(book.accounts["period_sums"][slots]),
        strict=True,
    )
    return list(starmap(_close_record, columns))


def _close_record(
    seller: str, terms: Terms, span: Sequence[int], counts: Sequence[int], totals: Sequence[int], sums: Sequence[int]
) -> PeriodClose:
    (seq, start, end), (revenue, paid, bank, floor_deficit, paid_in_all) = span, totals
    return PeriodClose(
        format=FORMAT,
        seller=seller,
        seq=seq,
        ts=end,
        **terms.shown,
        period_start=start,
        period_end=end,
        auctions=counts[0],
        sales=counts[1],
        total_revenue_micros=revenue,
        total_cost_micros=paid - sums[OUTSIDE] - floor_deficit,
        total_share_micros=paid - sums[OUTSIDE] - bank,
        total_payout_micros=paid_in_all,
        total_fee_micros=revenue - paid_in_all,
        floor_deficit_micros=floor_deficit,
        share_deficit_micros=bank,
        price_micros=0,
        payout_micros=paid_in_all - paid,
        fee_micros=paid - paid_in_all,
        bank_micros=bank + paid_in_all - paid,
        **shown_sums(sums),
        minimum_payout_micros=int(terms.contract.minimum_payout * MICROS),
    )


def shown_sums(sums: Sequence[int]) -> dict[str, Any]:
    """A period's reversals and adjustments, as its close and the seller's account name them."""
    names = ("reversals", "reversed_revenue_micros", "reversed_payout_micros", "adjustments", "adjusted_micros")
    return dict(zip(names, sums[:OUTSIDE], strict=True))


def _forget_former_currency(book: Book, slots: Ints, ts: Ints) -> None:
    since = np.maximum(ts, book.accounts["clock"][slots] + 1)
    book.accounts["currency_since"][slots], book.accounts["next_training"][slots] = since, 0
    for total in (*TOTALS, "bank", "floor_deficit"):
        book.ledgers[total][slots, :LIVE] = 0
    book.accounts["actuals"][slots] = 0
    for slot in slots.tolist():
        book.replace(slot, MEASURED)
    note_tallies(book.accounts, book.ledgers, book.stores, slots, since)


def _start_learning_afresh(book: Book, slot: int) -> None:
    """A model from bids means nothing to one from outcomes, nor the other way round."""
    account = book.accounts[slot]
    account["next_training"] = account["fallback"] = account["recent"] = 0
    if book.notes["learns_from_outcomes"][slot]:
        book.steering[slot, LIVE_STEERING]["hours"] = 0
        if not account["holds"] >> MEASURED & 1:
            book.replace(slot, MEASURED, np.zeros((len(MEASURES), 2), np.int64))
    for store in MODEL_STORES:
        book.replace(slot, store)


@kernel
def _start_periods(ledgers: Records, slots: Ints) -> None:
    for slot in slots:
        for index in range(LEDGER_COUNT):
            start_period(ledgers[slot, index])


@kernel
def _pay_refunds(accounts: Records, ledgers: Records, notes: Records, stores: Arrays, slots: Ints) -> None:
    """And note what each period has then paid beyond its promises, which a later reversal may take back."""
    for slot in slots:
        account, live, at = accounts[slot], ledgers[slot, LIVE], place(slot, SLACKS)
        count_actual(account.actuals[ACTUAL_PAYOUT], notes[slot].is_per_thousand, *refund_due(live))
        for index in range(LEDGER_COUNT):
            pay_refund(ledgers[slot, index])
        notes[slot].is_changed = True
        if live.sold:
            stores[at] = stores[at][1 - _KEPT_SLACKS :]
            resize(stores, at, len(stores[at]) + 1)
            slacks = stores[at]
            slacks[-1, 0], slacks[-1, 1] = account.first_seq, account.seq
            slacks[-1, 2], slacks[-1, 3] = clamped(live.floor_deficit), clamped(live.bank)
            replace_store(stores, accounts, notes, slot, SLACKS, slacks)


def latest_time(book: Book) -> int:
    """Of any auction that has been settled."""
    return int(book.accounts["clock"].max())
