"""revshare statement and revshare explain"""

import sys
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Literal

from rich import box
from rich.table import Table
from typer import Argument, Option

from stream_app.cli.payment_options import Accepted, Preview, RatesFile, approval_of, checked_label, payout_run
from stream_app.cli.settlement_options import SettlementOptions, day_option, note, with_options
from stream_app.cli.tables.columns import print_columns
from stream_app.cli.terminal import printable, results
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from collections.abc import Callable

    from stream_app.books.ledger import SellerBook
    from stream_app.books.lookup import DaySearch
    from stream_app.books.reading import Books
    from stream_app.books.reports.money import Units
    from stream_app.books.reports.pages import StatementPage
    from stream_app.books.reports.payouts import PayoutRun
    from stream_app.books.reports.statements import Breakdown, Statement
    from stream_app.market.denomination import Quoted

    Pay = Callable[[Sequence[SellerBook], str], PayoutRun]


@with_options("terms_since", "orders")
def statement(
    options: SettlementOptions,
    seller: Annotated[
        str, Argument(metavar="SELLER", help="The seller's name, exactly as in its auctions, or a payee's.")
    ],
    period: Annotated[str | None, Option(help="Such as 2026-01, 2026-W02 or 2026-01-05. Default: every one.")] = None,
    csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    html: Annotated[bool, Option("--html", help="Print a page to send. payouts --statements writes all.")] = False,
    by: Annotated[
        Literal["day", "segment"] | None, Option(metavar="day|segment", help="Break each period down.")
    ] = None,
    day: Annotated[date | None, day_option("Only this day, in the seller's time zone.")] = None,
    lines: Annotated[bool, Option("--lines", help="Print each settlement of --day as CSV.")] = False,
    payee: Annotated[bool, Option("--payee", help="The name is a payee's, although a seller has it too.")] = False,
    cpm: Annotated[bool, Option("--cpm", help="Divide the amounts by 1,000, whatever unit the records state.")] = False,
    preview: Preview = False,
    rates: RatesFile = None,
    accept: Accepted = None,
) -> None:
    """Show what a seller or a payee sold and was paid, and each promise beside what was delivered."""
    from stream_app.books.lookup import DaySearch
    from stream_app.books.reading import read_books
    from stream_app.books.reports.pages import render_statements
    from stream_app.books.reports.statements import Statement, book_for, chosen_periods

    if html and (csv or cpm or day):
        raise UsageError("--html shows what payouts pays, so it takes none of --csv, --cpm and --day; see --unit")
    if (lines and not day) or (day and by and (lines or by != "day")):
        raise UsageError("--lines needs --day DATE, and --day cannot be broken down further with --by")
    search = DaySearch(seller, day) if lines and day else None
    if html:
        books = options.audited((date.max, date.max))
    else:
        with options.reading() as source:
            books = read_books(source, is_full=options.full, watch=search.search_batch if search else None)
    members = _sellers_of(books, seller) if payee or not books.get(seller) else []
    approval = approval_of(options, books, accept, preview)
    with options.units() as units:

        def pay(sellers: "Sequence[SellerBook]", label: str) -> "PayoutRun":
            return payout_run(options, books, sellers, label, units, approval, rates)

        if payee or members:
            if by or day or cpm:
                raise UsageError("--by, --day and --cpm are for a seller's statement, and not for a payee's")
            pages = list(_payee_pages(seller, members, period, pay))
        elif html:
            pages = list(_seller_pages(books, book_for(books, seller), period, by, units, pay, preview))
        else:
            book = book_for(books, seller)
            own = [Statement(seller, it, cpm or units.of(book, it) == "cpm") for it in chosen_periods(book, period)]
            _print_seller(books, book, own, search or day or by, csv)
            _note_units(book, own, units, cpm)
            return
        if html:
            sys.stdout.buffer.write(render_statements(pages, options.settings.deployment.issuer))
        else:
            _print_payee(pages, csv)


