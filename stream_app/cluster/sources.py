"""The sources of a deployment on Kafka: their readers, their partitions, and a look at their latest records."""

from collections.abc import Collection
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import UnknownTopicOrPartitionError, for_code

from stream_app.cluster.deployment import Deployment
from stream_app.kafka.clients import Cluster, open_admin, open_consumer
from stream_app.kafka.metadata_seam import described_topics
from stream_app.kafka.reading import ConsumerRecord, fetch_until, log_bounds
from stream_app.support.errors import RevshareError
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.registry import SCHEMA_ID_HEADER, Registry


class SourceTopic(NamedTuple):
    id: int  # 0 where the broker has none
    partitions: int


class NoSuchTopic(RevshareError):
    pass


def open_registry(deployment: Deployment) -> Registry | None:
    return Registry(deployment.schema_registry, deployment.registry_login()) if deployment.schema_registry else None


def open_readers(deployment: Deployment) -> dict[str, SourceReader]:
    """It reads schema files, and asks no registry yet."""
    registry = open_registry(deployment)
    return {name: SourceReader(name, source, registry) for name, source in deployment.sources.items()}


async def source_topics(admin: Any, names: Collection[str]) -> dict[str, SourceTopic]:
    """Asked for in a way that never lets the broker create one."""
    found = {}
    for each in await described_topics(admin, sorted(set(names))):
        if each["error_code"] == UnknownTopicOrPartitionError.errno:
            raise NoSuchTopic(f"Kafka has no topic {each['name']}")
        if (error := for_code(each["error_code"])).errno:
            raise error() if error.retriable else RevshareError(f"cannot read {each['name']}: {error.__name__}")
        found[each["name"]] = SourceTopic(int.from_bytes(each["id"][8:]) >> 2, len(each["replicas"]))
    return found


async def latest_records(cluster: Cluster, topic: str, limit: int) -> list[ConsumerRecord]:
    """The newest first. One that is there twice, as when it was forwarded, counts once."""
    async with open_admin(cluster) as admin:
        count = (await source_topics(admin, [topic]))[topic].partitions
    partitions = [TopicPartition(topic, number) for number in range(count)]
    starts, ends = await log_bounds(cluster, partitions)
    # A transaction's marker takes an offset too.
    share = 2 * limit // max(1, sum(ends[each] > starts[each] for each in partitions)) + 2
    async with open_consumer(cluster, max_partition_fetch_bytes=1 << 20) as consumer:
        consumer.assign(partitions)
        ends = await consumer.end_offsets(partitions)  # not to wait for a transaction that is open
        for partition in partitions:
            consumer.seek(partition, max(starts[partition], ends[partition] - share))
        records = [record async for some in fetch_until(consumer, ends) for record in some]
    distinct = {record.value: record for record in records}.values()
    return sorted(distinct, key=lambda record: (record.timestamp, record.offset), reverse=True)[:limit]


def framed_value(record: ConsumerRecord) -> bytes:
    """With its schema id in front, also if that came in a header."""
    header = dict(record.headers).get(SCHEMA_ID_HEADER.decode())
    return bytes((header or b"") + (record.value or b""))
