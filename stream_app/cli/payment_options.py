"""The payout run that `payouts` and `statement` share, so that a page always shows what is paid."""

from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.settlement_options import SettlementOptions
from stream_app.cli.terminal import notify
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.books.ledger import SellerBook
    from stream_app.books.reading import Books
    from stream_app.books.reports.money import Units
    from stream_app.books.reports.payouts import Approval, PayoutRun

Preview = Annotated[bool, Option("--preview", help="Also show what is open or not finalized, with no key.")]
RatesFile = Annotated[
    Path | None, Option(metavar="FILE", help="Exchange rates: a spreadsheet with the columns from, to and rate.")
]
Accepted = Annotated[
    list[str] | None,
    Option(metavar="SELLER", help="Take its period as the close states it, although it fails the audit. Repeatable."),
]


def checked_label(label: str) -> date:
    """Returns the period's first day."""
    from stream_app.books.settlements.formulas import Broken, period_days

    try:
        return period_days(label)[0]
    except Broken as problem:
        raise UsageError(f"--{problem}") from None


def approval_of(options: SettlementOptions, books: "Books", accepted: list[str] | None, is_preview: bool) -> "Approval":
    from stream_app.books.reports.payouts import Approval

    return Approval(set(options.excuse or ()), set(accepted or ()), is_preview, books.archive is not None)


def payout_run(
    options: SettlementOptions,
    books: "Books",
    sellers: "Iterable[SellerBook]",
    label: str,
    units: "Units",
    approval: "Approval",
    rates_file: Path | None,
) -> "PayoutRun":
    from stream_app.books.archive.payments import issued_payments
    from stream_app.books.reports.payouts import PayoutRun, likely_terms
    from stream_app.books.reports.rates import convert, read_rates

    rules, warnings = options.settings.rules, list[str]()
    rates = read_rates(rates_file, warnings) if rates_file else {}
    for warning in warnings:
        notify(f"warning: {warning}")
    issued = issued_payments(books.archive.folder) if books.archive else {}
    run = PayoutRun(sellers, label, units, approval, likely_terms(rules, books.accounts), issued)
    convert(run, rates, rules)
    return run
