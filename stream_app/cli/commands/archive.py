"""revshare archive"""

import asyncio
from pathlib import Path
from typing import Annotated

from typer import Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import progress_bar
from stream_app.support.errors import RevshareError


def archive(
    out: Annotated[Path, Option(metavar="DIR", help="An empty folder, or the archive to go on with.")],
    accept_lost_settlements: Annotated[
        bool,
        Option("--accept-lost-settlements", help="Go on although Kafka has deleted records that are not archived."),
    ] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Keep the settlements as Parquet, by period. Each run adds what is new, exactly once."""
    from stream_app.books.archiving import archive_settlements, record_count
    from stream_app.books.settlements.topic import RecordsLost
    from stream_app.cli.config import load_config

    deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
    try:
        with progress_bar("Archiving", None):
            added, manifest = asyncio.run(archive_settlements(deployment, out, accept_lost_settlements))
    except RecordsLost as error:
        raise RevshareError(f"{error}; --accept-lost-settlements goes on without them") from None
    print(f"Archived {added:,} new settlements; the archive has {record_count(manifest):,}.")
