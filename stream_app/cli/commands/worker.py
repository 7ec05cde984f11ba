"""revshare worker, repartition and broker"""

import asyncio
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notices, notify


def worker(
    broker: Broker = None,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    partitions: Annotated[int | None, Option(metavar="N", help="For a new input topic. Default: 4.")] = None,
    web_port: Annotated[int | None, Option(metavar="N", help="Default: 6066, or any free port if it is taken.")] = None,
    web_host: Annotated[str | None, Option(metavar="HOST", help="Default: 127.0.0.1. Others need a token.")] = None,
    log_format: Annotated[str | None, Option(metavar="text|json", help="Default: text.")] = None,
    verbose: Annotated[bool, Option("--verbose", help="Also log what Faust and the Kafka clients say.")] = False,
    accept_lost_input: Annotated[
        bool,
        Option("--accept-lost-input", help="Go on although unsettled input is gone, by retention or with its topic."),
    ] = False,
    accept_lost_settlements: Annotated[
        bool, Option("--accept-lost-settlements", help="Go on although the settlements topic was deleted.")
    ] = False,
) -> None:
    """Settle auctions from Kafka. Creates missing topics. Start more workers to share the partitions."""
    from stream_app.cli.config import load_config
    from stream_app.cli.logging_setup import log_to_stderr
    from stream_app.cli.serving import serve
    from stream_app.cluster.topics import Accepted

    rules, deployment = load_config(
        config,
        broker=broker,
        topic_prefix=topic_prefix,
        partitions=partitions,
        web_port=web_port,
        web_host=web_host,
        log_format=log_format,
    )
    log_to_stderr(deployment.log_format, verbose)
    serve(rules, deployment, Accepted(accept_lost_input, accept_lost_settlements))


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


def broker(
    port: Annotated[int, Option(min=1, max=65535, metavar="N", help="The port on 127.0.0.1.")] = 9092,
    data: Annotated[Path | None, Option(metavar="DIR", help="Keep the topics here. Default: discard them.")] = None,
) -> None:
    """Run single-node Apache Kafka on loopback until Ctrl-C. The first run downloads it."""
    from stream_app.broker.node import KafkaNode

    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = data or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="revshare-kafka-")))
        notify("Starting Kafka")
        node = stack.enter_context(KafkaNode(folder, port))
        print(f"Kafka is ready at {node.address}", flush=True)
        if node.process:
            node.process.wait()
        raise node.failure("stopped")
    notices.print("Kafka has stopped")
