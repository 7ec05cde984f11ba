"""revshare inspect"""

import asyncio
import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.log_options import reads_logs
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import printable
from stream_app.support.errors import UsageError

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
    records: Annotated[int, Option(min=1, metavar="N", help="How many rows or records to look at.")] = 1000,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Show how the start of a log is read, or with --broker the topic's latest records. It settles nothing."""
    from stream_app.cli.config import load_config
    from stream_app.operations.inspection import inspect_log, inspect_topic

    if bool(logs) == bool(broker):
        raise UsageError("name either a LOG or, with --broker, the Kafka whose auctions topic to look at")
    if logs:
        findings = [inspect_log(path, log_options, records) for path in logs]
    else:
        deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
        findings = [asyncio.run(inspect_topic(deployment, dict(log_options.context.paths), records))]
    print("\n\n".join("\n".join(map(printable, _report(found))) for found in findings))


def _report(found: "Inspection") -> Iterator[str]:
    from stream_app.engine.rejections import quoted

    kinds = ", ".join(f"{kind} ({count:,})" if count else kind for kind, count in found.kinds.items())
    yield f"{found.name}: {kinds or 'no records'}"
    yield f"Read as {len(found.auctions):,} auctions and {len(found.rejections):,} rejections"
    places = {
        name: ", ".join(f"{place} ({count:,})" if len(own) > 1 else place for place, count in own.most_common(5))
        for name, own in found.sources.items()
    }
    width = max(map(len, [*places, *_IF_ABSENT])) + 2
    absent = {name: text for name, text in _IF_ABSENT.items() if f"bid {name}" not in places}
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
        yield "No [fields] are needed." if found.auctions else "No [fields] can be guessed from these records."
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
