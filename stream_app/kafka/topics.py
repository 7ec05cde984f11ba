"""Topics as they are on the cluster: their partitions and settings, and making new ones."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import LeaderNotAvailableError, TopicAlreadyExistsError, UnknownTopicOrPartitionError, for_code
from aiokafka.partitioner import murmur2

from stream_app.kafka.clients import Cluster
from stream_app.support.errors import RevshareError

_NOT_THERE_YET = (UnknownTopicOrPartitionError.errno, LeaderNotAvailableError.errno)

_Answer = tuple[str, int, Any]  # a topic, an error code, and what was asked for


@dataclass(frozen=True)
class Layout:
    """Topics are named by what follows the prefix."""

    cluster: Cluster
    partition_counts: Mapping[str, int]

    def partition(self, topic: str, number: int) -> TopicPartition:
        """A topic with fewer partitions than `number` takes it in turn."""
        return TopicPartition(self.cluster.topic(topic), number % self.partition_counts[topic])


def partition_of(key: str, partition_count: int) -> int:
    """Where Java's and aiokafka's producers put this key."""
    return int(murmur2(key.encode()) & 0x7FFFFFFF) % partition_count


async def partition_counts(admin: Any, cluster: Cluster, topics: Collection[str]) -> dict[str, int]:
    async def ask() -> list[_Answer]:
        described = await admin.describe_topics(list(map(cluster.topic, topics)))
        return [(each["topic"], each["error_code"], len(each["partitions"])) for each in described]

    counts = await _once_known(ask)
    return {topic: counts[cluster.topic(topic)] for topic in topics}


async def topic_settings(admin: Any, names: Collection[str]) -> dict[str, dict[str, str]]:
    async def ask() -> list[_Answer]:
        responses = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name) for name in names])
        return [
            (name, code, {key: value for key, value, *_ in entries})
            for each in responses
            for code, _, _, name, entries in each.resources
        ]

    return await _once_known(ask) if names else {}


async def create_topic(admin: Any, name: str, partitions: int, replication: int, settings: Mapping[str, str]) -> None:
    response = await admin.create_topics([NewTopic(name, partitions, replication, None, dict(settings))])
    _, code, message, *_ = response.topic_errors[0]
    if code not in (0, TopicAlreadyExistsError.errno):
        raise RevshareError(f"cannot create the topic {name}: {message or for_code(code).__name__}")


async def _once_known(ask: Callable[[], Awaitable[list[_Answer]]]) -> dict[str, Any]:
    """A new topic takes a moment to reach every broker."""
    for _ in range(100):
        answers = await ask()
        if not (failures := [(name, code) for name, code, _ in answers if code]):
            return {name: value for name, _, value in answers}
        name, code = failures[0]
        if code not in _NOT_THERE_YET:
            break
        await asyncio.sleep(0.1)
    raise RevshareError(f"cannot use the topic {name}: {for_code(code).__name__}")
