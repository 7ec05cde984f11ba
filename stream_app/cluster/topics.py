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
    ORDERS = "orders"
    # Private to the workers.
    ACCOUNTS_CHANGELOG = "accounts-changelog"
    HISTORY_CHANGELOG = "history-changelog"
    RESERVES_CHANGELOG = "reserves-changelog"
    CONTRIBUTIONS = "contributions"
    EXCHANGE_CHANGELOG = "exchange-changelog"
    ORDERS_CHANGELOG = "orders-changelog"
    SOURCES_CHANGELOG = "sources-changelog"


TABLE_CHANGELOGS = {
    "accounts": Topic.ACCOUNTS_CHANGELOG,
    "history": Topic.HISTORY_CHANGELOG,
    "reserves": Topic.RESERVES_CHANGELOG,
}
_SINGLE_CHANGELOGS = (Topic.EXCHANGE_CHANGELOG, Topic.ORDERS_CHANGELOG, Topic.SOURCES_CHANGELOG)
CHANGELOGS = (*TABLE_CHANGELOGS.values(), *_SINGLE_CHANGELOGS)
_SINGLE = (Topic.CONTRIBUTIONS, Topic.ORDERS, *_SINGLE_CHANGELOGS)
_INPUTS = (Topic.AUCTIONS, Topic.ORDERS)
_LOGS = (*_INPUTS, Topic.SETTLEMENTS, Topic.REJECTED, Topic.CONTRIBUTIONS)  # every record of these counts
_CHECKED_SETTINGS = ("cleanup.policy", "retention.bytes", "min.insync.replicas", "message.timestamp.type")
_TIGHT_CLOCK_MS = 300_000  # as far ahead of its Kafka time as a record may move its seller's clock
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
    if part in ("curve", "revenue_peaks", "cost_levels", "segments", "takes"):
        return Topic.RESERVES_CHANGELOG
    return Topic.HISTORY_CHANGELOG if part in ("history", "outcomes", "wins") else Topic.ACCOUNTS_CHANGELOG


def worker_topics(deployment: Deployment) -> list[Topic]:
    """All but those of a feature that is not in use."""
    unused = [] if deployment.orders_topic else [Topic.ORDERS, Topic.ORDERS_CHANGELOG]
    unused += [] if deployment.sources else [Topic.SOURCES_CHANGELOG]
    return [topic for topic in Topic if topic not in unused]


async def provision(deployment: Deployment, wanted: Collection[Topic] | None = None) -> Topics:
    """Make the topics that are missing. A producer may lack the right to read their settings, and does without."""
    wanted = worker_topics(deployment) if wanted is None else wanted
    async with open_admin(deployment) as admin:
        found, refused = await existing(admin, deployment, wanted), set[str]()
        for topic in sorted(set(wanted) - found.keys(), key=list(Topic).index):
            refused.update(await _create(admin, deployment, topic))
        if refused:
            log.info("Kafka does not let %s be set, so the new topics have its defaults", ", ".join(sorted(refused)))
        topics = Topics(deployment, await describe(admin, deployment, wanted), {})
        with nullcontext() if Topic.ACCOUNTS_CHANGELOG in wanted else suppress(RevshareError):
            topics.settings.update(await topic_settings(admin, deployment, wanted))
    return topics


async def provision_for_worker(deployment: Deployment, accepted: Accepted) -> Topics:
    """It refuses topics on which a payout could be lost or doubled, and warns of those that are only at risk."""
    async with open_admin(deployment) as admin:
        found = await existing(admin, deployment, wanted := worker_topics(deployment))
        brokers = len((await admin.describe_cluster())["brokers"])
        await _require_group_access(admin, deployment.topic_prefix)
    if (missing := [topic for topic in wanted if topic not in found]) and await _holds_state(deployment, found):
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
    for topic, settings in topics.settings.items():
        name, policy = topics.cluster.topic(topic), settings.get("cleanup.policy")
        if topic in CHANGELOGS and policy not in ("compact", None):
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
    remedies: dict[str, str] = {
        Topic.ORDERS: "start with --accept-lost-input to read the new topic from its beginning",
        Topic.AUCTIONS: "start with --accept-lost-input to read the new topic from its beginning",
        Topic.SETTLEMENTS: "start with --accept-lost-settlements to go on without the records that it held",
    }
    return UnusableState(f"the topic {deployment.topic(topic)} {how}; {remedies.get(topic, 'start the workers again')}")


