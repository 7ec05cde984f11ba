"""What each kind of order does. A new kind needs a handler here, and a decoder in `wire/input/orders.py`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_app.engine.billing import apply_terms, close_periods, cross_periods, move_to_next_period, periods_to_close
from stream_app.engine.contracts import add_order, next_contract, orders_of
from stream_app.engine.exchange import contributions_of
from stream_app.engine.guards import guard_rejection, remember_id, repeat_verdict
from stream_app.engine.inputs import Adjustment, Close, ContractOrder, Order, Reversal, Sale, SellerOrder, Shrink
from stream_app.engine.models import announce_models
from stream_app.engine.outputs import (
    DUPLICATE,
    FORMAT,
    NO_CONTRACT,
    TOO_OLD,
    AdjustmentEntry,
    ReversalEntry,
    StepResult,
)
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract
from stream_app.engine.state.accounts import (
    ADJUSTED,
    ADJUSTMENTS,
    LIVE,
    OUTSIDE,
    REVERSALS,
    REVERSED_PAYOUT,
    REVERSED_REVENUE,
)
from stream_app.engine.state.book import Book
from stream_app.engine.state.shrinking import shrink
from stream_app.engine.state.stores import MEASURED, REVERSED, SLACKS, WRITTEN, Arrays, claim_row, place
from stream_app.engine.windows import seller_windows
from stream_app.market.ledger import keeps_promises, least_slacks, taken_back
from stream_app.market.money import seller_share
from stream_app.market.outcomes.measured import count_money, count_recent
from stream_app.market.policies import REFUND
from stream_app.market.sums import add, exact
from stream_app.market.tally import ACTUAL_PAYOUT, ACTUAL_REVENUE, count_actual
from stream_app.support.compiled import Ints, Record, Records, kernel
from stream_app.support.packed import pack
from stream_app.support.texts import Texts


@dataclass(frozen=True)
class Place:
    """Where an order stands: the row of the auction that it precedes, and the time that it counts at."""

    book: Book
    outcome: StepResult
    row: int
    time: int


def apply_order(order: Order, at: Place) -> None:
    """Raises a rejection before it changes anything."""
    _HANDLERS[type(order)](order, at)


def _close(order: Close, at: Place) -> None:
    if len(slots := at.book.slots_for(periods_to_close(at.book, order))):
        at.outcome.entries += [(at.row, close) for close in close_periods(at.book, slots, at.outcome.contributions)]
        at.outcome.windows += [(at.row, window) for window in seller_windows(at.book, slots)]


def _shrink(order: Shrink, at: Place) -> None:
    slots = shrink(at.book, order.sellers)
    at.outcome.models += [(at.row, model) for model in announce_models(at.book, slots)]


def _contract(order: ContractOrder, at: Place) -> None:
    """It moves neither money nor the seller's clock. It applies at once if no money has moved in the open period."""
    book, slots = at.book, _guarded(order, at)
    add_order(book, slot := int(slots[0]), order)
    account, times, changed = book.accounts[slot], np.array([at.time]), False
    now = max(at.time, int(account["clock"]))
    if not account["seq"]:  # so that its account and its quotes show the terms
        changed = apply_terms(book, slots, times, move_to_next_period(book, slots, times), book.rules.time_zone)[0]
    elif not account["is_open"]:
        account["terms_as_of"] = now
    elif not book.ledgers["sold"][slot, LIVE] and not account["period_sums"].any():
        (terms,), dates = book.terms_at(slots), [max(account["period_start"], min(now, account["period_end"] - 1))]
        if orders_of(book, slot)[0].starts <= dates[0]:  # a changed file alone waits for the next period
            changed = apply_terms(book, slots, np.array([account["clock"]]), dates, terms.time_zone)[0]
    if changed:
        at.outcome.models.append((at.row, announce_models(book, slots)[0]))
    _remember(order, book, slot)


def _adjustment(order: Adjustment, at: Place) -> None:
    slots = _guarded(order, at)
    _require_currency(order, at, int(slots[0]), "currency", order.currency)
    with _booking(order, at, slots) as sums:
        for entry, amount in ((ADJUSTMENTS, 1), (ADJUSTED, order.amount), (OUTSIDE, order.amount)):
            add(sums[entry], amount)
        fields = _book(order, at, slots, 0, order.amount)
    at.outcome.entries.append((at.row, AdjustmentEntry(**fields)))


