"""Reading a topic's committed records outside any consumer group, and how far a topic or the group has got."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import GroupCoordinatorNotAvailableError, KafkaError

from stream_app.kafka.clients import CONNECT_SECONDS, Cluster, Unreachable, open_admin, open_consumer
from stream_app.kafka.topics import describe
from stream_app.support.errors import RevshareError

ConsumerRecord = Any
Offsets = dict[TopicPartition, int]
_STALL_SECONDS = 45  # a dead worker's open transaction holds readers up until Kafka aborts it


class MissingTopic(RevshareError):
    """No worker has run under this prefix yet."""


async def partitions_of(cluster: Cluster, topic: str) -> list[TopicPartition]:
    name = cluster.topic(topic)
    async with open_admin(cluster) as admin:
        if name not in await admin.list_topics():
            raise MissingTopic(f"Kafka at {cluster.broker} has no topic {name}; a worker creates it when it starts")
        described = await describe(admin, cluster, [topic])
    return [TopicPartition(name, number) for number in range(described[topic].partitions)]


async def read_to_end(cluster: Cluster, topic: str) -> AsyncIterator[list[ConsumerRecord]]:
    """At least what is committed now, oldest first within each partition. Each list is from one partition."""
    partitions = await partitions_of(cluster, topic)
    _, ends = await log_bounds(cluster, partitions)
    async with open_consumer(cluster) as consumer:
        consumer.assign(partitions)
        async for records in fetch_until(consumer, ends):
            yield records


async def fetch_until(consumer: Any, ends: dict[TopicPartition, int]) -> AsyncIterator[list[Any]]:
    """Yields what the consumer does: records, or whole batches of them.

    It goes by position, since the last offsets of a partition may hold only the markers of transactions.
    """
    positions: dict[TopicPartition, int] = {}
    moved = time.monotonic()
    while True:
        before, positions = positions, await _positions(consumer, ends)
        unfinished = [partition for partition, end in ends.items() if positions[partition] < end]
        if not unfinished:
            return
        if positions != before:
            moved = time.monotonic()
        elif time.monotonic() - moved > _STALL_SECONDS:
            raise Unreachable(f"Kafka has sent nothing of {unfinished[0].topic} for {_STALL_SECONDS} s")
        for records in (await consumer.getmany(*unfinished, timeout_ms=20)).values():
            yield records
            moved = time.monotonic()  # the time that the caller took is not Kafka's


async def follow(cluster: Cluster, topic: str, backlog: int) -> AsyncIterator[list[ConsumerRecord]]:
    """About the last `backlog` records of each partition, then each new one. Yields an empty list when idle."""
    partitions = await partitions_of(cluster, topic)
    async with open_consumer(cluster, fetch_max_wait_ms=500) as consumer:
        consumer.assign(partitions)
        starts, ends = await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)
        for partition in partitions:
            consumer.seek(partition, max(starts[partition], ends[partition] - backlog))
        while True:
            for records in (await consumer.getmany(timeout_ms=500)).values() or [[]]:
                yield records


async def _positions(consumer: Any, partitions: Collection[TopicPartition]) -> dict[TopicPartition, int]:
    try:
        async with asyncio.timeout(_STALL_SECONDS):
            return {partition: await consumer.position(partition) for partition in partitions}
    except (TimeoutError, KafkaError) as error:
        raise Unreachable("Kafka stopped answering") from error


async def log_bounds(cluster: Cluster, partitions: list[TopicPartition]) -> tuple[Offsets, Offsets]:
    """The true ends: a `read_committed` consumer would be told only where the first open transaction starts."""
    async with (
        open_consumer(cluster, isolation_level="read_uncommitted") as consumer,
        asyncio.timeout(CONNECT_SECONDS),
    ):
        return await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)


async def group_offsets(cluster: Cluster, partitions: list[TopicPartition]) -> Offsets:
    """How far the group has read each partition; 0 if not at all."""
    async with open_admin(cluster) as admin, asyncio.timeout(CONNECT_SECONDS):
        offsets = await admin.list_consumer_group_offsets(cluster.topic_prefix, partitions=partitions)
    if not offsets.keys() >= set(partitions):  # aiokafka drops an error that is about the whole group
        raise GroupCoordinatorNotAvailableError(f"the offsets of the group {cluster.topic_prefix} are not loaded yet")
    return {partition: max(0, offsets[partition].offset) for partition in partitions}


async def total_lag(cluster: Cluster, partitions: list[TopicPartition]) -> int:
    done = await group_offsets(cluster, partitions)  # first, since the group may also write to these partitions
    _, ends = await log_bounds(cluster, partitions)
    return sum(max(0, ends[partition] - done[partition]) for partition in partitions)
