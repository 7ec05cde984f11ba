"""revshare's topics: their names after the prefix, making those that are missing, and checking the others."""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from aiokafka.errors import GroupAuthorizationFailedError, KafkaError

from stream_app.cluster.deployment import Deployment
from stream_app.kafka.clients import open_admin
from stream_app.kafka.reading import log_bounds, partitions_of
from stream_app.kafka.topics import Description, Layout, TooFewBrokers, create_topic, describe, existing, topic_settings
from stream_app.support.errors import RevshareError, UnusableState

log = logging.getLogger(__name__)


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
CHANGELOGS = (*TABLE_CHANGELOGS.values(), Topic.EXCHANGE_CHANGELOG)
_SINGLE = (Topic.CONTRIBUTIONS, Topic.EXCHANGE_CHANGELOG)
_LOGS = (Topic.AUCTIONS, Topic.SETTLEMENTS, Topic.REJECTED, Topic.CONTRIBUTIONS)  # every record of these counts
# Kafka never compacts the newest segment, so small ones keep a restore short.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(16 << 20), "min.cleanable.dirty.ratio": "0.3"}
_USUAL_REPLICATION = 3


class Accepted(NamedTuple):
    """The losses that an operator has said to go on without."""

    input: bool = False
    settlements: bool = False


@dataclass(frozen=True)
class Topics(Layout):
    cluster: Deployment

    @property
    def input_partitions(self) -> int:
        return self.described[Topic.AUCTIONS].partitions


def changelog_of(part: str) -> Topic:
    """Where a part of the state is stored."""
    if part in ("curve", "revenue_peaks", "cost_levels", "segments"):
        return Topic.RESERVES_CHANGELOG
    return Topic.HISTORY_CHANGELOG if part in ("history", "outcomes") else Topic.ACCOUNTS_CHANGELOG


async def provision(deployment: Deployment, wanted: Collection[Topic] = tuple(Topic)) -> Topics:
    """Make the topics that are missing. A producer may lack the right to read their settings, and does without."""
    async with open_admin(deployment) as admin:
        found = await existing(admin, deployment, wanted)
        for topic in sorted(set(wanted) - found.keys(), key=list(Topic).index):
            await _create(admin, deployment, topic)
        topics = Topics(deployment, await describe(admin, deployment, wanted), {})
        with nullcontext() if Topic.ACCOUNTS_CHANGELOG in wanted else suppress(RevshareError):
            topics.settings.update(await topic_settings(admin, deployment, wanted))
    return topics


async def provision_for_worker(deployment: Deployment, accepted: Accepted) -> Topics:
    """It refuses topics on which a payout could be lost or doubled, and warns of those that are only at risk."""
    async with open_admin(deployment) as admin:
        found = await existing(admin, deployment, list(Topic))
        brokers = len((await admin.describe_cluster())["brokers"])
        await _require_group_access(admin, deployment.topic_prefix)
    if (missing := [topic for topic in Topic if topic not in found]) and await _holds_state(deployment, found):
        for topic, is_accepted in ((Topic.AUCTIONS, accepted.input), (Topic.SETTLEMENTS, accepted.settlements)):
            if topic in missing and not is_accepted:
                raise topic_replaced(deployment, topic, "has been deleted")
        log.warning("Making %s again, empty", ", ".join(map(deployment.topic, missing)))
    topics = await provision(deployment)
    require_safe_settings(topics)
    for topic in TABLE_CHANGELOGS.values():
        if (count := topics.described[topic].partitions) != topics.input_partitions:
            raise partitions_changed(deployment, topics.input_partitions, count)
    for risk in _risks(topics, brokers):
        log.warning("%s", risk)
    return topics


async def _require_group_access(admin: Any, group: str) -> None:
    """Without it, a worker would try to join for ever."""
    try:
        await admin.find_coordinator(group)
    except GroupAuthorizationFailedError:
        raise RevshareError(f"Kafka does not let this user read the group {group}") from None
    except KafkaError:
        pass  # a new cluster has no coordinator yet


