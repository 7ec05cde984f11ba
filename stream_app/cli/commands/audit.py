"""revshare audit and revshare archive"""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import SettlementOptions, with_options
from stream_app.cli.terminal import notify, printable, progress_bar, results
from stream_app.support.errors import RevshareError, UsageError
from stream_app.support.memory import give_back_memory, reuse_freed_memory

if TYPE_CHECKING:
    from stream_app.books.archive.writer import Round, Share

_SHOWN_FAULTS = 20
_ALWAYS_SHOWN = ("sellers", "auctions", "sales", "closed periods", "open periods")


@with_options("unit", "issuer")
def audit(options: SettlementOptions) -> None:
    """Re-check every guarantee from the settlements. If one fails, print the first offending record and exit 1."""
    books = options.audited((date.min, date.max))
    if failure := next(iter(books.failures(options.excuse or ())), None):
        if failure.record:
            results.print(printable(failure.record.decode(errors="replace")), soft_wrap=True)
        raise failure
    if not books.sellers():
        raise RevshareError("there are no settlements to check")  # as after a failed export, which should not pass
    counts = Counter(dict.fromkeys(_ALWAYS_SHOWN, 0) | {"sellers": len(books.sellers())})
    for period in (each for book in books for each in book.periods if each.first_seq):
        counts["closed periods" if period.closed else "open periods"] += 1
        counts.update(auctions=period.auctions, sales=period.sales, reversals=period.booked.reversals)
        counts.update(adjustments=period.booked.adjustments, unshown=period.unshown)
    shown = (f"{name}: {count:,}" for name, count in counts.items() if count or name in _ALWAYS_SHOWN)
    results.print("Audit passed. " + ", ".join(shown), soft_wrap=True)


def archive(
    out: Annotated[Path, Option(metavar="DIR", help="An empty folder, or the archive to go on with.")],
    follow: Annotated[bool, Option("--follow", help="Keep running, and add what is new every so often.")] = False,
    every: Annotated[str, Option(metavar="TIME", help="How often --follow adds what is new.")] = "5m",
    share: Annotated[
        str, Option(metavar="K/N", help="Take the K-th of N shares of the partitions. Others write to the same folder.")
    ] = "1/1",
    accept_lost_settlements: Annotated[
        bool,
        Option("--accept-lost-settlements", help="Go on although Kafka has deleted records that are not archived."),
    ] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Keep the settlements as Parquet, audited and summed. Each run adds what is new, exactly once."""
    from stream_app.books.archive.writer import ArchiveWriter, catch_up
    from stream_app.books.settlements.topic import RecordsLost
    from stream_app.cli.config import load_config
    from stream_app.cluster.topics import Topic
    from stream_app.support.settings import duration_ms

    try:
        seconds = duration_ms(every) / 1000
    except ValueError as error:
        raise UsageError(f"--every {error}") from None
    deployment = load_config(config, broker=broker, topic_prefix=topic_prefix).deployment
    own = _share(share)
    reuse_freed_memory()
    with closing(ArchiveWriter(out, deployment.topic(Topic.SETTLEMENTS))) as writer:

        def add_what_is_new() -> None:
            try:
                with progress_bar("Archiving", None):
                    done = asyncio.run(catch_up(writer, deployment, own, accept_lost_settlements))
            except RecordsLost as error:
                raise RevshareError(f"{error}; --accept-lost-settlements goes on without them") from None
            _report(done, is_quiet_if_idle=follow)

        if follow:
            with suppress(KeyboardInterrupt):  # it may be stopped at any point
                _repeat(add_what_is_new, seconds)
        else:
            add_what_is_new()


def _share(text: str) -> "Share":
    from stream_app.books.archive.writer import Share

    if not (match := re.fullmatch("([1-9][0-9]{0,4})/([1-9][0-9]{0,4})", text)) or int(match[1]) > int(match[2]):
        raise UsageError(f"--share should be such as 2/3, for the second of three, not {text!r}")
    return Share(int(match[1]) - 1, int(match[2]))


def _repeat(work: Callable[[], None], seconds: float) -> None:
    from aiokafka.errors import KafkaError

    from stream_app.kafka.clients import Unreachable
    from stream_app.kafka.reading import MissingTopic

    while True:
        try:
            work()
        except (Unreachable, MissingTopic, KafkaError, TimeoutError) as error:
            notify(f"warning: {str(error) or 'Kafka did not answer in time'}; trying again in {seconds:g} s")
        give_back_memory()
        time.sleep(seconds)


def _report(done: "Round", is_quiet_if_idle: bool) -> None:
    added, total, faults = done
    for fault in faults[:_SHOWN_FAULTS]:
        notify(f"warning: the audit fails at {fault.failure()}")
    if len(faults) > _SHOWN_FAULTS:
        notify(f"warning: the audit found {len(faults) - _SHOWN_FAULTS:,} more faults")
    if added or not is_quiet_if_idle:
        print(f"Archived {added:,} new settlements; the archive has {total:,}.", flush=True)
