"""The rules that hold one record to the recount of those before it. Each raises `Broken`, and changes nothing."""

from typing import TYPE_CHECKING

from stream_app.books.audit import facts
from stream_app.books.ledger import PAID_BY_THE_SALE, Corrections, Ledger, PeriodBook, SellerBook
from stream_app.books.settlements.formulas import Broken, blend_of, share_of
from stream_app.books.settlements.records import (
    AdjustmentEntry,
    AuctionEntry,
    CloseEntry,
    Correction,
    ReversalEntry,
    Terms,
)

if TYPE_CHECKING:
    from stream_app.engine.views import SellerAccount


class Excusable(Broken):
    """Input can break this rule, and no worker can see it: an id that it has forgotten, or an untrue quotation."""


def check_new_terms(period: PeriodBook, terms: Terms) -> None:
    """A contract order can apply until money moves. And a period that an older release opened gains its unit."""
    if terms.period != period.label:
        raise Broken(f"the record is in period {terms.period}, but {period.label} has not been closed")
    has_moved = period.sales or period.booked != Corrections()
    is_ordered = terms.contract and terms.unit and terms.time_zone == period.terms.time_zone
    if period.terms != terms._replace(unit=None) and (has_moved or not is_ordered):
        pairs = zip(Terms._fields, period.terms, terms, strict=True)
        changes = ", ".join(f"{name} from {old} to {new}" for name, old, new in pairs if old != new)
        raise Broken(f"the contract changed inside period {terms.period}: {changes}")


def check_time(period: PeriodBook, entry: AuctionEntry | Correction) -> None:
    label, ts = period.label, entry.ts
    if entry.early != (ts >= period.end):
        raise Broken(f"early is set inside period {label}" if entry.early else f"ts is after the end of period {label}")
    if entry.late != (ts < period.start):
        raise Broken(f"late should be {str(not entry.late).lower()} for this ts in period {label}")


def check_bank(period: PeriodBook, stated: int) -> None:
    if stated != period.bank:
        raise Broken(f"bank_micros is {stated}, but the period's records give {period.bank}")


def check_auction(bank: int, auction: AuctionEntry) -> None:
    """`bank` is as it stood before."""
    price, payout = auction.price_micros, auction.payout_micros
    if auction.won_by is not None and not auction.unshown:
        raise Broken("an auction that is not unshown has won_by")
    if not auction.sold:
        if price or payout or auction.winner is not None:
            raise Broken("an unsold auction has a price, a payout or a winner")
        return
    if auction.winner is None or auction.unshown:
        raise Broken("a sale has no winner, or is unshown")
    if auction.bill_on == "impression" and auction.auction_ts is None and auction.unshown_seq is None:
        raise Broken("the contract bills on impressions, and this sale has none")
    if price < auction.reserve_micros and not auction.cleared:
        raise Broken(f"the price {price} is below the reserve {auction.reserve_micros}")
    offer = auction.offer_micros or 0
    if auction.offer_above_price != (offer > price):
        raise Broken(f"offer_above_price should be {str(offer > price).lower()}")
    if payout < offer:
        raise Broken(f"short payout: the offer was {offer}, and the sale paid {payout}")
    least, most = payout_range(auction, bank)
    if payout < least:
        raise Broken(f"short payout: {auction.policy} owes at least {least} on this sale, and paid {payout}")
    if payout > max(most, offer):
        raise Broken(f"excess payout: {auction.policy} pays at most {max(most, offer)} on this sale, and paid {payout}")


def is_paid_by_the_sale(sale: AuctionEntry) -> bool:
    """Then it pays the greater of its cost and its share, and takes nothing from the bank."""
    return sale.policy in PAID_BY_THE_SALE or sale.paused or (sale.arm == "holdout" and sale.holdout is not None)


def payout_range(sale: AuctionEntry, bank: int) -> tuple[int, int]:
    """Without an offer. It is one amount, except for the two policies that need μ, in older records that lack it."""
    policy, cost, share = sale.policy, sale.cost_micros, share_of(sale.price_micros, sale.alpha)
    if is_paid_by_the_sale(sale):
        return max(cost, share), max(cost, share)
    least = min(cost, share) if policy == "refund" else max(cost, share - bank)
    if policy not in ("refund", "prefix"):
        return least, least
    if sale.mu is not None:
        return (exact := max(least, blend_of(cost, share, sale.mu))), exact
    if sale.unit is not None:
        raise Broken(f"mu is missing, and the payout under {policy} depends on it")
    return least, max(cost, share)


def check_id(entry: AuctionEntry | AdjustmentEntry, earlier: list[int], ledger: Ledger) -> None:
    """An id is settled once, but for the sale that a late impression makes of an unshown win."""
    kinds = set(map(facts.kind_of, earlier))
    if isinstance(entry, AdjustmentEntry):
        if facts.ADJUSTMENT in kinds:
            raise Excusable(f"the adjustment {entry.id!r} is settled twice")
    elif entry.unshown_seq is None or not entry.sold or facts.SALE in kinds:
        if kinds & {facts.UNSOLD, facts.UNSHOWN, facts.SALE}:
            raise Excusable(f"id {entry.id!r} is settled twice")
    else:
        won = entry.price_micros, entry.offer_micros or 0
        if facts.fact(facts.UNSHOWN, ledger.buyer_code(entry.winner), entry.unshown_seq, 0, *won) not in earlier:
            raise Excusable(f"unshown_seq {entry.unshown_seq} is no unshown win with this id, buyer, price and offer")