async def _holds_state(deployment: Deployment, found: Mapping[str, Description]) -> bool:
    if Topic.ACCOUNTS_CHANGELOG not in found:
        return False
    _, ends = await log_bounds(deployment, await partitions_of(deployment, Topic.ACCOUNTS_CHANGELOG))
    return any(ends.values())


def _risks(topics: Topics, brokers: int) -> Iterator[str]:
    """A setting that the cluster does not report is unknown, which is not the same as unsafe."""
    deployment, settings = topics.cluster, topics.settings
    for topic in _LOGS:
        for limit in ("retention.bytes", "retention.ms")[: 2 if topic == Topic.SETTLEMENTS else 1]:
            if int(value := settings.get(topic, {}).get(limit, -1)) >= 0:
                remedy = "set it to -1" + (", or run revshare archive in time" if topic == Topic.SETTLEMENTS else "")
                yield f"{deployment.topic(topic)} has {limit}={value}, so Kafka will delete its records; {remedy}"
    for topic in _INPUTS:
        if _trusts_producers_clocks(settings.get(topic, {})):
            yield (
                f"{deployment.topic(topic)} takes its records' times from their producers, so one with a wrong clock "
                "can close a seller's period early; set message.timestamp.type=LogAppendTime"
            )
    wanted, weak = deployment.replication or (_USUAL_REPLICATION if brokers > 1 else 1), []
    for topic in worker_topics(deployment):
        own, in_sync = topics.described[topic], settings[topic].get("min.insync.replicas")
        if own.replication < wanted or (in_sync and int(in_sync) < _in_sync(wanted)):
            weak.append(f"{deployment.topic(topic)} ({own.replication} and {in_sync or 'unknown'})")
    if weak:
        yield (
            f"These topics have less than replication {wanted} with min.insync.replicas={_in_sync(wanted)}, so losing "
            f"a broker can lose their records: {', '.join(weak)}. Raise them, or set replication as it is"
        )
    if unknown := [key for key in _CHECKED_SETTINGS if any(key not in own for own in settings.values())]:
        yield f"Kafka does not report {', '.join(unknown)} for every topic, so revshare cannot check that it is safe"


def _trusts_producers_clocks(settings: Mapping[str, str]) -> bool:
    limits = ("message.timestamp.after.max.ms", "message.timestamp.difference.max.ms")  # the second is Kafka 3's
    is_limited = any(int(settings[limit]) <= _TIGHT_CLOCK_MS for limit in limits if limit in settings)
    return settings.get("message.timestamp.type") == "CreateTime" and not is_limited


async def _create(admin: Any, deployment: Deployment, topic: Topic) -> list[str]:
    """Returns the settings that the cluster refused."""
    if topic in _SINGLE:
        partitions = 1
    elif topic != Topic.AUCTIONS:
        partitions = (await describe(admin, deployment, [Topic.AUCTIONS]))[Topic.AUCTIONS].partitions
    else:  # if it is being made again, as many as the state is stored for
        stored = (await existing(admin, deployment, [Topic.ACCOUNTS_CHANGELOG])).get(Topic.ACCOUNTS_CHANGELOG)
        partitions = (stored and stored.partitions) or deployment.partitions
    needed, wanted = _settings_of(topic)
    # Kafka also places replicas on a broker that is down for now, and which it therefore does not list.
    replication = deployment.replication or _USUAL_REPLICATION
    while True:
        wanted["min.insync.replicas"] = str(_in_sync(replication))
        try:
            return await create_topic(admin, deployment.topic(topic), partitions, replication, needed, wanted)
        except TooFewBrokers:
            if deployment.replication or replication == 1:
                raise
            replication -= 1


def _settings_of(topic: Topic) -> tuple[dict[str, str], dict[str, str]]:
    """Those without which records could be lost, whatever the cluster's defaults are, and those that only help."""
    if topic in (*CHANGELOGS, Topic.RESERVES):
        # Kafka never compacts the newest segment, so small ones keep a restore short.
        quick = {"segment.bytes": str(16 << 20), "min.cleanable.dirty.ratio": "0.3", "retention.bytes": "-1"}
        return {"cleanup.policy": "compact"}, quick
    needed = {"cleanup.policy": "delete", "retention.bytes": "-1"}
    if topic == Topic.SETTLEMENTS:
        needed["retention.ms"] = "-1"  # they are the record of what is owed, and an audit starts from the first
    # A record's `ts` is checked against its Kafka time, which must not come from the same clock.
    return needed, {"message.timestamp.type": "LogAppendTime"} if topic in _INPUTS else {}


def _in_sync(replication: int) -> int:
    return min(2, max(1, replication - 1))
