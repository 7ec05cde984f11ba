"""What each buyer owes for a period: its sales less their reversals, held to the sellers' payouts and the fees."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from stream_app.books.ledger import PeriodBook, SellerBook
from stream_app.books.partition import PartitionBooks
from stream_app.books.reading import Books
from stream_app.books.reports.money import Units, Unpayable, exact, zero
from stream_app.books.reports.payouts import Approval, calendar_order, key_of, not_final
from stream_app.books.sums import BY_BUYER, summed
from stream_app.market.denomination import Denomination, Money, Quoted
from stream_app.support.errors import RevshareError

COLUMNS = ("buyer", "period", "currency", "sales", "gross", "credits", "due", "key")
LISTED_SELLERS = 50
_AMOUNTS = ("sales", "revenue", "reversed_revenue")
_PERIODS = pl.Schema({"period": pl.Int64, "seller": pl.String, "currency": pl.String, "unit": pl.String})


class Charges(NamedTuple):
    sales: int
    gross: Money
    credits: Money

    @property
    def due(self) -> Money:
        return self.gross - self.credits

    def plus(self, other: "Charges") -> "Charges":
        return Charges(self.sales + other.sales, self.gross + other.gross, self.credits + other.credits)


@dataclass
class Invoice:
    """`sellers` has the largest, if they were asked for."""

    buyer: str
    period: str
    charges: Charges
    key: str | None = None
    sellers: dict[str, Charges] = field(default_factory=dict)

    def row(self) -> dict[str, object]:
        sales, gross, credits = self.charges
        row = {"buyer": self.buyer, "period": self.period, "currency": gross.currency, "sales": sales}
        row |= {"gross": exact(gross), "credits": exact(credits), "due": exact(self.charges.due)}
        return row | ({"key": self.key} if self.key else {})


class Totals(NamedTuple):
    invoices: Money
    payouts: Money
    fees: Money


class InvoiceRun:
    """A buyer's invoice spans all sellers, so it has a key only if none is `refused` or waiting."""

    def __init__(self, books: Books, label: str, units: Units, approval: Approval, by_seller: bool = False) -> None:
        self._label, self._units, self._approval = label, units, approval
        self._invoices: dict[tuple[str, str], Invoice] = {}
        self._is_final, self._deployment_name = True, ""
        self.totals: dict[str, Totals] = {}
        self.refused: dict[str, str] = {}
        self.labels: set[str] = set()
        periods = defaultdict[int, list[tuple[int, str, str, str]]](list)
        for book in books:
            periods[id(books.partition_of(book.seller))] += self._add_seller(book)
        for partition in books.partitions:
            self._add_buyers(partition, pl.DataFrame(periods[id(partition)], _PERIODS, orient="row"), by_seller)
        self.invoices = [each for _, each in sorted(self._invoices.items())]
        for invoice in self.invoices:
            due = invoice.charges.due
            self._add_to_totals(Totals(due, zero(due.currency), zero(due.currency)))
            if self._is_final and not self.refused:  # a late auction can still change it, so it covers the amount
                invoice.key = key_of(["invoice", invoice.buyer, label, due.currency, due.nanos], self._deployment_name)
        for currency, (billed, payouts, fees) in self.totals.items():
            if billed != payouts + fees:
                sides = f"{exact(billed):f} {currency}, but payouts and fees to {exact(payouts + fees):f}"
                raise RevshareError(f"the invoices add up to {sides}; see revshare audit --full")

    def _add_seller(self, book: SellerBook) -> Iterator[tuple[int, str, str, str]]:
        self.labels.update(each.label for each in book.periods)
        own = [each for each in book.periods if each.label == self._label]
        behind = [book.open] if book.open and calendar_order(book.open.label) < calendar_order(self._label) else []
        waiting = next(filter(None, map(not_final, own or behind)), None)
        self._is_final &= not waiting
        if why := self._approval.objection(book, self._label) or (None if self._approval.is_preview else waiting):
            self.refused[book.seller] = why
            return
        try:
            yield from [self._add_period(book, each) for each in own if each.sales or each.earned or each.revenue]
        except Unpayable as unknown:
            self.refused[book.seller] = str(unknown)

    def _add_period(self, book: SellerBook, period: PeriodBook) -> tuple[int, str, str, str]:
        quoted = self._units.denomination(book, period)
        self._add_to_totals(Totals(zero(quoted.currency), quoted.real(period.earned), quoted.real(period.fee)))
        self._deployment_name = max(self._deployment_name, period.payment.deployment_name)
        return period.number, book.seller, *quoted

    def _add_to_totals(self, more: Totals) -> None:
        had = self.totals.get(currency := more.invoices.currency)
        self.totals[currency] = Totals(*map(Money.__add__, had, more)) if had else more

    def _add_buyers(self, partition: PartitionBooks, periods: pl.DataFrame, by_seller: bool) -> None:
        rows, keys = BY_BUYER.to_frame(), ("buyer", "currency", "unit")
        for piece in partition.by_buyer.of(periods["period"].to_list()):
            rows = summed(pl.concat([rows, piece]))
        names = pl.Series(list(partition.ledger.buyers), dtype=pl.String)
        rows = rows.with_columns(buyer=names.gather(rows["buyer"])).join(periods, on="period")
        for buyer, currency, unit, *amounts in rows.group_by(keys).agg(pl.col(_AMOUNTS).sum()).iter_rows():
            charges = _charges(Denomination(currency, unit), *amounts)
            if invoice := self._invoices.get((buyer, currency)):
                invoice.charges = invoice.charges.plus(charges)
            else:
                self._invoices[buyer, currency] = Invoice(buyer, self._label, charges)
        if by_seller:
            largest = rows.sort("revenue", "seller", descending=[True, False]).group_by(keys).head(LISTED_SELLERS)
            for buyer, currency, unit, seller, *amounts in largest.select(*keys, "seller", *_AMOUNTS).iter_rows():
                self._invoices[buyer, currency].sellers[seller] = _charges(Denomination(currency, unit), *amounts)


def _charges(quoted: Denomination, sales: int, revenue: Quoted, reversed_revenue: Quoted) -> Charges:
    return Charges(sales, quoted.real(revenue), quoted.real(reversed_revenue))
