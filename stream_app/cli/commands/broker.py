"""revshare broker"""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from stream_app.cli.terminal import notices, notify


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
