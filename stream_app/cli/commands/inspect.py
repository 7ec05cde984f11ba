"""revshare inspect and simulate, which read logs and need no worker."""

import asyncio
import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.log_options import LogFiles, reading, reads_logs, require_some
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.tables.lift import since_first_view
from stream_app.cli.terminal import notify, printable, progress_bar, results
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.logs.log import LogOptions
    from stream_app.operations.inspection import Inspection
    from stream_app.wire.input.auction import Auction

_SHOWN_AUCTIONS, _SHOWN_LINES = 3, 10
_IF_ABSENT = {
    "id": "not found",
    "seller": "not found",
    "ts": "not found",
    "cost": "not found, so the contract's applies",
    "pricing": "not stated, so the contract's applies",
    "currency": "not stated, so the contract's applies",
}


@reads_logs
def inspect(
    logs: Annotated[list[Path] | None, Argument(metavar="[LOG]...", help="Each is looked at on its own.")] = None,
    broker: Broker = None,
    topic: Annotated[
        str | None, Option("--topic", metavar="TOPIC", help="Your own topic. Prints the source that would read it.")
    ] = None,
    schema_registry: Annotated[str | None, Option(metavar="URL", help="For Avro or Protobuf on that topic.")] = None,
    schema: Annotated[
        Path | None, Option(metavar="FILE", help="With no registry: a .avsc or .proto file, or a descriptor set.")
    ] = None,
    message: Annotated[str | None, Option(metavar="NAME", help="Which Protobuf message of that file.")] = None,
    records: Annotated[int, Option(min=1, metavar="N", help="How many rows or records to look at.")] = 1000,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Show how a log's start or a topic's latest records are read, and the mapping to paste. It settles nothing."""
    from stream_app.cli.config import load_config
    from stream_app.operations.inspection import inspect_log, inspect_topic
    from stream_app.operations.source_inspection import SourceReport, inspect_container, inspect_source_topic

    if bool(logs) == bool(broker or topic):
        raise UsageError("name either a LOG, or your own --topic, or with --broker the Kafka whose auctions to look at")
    if (schema or message or schema_registry) and not topic:
        raise UsageError("--schema-registry, --schema and --message go with --topic")
    deployment = load_config(
        config, broker=broker, topic_prefix=topic_prefix, schema_registry=schema_registry
    ).deployment
    findings: list[Inspection | SourceReport] = []
    for path, source in zip_longest(logs or (), log_options.sources):
        container = None if source else inspect_container(path, log_options, records)
        findings.append(container or inspect_log(path, replace(log_options, sources=[source]), records))
    if topic:
        findings.append(report := asyncio.run(inspect_source_topic(deployment, topic, records, schema, message)))
        if schema_registry and schema_registry.rstrip("/") != load_config(config).deployment.schema_registry:
            report.lines.insert(
                1, f"schema_registry = {json.dumps(schema_registry)}  # above the file's first [section]"
            )
    elif broker:
        findings.append(asyncio.run(inspect_topic(deployment, dict(log_options.context.paths), records)))
    reports = (found.lines if isinstance(found, SourceReport) else _report(found) for found in findings)
    print("\n\n".join("\n".join(map(printable, lines)) for lines in reports))
    if not all(found.read for found in findings):
        raise RevshareError("no record could be read as it stands; the lines above say why, and what to map")


@reads_logs
def simulate(
    logs: LogFiles,
    out: Annotated[Path, Option(metavar="DIR", help="Gets settlements.jsonl, metrics.jsonl and rejected.jsonl.")],
    config: ConfigFile = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Settle logs with the worker's engine and no broker, then close the open periods."""
    from stream_app.backtest.simulation import OUTPUTS, simulate_log
    from stream_app.cli.config import load_config
    from stream_app.engine.rejections import quoted

    for path in logs:
        if path.resolve() in [(out / name).resolve() for name in OUTPUTS]:
            raise UsageError(f"--out {out} would overwrite the log {path}")
    rules, started = load_config(config).rules, time.monotonic()
    with reading(logs, log_options) as log, progress_bar("Settling", log.auction_count) as advance:
        summary = simulate_log(log, rules, out, advance)
    for currency, total in summary.totals.items():
        results.print(since_first_view(currency, total))
    counts = f"{summary.settled:,} settled, {summary.rejected:,} rejected, {summary.closed:,} periods closed"
    results.print(f"{counts} in {time.monotonic() - started:.1f} s", soft_wrap=True)
    for code, messages in summary.cautions.items():
        for seller, message in islice(messages.items(), _SHOWN_LINES):
            notify(f"warning: seller {quoted(seller)}: {message}")
        if len(messages) > _SHOWN_LINES:
            notify(f"warning: and {len(messages) - _SHOWN_LINES:,} more sellers; their windows have the warning {code}")
    if first := summary.first_rejected:
        notify(f"warning: {out / OUTPUTS[-1]} has the rejections; the first is {first}")
    require_some(summary.settled + summary.orders_taken, summary.rejected)


def _report(found: "Inspection") -> Iterator[str]:
    from stream_app.engine.rejections import quoted

    kinds = ", ".join(f"{kind} ({count:,})" if count else kind for kind, count in found.kinds.items())
    yield f"{found.name}: {kinds or ('mapped by its source' if found.read else 'no records')}"
    others = f", {found.others:,} impressions or orders" * bool(found.others)
    yield f"Read as {len(found.auctions):,} auctions{others} and {len(found.rejections):,} rejections"
    places = {
        name: ", ".join(f"{place} ({count:,})" if len(own) > 1 else place for place, count in own.most_common(5))
        for name, own in found.sources.items()
    }
    width = max(map(len, [*places, *_IF_ABSENT])) + 2
    absent = {name: text for name, text in _IF_ABSENT.items() if f"bid {name}" not in places}
    absent = absent if found.kinds or not found.read else {}  # a source's own table says where they are
    rows = sorted((absent | places).items(), key=lambda row: row[0].startswith("bid "))
    yield from _section("Fields", [f"{name:{width}}{text}" for name, text in rows], len(rows))
    yield from _section("Auctions as they were read", list(map(_described, found.auctions[:_SHOWN_AUCTIONS])))
    yield from _section("Rejected", [f"{place}: {message}" for place, message in found.rejections])
    yield from _section("Warnings", found.warnings)
    money = [path if value is None else f"{path} = {quoted(value)}" for path, value in found.ignored_money().items()]
    yield from _section("Ignored, and may be money", money, 30)
    paths, guesses = found.paths_found(), found.paths_guessed()
    yield ""
    if not (paths or guesses):
        yield "No [fields] are needed." if found.read else "No [fields] can be guessed from these records."
        return
    yield "# For the configuration file"
    yield "[fields]"
    for name, path in (paths | guesses).items():
        yield f"{name} = {json.dumps(path, ensure_ascii=False)}" + "  # a guess: check it" * (name in guesses)


def _section(title: str, lines: Sequence[str], most: int = _SHOWN_LINES) -> Iterator[str]:
    if lines:
        yield from ("", title, *(f"  {line}" for line in lines[:most]))
    if len(lines) > most:
        yield f"  and {len(lines) - most:,} more"


def _described(auction: "Auction") -> str:
    assert isinstance(auction.ts, int)
    time = datetime.fromtimestamp(auction.ts / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%SZ") if auction.ts else "no time"
    names = ("cost", "reserve", "pricing", "currency", "segment", "arm")
    terms = [f"{name} {value}" for name in names if (value := getattr(auction, name)) is not None]
    bids = [f"{bid.buyer} bids {bid.price}" for bid in sorted(auction.bids, key=lambda bid: -bid.price)]
    listed = ", ".join(bids[:4]) + f" and {len(bids) - 4:,} more" * (len(bids) > 4) or "no bids"
    return f"{auction.id}: {', '.join([auction.seller, time, *terms])}; {listed}"
