"""Reading a topic's committed records, outside any consumer group."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.streaming.clients import Unreachable, open_admin, open_consumer
from stream_app.streaming.deployment import Deployment
from stream_app.streaming.offsets import log_bounds
from stream_app.streaming.provisioning import partition_counts
from stream_app.streaming.topics import Topic
from stream_app.support.errors import RevshareError

ConsumerRecord = Any
_STALL_SECONDS = 45  # a dead worker's open transaction holds readers up until Kafka aborts it


class MissingTopic(RevshareError):
    """No worker has run under this prefix yet."""


async def partitions_of(deployment: Deployment, topic: Topic) -> list[TopicPartition]:
    name = topic.of(deployment)
    async with open_admin(deployment) as admin:
        if name not in await admin.list_topics():
            raise MissingTopic(f"Kafka at {deployment.broker} has no topic {name}; a worker creates it when it starts")
        counts = await partition_counts(admin, deployment, [topic])
    return [TopicPartition(name, number) for number in range(counts[topic])]


async def read_to_end(deployment: Deployment, topic: Topic) -> AsyncIterator[list[ConsumerRecord]]:
    """At least what is committed now, oldest first within each partition. Each list is from one partition."""
    partitions = await partitions_of(deployment, topic)
    _, ends = await log_bounds(deployment, partitions)
    async with open_consumer(deployment) as consumer:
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


async def follow(deployment: Deployment, topic: Topic, backlog: int) -> AsyncIterator[list[ConsumerRecord]]:
    """About the last `backlog` records of each partition, then each new one. Yields an empty list when idle."""
    partitions = await partitions_of(deployment, topic)
    async with open_consumer(deployment, fetch_max_wait_ms=500) as consumer:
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