def _reversal(order: Reversal, at: Place) -> None:
    book, sale, slots = at.book, order.sale, _guarded(order, at)
    slot, share = int(slots[0]), seller_share(sale.price, sale.alpha)
    _require_standing(book, slot, order)
    contract = _require_currency(order, at, slot, "sale.currency", sale.currency)
    if sale.unit not in (None, contract.unit):
        message = f"sale.unit is {sale.unit}, but the contract's is now {contract.unit}; send an adjustment instead"
        raise Rejection(Reason.CURRENCY_MISMATCH, message)
    with _booking(order, at, slots) as sums:
        if sale.seq >= book.accounts["first_seq"][slot]:
            taken = _take_from_open_period(book.ledgers[slot, LIVE], sale, share, int(book.accounts["policy"][slot]))
        else:
            taken = _take_from_closed_period(book, slot, sale, share)
            add(sums[OUTSIDE], -taken)
        for entry, amount in ((REVERSALS, 1), (REVERSED_REVENUE, sale.price), (REVERSED_PAYOUT, taken)):
            add(sums[entry], amount)
        _note_reversed(book.stores, book.accounts, slot, sale.seq)
        _unmeasure(book, slot, sale, taken)
        fields = _book(order, at, slots, -sale.price, -taken)
    fields |= {"sale_id": sale.id, "sale_seq": sale.seq, "sale_period": sale.period, "sale_cost_micros": sale.cost}
    at.outcome.entries.append(
        (at.row, ReversalEntry(**fields, sale_share_micros=share, sale_payout_micros=sale.payout))
    )


_HANDLERS: dict[type[Order], Callable[[Any, Place], None]] = {
    Close: _close,
    Shrink: _shrink,
    ContractOrder: _contract,
    Adjustment: _adjustment,
    Reversal: _reversal,
}


def _guarded(order: SellerOrder, at: Place) -> Ints:
    """The seller's slot, unless the order is a repeat or may be one. Two kinds have exact guards of their own."""
    slots = at.book.slots_for([order.seller])
    at.outcome.sellers.append(order.seller)
    verdict = repeat_verdict(at.book, int(slots[0]), _id_hash(order), order.ts, order.checked_seq)
    if verdict == DUPLICATE or (verdict == TOO_OLD and isinstance(order, Adjustment)):
        raise guard_rejection(verdict, order.seller, order.id)
    return slots


def _id_hash(order: SellerOrder) -> int:
    """Each kind has ids of its own, so a reversal may have its sale's. No auction's id can hold the byte between."""
    return int(Texts(pack([order.kind.encode() + b"\xff" + order.id.encode()])).hashes()[0])


def _remember(order: SellerOrder, book: Book, slot: int) -> None:
    remember_id(book, slot, _id_hash(order), order.ts if isinstance(order, Adjustment) else 0)
    book.notes["is_changed"][slot] = True


def _require_currency(order: SellerOrder, at: Place, slot: int, field: str, currency: str | None) -> Contract:
    """Returns the contract of the period that the order would be booked in."""
    book, account = at.book, at.book.accounts[slot]
    in_period = account["is_open"] and at.time < account["period_end"]
    contract = book.terms[book.notes["terms"][slot]].contract if in_period else next_contract(book, slot, at.time)
    if contract is None:
        raise guard_rejection(NO_CONTRACT, order.seller, order.id)
    if currency not in (None, contract.currency):
        message = f"{field} is {currency}, but the contract of {quoted(order.seller)} is in {contract.currency}"
        raise Rejection(Reason.CURRENCY_MISMATCH, message)
    return contract


