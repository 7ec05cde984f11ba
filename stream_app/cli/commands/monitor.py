"""revshare monitor"""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notify, results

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
    """Follow the money and the rolling lifts on the metrics topic, until Ctrl-C."""
    from stream_app.cli.config import load_config

    updates = _updates(load_config(config, broker=broker, topic_prefix=topic_prefix).deployment, seller, backlog)
    with suppress(KeyboardInterrupt):
        asyncio.run(_print_json(updates) if json else _show_table(updates))


async def _updates(deployment: "Deployment", seller: str | None, backlog: int) -> Updates:
    from stream_app.cli.live_table import follow_windows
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


async def _show_table(updates: Updates) -> None:
    from rich.live import Live

    from stream_app.cli.live_table import LatestWindows

    latest = LatestWindows()
    with Live(console=results, auto_refresh=False, transient=not results.is_terminal) as live:
        async for windows in updates:
            before = latest.by_currency
            latest.update(windows)
            if results.is_terminal:
                live.update(latest.window_tables(), refresh=True)
            elif latest.by_currency != before:
                results.print(latest.window_tables())
