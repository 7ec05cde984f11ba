"""Opening and closing sellers' billing periods."""

from collections.abc import Collection

import numpy as np

from stream_app.engine.exchange import contributions_of
from stream_app.engine.outputs import PeriodClose, Tallies
from stream_app.engine.periods import PERIODS, period_bounds
from stream_app.engine.state.accounts import (
    CONTRACT,
    CONTRACT_FIELDS,
    LEDGER_COUNT,
    LIVE,
    LIVE_STEERING,
    SHADOW_STEERING,
)
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import MEASURED, MODEL_STORES, TERMS, stores_of
from stream_app.engine.state.terms import stored_form
from stream_app.engine.windows import note_tallies
from stream_app.market.ledger import TOTALS, pay_refund, refund_due, start_period
from stream_app.market.outcomes.measured import MEASURES
from stream_app.market.sums import add, exact
from stream_app.market.tally import ACTUAL_PAYOUT
from stream_app.support.compiled import Ints, Records, kernel


def open_periods(book: Book, slots: Ints, ts: Ints) -> Records:
    """Open the period that holds `ts`, or the one after the last closed if that is later.

    Returns whether each seller's contract is new or has changed.
    """
    accounts = book.accounts
    forms = [stored_form(book.rules.contract_of(name)) for name in book.names(slots)]
    contracts, had_outcomes = (
        np.array([fields for fields, _ in forms], CONTRACT),
        book.notes["learns_from_outcomes"][slots],
    )
    last_end, is_first = accounts["period_end"][slots], accounts["seq"][slots] == 0
    start, end = period_bounds(book.rules.period, np.maximum(ts, last_end))
    changed = is_first | (accounts[list(CONTRACT_FIELDS)][slots] != contracts)
    for index, (had, (_, text)) in enumerate(zip(stores_of(book.stores, slots, TERMS), forms, strict=True)):
        if (len(had) or len(text)) and not np.array_equal(had, text):
            book.replace(int(slots[index]), TERMS, text)
            changed[index] = True

    switching = accounts["policy"][slots] != contracts["policy"]
    book.ledgers[slots[switching], LIVE] = book.ledgers[slots[switching], contracts["policy"][switching]]
    book.steering[slots[switching], LIVE_STEERING] = book.steering[slots[switching], SHADOW_STEERING]
    _start_periods(book.ledgers, slots)
    for total in TOTALS:
        book.ledgers[total][slots, LIVE] = 0

    accounts["next_training"][slots[accounts["alpha"][slots] != contracts["alpha"]]] = 0  # μ was fitted for the old α
    if (converting := ~is_first & (accounts["currency"][slots] != contracts["currency"])).any():
        _forget_former_currency(book, slots[converting], ts[converting])
    accounts["exposed_through"][slots[is_first]] = ts[is_first]
    for field in CONTRACT_FIELDS:
        accounts[field][slots] = contracts[field]
    accounts["is_open"][slots], accounts["period_kind"][slots] = 1, PERIODS.index(book.rules.period)
    accounts["period_start"][slots] = np.where(is_first, start, np.maximum(start, last_end))
    accounts["period_end"][slots] = end
    book.refresh_terms(slots)
    for slot in slots[(had_outcomes != book.notes["learns_from_outcomes"][slots]) | converting].tolist():
        _start_learning_afresh(book, slot)
    return np.asarray(changed)


def ended_periods(book: Book, through: int | None, sellers: Collection[str] | None = None) -> list[str]:
    """The sellers whose open period ends by then. In order of name, which a restore does not change."""
    due = book.accounts["is_open"] != 0
    if through is not None:
        due &= book.accounts["period_end"] <= through
    if sellers is None:
        return sorted(book.names(np.flatnonzero(due)))
    return sorted(seller for seller in set(sellers) if seller in book.slots and due[book.slots[seller]])


def close_periods(book: Book, slots: Ints, contributions: Tallies) -> list[PeriodClose]:
    """Pay the refunds. The ledgers keep the closed period's figures until the next one opens."""
    before = book.ledgers[slots, LIVE]
    with contributions_of(book, slots, contributions):
        _pay_refunds(book.accounts, book.ledgers, slots)
    book.accounts["is_open"][slots] = 0
    book.accounts["seq"][slots] += 1
    book.notes["is_changed"][slots] = True
    columns = zip(
        book.names(slots),
        book.terms_at(slots),
        book.accounts[["seq", "period_start", "period_end"]][slots].tolist(),
        before[["auctions", "sold"]].tolist(),
        *(exact(before[name]) for name in ("revenue", "payout", "bank", "floor_deficit")),
        exact(book.ledgers["payout"][slots, LIVE]),
        strict=True,
    )
    return [
        PeriodClose(
            seller=seller,
            seq=seq,
            ts=end,
            **terms.shown,
            period_start=start,
            period_end=end,
            auctions=auctions,
            sales=sales,
            total_revenue_micros=revenue,
            total_cost_micros=paid - floor_deficit,
            total_share_micros=paid - bank,
            total_payout_micros=paid_in_all,
            total_fee_micros=revenue - paid_in_all,
            floor_deficit_micros=floor_deficit,
            share_deficit_micros=bank,
            price_micros=0,
            payout_micros=paid_in_all - paid,
            fee_micros=paid - paid_in_all,
            bank_micros=bank + paid_in_all - paid,
        )
        for seller, terms, (seq, start, end), (
            auctions,
            sales,
        ), revenue, paid, bank, floor_deficit, paid_in_all in columns
    ]


def _forget_former_currency(book: Book, slots: Ints, ts: Ints) -> None:
    since = np.maximum(ts, book.accounts["clock"][slots] + 1)
    book.accounts["currency_since"][slots], book.accounts["next_training"][slots] = since, 0
    for total in TOTALS:
        book.ledgers[total][slots] = 0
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
def _pay_refunds(accounts: Records, ledgers: Records, slots: Ints) -> None:
    for slot in slots:
        add(accounts[slot].actuals[ACTUAL_PAYOUT], *refund_due(ledgers[slot, LIVE]))
        for index in range(LEDGER_COUNT):
            pay_refund(ledgers[slot, index])


def latest_time(book: Book) -> int:
    """Of any auction that has been settled."""
    return int(book.accounts["clock"].max())
