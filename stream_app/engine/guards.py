"""What a record must pass before it changes anything, in order, and the rejection of one that does not."""

import numpy as np

from stream_app.engine.inputs import UNSTATED_CURRENCY, Auctions, currency_name
from stream_app.engine.outputs import DUPLICATE, NO_CONTRACT, SETTLED, SETTLEMENT, TOO_OLD, WRONG_CURRENCY
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.state.book import Book
from stream_app.engine.state.ids import Keeping, is_too_old, remember, remembers
from stream_app.engine.state.slots import NO_CURRENCY
from stream_app.engine.state.stores import Arrays
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

NEEDS_TERMS = 0  # in place of a verdict: the contract of the period that it would open has to be looked up first


@inlined
def verdict_on(
    account: Record,
    note: Record,
    stores: Arrays,
    id_indexes: Arrays,
    slot: int,
    keeping: Keeping,
    auction: Record,
    time: int,
    id_hash: int,
) -> tuple[int, int]:
    """With the currency that the auction has to be in."""
    in_period = account.is_open != 0 and time < account.period_end
    currency = account.currency if in_period else note.next_currency
    if remembers(stores, id_indexes, account, note, slot, id_hash):
        return DUPLICATE, currency
    if auction.same_as and remembers(stores, id_indexes, account, note, slot, auction.same_as):
        return DUPLICATE, currency
    if is_too_old(account, keeping, auction.ts, auction.checked_seq):
        return TOO_OLD, currency
    if not in_period and not note.next_from <= time < note.next_until:
        return NEEDS_TERMS, currency
    if currency == NO_CURRENCY:
        return NO_CONTRACT, currency
    return SETTLED if auction.currency in (UNSTATED_CURRENCY, currency) else WRONG_CURRENCY, currency


def repeat_verdict(book: Book, slot: int, id_hash: int, ts: int, checked_seq: int) -> int:
    """The first two guards, for an order."""
    state = book.accounts, book.notes, book.stores, book.id_indexes
    return _repeat_verdict(*state, slot, Keeping.of(book.rules), id_hash, ts, checked_seq)


def remember_id(book: Book, slot: int, id_hash: int, ts: int) -> None:
    remember(book.stores, book.id_indexes, book.accounts, book.notes, slot, Keeping.of(book.rules), id_hash, ts)


def screen(book: Book, auctions: Auctions) -> list[tuple[int, Rejection]]:
    """Apply the guards alone, to sellers that settle nothing in this book. Returns the rows that fail, and why."""
    sellers, seller_of_row = auctions.sellers.distinct
    slots, settlements = book.slots_for(sellers)[seller_of_row], np.zeros(len(auctions), SETTLEMENT)
    state = book.accounts, book.notes, book.stores, book.id_indexes
    _screen(
        *state,
        Keeping.of(book.rules),
        np.ascontiguousarray(auctions.numbers),
        slots,
        auctions.ids.hashes(),
        settlements,
    )
    return rejected_rows(auctions, settlements)


def rejected_rows(auctions: Auctions, settlements: Records) -> list[tuple[int, Rejection]]:
    rows = np.flatnonzero(settlements["verdict"] != SETTLED)
    columns = zip(
        rows.tolist(),
        auctions.sellers[rows],
        auctions.ids[rows],
        auctions.numbers["currency"][rows].tolist(),
        settlements[["verdict", "currency"]][rows].tolist(),
        strict=True,
    )
    return [
        (row, guard_rejection(verdict, seller, id, stated, agreed))
        for row, seller, id, stated, (verdict, agreed) in columns
    ]


def guard_rejection(verdict: int, seller: str, id: str, stated: int = 0, agreed: int = 0) -> Rejection:
    if verdict == DUPLICATE:
        return Rejection(Reason.DUPLICATE, f"id {quoted(id)} is already settled for seller {quoted(seller)}")
    if verdict == TOO_OLD:
        doubt = (
            f"ts is no later than ids that seller {quoted(seller)} has forgotten, so id {quoted(id)} may be a repeat"
        )
        return Rejection(Reason.TOO_OLD, f"{doubt}; revshare redrive checks, and sends it again if it is not")
    if verdict == NO_CONTRACT:
        return Rejection(Reason.NO_CONTRACT, f"seller {quoted(seller)} has no contract, and require_contract is set")
    currencies = (
        f"currency is {currency_name(stated)}, but the contract of {quoted(seller)} is in {currency_name(agreed)}"
    )
    return Rejection(Reason.CURRENCY_MISMATCH, currencies)


@kernel
def _repeat_verdict(
    accounts: Records,
    notes: Records,
    stores: Arrays,
    id_indexes: Arrays,
    slot: int,
    keeping: Keeping,
    id_hash: int,
    ts: int,
    checked_seq: int,
) -> int:
    if remembers(stores, id_indexes, accounts[slot], notes[slot], slot, id_hash):
        return DUPLICATE
    return TOO_OLD if is_too_old(accounts[slot], keeping, ts, checked_seq) else SETTLED


@kernel
def _screen(
    accounts: Records,
    notes: Records,
    stores: Arrays,
    id_indexes: Arrays,
    keeping: Keeping,
    auctions: Records,
    slots: Ints,
    id_hashes: Ints,
    settlements: Records,
) -> None:
    for row, slot in enumerate(slots):
        account, auction, settlement = accounts[slot], auctions[row], settlements[row]
        settlement.verdict, settlement.currency = verdict_on(
            account, notes[slot], stores, id_indexes, slot, keeping, auction, auction.ts, id_hashes[row]
        )
        if settlement.verdict == SETTLED:
            account.seq, account.clock = account.seq + 1, max(account.clock, auction.ts)
            remember(stores, id_indexes, accounts, notes, slot, keeping, id_hashes[row], auction.ts)
