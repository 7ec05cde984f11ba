"""revshare audit"""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notices, printable, progress_bar, results
from stream_app.support.errors import RevshareError, UsageError

SettlementsFile = Annotated[
    Path | None,
    Argument(metavar="[SETTLEMENTS]", help="A settlements.jsonl, or its folder. Leave out to read the topic."),
]
_SHOWN_BYTES = 20_000  # more than any true settlement has


def audit(
    file: SettlementsFile = None, broker: Broker = None, topic_prefix: TopicPrefix = None, config: ConfigFile = None
) -> None:
    """Re-check every guarantee from the settlements. If one fails, print the first offending record and exit 1."""
    from stream_app.analysis.audit import AuditFailure, Auditor

    auditor = Auditor()
    try:
        visit_settlements(auditor.check, file, broker, topic_prefix, config)
    except AuditFailure as failure:
        results.print(printable(failure.record[:_SHOWN_BYTES].decode(errors="replace")), soft_wrap=True)
        raise
    if not auditor.records:
        raise RevshareError("there are no settlements to check")  # as after a failed export, which should not pass
    counts = {
        "sellers": auditor.sellers,
        "auctions": auditor.auctions,
        "sales": auditor.sales,
        "closed periods": auditor.closes,
        "open periods": auditor.open_periods,
    }
    results.print("Audit passed. " + ", ".join(f"{name}: {count:,}" for name, count in counts.items()), soft_wrap=True)


def visit_settlements(
    visit: Callable[[bytes], None], file: Path | None, broker: str | None, topic_prefix: str | None, config: Path | None
) -> None:
    from stream_app.analysis.audit_sources import visit_file, visit_topic

    if file:
        if broker or topic_prefix:
            raise UsageError("give a settlements file or --broker and --topic-prefix, not both")
        with progress_bar("Reading") as advance:
            visit_file(file, visit, advance)
        return

    from stream_app.cli.config import load_config

    deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
    if "broker" not in deployment.model_fields_set:
        raise UsageError("give a settlements file, or --broker HOST:PORT to read the topic")
    with notices.status("Reading the topic"):
        asyncio.run(visit_topic(deployment, visit))
