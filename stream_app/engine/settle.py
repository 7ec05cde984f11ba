"""The loop that settles auctions, up to each seller's next boundary in time, and the guards that they must pass."""

import numpy as np

from stream_app.engine.inputs import UNSTATED_CURRENCY, Auctions, currency_name
from stream_app.engine.outputs import DUPLICATE, SETTLED, SETTLEMENT, WRONG_CURRENCY
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.state.accounts import LEDGER_COUNT, LIVE, LIVE_STEERING, SHADOW_STEERING
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import offer_to_history
from stream_app.engine.state.ids import remember, remembers
from stream_app.engine.state.stores import CURVE, REVENUE_PEAKS, Arrays, place
from stream_app.market.adaptive import steer
from stream_app.market.clearing import sells
from stream_app.market.ledger import keeps_promises, run_auction
from stream_app.market.money import ABSENT
from stream_app.market.policies import ADAPTIVE, REFUND, Model, reserve_for
from stream_app.market.sums import HIGH, LOW
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel


def settle_until_boundaries(
    book: Book, auctions: Records, slots: Ints, hashes: Ints, rows: Ints, settlements: Records
) -> tuple[Ints, Ints]:
    """Settle `rows` in order. A seller stops at an auction that needs a new period, model or metrics pane.

    Returns the rows that are left, and among them the one at which each seller stopped.
    """
    state = book.accounts, book.ledgers, book.steering, book.notes, book.stores, book.id_indexes
    return _settle_rows(*state, book.rules.history, auctions, slots, hashes, rows, settlements)


def screen(book: Book, auctions: Auctions) -> list[tuple[int, Rejection]]:
    """Apply the guards alone, to sellers that settle nothing in this book. Returns the rows that fail, and why."""
    sellers, seller_of_row = auctions.sellers.distinct
    slots, settlements = book.slots_for(sellers)[seller_of_row], np.zeros(len(auctions), SETTLEMENT)
    numbers, hashes = np.ascontiguousarray(auctions.numbers), auctions.ids.hashes()
    _screen_rows(book.accounts, book.notes, book.stores, book.id_indexes, numbers, slots, hashes, settlements)
    return rejected_rows(auctions, settlements)


def rejected_rows(auctions: Auctions, settlements: Records) -> list[tuple[int, Rejection]]:
    rows = np.flatnonzero(settlements["verdict"] != SETTLED).tolist()
    return [(row, _rejection(auctions, row, settlements[row])) for row in rows]


def _rejection(auctions: Auctions, row: int, settlement: Record) -> Rejection:
    seller = quoted(auctions.sellers[row])
    if settlement["verdict"] == DUPLICATE:
        return Rejection(Reason.DUPLICATE, f"id {quoted(auctions.ids[row])} is already settled for seller {seller}")
    stated, agreed = currency_name(auctions.numbers["currency"][row]), currency_name(settlement["currency"])
    return Rejection(Reason.CURRENCY_MISMATCH, f"currency is {stated}, but the contract of {seller} is in {agreed}")


@kernel
def _settle_rows(
    accounts: Records,
    ledgers: Records,
    steering: Records,
    notes: Records,
    stores: Arrays,
    id_indexes: Arrays,
    history_ms: int,
    auctions: Records,
    slots: Ints,
    id_hashes: Ints,
    rows: Ints,
    settlements: Records,
) -> tuple[Ints, Ints]:
    stopped = np.zeros(len(accounts), np.bool_)
    left, stops = np.empty_like(rows), np.empty_like(rows)
    left_count = stop_count = 0
    for row in rows:
        slot, auction, settlement = slots[row], auctions[row], settlements[row]
        account, note = accounts[slot], notes[slot]
        if not stopped[slot] and _passes(account, note, stores, id_indexes, slot, auction, id_hashes[row], settlement):
            if account.is_open and auction.ts < min(account.period_end, account.next_training, account.pane_end):
                curve, peaks = stores[place(slot, CURVE)], stores[place(slot, REVENUE_PEAKS)]
                model = Model(curve, peaks, account.mean_cost, account.auctions_per_day)
                _settle(account, ledgers, steering, slot, model, auction, settlement)
                settlement.terms, note.is_changed = note.terms, True
                remember(stores, id_indexes, slot, account.id_marks, id_hashes[row])
                offer_to_history(stores, slot, account, auction, settlement.cost, id_hashes[row], history_ms)
            else:
                stopped[slot], stops[stop_count] = True, row
                stop_count += 1
        if stopped[slot]:
            left[left_count] = row
            left_count += 1
    return left[:left_count], stops[:stop_count]


@kernel
def _screen_rows(
    accounts: Records,
    notes: Records,
    stores: Arrays,
    id_indexes: Arrays,
    auctions: Records,
    slots: Ints,
    id_hashes: Ints,
    settlements: Records,
) -> None:
    for row, slot in enumerate(slots):
        account = accounts[slot]
        if _passes(account, notes[slot], stores, id_indexes, slot, auctions[row], id_hashes[row], settlements[row]):
            remember(stores, id_indexes, slot, account.id_marks, id_hashes[row])


@inlined
def _passes(
    account: Record,
    note: Record,
    stores: Arrays,
    id_indexes: Arrays,
    slot: int,
    auction: Record,
    id_hash: int,
    settlement: Record,
) -> bool:
    """The guards, in order. They come before any boundary is crossed, so a rejected auction changes nothing."""
    in_period = account.is_open != 0 and auction.ts < account.period_end
    settlement.currency = account.currency if in_period else note.next_currency
    if remembers(stores, id_indexes, slot, account.id_marks, id_hash):
        settlement.verdict = DUPLICATE
    elif auction.currency not in (UNSTATED_CURRENCY, settlement.currency):
        settlement.verdict = WRONG_CURRENCY
    else:
        settlement.verdict = SETTLED
    return bool(settlement.verdict == SETTLED)


@inlined
def _settle(
    account: Record, ledgers: Records, steering: Records, slot: int, model: Model, auction: Record, settlement: Record
) -> None:
    account.seq += 1
    account.clock = max(account.clock, auction.ts)
    cost, alpha = account.default_cost if auction.cost == ABSENT else auction.cost, account.alpha
    reserve = price = payout = 0
    for index in range(LEDGER_COUNT):  # the live ledger comes last, so its result is the one that stays
        ledger, is_live = ledgers[slot, index], index == LIVE
        policy, reserve = (account.policy, auction.reserve) if is_live else (index, ABSENT)
        if reserve == ABSENT:
            reserve = reserve_for(policy, model, cost, ledger.mu, alpha)
        price, payout, shortfall = run_auction(ledger, policy, alpha, cost, auction.top, auction.second, reserve)
        if policy == ADAPTIVE and len(model.curve):
            own = steering[slot, LIVE_STEERING if is_live else SHADOW_STEERING]
            steer(own, ledger, model, alpha, shortfall, account.clock, account.period_end)
    live = ledgers[slot, LIVE]
    settlement.seq, settlement.model = account.seq, account.model
    settlement.late, settlement.sold = auction.ts < account.period_start, sells(auction.top, reserve)
    settlement.cost, settlement.reserve, settlement.price, settlement.payout = cost, reserve, price, payout
    settlement.bank[HIGH], settlement.bank[LOW] = live.bank[HIGH], live.bank[LOW]
    assert reserve <= price <= auction.top if settlement.sold else price == payout == 0
    assert account.policy == REFUND or (keeps_promises(live) and payout >= cost * settlement.sold)
