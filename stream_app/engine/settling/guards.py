"""What a record must pass before it changes anything, in order, and the rejection of one that does not."""

import msgspec

from stream_app.engine.inputs import UNCHECKED, UNIT_CPM, UNIT_EACH, UNSTATED_CURRENCY, currency_name
from stream_app.engine.outputs import (
    BILLS_ON_WINS,
    DUPLICATE,
    EXPIRED,
    NEEDS_TERMS,
    NO_AUCTION,
    NO_CONTRACT,
    SETTLED,
    TOO_OLD,
    UNTIMED,
    WRONG_CURRENCY,
    WRONG_UNIT,
)
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.state.accounts import NO_TERMS
from stream_app.engine.state.ids import (
    HAS_SLOTS,
    WAS_SHOWN,
    WAS_UNSHOWN,
    Retention,
    is_too_old,
    recalls,
    remembers,
)
from stream_app.engine.state.stores import Arrays
from stream_app.engine.state.terms import denomination_of
from stream_app.support.compiled import Record, Records, inlined


@inlined
def repeat_verdict(
    stores: Arrays,
    indexes: Arrays,
    account: Record,
    runtime: Record,
    retention: Retention,
    settles_untimed: bool,
    auction: Record,
    id_hash: int,
) -> int:
    if remembers(stores, indexes, account, runtime, id_hash):
        return DUPLICATE
    if auction.same_as and recalls(stores, indexes, account, runtime, auction.same_as):
        return DUPLICATE
    if account.has_slots and recalls(stores, indexes, account, runtime, id_hash ^ HAS_SLOTS):
        return DUPLICATE
    if auction.checked_seq != UNCHECKED:  # a win that was waiting had no settlement for `redrive` to find
        for fact in (WAS_SHOWN, WAS_UNSHOWN):
            if recalls(stores, indexes, account, runtime, id_hash ^ fact):
                return DUPLICATE
    is_untimed = auction.is_untimed and not settles_untimed
    ts = 0 if is_untimed else auction.ts
    if retention.ms and ts < account.remembered_since:
        is_doubtful = is_too_old(stores, account, runtime, ts, auction.checked_seq, id_hash)
        return SETTLED if not is_doubtful else UNTIMED if is_untimed else TOO_OLD
    return SETTLED


@inlined
def terms_at(account: Record, runtime: Record, time: int) -> tuple[int, int]:
    """A verdict, and the terms of the period that a record at this time falls in."""
    if account.is_open and time < account.period_end:
        return SETTLED, runtime.terms
    if not runtime.next_from <= time < runtime.next_until:
        return NEEDS_TERMS, NO_TERMS
    return NO_CONTRACT if runtime.next_terms == NO_TERMS else SETTLED, runtime.next_terms


@inlined
def terms_verdict(
    all_terms: Records, account: Record, runtime: Record, auction: Record, time: int, settlement: Record
) -> int:
    verdict, index = terms_at(account, runtime, time)
    if verdict != SETTLED:
        return verdict
    terms = all_terms[index]
    settlement.denomination = terms.denomination
    if auction.currency not in (UNSTATED_CURRENCY, terms.currency):
        return WRONG_CURRENCY
    return WRONG_UNIT if auction.unit == (UNIT_EACH if terms.is_per_thousand else UNIT_CPM) else SETTLED


def guard_rejection(verdict: int, seller: str, id: str, currency: int = 0, denomination: int = 0) -> Rejection:
    """Of an auction or an order. `currency` is its own, and `denomination` the contract's."""
    if verdict == DUPLICATE:
        return Rejection(Reason.DUPLICATE, f"id {quoted(id)} is already settled for seller {quoted(seller)}")
    if verdict in (TOO_OLD, UNTIMED):
        cause = (
            f"ts is no later than ids that seller {quoted(seller)} has forgotten"
            if verdict == TOO_OLD
            else f"the record states no time, and seller {quoted(seller)} has forgotten ids"
        )
        advice = "revshare redrive checks, and sends it again if it is not"
        return Rejection(Reason.TOO_OLD, f"{cause}, so id {quoted(id)} may be a repeat; {advice}")
    if verdict == NO_CONTRACT:
        return Rejection(Reason.NO_CONTRACT, f"seller {quoted(seller)} has no contract, and require_contract is set")
    agreed, contract = denomination_of(denomination), f"the contract of {quoted(seller)}"
    if verdict == WRONG_UNIT:
        stated = "each" if agreed.unit == "cpm" else "cpm"
        return Rejection(Reason.CURRENCY_MISMATCH, f'unit is {stated}, but {contract} has unit = "{agreed.unit}"')
    assert verdict == WRONG_CURRENCY
    return Rejection(
        Reason.CURRENCY_MISMATCH, f"currency is {currency_name(currency)}, but {contract} is in {agreed.currency}"
    )


def impression_rejection(verdict: int, seller: str, id: str, ts: int | None) -> Rejection:
    """`ts` is given for one that has waited, whose own record is not at hand."""
    if verdict == NO_CONTRACT:
        reason, message = guard_rejection(verdict, seller, id).args[:2]
    else:
        reason, message = _OF_IMPRESSIONS[verdict]
        message = message.format(id=quoted(id), seller=quoted(seller))
    record = None if ts is None else msgspec.json.encode({"type": "impression", "seller": seller, "id": id, "ts": ts})
    return Rejection(reason, message, record)


_OF_IMPRESSIONS = {
    DUPLICATE: (Reason.DUPLICATE, "the auction {id} of seller {seller} already has an impression"),
    EXPIRED: (
        Reason.EXPIRED,
        "the impression came later than impression_within after the auction {id} of seller {seller}; "
        "revshare redrive pays it after all",
    ),
    NO_AUCTION: (
        Reason.NO_AUCTION,
        "no won auction {id} of seller {seller} was waiting for an impression, or came in time",
    ),
    BILLS_ON_WINS: (
        Reason.UNSUPPORTED,
        'the record is an impression (such as Prebid.js bidWon), and the contract of {seller} has bill_on = "win", '
        "so the auction {id} needs none",
    ),
    WRONG_CURRENCY: (
        Reason.CURRENCY_MISMATCH,
        "the currency or unit of {seller} has changed since the auction {id} was won; send an adjustment instead",
    ),
}
