"""revshare monitor"""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notify, printable, results
from stream_app.support.errors import RevshareError

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.engine.outputs import Window

Updates = AsyncIterator[list["Window"]]


def monitor(
    broker: Broker = None,
    seller: Annotated[str | None, Option(metavar="S", help="Follow one seller. Default: the whole exchange.")] = None,
    json: Annotated[bool, Option("--json", help="Print each metrics record as a line of JSON.")] = False,
    backlog: Annotated[int, Option(min=0, metavar="N", help="Start N records back in each partition.")] = 20_000,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
) -> None:
    """Follow the money, the rolling lifts, pauses and sources, until Ctrl-C."""
    from stream_app.cli.config import load_config

    deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
    updates = _updates(deployment, seller, backlog)
    with suppress(KeyboardInterrupt):
        asyncio.run(_print_json(updates) if json else _show_table(updates, deployment, seller))


async def _updates(deployment: "Deployment", seller: str | None, backlog: int) -> Updates:
    from stream_app.cli.tables.live import follow_windows
    from stream_app.kafka.reading import MissingTopic

    has_said = False
    while True:
        try:
            async for windows in follow_windows(deployment, seller, backlog):
                yield windows
        except MissingTopic as missing:
            if not has_said:
                notify(f"Waiting: {missing}")
            has_said = True
            await asyncio.sleep(1)


async def _print_json(updates: Updates) -> None:
    import msgspec

    async for windows in updates:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(windows))
        sys.stdout.buffer.flush()


async def _show_table(updates: Updates, deployment: "Deployment", seller: str | None) -> None:
    from rich.console import Group
    from rich.live import Live

    from stream_app.cli.tables.live import LatestWindows, PausedSellers, Sources

    latest, paused, sources, shown = LatestWindows(), PausedSellers(), Sources(), None
    follows = (lambda: paused.follow(deployment, seller), lambda: sources.follow(deployment))
    followers = [asyncio.create_task(_once_readable(follow)) for follow in follows]
    with Live(console=results, auto_refresh=False, transient=not results.is_terminal) as live:
        async for windows in updates:
            for ended in filter(asyncio.Task.done, followers):
                ended.result()
            latest.update(windows)
            lines = [*latest.pending_lines(), *paused.lines(), *sources.lines()]
            view, before, shown = (
                Group(latest.window_tables(), *map(printable, lines)),
                shown,
                (latest.by_currency, lines),
            )
            if results.is_terminal:
                live.update(view, refresh=True)
            elif shown != before and any(shown):
                results.print(view)


async def _once_readable(follow: Callable[[], Awaitable[None]]) -> None:
    """The metrics are shown all the same while another topic is missing, or closed to this client."""
    from aiokafka.errors import KafkaError

    while True:
        with suppress(RevshareError, KafkaError):
            await follow()
        await asyncio.sleep(1)
