"""revshare reverse, credit and redrive: each reads the books, and sends what they still lack."""

import asyncio
import sys
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.delivery import counted, report_delivery
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import SettlementsPath, note, settlements_source
from stream_app.cli.terminal import notify, printable, progress_bar
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.operations.orders.corrections import Corrections, Omission
    from stream_app.operations.orders.redriving import Tally

Reason = Annotated[str, Option(metavar="TEXT", help="For rows that state none. The seller sees it.")]
OrderTime = Annotated[
    str | None, Option(metavar="TIME", help="The orders' time. Default: within each open period, or else now.")
]
PrintOnly = Annotated[bool, Option("--dry-run", help="Print the orders, and send nothing.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The list's code page. Default: detected.")]

_MEND = "mend them where they come from and send them anew, or mend their mapping in --config"
_REMEDIES = {
    "future_time": "run redrive again once their time has come, or send them anew with the right ts",
    "truncated": "the rejection lacks some of their bytes, so send them anew from where they come from",
    "no_rejection": "revshare did not write them",
    "table_row": "mend the file, or name its columns with --column, and replay it",
    "stale_order": "run its command again if it is still wanted",
    "not_allowed": "find who wrote them, and send any that are wanted to the orders topic",
    "no_win": "nothing is owed for them",
}


