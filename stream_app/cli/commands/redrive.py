"""revshare redrive"""

import asyncio
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.delivery import report_delivery
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import note
from stream_app.cli.terminal import printable, progress_bar
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.operations.redriving import Tally

_MEND = "mend them where they come from and send them anew, or map their fields with [fields] in --config"
_REMEDIES = {
    "future_time": "run redrive again once their time has come, or send them anew with the right ts",
    "truncated": "the rejection lacks some of their bytes, so send them anew from where they come from",
    "no_rejection": "revshare did not write them",
}


def redrive(
    archive: Annotated[
        Path | None, Argument(metavar="[ARCHIVE]", help="The settlements that the topic no longer holds.")
    ] = None,
    reason: Annotated[
        list[str] | None, Option(metavar="R", help="Only rejections for this reason. Repeatable.")
    ] = None,
    seller: Annotated[str | None, Option(metavar="S", help="Only this seller's records.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would be sent, and send nothing.")] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Send rejected records again, once their cause is mended. Whatever has settled is left out."""
    from stream_app.books.settlements.source import Source, is_archive
    from stream_app.cli.config import load_config
    from stream_app.engine.rejections import Reason
    from stream_app.operations.delivery import deliver
    from stream_app.operations.redriving import Redrive

    if unknown := set(reason or ()) - set(Reason):
        raise UsageError(f"--reason should be one of {', '.join(Reason)}, not {min(unknown)!r}")
    if archive and not is_archive(archive):
        raise UsageError(f"{archive} is not a folder that revshare archive wrote")
    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    with closing(Redrive(rules, reason or (), seller)) as run:
        with progress_bar("Reading", None):
            asyncio.run(run.gather(deployment))
            run.check(Source(archive, deployment), deployment)
        delivery = asyncio.run(deliver(deployment, run.records())) if run.tally.to_send and not dry_run else None
    _report(run.tally, "to send" if dry_run else "sent")
    if delivery:
        report_delivery(delivery)


def _report(tally: "Tally", verb: str) -> None:
    unreadable = sum(count for count, _ in tally.unreadable.values())
    counts = {verb: tally.to_send.total(), "already settled": tally.settled, "still unreadable": unreadable}
    print(f"Rejections read: {tally.rejections:,}" + "".join(f", {name}: {count:,}" for name, count in counts.items()))
    for (kind, reason), count in sorted(tally.to_send.items()):
        print(printable(f"  {verb}: {count:,} of type {kind}, rejected as {reason}"))
    for reason, (count, first) in sorted(tally.unreadable.items()):
        print(printable(f"  not sent: {count:,} as {reason} ({first}); {_REMEDIES.get(reason, _MEND)}"))
    if tally.from_files:
        note(f"{tally.from_files:,} came from files, and are read without any flags that replay had")
    if tally.gaps:
        sellers = f"sellers with a gap in their settlements: {len(tally.gaps):,}, such as {tally.gaps[0]!r}"
        note(f"{sellers}. Their records are not marked as checked, so too_old ones stay so; give the archive")
    if tally.unchecked:
        why = "they may have settled in a gap, or were rejected as repeats and --reason duplicate is not given"
        note(f"{tally.unchecked:,} are not among the settlements, and are held back: {why}")