def _require_standing(book: Book, slot: int, order: Reversal) -> None:
    account, sale = book.accounts[slot], order.sale
    in_last_period = 0 < account["first_seq"] <= sale.seq
    if sale.seq > account["seq"] or (in_last_period and sale.period != book.terms[book.notes["terms"][slot]].period):
        message = f"sale.seq {sale.seq} in period {quoted(sale.period)} is no settlement of {quoted(order.seller)}"
        raise Rejection(Reason.INVALID_FIELD, message)
    if (book.store(slot, REVERSED)[: account["reversed_marks"][WRITTEN]] == sale.seq).any():
        raise Rejection(Reason.DUPLICATE, f"the sale {quoted(sale.id)} of {quoted(order.seller)} is already reversed")


@contextmanager
def _booking(order: SellerOrder, at: Place, slots: Ints) -> Iterator[Ints]:
    """Cross into the order's period, and count what the block does towards the exchange. Yields the period's sums."""
    book, slot = at.book, int(slots[0])
    if cross_periods(book, np.array([at.row]), slots, np.array([at.time]), at.outcome)[0]:
        at.outcome.models.append((at.row, announce_models(book, slots)[0]))
    with contributions_of(book, slots, at.outcome.contributions):
        yield book.accounts["period_sums"][slot]
    _remember(order, book, slot)


def _book(order: SellerOrder, at: Place, slots: Ints, price: int, payout: int) -> dict[str, Any]:
    """Returns the fields that every order's settlement has."""
    book, slot = at.book, int(slots[0])
    account, ledger, (terms,) = book.accounts[slot], book.ledgers[slot, LIVE], book.terms_at(slots)
    account["seq"], account["clock"] = account["seq"] + 1, max(account["clock"], at.time)
    for total, actual, amount in (("revenue", ACTUAL_REVENUE, price), ("payout", ACTUAL_PAYOUT, payout)):
        add(ledger[total], amount)
        count_actual(account["actuals"][actual], terms.contract.unit == "cpm", amount)
    return {
        **{"format": FORMAT, "seller": order.seller, "seq": int(account["seq"]), "id": order.id, "ts": order.ts},
        **{
            "reason": order.reason,
            "late": bool(order.ts < account["period_start"]),
            "early": bool(order.ts >= account["period_end"]),
        },
        **{
            "price_micros": price,
            "payout_micros": payout,
            "fee_micros": price - payout,
            "bank_micros": exact(ledger["bank"]),
        },
        **terms.shown,
    }


def _take_from_open_period(ledger: Record, sale: Sale, share: int, policy: int) -> int:
    """Under REFUND all of it, since the close makes up any shortfall."""
    slacks = exact(ledger["floor_deficit"]), exact(ledger["bank"])
    taken = sale.payout if policy == REFUND else taken_back(sale.payout, sale.cost, share, *slacks)
    add(ledger["floor_deficit"], sale.cost - taken)
    add(ledger["bank"], share - taken)
    assert policy == REFUND or keeps_promises(ledger)
    return taken


def _take_from_closed_period(book: Book, slot: int, sale: Sale, share: int) -> int:
    slacks = book.store(slot, SLACKS)
    for period in slacks[(slacks[:, 0] <= sale.seq) & (sale.seq < slacks[:, 1])].tolist():
        taken = taken_back(sale.payout, sale.cost, share, *period[2:])
        slacks[slacks[:, 0] == period[0], 2:] += sale.cost - taken, share - taken
        book.replace(slot, SLACKS, slacks)
        return taken
    return taken_back(sale.payout, sale.cost, share, *least_slacks(sale.policy, sale.payout, sale.cost, share))


def _unmeasure(book: Book, slot: int, sale: Sale, taken: int) -> None:
    """The auction now counts with no price, and with what the seller kept."""
    if sale.holdout is not None and len(measures := book.store(slot, MEASURED)):
        side, is_per_thousand = int(sale.is_held_out), int(book.notes["is_per_thousand"][slot])
        count_money(measures, sale.holdout, side, is_per_thousand, sale.price, sale.payout, -1)
        count_money(measures, sale.holdout, side, is_per_thousand, 0, sale.payout - taken, 1)
        count_recent(book.accounts["recent"][slot], side, float(taken - sale.price))
        book.replace(slot, MEASURED, measures)


@kernel
def _note_reversed(stores: Arrays, accounts: Records, slot: int, seq: int) -> None:
    rows, row = claim_row(stores, place(slot, REVERSED), accounts[slot].reversed_marks)
    rows[row, 0] = seq
