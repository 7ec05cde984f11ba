"""How far each partition of each source has been read, as the sources' changelog holds it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
from aiokafka import TopicPartition

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.restore import latest_values
from stream_app.cluster.sources import SourceTopic, source_topics
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin
from stream_app.kafka.reading import Offsets, log_bounds, partitions_of
from stream_app.support.errors import UnusableState

FORMAT = 1
UNKNOWN, ENDLESS = 0, 2**62  # as event times


class SourcePartition(NamedTuple):
    """Two sources may read one topic, each at its own pace."""

    source: str
    topic: str
    number: int

    @property
    def on_kafka(self) -> TopicPartition:
        return TopicPartition(self.topic, self.number)

    def __str__(self) -> str:
        return f"partition {self.number} of {self.topic}"


class SourceProgress(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """It is written in the transaction that it describes. Times are event times."""

    format: int
    partition: SourcePartition
    serial: int  # counts this partition's progress records
    topic_id: int
    first_partition_count: int  # at the source's first run. `start` does not apply to partitions that came later
    offset: int  # the next to read
    watermark: int = UNKNOWN  # of the next record, or of the last if the next is not here yet
    horizon: int = UNKNOWN  # few records wait from before this time
    sent_through: int = UNKNOWN
    is_idle: bool = False
    read: int = 0
    written: int = 0
    skipped: int = 0
    rejected: int = 0

    @property
    def key(self) -> bytes:
        return "/".join(map(str, self.partition)).encode()


class SourceStatus(msgspec.Struct, frozen=True):
    """Over the whole deployment, since the source's first run. `lag` counts offsets, and `written` plain records."""

    name: str
    topic: str
    format: str
    records: str
    lag: int
    watermark: int | None
    read: int
    written: int
    skipped: int
    rejected: int
    stall: str | None = None


_decode = msgspec.json.Decoder(SourceProgress).decode


def stored_progress(value: bytes) -> SourceProgress:
    try:
        if (progress := _decode(value)).format == FORMAT:
            return progress
    except msgspec.MsgspecError:
        pass
    raise UnusableState("the sources' changelog holds a record that this release cannot read; use a later one")


def source_partitions(deployment: Deployment, topics: Mapping[str, SourceTopic]) -> list[SourcePartition]:
    return [
        SourcePartition(name, source.topic, number)
        for name, source in deployment.sources.items()
        for number in range(topics[source.topic].partitions)
    ]


def statuses(
    deployment: Deployment, progress: Iterable[SourceProgress], starts: Offsets, ends: Offsets
) -> list[SourceStatus]:
    """A source's watermark is that of its slowest partition that is not idle, or else of its latest."""
    found, progress = [], list(progress)
    for name, source in deployment.sources.items():
        own = [each for each in progress if each.partition[:2] == (name, source.topic)]
        offsets = starts | {each.partition.on_kafka: each.offset for each in own}
        lag = sum(max(0, end - offsets[each]) for each, end in ends.items() if each.topic == source.topic)
        busy = [each.watermark for each in own if not each.is_idle]
        watermark = min(busy) if busy else max((each.watermark for each in own), default=UNKNOWN)
        counts: dict[str, Any] = {
            key: sum(getattr(each, key) for each in own) for key in ("read", "written", "skipped", "rejected")
        }
        found.append(SourceStatus(name, source.topic, source.format, source.records, lag, watermark or None, **counts))
    return found


async def read_status(deployment: Deployment) -> list[SourceStatus]:
    """From Kafka alone, which does not know why a source is stalled."""
    if not deployment.sources:
        return []
    stored = await latest_values(deployment, await partitions_of(deployment, Topic.SOURCES_CHANGELOG))
    async with open_admin(deployment) as admin:
        topics = await source_topics(admin, [source.topic for source in deployment.sources.values()])
    partitions = list({each.on_kafka for each in source_partitions(deployment, topics)})
    return statuses(deployment, map(stored_progress, stored.values()), *await log_bounds(deployment, partitions))