def check_reversal(reversal: ReversalEntry, own: PeriodBook | None, earlier: list[int], ledger: Ledger) -> None:
    """`own` is the period that `sale_seq` lies in."""
    seq = reversal.sale_seq
    if own is None or seq >= reversal.seq:
        raise Excusable(f"sale_seq {seq} is no earlier sale")
    if facts.fact(facts.REVERSAL, 0, seq, 0, 0, 0) in earlier:
        raise Excusable(f"the sale at seq {seq} is reversed twice")
    if (sale := facts.sale_among(earlier, reversal)) is None:
        raise Excusable(
            f"seq {seq} is no earlier sale, or has another id, cost, price or payout than its reversal states"
        )
    if reversal.winner is not None and ledger.buyers.get(reversal.winner) != facts.buyer_of(sale):
        raise Excusable(f"the sale at seq {seq} has another winner than its reversal states")
    cost, payout, taken = reversal.sale_cost_micros, reversal.sale_payout_micros, -reversal.payout_micros
    terms = own.terms
    share = share_of(-reversal.price_micros, terms.alpha)
    if reversal.sale_period not in (own.label, *own.former_labels) or reversal.sale_share_micros != share:
        raise Excusable(f"the reversed sale is of period {own.label}, and its share is {share}")
    if reversal.currency != terms.currency or terms.unit not in (None, reversal.unit):
        raise Excusable(f"the reversed sale is in another currency or unit, as it is of period {own.label}")
    if own.closed and not own.is_whole:
        return  # its recount is no measure, and its fault should not spread to later periods
    # What the period's other sales are promised, and what it has paid.
    others = max(own.costs - own.cost_released - cost, own.shares - own.share_released - share)
    due = payout if terms.policy == "refund" and not own.closed else max(0, min(payout, own.delivered - others))
    if taken != due and not (own.closed and taken == _surely_spare(terms.policy, payout, cost, share)):
        raise Excusable(f"the reversal takes back {taken}, but the records of period {own.label} give {due}")


def _surely_spare(policy: str, payout: int, cost: int, share: int) -> int:
    """What a closed period can give back of one sale's payout, whatever its other sales were."""
    if policy in PAID_BY_THE_SALE:
        return payout
    return min(payout, share, cost) if policy == "refund" else min(payout, share)


def check_counts_in(entry: Correction, named: PeriodBook | None) -> None:
    if named is None or not named.awaits_finalize:
        raise Broken(f"counts_in is {entry.counts_in}, which is no closed period that waits to be finalized")
    if (entry.currency, entry.unit) != (named.terms.currency, named.terms.unit):
        raise Broken(f"counts_in is {entry.counts_in}, which has another currency or unit")


def check_close(own: PeriodBook, close: CloseEntry) -> None:
    refund = max(own.costs, own.shares, own.delivered) - own.delivered
    recount = {
        "ts": own.end,
        "period_start": own.start,
        "period_end": own.end,
        "auctions": own.auctions + close.unsold_counted,
        "sales": own.sales,
        "price_micros": 0,
        "payout_micros": refund,
        "total_revenue_micros": own.booked_revenue,
        "total_cost_micros": own.costs,
        "total_share_micros": own.shares,
        "total_payout_micros": own.booked_payout + refund,
        "total_fee_micros": own.booked_revenue - own.booked_payout - refund,
        "floor_deficit_micros": own.delivered - own.costs,
        "share_deficit_micros": own.bank,
        "bank_micros": own.bank + refund,
        "reversals": own.booked.reversals,
        "reversed_revenue_micros": own.booked.reversed_revenue,
        "reversed_payout_micros": own.booked.taken_back,
        "adjustments": own.booked.adjustments,
        "adjusted_micros": own.booked.adjusted,
        "unshown": own.unshown,
        "unit_assumed": own.marked_assumed,
    }
    for field, expected in recount.items():
        if (stated := getattr(close, field)) != expected:
            name = "the refund" if field == "payout_micros" else field
            raise Broken(f"{name} is {stated}, but the period's records give {expected}")


def check_account(book: SellerBook, account: "SellerAccount") -> None:
    """Of the workers, at the same `seq`. It may have opened a period, and counted auctions, with no settlement."""
    own = book.period_at(book.seq)
    if own is None or (own.closed and account.open and not book.period(account.period)):
        recount: dict[str, object] = {"sales": 0, "revenue_micros": 0, "payout_micros": 0}
    else:
        recount = {
            "period": own.label,
            "open": not own.closed,
            "auctions": own.auctions if own.closed else max(own.auctions, account.auctions),
            "sales": own.sales,
            "revenue_micros": own.booked_revenue,
            "payout_micros": own.booked_payout,
            "bank_micros": own.bank,
            "floor_deficit_micros": own.delivered - own.costs,
        }
        if own.closed or own.sales or own.booked != Corrections():  # else a contract order may have changed it since
            recount["currency"] = own.terms.currency
    for field, expected in recount.items():
        if (stored := getattr(account, field)) != expected:
            raise Broken(f"the workers have stored {field} = {stored}, but the period's records give {expected}")
