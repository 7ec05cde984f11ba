"""revshare's topics: their names after the prefix, making those that are missing, and checking the others."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from stream_app.kafka.clients import open_admin
from stream_app.kafka.topics import Layout, create_topic, partition_counts, topic_settings
from stream_app.support.errors import UnusableState
from stream_app.worker.deployment import Deployment


class Topic(StrEnum):
    AUCTIONS = "auctions"
    SETTLEMENTS = "settlements"
    METRICS = "metrics"
    RESERVES = "reserves"
    REJECTED = "rejected"
    # Private to the workers.
    ACCOUNTS_CHANGELOG = "accounts-changelog"
    HISTORY_CHANGELOG = "history-changelog"
    RESERVES_CHANGELOG = "reserves-changelog"
    CONTRIBUTIONS = "contributions"
    EXCHANGE_CHANGELOG = "exchange-changelog"


TABLE_CHANGELOGS = {
    "accounts": Topic.ACCOUNTS_CHANGELOG,
    "history": Topic.HISTORY_CHANGELOG,
    "reserves": Topic.RESERVES_CHANGELOG,
}
_CHANGELOGS = (*TABLE_CHANGELOGS.values(), Topic.EXCHANGE_CHANGELOG)
_SINGLE = (Topic.CONTRIBUTIONS, Topic.EXCHANGE_CHANGELOG)
# Kafka never compacts the newest segment, so small ones keep a restore short.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(16 << 20), "min.cleanable.dirty.ratio": "0.3"}


@dataclass(frozen=True)
class Topics(Layout):
    cluster: Deployment

    @property
    def input_partitions(self) -> int:
        return self.partition_counts[Topic.AUCTIONS]


def changelog_of(part: str) -> Topic:
    """Where a part of the state is stored."""
    if part in ("curve", "revenue_peaks", "cost_levels", "segments"):
        return Topic.RESERVES_CHANGELOG
    return Topic.HISTORY_CHANGELOG if part in ("history", "outcomes") else Topic.ACCOUNTS_CHANGELOG


async def provision(deployment: Deployment, wanted: Collection[Topic] = tuple(Topic)) -> Topics:
    async with open_admin(deployment) as admin:
        # Asking for a topic by name would let some brokers create it, with the wrong settings.
        existing = set(await admin.list_topics())
        for topic in sorted(wanted, key=lambda each: each != Topic.AUCTIONS):
            if deployment.topic(topic) not in existing:
                await _create(admin, deployment, topic)
        topics = Topics(deployment, await partition_counts(admin, deployment, wanted))
        changelogs = await topic_settings(admin, [deployment.topic(each) for each in _CHANGELOGS if each in wanted])
    for name, settings in changelogs.items():
        if (policy := settings["cleanup.policy"]) != "compact":
            raise UnusableState(f"{name} has cleanup.policy={policy}, so Kafka would delete state; set it to compact")
    for topic in set(TABLE_CHANGELOGS.values()).intersection(wanted):
        if (count := topics.partition_counts[topic]) != topics.input_partitions:
            raise partitions_changed(deployment, topics.input_partitions, count)
    return topics


def partitions_changed(deployment: Deployment, now: int, stored: int) -> UnusableState:
    return UnusableState(
        f"{deployment.topic(Topic.AUCTIONS)} has {now} partitions, but the stored state is for {stored}; "
        "sellers would move away from their ledgers"
    )


async def _create(admin: Any, deployment: Deployment, topic: Topic) -> None:
    if topic == Topic.AUCTIONS:
        partitions = deployment.partitions
    elif topic in _SINGLE:
        partitions = 1
    else:
        partitions = (await partition_counts(admin, deployment, [Topic.AUCTIONS]))[Topic.AUCTIONS]
    replication = deployment.replication or min(3, len((await admin.describe_cluster())["brokers"]))
    settings = {"min.insync.replicas": str(min(2, max(1, replication - 1)))}
    if topic in (*_CHANGELOGS, Topic.RESERVES):
        settings |= _COMPACTED
    elif topic == Topic.SETTLEMENTS:
        settings["retention.ms"] = "-1"  # they are the record of what is owed, and an audit starts from the first
    await create_topic(admin, deployment.topic(topic), partitions, replication, settings)
