"""The whole books of a few settlements that are in memory, for checks that run thousands of times."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import polars as pl

from stream_app.books.audit import AuditFailure, Auditor
from stream_app.books.partition import PartitionBooks
from stream_app.books.reading import Books
from stream_app.books.reports.invoices import Invoice, InvoiceRun
from stream_app.books.reports.money import Units
from stream_app.books.reports.payouts import Approval, Payout, PayoutRun, calendar_order
from stream_app.books.sums import DAILY, by_buyer


class AllPeriods(NamedTuple):
    """Periods that are open or not finalized are in it too, with no key. `carries` are those after the last period."""

    payments: list[Payout]
    carries: list[Payout]
    invoices: list[Invoice]


def audited(values: Iterable[bytes]) -> Books:
    """Its `failures()` are the audit's faults."""
    auditor = Auditor()
    for value in values:
        with suppress(AuditFailure):
            auditor.check(value)
    partition = PartitionBooks(auditor.ledger)
    partition.daily.add(daily := pl.DataFrame(auditor.lines, DAILY, orient="row"))
    partition.by_buyer.add(by_buyer(daily))
    return Books([partition])


def all_periods(books: Books) -> AllPeriods:
    """Every seller is paid, whatever its faults. A unit that was only assumed is taken as `each`."""
    units, approval = Units(lambda _: "each"), Approval(accepted={book.seller for book in books}, is_preview=True)
    last = PayoutRun(books, None, units, approval)
    labels = sorted(last.labels, key=calendar_order)
    payments = [each for label in labels for each in PayoutRun(books, label, units, approval).payouts]
    invoices = [each for label in labels for each in InvoiceRun(books, label, units, approval).invoices]
    return AllPeriods(payments, last.payouts, invoices)