@with_options("terms_since", "orders", "excuse", "full", "issuer")
def explain(
    options: SettlementOptions,
    seller: Annotated[str, Option("--seller", metavar="SELLER", help="Exactly as in its auctions.")],
    id: Annotated[str, Option("--id", metavar="ID", help="The auction's, as it was settled.")],
    json: Annotated[bool, Option("--json", help="Print the figures and the sentences as JSON.")] = False,
) -> None:
    """Say why one auction paid what it did."""
    from json import dumps

    from stream_app.books.reading import read_books
    from stream_app.books.reports.explanation import Explanation
    from stream_app.books.reports.statements import book_for

    with options.reading() as source:
        books = read_books(source, {seller: [id]})
    with options.units() as units:
        explanation = Explanation(book_for(books, seller), id, books.found(seller, id), units)
    print(dumps(explanation.as_json()) if json else "\n".join(map(printable, explanation.sentences())))


def _sellers_of(books: "Books", payee: str) -> "list[SellerBook]":
    return [book for book in books if any(each.payment.payee == payee for each in book.periods)]


def _payee_pages(name: str, members: "list[SellerBook]", label: str | None, pay: "Pay") -> "Iterator[StatementPage]":
    from stream_app.books.reports.pages import StatementPage
    from stream_app.books.reports.payouts import calendar_order

    if label:
        checked_label(label)
    labels = {each.label for book in members for each in book.periods if each.payment.payee == name}
    if not labels:
        raise RevshareError(f"no closed period has the payee {name!r}")
    for each in [label] if label else sorted(labels, key=calendar_order):
        if why := (run := pay(members, each)).refused_payees.get(name):
            raise RevshareError(f"the payee {name!r} has no statement for {each}: {why}")
        if not (payouts := [it for it in run.payouts if it.seller is None and it.name == name]):
            raise RevshareError(f"the payee {name!r} has neither earnings nor a carry in {each}")
        yield StatementPage(name, each, payouts)


def _seller_pages(
    books: "Books",
    book: "SellerBook",
    label: str | None,
    by: "Breakdown | None",
    units: "Units",
    pay: "Pay",
    preview: bool,
) -> "Iterator[StatementPage]":
    from stream_app.books.reports.pages import Earnings, StatementPage
    from stream_app.books.reports.statements import chosen_periods, subtotals

    if label:
        checked_label(label)
    for each in [label] if label else [it.label for it in book.periods]:
        period, run = book.period(each), pay([book], each)
        why = run.refused.get(book.seller)
        if why and not (period and not preview and why == run.waiting.get(book.seller)):
            raise RevshareError(f"seller {book.seller!r} has no statement for {each}: {why}")
        payouts = sorted((it for it in run.payouts if it.seller is not None), key=lambda it: not it.earned.nanos)
        if not (period or payouts):
            chosen_periods(book, each)  # which says what periods there are
        rows = subtotals(books, book.seller, period, by) if by and period else ()
        yield StatementPage(book.seller, each, payouts, Earnings(book, period, units, by, rows) if period else None)


def _print_payee(pages: "Sequence[StatementPage]", csv: bool) -> None:
    from stream_app.books.csv_rows import write_csv
    from stream_app.books.reports.money import exact, shown

    payouts = [payout for page in pages for payout in page.payouts]
    if csv:
        columns = ("payee", "period", "seller", "currency", "earned")
        cells = ((it.name, it.period, seller, it.currency, exact(own)) for it in payouts for seller, own in it.sellers)
        write_csv(columns, (dict(zip(columns, each, strict=True)) for each in cells), sys.stdout)
        return
    for index, each in enumerate(payouts):
        heading = (
            f"{each.name}, period {each.period}{'' if each.is_final else ' (preview)'}. Amounts in {each.currency}."
        )
        print("\n" * bool(index) + printable(heading) + "\n")
        amounts = {"Earned": each.earned, "Carried in": each.carried_in, "To pay": each.amount}
        rows = [
            [name, shown(money)] for name, money in (*each.sellers, *amounts.items(), ("Carried out", each.carried_out))
        ]
        if each.conversion:
            rate, paid = each.conversion
            rows.append([f"Paid in {paid.currency}, at {rate:f}", shown(paid)])
        print_columns(rows, texts=1)


