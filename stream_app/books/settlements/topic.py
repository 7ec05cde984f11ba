"""Reads a topic on from marks, having made sure that it is the same topic and that nothing after them is lost."""

import hashlib
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from msgspec import Struct

from stream_app.kafka.clients import Cluster, open_consumer
from stream_app.kafka.reading import ConsumerRecord, fetch_until, log_bounds, partitions_of
from stream_app.support.errors import RevshareError


class RecordsLost(RevshareError):
    """Kafka has deleted records that were not read."""


class Mark(Struct, frozen=True):
    """How far a partition has been read. The last record tells the topic from another that has the same name."""

    next_offset: int = 0
    last_offset: int = -1
    last_sha256: str = ""


async def read_on(
    cluster: Cluster, topic: str, marks: dict[int, Mark], accept_lost: bool = False
) -> AsyncIterator[list[ConsumerRecord]]:
    """At least what is committed now. `marks` is by partition, and always includes all that has been yielded."""
    partitions, name = await partitions_of(cluster, topic), cluster.topic(topic)
    starts, ends = await log_bounds(cluster, partitions)
    if marks and max(marks) >= len(partitions):
        raise _another_topic(name, f"it has no partition {max(marks)}")
    try:
        async with open_consumer(cluster, auto_offset_reset="none") as consumer:
            for partition in partitions:
                mark, start = marks.setdefault(partition.partition, Mark()), starts[partition]
                await _require_same_topic(consumer, partition, mark, start, ends[partition])
                if start > mark.next_offset and not accept_lost:
                    lost = f"offsets {mark.next_offset} to {start - 1} of {name}, partition {partition.partition}"
                    raise RecordsLost(f"Kafka has deleted {lost}, which the archive does not have")
            consumer.assign(partitions)
            for partition in partitions:
                consumer.seek(partition, max(starts[partition], marks[partition.partition].next_offset))
            async for records in fetch_until(consumer, ends):
                last = records[-1]
                marks[last.partition] = Mark(last.offset + 1, last.offset, _sha256(last))
                yield records
            for partition in partitions:  # past the markers of transactions, whose deletion loses nothing
                mark = marks[partition.partition]
                marks[partition.partition] = Mark(
                    await consumer.position(partition), mark.last_offset, mark.last_sha256
                )
    except OffsetOutOfRangeError:
        raise RecordsLost(f"Kafka deleted records of {name} while it was being read") from None


async def _require_same_topic(consumer: Any, partition: TopicPartition, mark: Mark, start: int, end: int) -> None:
    if end < mark.next_offset:
        raise _another_topic(partition.topic, f"partition {partition.partition} ends before offset {mark.next_offset}")
    if start <= mark.last_offset:
        consumer.assign([partition])
        consumer.seek(partition, mark.last_offset)
        async with aclosing(fetch_until(consumer, {partition: mark.last_offset + 1})) as found:  # type: ignore[type-var]
            records = await anext(found, None)
        if not records or (records[0].offset, _sha256(records[0])) != (mark.last_offset, mark.last_sha256):
            where = f"partition {partition.partition}, offset {mark.last_offset}"
            raise _another_topic(partition.topic, f"it has another record at {where}")


def _sha256(record: ConsumerRecord) -> str:
    return hashlib.sha256(record.value or b"").hexdigest()


def _another_topic(name: str, sign: str) -> RevshareError:
    return RevshareError(f"{name} is not the topic that the archive was made from: {sign}")
