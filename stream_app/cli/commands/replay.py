"""revshare replay"""

import asyncio
import sys
import time
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option, confirm

from stream_app.cli.log_options import LogFiles, reading, reads_logs
from stream_app.cli.options import Broker, ConfigFile, Rate, Speed, TopicPrefix
from stream_app.cli.terminal import notify, progress_bar
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cli.config import Config
    from stream_app.logs.log import Log, LogOptions


@reads_logs
def replay(
    logs: LogFiles,
    broker: Broker = None,
    rate: Rate = None,
    speed: Speed = None,
    close: Annotated[bool, Option("--close", help="Afterwards, close every seller's open period.")] = False,
    close_own: Annotated[
        bool, Option("--close-own", help="Afterwards, close only those of the log's sellers.")
    ] = False,
    yes: Annotated[bool, Option("--yes", help="Do not ask before closing sellers outside the log.")] = False,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Send logs to the auctions topic, in time order. Rows that cannot be read go to the rejected topic."""
    from stream_app.cli.config import load_config
    from stream_app.operations.replay import Pace, replay_log

    if close and close_own:
        raise UsageError("give --close or --close-own, not both")
    settings = load_config(config, broker=broker, topic_prefix=topic_prefix)
    with reading(logs, log_options) as log:
        all_rejected = log.rejected_count and not log.auction_count
        if close and not all_rejected:
            _confirm_closing_others(settings, log, asks=not yes and sys.stdin is not None and sys.stdin.isatty())
        with progress_bar("Replaying", log.auction_count) as advance:
            started, closes, pace = time.monotonic(), (close or close_own) and not all_rejected, Pace(rate, speed)
            asyncio.run(replay_log(settings.deployment, log.chunks(), log.rejected(), pace, closes, advance, close))
        print(f"{log.auction_count:,} sent, {log.rejected_count:,} rejected in {time.monotonic() - started:.1f} s")
        if all_rejected:
            raise RevshareError(f"nothing was sent, as all was rejected; the first: {next(log.rejected()).message}")


def _confirm_closing_others(settings: "Config", log: "Log", asks: bool) -> None:
    from stream_app.books.settlements.accounts import NoAccounts
    from stream_app.operations.orders.closing import sellers_closed_by
    from stream_app.operations.replay import Extent

    deque((extent := Extent()).noting(log.chunks()), 0)
    order = replace(extent.close_of_others, at=now_ms()) if extent.last_ts is None else extent.close_of_others
    try:
        others = asyncio.run(sellers_closed_by(settings.deployment, settings.rules, order)) - extent.sellers
    except NoAccounts as error:
        notify(f"warning: --close also closes any sellers outside the log, and they cannot be counted: {error}")
    else:
        if not others:
            return
        sellers = f"{len(others):,} seller{'s' * (len(others) > 1)}"
        notify(
            f"warning: --close will also close the open periods of {sellers} outside the log, such as {min(others)!r}"
        )
    if asks and not confirm("Go on?", err=True):
        raise RevshareError("nothing was sent; --close-own closes only the log's sellers")
