"""revshare repartition"""

import asyncio
from typing import Annotated

from typer import Argument

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notify


def repartition(
    count: Annotated[int, Argument(min=1, max=10_000, metavar="N", help="How many partitions the input should have.")],
    broker: Broker = None,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
) -> None:
    """Grow the partitions in place, with the workers stopped. If it is interrupted, run it again."""
    from stream_app.cli.config import load_config
    from stream_app.operations.repartition import repartition

    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    has_moved = asyncio.run(repartition(deployment, rules, count, notify))
    print(f"The input and the state {'now' if has_moved else 'already'} have {count} partitions")
