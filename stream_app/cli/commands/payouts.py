"""revshare payouts and revshare invoices"""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.payment_options import Accepted, Preview, RatesFile, approval_of, checked_label, payout_run
from stream_app.cli.settlement_options import SettlementOptions, note, with_options
from stream_app.cli.tables.columns import print_columns
from stream_app.cli.terminal import notify
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.books.reading import Books
    from stream_app.books.reports.invoices import InvoiceRun
    from stream_app.books.reports.money import Units
    from stream_app.books.reports.payouts import Payout, PayoutRun
    from stream_app.market.denomination import Money

Period = Annotated[str, Option(metavar="LABEL", help="Such as 2026-01, 2026-W02 or 2026-01-05.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
Json = Annotated[bool, Option("--json", help="Print a JSON list.")]
_OPTIONAL_COLUMNS = ("payee", "sellers", "payout_currency", "rate", "payout_minor")
_NO_LOST_SALE = {"no_auction"}  # an impression of nothing that was won


@with_options()
def payouts(
    options: SettlementOptions,
    period: Period,
    csv: Csv = False,
    json: Json = False,
    statements: Annotated[Path | None, Option(metavar="DIR", help="Also write the HTML statements.")] = None,
    preview: Preview = False,
    rates: RatesFile = None,
    accept: Accepted = None,
    accept_rejections: Annotated[
        bool, Option("--accept-rejections", help="Exit 0 although all of a seller's records were rejected.")
    ] = False,
) -> None:
    """Audit the settlements, and give what to pay each seller or payee for a period. Exits 1 if it refuses any."""
    from stream_app.books.reports.payouts import COLUMNS

    books = _audited(options, period, csv and json)
    with options.units() as units:
        approval = approval_of(options, books, accept, preview)
        run = payout_run(options, books, books, period, units, approval, rates)
        only_rejected = _report_rejections(options, books, period)
        if not (run.refused or books.strays or only_rejected):
            _require_period(run.labels, period)
        if books.archive and not preview:
            _record_payees(books.archive.folder, period, run.payouts)
        if statements:
            _write_statements(statements, books, period, run, units, options.settings.deployment.issuer)
    if csv or json:
        _print_rows(COLUMNS, [each.row() for each in run.payouts], json)
    else:
        _print_payouts(run.payouts)
    _note_exceptions(options, books, period, run)
    refused = dict.fromkeys(() if accept_rejections else only_rejected, f"all its records of {period} were rejected")
    for payee, why in sorted(run.refused_payees.items()):
        notify(f"refused the payee {payee!r}: {why}")
    if count := _refuse(refused | run.refused, books, period) + len(run.refused_payees):
        parties = "sellers and payees" if run.refused_payees else "sellers"
        raise RevshareError(f"{parties} refused: {count:,}; the rows of the others stand")


@with_options()
def invoices(
    options: SettlementOptions,
    period: Period,
    csv: Csv = False,
    json: Json = False,
    pages: Annotated[Path | None, Option(metavar="DIR", help="Also write each buyer's HTML invoice.")] = None,
    preview: Preview = False,
    accept: Accepted = None,
) -> None:
    """Audit the settlements, and give what each buyer owes for a period. The invoices equal payouts plus fees."""
    from stream_app.books.reports.invoices import COLUMNS, InvoiceRun
    from stream_app.books.reports.money import shown
    from stream_app.books.reports.pages import page_name, render_invoices

    books = _audited(options, period, csv and json)
    with options.units() as units:
        approval = approval_of(options, books, accept, preview)
        run = InvoiceRun(books, period, units, approval, by_seller=bool(pages))
    if (count := _refuse(run.refused, books, period)) and not preview:
        raise RevshareError(f"sellers refused: {count:,}; an invoice spans all sellers, so see --preview for now")
    _require_period(run.labels, period)
    if pages:
        pages.mkdir(parents=True, exist_ok=True)
        for buyer, own in groupby(run.invoices, lambda each: each.buyer):
            page = render_invoices(list(own), options.settings.deployment.issuer)
            (pages / page_name(period, buyer, "buyer")).write_bytes(page)
    if csv or json:
        _print_rows(COLUMNS, [each.row() for each in run.invoices], json)
    else:
        _print_invoices(run)
    for currency, (billed, paid, fees) in sorted(run.totals.items()):
        line = f"Invoices {shown(billed)} = payouts {shown(paid)} + fees {shown(fees)} {currency}"
        print(line, file=sys.stderr if csv or json else sys.stdout)
    if count:
        raise RevshareError(f"sellers refused: {count:,}; the preview leaves their sales out")


def _audited(options: SettlementOptions, period: str, has_both_forms: bool) -> "Books":
    if has_both_forms:
        raise UsageError("give --csv or --json, not both")
    first_day = checked_label(period)
    return options.audited((first_day, first_day))


def _require_period(labels: Collection[str], period: str) -> None:
    from stream_app.books.settlements.formulas import label_range, period_days

    if not labels:
        raise RevshareError("there are no settlements")
    if period not in labels:
        known = label_range(min(labels, key=period_days), max(labels, key=period_days))
        raise RevshareError(f"no seller has the period {period}; the settlements cover {known}")


def _report_rejections(options: SettlementOptions, books: "Books", period: str) -> list[str]:
    """Returns the sellers that have rejected records in the period, and no settlement."""
    from stream_app.books.reports.rejections import NoRejections, UnsettledRejections

    try:
        counts = UnsettledRejections(options.source, books, options.settings.rules, period).counts
    except NoRejections as error:
        note(f"rejected records are not counted: {error}")
        return []
    for seller, reasons in sorted(counts.items(), key=lambda pair: (pair[0] is None, pair[0])):
        whose = "no known seller" if seller is None else repr(seller)
        listed = ", ".join(f"{count:,} as {reason}" for reason, count in reasons.most_common())
        notify(f"warning: records of {whose} in {period} were rejected and never settled: {listed}")
    if counts:
        notify(f"warning: no row pays for these {sum(map(Counter.total, counts.values())):,}; see revshare redrive")
    suspects = (seller for seller, reasons in counts.items() if seller and reasons.keys() - _NO_LOST_SALE)
    return [seller for seller in suspects if not ((book := books.get(seller)) and book.period(period))]


def _record_payees(archive: Path, period: str, payouts: "Sequence[Payout]") -> None:
    from stream_app.books.archive.payments import Payment, record_payments
    from stream_app.books.reports.money import whole_coins

    payments = [Payment(it.name, it.currency, whole_coins(it.amount)) for it in payouts if it.seller is None]
    try:
        if payments:
            record_payments(archive, period, payments)
    except OSError as error:
        note(
            f"the payees' payments are not recorded in {archive}, so a late auction could change one: {error.strerror}"
        )


def _write_statements(folder: Path, books: "Books", label: str, run: "PayoutRun", units: "Units", issuer: str) -> None:
    """For each party with a row, and for each seller in a payee's."""
    from stream_app.books.reports.money import Unpayable
    from stream_app.books.reports.pages import Earnings, StatementPage, page_name, render_statements

    folder.mkdir(parents=True, exist_ok=True)
    parties = {(seller, ""): list["Payout"]() for payout in run.payouts for seller, _ in payout.sellers}
    for payout in run.payouts:
        parties.setdefault((payout.name, "payee" if payout.seller is None else ""), []).append(payout)
    for (name, kind), own in parties.items():
        book = None if kind else books.get(name)
        earnings = Earnings(book, period, units) if book and (period := book.period(label)) else None
        try:
            page = render_statements([StatementPage(name, label, own, earnings)], issuer)
            (folder / page_name(label, name, kind)).write_bytes(page)
        except Unpayable as why:  # it earned nothing, so only its page needs the unit
            note(f"seller {name!r} has no statement: {why}")


def _print_rows(columns: Sequence[str], rows: list[dict[str, object]], as_json: bool) -> None:
    from json import JSONEncoder

    from stream_app.books.csv_rows import write_csv

    encode = JSONEncoder(default="{:f}".format).encode
    if as_json:
        print("[" + ",\n ".join(map(encode, rows)) + "]")
        return
    more = [name for name in _OPTIONAL_COLUMNS if any(name in row for row in rows)]
    flat = (row | {"sellers": encode(row["sellers"])} if "sellers" in row else row for row in rows)
    write_csv([*columns, *more], flat, sys.stdout)


def _print_payouts(payouts: "Sequence[Payout]") -> None:
    from stream_app.books.reports.money import shown, zero

    rows, totals = [["seller", "currency", "earned", "carried in", "to pay", "carried out"]], dict[str, "Money"]()
    if is_converted := any(each.conversion for each in payouts):
        rows[0] += ["rate", "paid as"]
    for each in payouts:
        remarks = ["payee"] * (each.seller is None) + ["preview"] * (not each.is_final)
        name = f"{each.name} ({', '.join(remarks)})" if remarks else each.name
        rows.append([name, each.currency, *map(shown, (each.earned, each.carried_in, each.amount, each.carried_out))])
        paid = each.conversion.amount if each.conversion else each.amount
        if is_converted:
            rows[-1] += [f"{each.conversion.rate:f}", f"{shown(paid)} {paid.currency}"] if each.conversion else ["", ""]
        totals[paid.currency] = totals.get(paid.currency, zero(paid.currency)) + paid
    print_columns(rows, texts=2)
    lead = "To pay in all" if all(each.is_final for each in payouts) else "In all, as it stands"
    for currency, total in sorted(totals.items()):
        print(f"{lead}: {shown(total)} {currency}")


def _print_invoices(run: "InvoiceRun") -> None:
    from stream_app.books.reports.money import shown

    rows = [["buyer", "currency", "sales", "gross", "credits", "due"]]
    for each in run.invoices:
        own, name = each.charges, (each.buyer or "(not named)") + ("" if each.key else " (preview)")
        rows.append([name, own.due.currency, f"{own.sales:,}", *map(shown, (own.gross, own.credits, own.due))])
    print_columns(rows, texts=2)


def _note_exceptions(options: SettlementOptions, books: "Books", label: str, run: "PayoutRun") -> None:
    from stream_app.market.money import MICROS

    def note_any(what: str, names: Iterable[str]) -> None:
        if names := sorted(names):
            note(f"{what}: {len(names):,}, such as {names[0]!r}")

    if unit := options.unit:
        periods = (each for book in books for each in book.periods if each.label == label and not each.unit_assumed)
        if count := sum(each.terms.unit not in (None, unit) for each in periods):
            note(f"sellers whose records state their unit, so that --unit {unit} does not apply: {count:,}")
    note_any("sellers with no row, as their periods have another length", run.out_of_step)
    note_any("sellers with an earlier period that fails the audit, and is paid only with --accept", run.once_faulty)
    filed = {name: int(payee.minimum_payout * MICROS) for name, payee in options.settings.rules.payees.items()}
    closed_with = {each.name: each.terms.payee_minimum for each in run.payouts if each.sellers}
    differing = (name for name, minimum in closed_with.items() if filed.get(name, minimum) != minimum)
    note_any("payees whose minimum_payout at the close, which applies, is not the one in --config", differing)


def _refuse(refused: Mapping[str, str], books: "Books", label: str) -> int:
    """Returns how many. A record of no known seller fails only the periods up to the one in which it came."""
    from stream_app.books.settlements.formulas import period_days

    for seller, why in sorted(refused.items()):
        notify(f"refused {seller!r}: {why}")
    for during, fault in books.strays:
        if not during or period_days(label)[0] < period_days(during)[1]:
            raise RevshareError(
                f"a record of an unknown seller cannot be read, so a row may be missing: {fault.failure()}"
            )
    return len(refused)
