"""revshare payouts"""

import sys
from collections import Counter
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.columns import print_columns
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import (
    Excused,
    FallbackUnit,
    OrdersFile,
    SettlementsPath,
    TermsSince,
    note,
    settlements_source,
    stated_units,
)
from stream_app.cli.terminal import notify
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.books.payouts import Payout, PayoutRun, Units
    from stream_app.books.settlements.records import AuditFailure
    from stream_app.books.statement import Statement


def payouts(
    period: Annotated[str, Option(metavar="LABEL", help="Such as 2026-01, 2026-W02 or 2026-01-05.")],
    file: SettlementsPath = None,
    csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    json: Annotated[bool, Option("--json", help="Print a JSON list.")] = False,
    statements: Annotated[Path | None, Option(metavar="DIR", help="Also write each seller's HTML statement.")] = None,
    unit: FallbackUnit = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
    terms_since: TermsSince = None,
    orders: OrdersFile = None,
    excuse: Excused = None,
) -> None:
    """Audit the settlements, and give what to pay each seller for a period. Exits 1 if it refuses any seller."""
    from stream_app.books.audit.run import Audit
    from stream_app.books.payouts import payout_run, require_period

    if csv and json:
        raise UsageError("give --csv or --json, not both")
    first_day = _first_day(period)
    failed: dict[str | None, str] = {}  # by seller

    def set_aside(failure: "AuditFailure") -> None:
        failed.setdefault(failure.seller, str(failure))

    with settlements_source(file, broker, topic_prefix, config) as (source, rules):
        filed_for = (terms_since, date.max) if terms_since else (first_day, first_day)
        auditor = Audit(source, rules, note, filed_for, orders, excuse or ()).run(set_aside)
    passed = {seller: own for seller, own in auditor.statements().items() if seller not in failed}
    if not failed:
        require_period(passed, period)
    with stated_units(unit, rules) as units:
        run = payout_run(passed, period, units)
        paid = {seller: each for seller in run.payouts for each in passed[seller] if each.period == period}
        if statements:
            _write_pages(statements, paid, run, units)
    _print([payout for own in run.payouts.values() for payout in own], csv, json)
    if unit and (count := sum(each.terms.unit not in (None, unit) for each in paid.values())):
        note(f"sellers whose records state their unit, so that --unit {unit} does not apply: {count:,}")
    if others := run.out_of_step:
        note(f"sellers with no row, as their periods have another length: {len(others):,}, such as {others[0]!r}")
    _refuse(run.refused, failed)


def _first_day(period: str) -> date:
    from stream_app.books.settlements.formulas import period_days
    from stream_app.books.settlements.records import Broken

    try:
        return period_days(period)[0]
    except Broken as problem:
        raise UsageError(f"--{problem}") from None


def _write_pages(folder: Path, statements: "Mapping[str, Statement]", run: "PayoutRun", units: "Units") -> None:
    from stream_app.books.payouts import Unpayable
    from stream_app.books.statement_html import page_name, render_statements

    folder.mkdir(parents=True, exist_ok=True)
    for seller, statement in statements.items():
        try:
            (folder / page_name(statement)).write_bytes(
                render_statements([(statement, run.payouts[seller])], units).encode()
            )
        except Unpayable as why:  # it earned nothing, so only its page needs the unit
            note(f"seller {seller!r} has no statement: {why}")


def _print(payouts: "list[Payout]", csv: bool, json: bool) -> None:
    from json import dumps

    from stream_app.books.payouts import COLUMNS, minor_digits, real_money
    from stream_app.books.statement_csv import write_csv

    if csv:
        write_csv(COLUMNS, [each.row() for each in payouts], sys.stdout)
    elif json:
        print("[" + ",\n ".join(dumps(each.row(), default="{:f}".format) for each in payouts) + "]")
    else:
        rows, totals = [["seller", "currency", "earned", "carried in", "to pay", "carried out"]], Counter[str]()
        for each in payouts:
            amounts = each.earned, each.carried_in, each.amount, each.carried_out
            shown = [f"{real_money(amount, minor_digits(each.currency)):,f}" for amount in amounts]
            rows.append([each.seller, each.currency, *shown])
            totals[each.currency] += each.amount
        print_columns(rows, texts=2)
        for currency, total in sorted(totals.items()):
            print(f"To pay in all: {real_money(total, minor_digits(currency)):,f} {currency}")


def _refuse(unpayable: Mapping[str, str], failed: Mapping[str | None, str]) -> None:
    refused = {seller: f"it fails the audit: {why}" for seller, why in failed.items() if seller is not None}
    for seller, why in sorted((refused | dict(unpayable)).items()):
        notify(f"refused {seller!r}: {why}")
    if None in failed:
        raise RevshareError(f"a record of an unknown seller cannot be read, so a row may be missing: {failed[None]}")
    if refused or unpayable:
        raise RevshareError(f"sellers refused: {len(refused) + len(unpayable):,}; the rows of the others stand")
