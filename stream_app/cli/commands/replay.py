"""revshare replay"""

import asyncio
import time
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.log_options import LogFiles, reading, reads_logs
from stream_app.cli.options import Broker, ConfigFile, Rate, Speed, TopicPrefix
from stream_app.cli.terminal import progress_bar

if TYPE_CHECKING:
    from stream_app.logs.log import LogOptions


@reads_logs
def replay(
    logs: LogFiles,
    broker: Broker = None,
    rate: Rate = None,
    speed: Speed = None,
    close: Annotated[bool, Option("--close", help="Afterwards, close every seller's open period.")] = False,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Send logs to the auctions topic, in time order. Rows that cannot be read go to the rejected topic."""
    from stream_app.cli.config import load_config
    from stream_app.operations.replay import Pace, replay_log

    deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
    with reading(logs, log_options) as log, progress_bar("Replaying", log.auction_count) as advance:
        started = time.monotonic()
        asyncio.run(replay_log(deployment, log.chunks(), log.rejected(), Pace(rate, speed), close, advance))
    print(f"{log.auction_count:,} sent, {log.rejected_count:,} rejected in {time.monotonic() - started:.1f} s")
