"""Topics as they are on the cluster: their partitions and settings, and making new ones."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from aiokafka import TopicPartition
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidPartitionsError,
    InvalidReplicationFactorError,
    InvalidRequestError,
    LeaderNotAvailableError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    UnknownTopicOrPartitionError,
    for_code,
)
from aiokafka.partitioner import murmur2

from stream_app.kafka.clients import CONNECT_SECONDS, Cluster
from stream_app.kafka.metadata_seam import described_topics
from stream_app.kafka.record_batches import MAX_BATCH_BYTES
from stream_app.support.compiled import Ints, kernel
from stream_app.support.errors import RevshareError
from stream_app.support.packed import Packed

_NOT_THERE_YET = (UnknownTopicOrPartitionError.errno, LeaderNotAvailableError.errno)

_SETTING_REFUSED = (PolicyViolationError.errno, InvalidConfigurationError.errno, InvalidRequestError.errno)

_Answer = tuple[str, int, Any]  # a topic, an error code, and what was asked for


class TooFewBrokers(RevshareError):
    pass


class Description(NamedTuple):
    """`id` tells a topic from an earlier one of its name. It is 0 where the broker has no ids."""

    id: int
    partitions: int
    replication: int


@dataclass(frozen=True)
class Layout:
    """Topics are named by what follows the prefix. Their `settings`, as far as reported, may be read again."""

    cluster: Cluster
    described: Mapping[str, Description]
    settings: dict[str, dict[str, str]]

    def partition(self, topic: str, number: int) -> TopicPartition:
        """A topic with fewer partitions than `number` takes it in turn."""
        return TopicPartition(self.cluster.topic(topic), number % self.described[topic].partitions)

    def is_compacted(self, topic: str) -> bool:
        return "compact" in self.settings.get(topic, {}).get("cleanup.policy", "")

    def most_batch_bytes(self, topic: str) -> int:
        return min(int(self.settings.get(topic, {}).get("max.message.bytes", MAX_BATCH_BYTES)), MAX_BATCH_BYTES)


def partition_of(key: str, partition_count: int) -> int:
    """Where Java's and aiokafka's producers put this key."""
    return int(murmur2(key.encode()) & 0x7FFFFFFF) % partition_count


@kernel
def partitions_of_keys(keys: Packed, partition_count: int) -> Ints:
    """`partition_of` for many keys. It is MurmurHash2, with Kafka's seed."""
    partitions, factor, mask = np.empty(len(keys.starts), np.int64), 0x5BD1E995, 0xFFFFFFFF
    for row in range(len(partitions)):
        start, end = keys.starts[row], keys.ends[row]
        state = 0x9747B28C ^ (end - start)
        for at in range(start, end, 4):
            word = 0
            for byte in range(min(4, end - at)):
                word |= int(np.int64(keys.data[at + byte])) << 8 * byte
            if end - at >= 4:
                word = word * factor & mask
                state = (state * factor & mask) ^ ((word ^ word >> 24) * factor & mask)
            else:
                state = (state ^ word) * factor & mask
        state = (state ^ state >> 13) * factor & mask
        partitions[row] = ((state ^ state >> 15) & 0x7FFFFFFF) % partition_count
    return partitions


async def describe(admin: Any, cluster: Cluster, topics: Collection[str]) -> dict[str, Description]:
    """It waits for topics that have just been made."""
    found = await _once_known(lambda: _descriptions(admin, cluster, topics))
    return {topic: found[cluster.topic(topic)] for topic in topics}


async def existing(admin: Any, cluster: Cluster, topics: Collection[str]) -> dict[str, Description]:
    found = {
        name: own
        for name, code, own in await _descriptions(admin, cluster, topics)
        if code != UnknownTopicOrPartitionError.errno
    }
    return {topic: found[name] for topic in topics if (name := cluster.topic(topic)) in found}


async def _descriptions(admin: Any, cluster: Cluster, topics: Collection[str]) -> list[_Answer]:
    return [
        (
            each["name"],
            each["error_code"],
            Description(
                int.from_bytes(each["id"][8:]) >> 2, len(each["replicas"]), min(map(len, each["replicas"]), default=0)
            ),
        )
        for each in await described_topics(admin, list(map(cluster.topic, topics)))
    ]


async def topic_settings(admin: Any, cluster: Cluster, topics: Collection[str]) -> dict[str, dict[str, str]]:
    async def ask() -> list[_Answer]:
        responses = await admin.describe_configs(
            [ConfigResource(ConfigResourceType.TOPIC, cluster.topic(each)) for each in topics]
        )
        return [
            (name, code, {key: value for key, value, *_ in entries if value is not None})
            for each in responses
            for code, _, _, name, entries in each.resources
        ]

    found = await _once_known(ask) if topics else {}
    return {topic: found[cluster.topic(topic)] for topic in topics}


async def create_topic(
    admin: Any, name: str, partitions: int, replication: int, needed: Mapping[str, str], wanted: Mapping[str, str] = {}
) -> list[str]:
    """A managed cluster may refuse some of the settings that are only `wanted`. Returns those that it refused."""

    async def refusal(settings: Mapping[str, str], is_trial: bool = False) -> tuple[int, str] | None:
        topic = NewTopic(name, partitions, replication, None, {**needed, **settings})
        _, code, message, *_ = (await admin.create_topics([topic], validate_only=is_trial)).topic_errors[0]
        return None if code in (0, TopicAlreadyExistsError.errno) else (code, message or for_code(code).__name__)

    taken = wanted
    if (refused := await refusal(taken)) and refused[0] in _SETTING_REFUSED:
        taken = {key: value for key, value in wanted.items() if not await refusal({key: value}, is_trial=True)}
        if refused := await refusal(taken):  # a trial may be judged more kindly than the real thing
            refused = await refusal(taken := {})
    if refused:
        kind = TooFewBrokers if refused[0] == InvalidReplicationFactorError.errno else RevshareError
        raise kind(f"cannot create the topic {name}: {refused[1]}")
    return [key for key in wanted if key not in taken]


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


async def grow_topic(admin: Any, cluster: Cluster, topic: str, partitions: int) -> None:
    """To at least so many partitions. Returns once the brokers show them."""
    if (await describe(admin, cluster, [topic]))[topic].partitions < partitions:
        with suppress(InvalidPartitionsError):  # it has them, and the broker that was asked did not know yet
            await admin.create_partitions({cluster.topic(topic): NewPartitions(partitions)})
        async with asyncio.timeout(CONNECT_SECONDS):
            while (await describe(admin, cluster, [topic]))[topic].partitions < partitions:
                await asyncio.sleep(0.1)
