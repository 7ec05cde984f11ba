"""revshare statement"""

import sys
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated

from rich import box
from rich.table import Table
from typer import Argument, Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import (
    Excused,
    FallbackUnit,
    SettlementsPath,
    note,
    settlements_source,
    stated_units,
)
from stream_app.cli.terminal import printable, results
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.books.payouts import Units
    from stream_app.books.statement import Statement


def statement(
    seller: Annotated[str, Argument(metavar="SELLER", help="The seller's name, exactly as in its auctions.")],
    file: SettlementsPath = None,
    period: Annotated[str | None, Option(help="Such as 2026-01, 2026-W02 or 2026-01-05. Default: every one.")] = None,
    csv: Annotated[bool, Option("--csv", help="Print CSV, with one row for each period.")] = False,
    html: Annotated[
        bool, Option("--html", help="Print a page for the seller. payouts --statements writes all.")
    ] = False,
    cpm: Annotated[bool, Option("--cpm", help="Divide the amounts by 1,000, whatever unit the records state.")] = False,
    unit: FallbackUnit = None,
    excuse: Excused = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Show what a seller sold and was paid, and each promise beside what was delivered."""
    from stream_app.books.audit.run import Audit
    from stream_app.books.statement import StatementReader

    if html and (csv or cpm):
        raise UsageError("--html shows what payouts pays, so it takes neither --csv nor --cpm; see --unit")
    with settlements_source(file, broker, topic_prefix, config) as (source, rules):
        if html:
            audit = Audit(source, rules, note, (date.max, date.max), excused=excuse or (), only=seller)
            statements = audit.run().statements().get(seller, [])
        else:
            source.each_entry((reader := StatementReader(seller)).take)
            statements = reader.statements(period)
    with stated_units(unit, rules) as units:
        if html:
            _print_page(seller, statements, period, units)
        else:
            _print_all([(each, cpm or units.is_per_thousand(each)) for each in statements], csv)
    if cpm and any(each.terms.unit == "each" for each in statements):
        note('the records state the unit each, so payouts will not divide by 1,000; set unit = "cpm" in the contract')


def _print_page(seller: str, statements: "list[Statement]", period: str | None, units: "Units") -> None:
    from stream_app.books.payouts import sellers_payouts
    from stream_app.books.statement import chosen
    from stream_app.books.statement_html import render_statements

    pages = [
        (each, sellers_payouts(statements, each.period, units) if each.closed else [])
        for each in chosen(seller, statements, period)
    ]
    sys.stdout.buffer.write(render_statements(pages, units).encode())


def _print_all(statements: "list[tuple[Statement, bool]]", csv: bool) -> None:
    from stream_app.books.statement_csv import statement_row, write_csv

    if csv:
        rows = [statement_row(*each) for each in statements]
        write_csv(list(rows[0]), rows, sys.stdout)
        return
    for index, each in enumerate(statements):
        results.line(1 if index else 0)
        _print(*each)


def _print(statement: "Statement", cpm: bool) -> None:
    from stream_app.books.statement_csv import amount, unit

    def money(micros: int) -> str:
        return f"{amount(micros, cpm):,f}"

    heading = f"{statement.seller}, period {statement.period} ({'closed' if statement.closed else 'open'})"
    policy, alpha = statement.terms.policy, Decimal(repr(statement.terms.alpha))
    terms = f"Policy {policy}, α = {alpha:f}. Amounts in {unit(statement, cpm)}."
    results.print(printable(heading), printable(terms), "", sep="\n", soft_wrap=True)

    totals = _table("total", "amount", show_header=False)
    totals.add_row("Auctions", f"{statement.auctions:,}")
    totals.add_row("Sales", f"{statement.sales:,}")
    if statement.reversals:
        totals.add_row("Reversals", f"{statement.reversals:,}")
        totals.add_row("Revenue of sales", money(statement.sales_revenue))
        totals.add_row("Revenue reversed", money(-statement.reversed_revenue))
    totals.add_row("Revenue", money(statement.revenue))
    totals.add_row("Payouts on sales", money(statement.payouts))
    totals.add_row("Refund", money(statement.refund) if statement.closed else "at the close")
    if statement.reversals:
        totals.add_row("Taken back", money(-statement.taken_back))
    if statement.adjustments:
        totals.add_row("Adjustments", money(statement.adjusted))
    totals.add_row("Paid to the seller", money(statement.paid))
    totals.add_row("Exchange's fee", money(statement.fee))

    promises = _table("Promise", "at least", "delivered", "state")
    for name, promise in (("Cost", statement.cost_promise), ("Share", statement.share_promise)):
        promises.add_row(f"{name}, {promise.when}", money(promise.micros), money(statement.delivered), promise.state)
    results.print(totals, "", promises)


def _table(first: str, *others: str, show_header: bool = True) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_header=show_header)
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")  # an amount is never cut short
    return table
