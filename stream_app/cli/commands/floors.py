"""revshare floors"""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notify
from stream_app.support.errors import RevshareError

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.engine.outputs import SellerModel


def floors(
    seller: Annotated[str, Argument(metavar="SELLER", help="As its auctions name it.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: standard output.")] = None,
    broker: Broker = None,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
) -> None:
    """Write a seller's current floors as a Prebid floors file."""
    from stream_app.cli.config import load_config
    from stream_app.engine.learning.models import as_published, first_model
    from stream_app.wire.output.floors import floors_file

    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    if (model := asyncio.run(_latest_model(deployment, seller))) is None:
        model = first_model(seller, rules.contract_of(seller))
        notify(f"warning: {seller!r} has no model yet, so these floors are from the configuration alone")
    content, warnings = floors_file(as_published(model))
    for warning in warnings:
        notify(f"warning: {warning}")
    if out is None:
        sys.stdout.buffer.write(content + b"\n")
    elif out.exists() and not out.is_file():
        out.write_bytes(content)
    else:  # a web server may be reading it
        out.parent.mkdir(parents=True, exist_ok=True)
        (staged := out.with_name(f".{out.name}.new")).write_bytes(content)
        staged.replace(out)


async def _latest_model(deployment: "Deployment", seller: str) -> "SellerModel | None":
    import msgspec

    from stream_app.cluster.topics import Topic
    from stream_app.engine.outputs import FORMAT, SellerModel
    from stream_app.kafka.reading import read_to_end

    key, latest = seller.encode(errors="surrogateescape"), {}
    async for records in read_to_end(deployment, Topic.RESERVES):
        latest.update({record.partition: record for record in records if record.key == key})
    # A seller that has moved to another partition leaves an older record behind.
    if not latest or not (value := max(latest.values(), key=lambda record: record.timestamp).value):
        return None
    try:
        if (model := msgspec.json.decode(value, type=SellerModel)).format <= FORMAT:
            return model
    except msgspec.DecodeError:
        pass
    raise RevshareError(f"the latest reserves record of {seller!r} is damaged, or needs a newer revshare")