def reverse(
    ids: Annotated[
        Path, Argument(metavar="IDS.csv", help="Has the columns seller and id, and perhaps slot and reason.")
    ],
    file: SettlementsPath = None,
    reason: Reason = "",
    seller: Annotated[str | None, Option(metavar="NAME", help="Only this seller. The list then needs only id.")] = None,
    ts: OrderTime = None,
    dry_run: PrintOnly = False,
    encoding: Encoding = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Take back the sales of listed auctions. With no broker, print the orders. Exits 1 if any id is not found."""
    from stream_app.operations.orders.records import past_time
    from stream_app.operations.orders.reversing import OMISSIONS, find_reversals, read_id_list

    time, warnings = None if ts is None else past_time(ts, "--ts"), list[str]()
    sheet = read_id_list(ids, seller, encoding, warnings)
    _warn(warnings)
    with settlements_source(file, broker, topic_prefix, config) as (source, _):
        corrections = find_reversals(source, sheet, reason, time)
    _book("reversal", corrections, OMISSIONS, None if dry_run else source.deployment)


def credit(
    spreadsheet: Annotated[
        Path, Argument(metavar="LIST.csv", help="Has the columns seller, day and percent, and perhaps reason and id.")
    ],
    file: SettlementsPath = None,
    reason: Reason = "",
    ts: OrderTime = None,
    dry_run: PrintOnly = False,
    encoding: Encoding = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Take back a percent of sellers' payouts of a day. With no broker, print the orders. A list is booked once."""
    from stream_app.operations.orders.crediting import OMISSIONS, find_credits, read_credits
    from stream_app.operations.orders.records import past_time

    time, warnings = None if ts is None else past_time(ts, "--ts"), list[str]()
    sheet, credits = read_credits(spreadsheet, encoding, warnings)
    _warn(warnings)
    with settlements_source(file, broker, topic_prefix, config) as (source, _):
        corrections = find_credits(source, sheet, credits, reason, time)
    _book("credit", corrections, OMISSIONS, None if dry_run else source.deployment)


def redrive(
    archive: Annotated[
        Path | None, Argument(metavar="[ARCHIVE]", help="The settlements that the topic no longer holds.")
    ] = None,
    reason: Annotated[
        list[str] | None, Option(metavar="R", help="Only rejections for this reason. Repeatable.")
    ] = None,
    seller: Annotated[str | None, Option(metavar="S", help="Only this seller's records.")] = None,
    even_if_counted: Annotated[
        bool, Option("--even-if-counted", help="Also send auctions that may have been counted as unsold.")
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would be sent, and send nothing.")] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Send rejected records again, once their cause is mended. Whatever has settled is left out."""
    from stream_app.books.settlements.source import SettlementSource, is_archive
    from stream_app.cli.config import load_config
    from stream_app.engine import rejections
    from stream_app.operations.orders.delivery import deliver
    from stream_app.operations.orders.redriving import Redrive

    if unknown := set(reason or ()) - set(rejections.Reason):
        raise UsageError(f"--reason should be one of {', '.join(rejections.Reason)}, not {min(unknown)!r}")
    if archive and not is_archive(archive):
        raise UsageError(f"{archive} is not a folder that revshare archive wrote")
    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    source, delivery = SettlementSource(archive, deployment), None
    with closing(Redrive(rules, deployment, reason or (), seller, even_if_counted)) as run:
        with progress_bar("Reading", None):
            asyncio.run(run.gather())
            run.check(source)
        if run.tally.to_send and not dry_run:
            delivery = run.what_stands(source, asyncio.run(deliver(deployment, run.records())))
    _report_redrive(run.tally, "to send" if dry_run else "sent")
    if delivery:
        report_delivery(delivery)


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        notify(f"warning: {warning}")


def _book(noun: str, corrections: "Corrections", usual: "Collection[Omission]", to: "Deployment | None") -> None:
    """With nowhere to send the orders, it prints them."""
    from stream_app.operations.orders.corrections import Omission
    from stream_app.operations.orders.delivery import deliver

    orders, omitted = corrections.orders, corrections.omitted
    delivery = asyncio.run(deliver(to, orders)) if to and orders else None
    if not to:
        sys.stdout.buffer.writelines(order + b"\n" for _, order in orders)
    for omission in Omission:
        for row in omitted.get(omission, ()):
            print(printable(f"{omission}: {row}"), file=sys.stderr)
    counts = "".join(f", {each}: {len(omitted.get(each, ())):,}" for each in Omission if each in (*usual, *omitted))
    print(
        f"{noun.capitalize()}s {'sent' if to else 'printed'}: {len(orders):,}{counts}", file=None if to else sys.stderr
    )
    for (period, paid_in), count in sorted(corrections.moved.items()):
        note(f"the payment of {period} is final, so {paid_in} takes {counted(count, noun)} of its sales")
    if delivery:
        if repeats := delivery.by_reason().get("duplicate"):
            note(f"another run had just booked {counted(repeats[0], noun)} of these; each is booked once")
        report_delivery(delivery.keeping(lambda rejected: rejected.reason != "duplicate"), "not all were taken")
    if left := sum(len(rows) for omission, rows in omitted.items() if omission.needs_a_person):
        raise RevshareError(f"rows that gave no order, and need a look: {left:,}")


def _report_redrive(tally: "Tally", verb: str) -> None:
    unreadable = sum(count for count, _ in tally.unreadable.values())
    counts = {verb: tally.to_send.total(), "already settled": tally.settled, "still unreadable": unreadable}
    counts |= {"skipped by their source": tally.skipped} if tally.skipped else {}
    print(f"Rejections read: {tally.rejections:,}" + "".join(f", {name}: {count:,}" for name, count in counts.items()))
    for (kind, reason), count in sorted(tally.to_send.items()):
        print(printable(f"  {verb}: {count:,} of type {kind}, rejected as {reason}"))
    for reason, (count, first) in sorted(tally.unreadable.items()):
        print(printable(f"  not sent: {count:,} as {reason} ({first}); {_REMEDIES.get(reason, _MEND)}"))
    if tally.taken_meanwhile:
        note(f"the workers had taken {tally.taken_meanwhile:,} of these already, as from another run; each counts once")
    if tally.from_files:
        note(f"{tally.from_files:,} came from files, and are read without any flags that replay had")
    if tally.gaps:
        sellers = f"sellers with a gap in their settlements: {len(tally.gaps):,}, such as {tally.gaps[0]!r}"
        note(f"{sellers}. Their records are not marked as checked, so too_old ones stay so; give the archive")
    if tally.unchecked:
        why = "they may have settled in a gap, or were rejected as repeats and --reason duplicate is not given"
        note(f"{tally.unchecked:,} are not among the settlements, and are held back: {why}")
    if tally.maybe_counted:
        why = "they may have been counted as unsold, which leaves no settlement; see --even-if-counted"
        note(f"{tally.maybe_counted:,} are held back: {why}")
