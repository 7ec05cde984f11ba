"""revshare statement"""

import sys
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated

from rich import box
from rich.table import Table
from typer import Argument, Option

from stream_app.cli.commands.audit import SettlementsFile, visit_settlements
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import printable, results

if TYPE_CHECKING:
    from stream_app.analysis.statement import Statement


def statement(
    seller: Annotated[str, Argument(metavar="SELLER", help="The seller's name, exactly as in its auctions.")],
    file: SettlementsFile = None,
    period: Annotated[str | None, Option(help="Such as 2026-01, 2026-W02 or 2026-01-05. Default: every one.")] = None,
    csv: Annotated[bool, Option("--csv", help="Print CSV, with one row for each period.")] = False,
    cpm: Annotated[bool, Option("--cpm", help="Prices are per thousand: divide the amounts by 1,000.")] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Show what a seller sold and was paid, and each promise beside what was delivered."""
    from stream_app.analysis.statement import StatementReader
    from stream_app.analysis.statement_csv import write_csv

    reader = StatementReader(seller)
    visit_settlements(reader.read, file, broker, topic_prefix, config)
    statements = reader.statements(period)
    if csv:
        write_csv(statements, sys.stdout, cpm)
        return
    for index, each in enumerate(statements):
        results.line(1 if index else 0)
        _print(each, cpm)


def _print(statement: "Statement", cpm: bool) -> None:
    from stream_app.analysis.statement_csv import amount, unit

    def money(micros: int) -> str:
        return f"{amount(micros, cpm):,f}"

    heading = f"{statement.seller}, period {statement.period} ({'closed' if statement.closed else 'open'})"
    terms = f"Policy {statement.policy}, α = {Decimal(repr(statement.alpha)):f}. Amounts in {unit(statement, cpm)}."
    results.print(printable(heading), printable(terms), "", sep="\n", soft_wrap=True)

    totals = _table("total", "amount", show_header=False)
    totals.add_row("Auctions", f"{statement.auctions:,}")
    totals.add_row("Sales", f"{statement.sales:,}")
    totals.add_row("Revenue", money(statement.revenue))
    totals.add_row("Payouts on sales", money(statement.payouts))
    totals.add_row("Refund", money(statement.refund) if statement.closed else "at the close")
    totals.add_row("Paid to the seller", money(statement.paid))
    totals.add_row("Exchange's fee", money(statement.fee))

    promises = _table("Promise", "at least", "delivered", "state")
    for name, promise in (("Cost", statement.cost_promise), ("Share", statement.share_promise)):
        promises.add_row(f"{name}, {promise.when}", money(promise.micros), money(statement.paid), promise.state)
    results.print(totals, "", promises)


def _table(first: str, *others: str, show_header: bool = True) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_header=show_header)
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")  # an amount is never cut short
    return table
