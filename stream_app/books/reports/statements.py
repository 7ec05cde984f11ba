"""A seller's period as rows: in all, by day, by segment, or line by line."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Literal, NamedTuple

import polars as pl

from stream_app.books.ledger import PeriodBook, SellerBook
from stream_app.books.lookup import Found
from stream_app.books.reading import Books
from stream_app.books.settlements.formulas import date_of, label_range, share_of
from stream_app.books.settlements.records import NOTHING, AdjustmentEntry, AuctionEntry, ReversalEntry
from stream_app.books.sums import summed
from stream_app.market.denomination import Quoted
from stream_app.support.errors import RevshareError

Breakdown = Literal["day", "segment"]
AT_THE_CLOSE = "at the close"
LINE_COLUMNS = (
    *("seller", "period", "seq", "type", "id", "ts", "segment", "buyer", "currency"),
    *("price", "cost", "offer", "share", "payout", "fee", "reason"),
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Subtotal(NamedTuple):
    """Of one day or segment. A reversal counts with its sale."""

    name: str
    auctions: int = 0
    sales: int = 0
    unshown: int = 0
    revenue: Quoted = NOTHING
    payouts: Quoted = NOTHING
    reversals: int = 0
    reversed_revenue: Quoted = NOTHING
    taken_back: Quoted = NOTHING
    adjusted: Quoted = NOTHING
    refund: Quoted = NOTHING

    @property
    def paid(self) -> Quoted:
        return Quoted(self.payouts + self.refund - self.taken_back + self.adjusted)


@dataclass(frozen=True)
class Statement:
    """With `is_per_thousand`, the money that changes hands is a thousandth of what is quoted."""

    seller: str
    period: PeriodBook
    is_per_thousand: bool

    @property
    def status(self) -> str:
        return "closed" if self.period.closed else "open"

    @property
    def unit(self) -> str:
        if self.is_per_thousand:
            return f"{self.period.terms.currency}, from prices per thousand"
        return f"{self.period.terms.currency} as quoted (CPM is per thousand)"

    def amount(self, quoted: Quoted) -> Decimal:
        return Decimal(f"{quoted}e{-9 if self.is_per_thousand else -6}")  # arithmetic would round to 28 digits

    def row(self) -> dict[str, object]:
        own, terms, counted = self.period, self.period.terms, self.period.counted
        row: dict[str, object] = {"seller": self.seller, "period": own.label, "status": self.status}
        row |= {"policy": terms.policy, "alpha": Decimal(repr(terms.alpha)), "currency": terms.currency}
        row |= {"unit": self.unit, "auctions": own.auctions, "sales": own.sales}
        row |= self._amounts(revenue=own.revenue, payouts=own.payouts, refund=own.refund, paid=own.earned, fee=own.fee)
        for name, promise in zip(("cost", "share"), own.promises, strict=True):
            row |= {f"{name}_promised": self.amount(promise.amount), f"{name}_when": promise.when}
            row[f"{name}_state"] = promise.state
        row |= {"reversals": counted.reversals, "adjustments": counted.adjustments}
        row |= self._amounts(reversed_revenue=counted.reversed_revenue, taken_back=counted.taken_back)
        row |= self._amounts(adjusted=counted.adjusted, delivered=own.promises[0].delivered)
        row |= self._amounts(promised_revenue=own.promised_revenue) | {"final": str(own.is_final).lower()}
        row |= {"wins": own.wins, "impressions": own.sales if shows_impressions(own) else None}
        takes = [Decimal(f"{each:.6f}") for each in own.takes] if own.takes else [None] * 3
        return row | dict(zip(("lowest_take", "average_take", "highest_take"), takes, strict=True))

    def subtotal_row(self, by: Breakdown, subtotal: Subtotal) -> dict[str, object]:
        row: dict[str, object] = {"seller": self.seller, "period": self.period.label, by: subtotal.name}
        row |= {"currency": self.period.terms.currency}
        row |= {name: getattr(subtotal, name) for name in ("auctions", "sales", "unshown", "reversals")}
        amounts = ("revenue", "reversed_revenue", "payouts", "refund", "taken_back", "adjusted", "paid")
        return row | self._amounts(**{name: getattr(subtotal, name) for name in amounts})

    def line(self, entry: AuctionEntry | AdjustmentEntry | ReversalEntry) -> dict[str, object]:
        """A reversal has the id of its sale."""
        row: dict[str, object] = {"seller": self.seller, "period": self.period.label, "seq": entry.seq, "id": entry.id}
        row |= {"ts": iso_time(entry.ts), "currency": entry.currency}
        row |= self._amounts(price=entry.price_micros, payout=entry.payout_micros, fee=entry.fee_micros)
        if isinstance(entry, AdjustmentEntry):
            return row | {"type": "adjustment", "reason": entry.reason}
        row |= {"segment": entry.segment, "buyer": entry.winner}
        if isinstance(entry, ReversalEntry):
            return row | {"type": "reversal", "id": entry.sale_id, "reason": entry.reason}
        row |= self._amounts(cost=entry.cost_micros, share=share_of(entry.price_micros, entry.alpha))
        row |= {} if entry.offer_micros is None else self._amounts(offer=entry.offer_micros)
        return row | {"type": "sale" if entry.sold else "unshown" if entry.unshown else "unsold"}

    def _amounts(self, **quoted: Quoted) -> dict[str, object]:
        return {name: self.amount(each) for name, each in quoted.items()}


def iso_time(ts: int) -> str:
    return (_EPOCH + timedelta(milliseconds=ts)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def shows_impressions(period: PeriodBook) -> bool:
    return period.terms.bill_on == "impression" or bool(period.unshown or period.late_impressions)


def book_for(books: Books, seller: str) -> SellerBook:
    if (book := books.get(seller)) and book.periods:
        return book
    if book and book.loose_fault:
        raise book.loose_fault.failure(seller)
    raise RevshareError(f"there are no settlements for seller {seller!r}")


def chosen_periods(book: SellerBook, label: str | None) -> list[PeriodBook]:
    """One period, or every one. Never one that would leave money out."""
    if not (periods := [each for each in book.periods if label in (None, each.label)]):
        known = label_range(book.periods[0].label, book.periods[-1].label)
        raise RevshareError(f"seller {book.seller!r} has no period {label!r}; its settlements cover {known}")
    for period in periods:
        if not period.is_whole:
            problem = f"settlements of period {period.label} are missing or repeated, or are on other terms"
            cause = "".join(f" ({fault.failure()})" for fault in period.faults if not fault.is_excusable)
            raise RevshareError(f"{problem}{cause}; choose another with --period, or run revshare audit")
    return periods


def subtotals(books: Books, seller: str, period: PeriodBook, by: Breakdown) -> list[Subtotal]:
    """They add up to the period. The last may hold what only the close has: a refund, and counted auctions."""
    sums = summed(books.daily_sums(seller, [period]).select(pl.col(by), *Subtotal._fields[1:-1])).sort(by)
    rows = [Subtotal(str(date_of(name)) if by == "day" else name, *rest) for name, *rest in sums.iter_rows()]
    counted = period.auctions - sum(each.auctions for each in rows)
    return [*rows, Subtotal(AT_THE_CLOSE, counted, refund=period.refund)] if counted or period.refund else rows


def lines_of(statement: Statement, book: SellerBook, found: Iterable[Found]) -> list[dict[str, object]]:
    """Of those records, the ones that are in this period's payment."""
    entries = (each.entry for each in found)
    return [statement.line(each) for each in entries if paid_in(book, each) == statement.period]


def paid_in(book: SellerBook, entry: AuctionEntry | AdjustmentEntry | ReversalEntry) -> PeriodBook | None:
    named = None if isinstance(entry, AuctionEntry) or entry.counts_in is None else book.period(entry.counts_in)
    return named or book.period_at(entry.seq)