def require_safe_settings(topics: Topics) -> None:
    for topic in (*CHANGELOGS, *_LOGS):
        name, policy = topics.cluster.topic(topic), topics.settings[topic]["cleanup.policy"]
        if topic in CHANGELOGS and policy != "compact":
            raise UnusableState(f"{name} has cleanup.policy={policy}, so Kafka would delete state; set it to compact")
        if topic in _LOGS and topics.is_compacted(topic):
            raise UnusableState(
                f"{name} has cleanup.policy={policy}, so Kafka would compact records away; set it to delete"
            )


def partitions_changed(deployment: Deployment, now: int, stored: int) -> UnusableState:
    remedy = f"stop the workers and run revshare repartition {now}" if now > stored else f"it needs {stored} again"
    return UnusableState(
        f"{deployment.topic(Topic.AUCTIONS)} has {now} partitions, but the stored state is for {stored}, so sellers "
        f"would move away from their ledgers; {remedy}"
    )


def topic_replaced(deployment: Deployment, topic: str, how: str = "was deleted and made again") -> UnusableState:
    remedies = {
        Topic.AUCTIONS: "start with --accept-lost-input to read the new topic from its beginning",
        Topic.SETTLEMENTS: "start with --accept-lost-settlements to go on without the records that it held",
    }
    return UnusableState(
        f"the topic {deployment.topic(topic)} {how}; {remedies.get(Topic(topic), 'start the workers again')}"
    )


async def _holds_state(deployment: Deployment, found: Mapping[str, Description]) -> bool:
    if Topic.ACCOUNTS_CHANGELOG not in found:
        return False
    _, ends = await log_bounds(deployment, await partitions_of(deployment, Topic.ACCOUNTS_CHANGELOG))
    return any(ends.values())


def _risks(topics: Topics, brokers: int) -> Iterator[str]:
    deployment = topics.cluster
    for topic in _LOGS:
        for limit in ("retention.bytes", "retention.ms")[: 2 if topic == Topic.SETTLEMENTS else 1]:
            if int(value := topics.settings[topic][limit]) >= 0:
                remedy = "set it to -1" + (", or run revshare archive in time" if topic == Topic.SETTLEMENTS else "")
                yield f"{deployment.topic(topic)} has {limit}={value}, so Kafka will delete its records; {remedy}"
    wanted, weak = deployment.replication or (_USUAL_REPLICATION if brokers > 1 else 1), []
    for topic in Topic:
        own = topics.described[topic]
        if own.replication < wanted or int(topics.settings[topic]["min.insync.replicas"]) < _in_sync(wanted):
            weak.append(
                f"{deployment.topic(topic)} ({own.replication} and {topics.settings[topic]['min.insync.replicas']})"
            )
    if weak:
        yield (
            f"These topics have less than replication {wanted} with min.insync.replicas={_in_sync(wanted)}, so losing "
            f"a broker can lose their records: {', '.join(weak)}. Raise them, or set replication as it is"
        )


async def _create(admin: Any, deployment: Deployment, topic: Topic) -> None:
    if topic in _SINGLE:
        partitions = 1
    elif topic != Topic.AUCTIONS:
        partitions = (await describe(admin, deployment, [Topic.AUCTIONS]))[Topic.AUCTIONS].partitions
    else:  # if it is being made again, as many as the state is stored for
        stored = (await existing(admin, deployment, [Topic.ACCOUNTS_CHANGELOG])).get(Topic.ACCOUNTS_CHANGELOG)
        partitions = (stored and stored.partitions) or deployment.partitions
    settings = {"cleanup.policy": "delete", "retention.bytes": "-1"}  # whatever the cluster's defaults are
    if topic in (*CHANGELOGS, Topic.RESERVES):
        settings |= _COMPACTED
    elif topic == Topic.SETTLEMENTS:
        settings["retention.ms"] = "-1"  # they are the record of what is owed, and an audit starts from the first
    # Kafka also places replicas on a broker that is down for now, and which it therefore does not list.
    replication = deployment.replication or _USUAL_REPLICATION
    while True:
        settings["min.insync.replicas"] = str(_in_sync(replication))
        try:
            return await create_topic(admin, deployment.topic(topic), partitions, replication, settings)
        except TooFewBrokers:
            if deployment.replication or replication == 1:
                raise
            replication -= 1


def _in_sync(replication: int) -> int:
    return min(2, max(1, replication - 1))