def _print_seller(
    books: "Books",
    book: "SellerBook",
    statements: "list[Statement]",
    detail: "DaySearch | date | Breakdown | None",
    csv: bool,
) -> None:
    from stream_app.books.csv_rows import write_csv
    from stream_app.books.lookup import DaySearch
    from stream_app.books.reports.statements import LINE_COLUMNS, Subtotal, lines_of, subtotals

    if isinstance(detail, DaySearch):
        if books.archive:
            detail.search_archive(books.archive)
        write_csv(
            LINE_COLUMNS, (line for each in statements for line in lines_of(each, book, detail.found)), sys.stdout
        )
    elif detail:
        by: Breakdown = "day" if isinstance(detail, date) else detail
        rows = [
            each.subtotal_row(by, subtotal)
            for each in statements
            for subtotal in subtotals(books, book.seller, each.period, by)
            if by == detail or subtotal.name == str(detail)
        ]
        columns = list(statements[0].subtotal_row(by, Subtotal("")))
        if csv:
            write_csv(columns, rows, sys.stdout)
        else:
            shown = [name for at, name in enumerate(columns) if 0 < at <= 3 or (at and any(row[name] for row in rows))]
            cells = ([_cell(row[name]) for name in shown] for row in rows)
            print_columns([[name.replace("_", " ") for name in shown], *cells], texts=3)
    elif csv:
        write_csv(list(statements[0].row()), (each.row() for each in statements), sys.stdout)
    else:
        for index, each in enumerate(statements):
            results.line(1 if index else 0)
            _print_period(each)


def _cell(value: object) -> str:
    return f"{value:,f}" if isinstance(value, Decimal) else f"{value:,}" if isinstance(value, int) else str(value)


def _note_units(book: "SellerBook", statements: "list[Statement]", units: "Units", cpm: bool) -> None:
    periods = [each.period for each in statements]
    if any(each.unit_assumed and not units.of(book, each) for each in periods):
        note('OpenRTB and Prebid prices are per thousand, but the contract states no unit; set unit = "cpm" in it')
    elif cpm and any(units.of(book, each) == "each" for each in periods):
        note('the records state the unit each, so payouts will not divide by 1,000; set unit = "cpm" in the contract')


def _print_period(statement: "Statement") -> None:
    from stream_app.books.reports.statements import shows_impressions

    def money(amount: "Quoted", sign: int = 1) -> str:
        return f"{statement.amount(amount).copy_negate() if sign < 0 and amount else statement.amount(amount):,f}"

    own, counted = statement.period, statement.period.counted
    heading = f"{statement.seller}, period {own.label} ({statement.status}{', not finalized' * own.awaits_finalize})"
    terms = f"Policy {own.terms.policy}, α = {Decimal(repr(own.terms.alpha)):f}. Amounts in {statement.unit}."
    results.print(printable(heading), printable(terms), "", sep="\n", soft_wrap=True)

    totals = _table("total", "amount", show_header=False)
    totals.add_row("Auctions", f"{own.auctions:,}")
    if shows_impressions(own):
        totals.add_row("Wins", f"{own.wins:,}")
    totals.add_row("Impressions" if shows_impressions(own) else "Sales", f"{own.sales:,}")
    if counted.reversals:
        totals.add_row("Reversals", f"{counted.reversals:,}")
        totals.add_row("Revenue of sales", money(own.sales_revenue))
        totals.add_row("Revenue reversed", money(counted.reversed_revenue, -1))
    totals.add_row("Revenue", money(own.revenue))
    totals.add_row("Payouts on sales", money(own.payouts))
    totals.add_row("Refund", money(own.refund) if own.closed else "at the close")
    if counted.reversals:
        totals.add_row("Taken back", money(counted.taken_back, -1))
    if counted.adjustments:
        totals.add_row("Adjustments", money(counted.adjusted))
    totals.add_row("Paid to the seller", money(own.earned))
    totals.add_row("Exchange's fee" + ", after adjustments" * bool(counted.adjustments), money(own.fee))
    for name, take in zip(("Lowest", "Average", "Highest"), own.takes or (), strict=False):
        totals.add_row(f"{name} take", f"{take:.1%}")

    promises = _table("Promise", "at least", "delivered", "state")
    for name, promise in zip(("Cost", "Share"), own.promises, strict=True):
        promises.add_row(f"{name}, {promise.when}", money(promise.amount), money(promise.delivered), promise.state)
    results.print(totals, "", promises)


def _table(first: str, *others: str, show_header: bool = True) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_header=show_header)
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")  # an amount is never cut short
    return table
