"""Reads a topic on from marks, having made sure that it is the same topic and that nothing after them is lost."""

import hashlib
import sys
from collections.abc import AsyncIterator, Collection
from contextlib import aclosing, asynccontextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from msgspec import Struct
from msgspec.structs import replace

from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import Cluster, open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.reading import ConsumerRecord, Offsets, fetch_until, log_bounds, partitions_of
from stream_app.support.errors import RevshareError

if TYPE_CHECKING:
    from stream_app.books.settlements.columns import Batch


class RecordsLost(RevshareError):
    """Kafka has deleted records that were not read."""


class Mark(Struct, frozen=True):
    """How far a partition has been read. The last record tells the topic from another that has the same name."""

    next_offset: int = 0
    last_offset: int = -1
    last_sha256: str = ""


class Reading(NamedTuple):
    partitions: Collection[int] | None = None  # all of them
    accept_lost: bool = False
    batch_bytes: int = 32 * 2**20


async def read_on(cluster: Cluster, topic: str, marks: dict[int, Mark]) -> AsyncIterator[list[ConsumerRecord]]:
    """At least what is committed now, record by record. `marks` is by partition."""
    async with _consumer_at(cluster, topic, marks, Reading()) as (consumer, starts, ends):
        consumer.assign(list(starts))
        for partition, start in starts.items():
            consumer.seek(partition, start)
        async for records in fetch_until(consumer, ends):
            yield records


async def read_batches(
    cluster: Cluster, topic: str, marks: dict[int, Mark], reading: Reading
) -> AsyncIterator["Batch"]:
    """At least what is committed now, a partition at a time. `marks` always includes all that has been yielded."""
    from stream_app.books.settlements.columns import Batch
    from stream_app.kafka.unpacking import Unpacker

    async with _consumer_at(cluster, topic, marks, reading, value_deserializer=whole_batches) as (
        consumer,
        starts,
        ends,
    ):
        for partition, start in starts.items():
            number, unpacker = partition.partition, Unpacker(start)
            origin = f"{partition.topic}, partition {number}, offset"
            async for fetch in _fetches(consumer, partition, start, ends[partition], reading.batch_bytes):
                unpacker.add([fetch])
                while unpacker:
                    messages = unpacker.peek(sys.maxsize, 2 * reading.batch_bytes)
                    unpacker.pass_to(messages.next_offset)
                    # It moves past the markers of transactions too, whose deletion then loses nothing.
                    marks[number] = replace(marks[number], next_offset=messages.next_offset)
                    if len(messages.offsets):
                        last = int(messages.offsets[-1]), _sha256(messages.values.at(-1))
                        marks[number] = Mark(messages.next_offset, *last)
                        yield Batch(messages.values, messages.keys, messages.offsets, origin, number)


async def _fetches(consumer: Any, partition: TopicPartition, start: int, end: int, size: int) -> AsyncIterator[Fetch]:
    """Gathered into about `size` bytes each."""
    consumer.assign([partition])
    consumer.seek(partition, start)
    gathered, held = [], 0
    async for batches in fetch_until(consumer, {partition: end}):
        gathered += batches
        if (held := held + sum(len(batch.data) for batch in batches)) >= size:
            yield Fetch(partition.partition, start, start := await consumer.position(partition), gathered, end)
            gathered, held = [], 0
    yield Fetch(partition.partition, start, await consumer.position(partition), gathered, end)


@asynccontextmanager
async def _consumer_at(
    cluster: Cluster, topic: str, marks: dict[int, Mark], reading: Reading, **options: Any
) -> AsyncIterator[tuple[Any, Offsets, Offsets]]:
    """With where each partition is to be read from, and to."""
    partitions, name = await partitions_of(cluster, topic), cluster.topic(topic)
    if marks and max(marks) >= len(partitions):
        raise _another_topic(name, f"it has no partition {max(marks)}")
    partitions = [each for each in partitions if reading.partitions is None or each.partition in reading.partitions]
    starts, ends = await log_bounds(cluster, partitions)
    try:
        async with open_consumer(cluster, auto_offset_reset="none") as consumer:
            for partition in partitions:
                mark, start = marks.setdefault(partition.partition, Mark()), starts[partition]
                await _require_same_topic(consumer, partition, mark, start, ends[partition])
                if start > mark.next_offset and not reading.accept_lost:
                    lost = f"offsets {mark.next_offset} to {start - 1} of {name}, partition {partition.partition}"
                    raise RecordsLost(f"Kafka has deleted {lost}, which the archive does not have")
        async with open_consumer(cluster, auto_offset_reset="none", **options) as consumer:
            yield consumer, {each: max(starts[each], marks[each.partition].next_offset) for each in partitions}, ends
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
        if not records or (records[0].offset, _sha256(records[0].value)) != (mark.last_offset, mark.last_sha256):
            where = f"partition {partition.partition}, offset {mark.last_offset}"
            raise _another_topic(partition.topic, f"it has another record at {where}")


def _sha256(value: bytes | None) -> str:
    return hashlib.sha256(value or b"").hexdigest()


def _another_topic(name: str, sign: str) -> RevshareError:
    return RevshareError(f"{name} is not the topic that the archive was made from: {sign}")
