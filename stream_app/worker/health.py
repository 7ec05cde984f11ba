"""Asks Kafka, every few seconds, how far the input has grown and whether the topics are as they were."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count

from aiokafka.errors import KafkaError

from stream_app.cluster.topics import (
    CHANGELOGS,
    Topic,
    Topics,
    partitions_changed,
    require_safe_settings,
    topic_replaced,
    worker_topics,
)
from stream_app.kafka.clients import Refused, Unreachable, open_admin, open_consumer
from stream_app.kafka.owner import Cause
from stream_app.kafka.topics import Description, existing, topic_settings
from stream_app.support.errors import RevshareError, UnusableState
from stream_app.worker.partition import Partition

log = logging.getLogger(__name__)

_EVERY_SECONDS = 2
_ANSWER_SECONDS = 4
_HEARTBEAT_HEARD_SECONDS = 2
_TURNS_BETWEEN_SETTINGS = 5


class HealthCheck:
    def __init__(self, topics: Topics, partitions: Mapping[int, Partition]) -> None:
        self._topics, self._partitions = topics, partitions
        self.missing: list[Topic] = []
        self._logged: dict[int, str] = {}
        self._outage: str | None = None
        self._answered_at = self._trusted_from = time.monotonic()

    @property
    def is_in_touch(self) -> bool:
        """After a silence as long as the session, as in a pause, the group needs a heartbeat to tell us our fate."""
        now = time.monotonic()
        return not self._outage and now >= self._trusted_from and not self._has_been_silent(now)

    @property
    def trouble(self) -> Cause | None:
        deployment = self._topics.cluster
        if self.missing:
            return Cause("missing_topic", f"the topic {deployment.topic(self.missing[0])} has been deleted")
        return Cause("kafka_away", self._outage) if self._outage else None

    async def run(self) -> None:
        """Ends only by raising, when a topic has changed so that going on could lose or double a payout."""
        while True:
            try:
                await self._ask_repeatedly()
            except (KafkaError, Unreachable, OSError) as error:
                silence = f"Kafka at {self._topics.cluster.broker} does not answer"
                if (outage := str(error) if isinstance(error, Refused) else silence) != self._outage:
                    log.warning("%s; waiting for it", outage)
                self._outage = outage
                self._log_stalls()
                await asyncio.sleep(_EVERY_SECONDS)

    async def _ask_repeatedly(self) -> None:
        topics, deployment = self._topics, self._topics.cluster
        sources = [topics.partition(Topic.AUCTIONS, number) for number in range(topics.input_partitions)]
        # The true ends, as input behind a producer's open transaction is waiting too.
        async with (
            open_admin(deployment) as admin,
            open_consumer(deployment, isolation_level="read_uncommitted") as consumer,
        ):
            for turn in count(1):
                async with asyncio.timeout(_ANSWER_SECONDS):
                    self._compare(await existing(admin, deployment, worker_topics(deployment)))
                    ends = {} if Topic.AUCTIONS in self.missing else await consumer.end_offsets(sources)
                    if turn % _TURNS_BETWEEN_SETTINGS == 0 and not self.missing:
                        with suppress(RevshareError):  # a topic has just gone, which the next turn will say
                            topics.settings.update(await topic_settings(admin, deployment, worker_topics(deployment)))
                require_safe_settings(topics)
                self._note_answer()
                for number, partition in self._partitions.items() if ends else ():
                    partition.progress.note_log_end(ends[sources[number]], is_confirmed=True)
                self._log_stalls()
                await asyncio.sleep(_EVERY_SECONDS)

    def _compare(self, found: Mapping[str, Description]) -> None:
        topics, missing = self._topics, [topic for topic in worker_topics(self._topics.cluster) if topic not in found]
        for topic in set(missing) - set(self.missing):
            log.error(
                "The topic %s has been deleted; nothing that needs it can be committed", topics.cluster.topic(topic)
            )
        self.missing = missing
        for topic in (Topic.AUCTIONS, Topic.SETTLEMENTS, Topic.CONTRIBUTIONS, Topic.ORDERS, *CHANGELOGS):
            if topic in found and found[topic].id not in (0, topics.described[topic].id) and topics.described[topic].id:
                raise topic_replaced(topics.cluster, topic)
        if Topic.AUCTIONS in found and found[Topic.AUCTIONS].partitions > topics.input_partitions:
            raise partitions_changed(topics.cluster, found[Topic.AUCTIONS].partitions, topics.input_partitions)
        if (orders := found.get(Topic.ORDERS)) and orders.partitions > topics.described[Topic.ORDERS].partitions:
            raise UnusableState(f"{topics.cluster.topic(Topic.ORDERS)} has new partitions; start the workers again")

    def stalls(self) -> dict[int, Cause]:
        """By partition. What the worker as a whole lacks comes before a partition's own last failure."""
        shared = self.trouble
        return {number: shared or stall for number, partition in self._partitions.items() if (stall := partition.stall)}

    def _log_stalls(self) -> None:
        stalls = self.stalls()
        for number, cause in stalls.items():
            if self._logged.get(number) != cause.code:
                log.error("Partition %d is stalled: %s", number, cause.message)
        for number in self._logged.keys() & self._partitions.keys() - stalls.keys():
            log.info("Partition %d is settling again", number)
        self._logged = {number: cause.code for number, cause in stalls.items()}

    def _note_answer(self) -> None:
        now = time.monotonic()
        if self._outage:
            log.info("Kafka answers again")
        if self._has_been_silent(now):
            self._trusted_from = now + _HEARTBEAT_HEARD_SECONDS
        self._outage, self._answered_at = None, now

    def _has_been_silent(self, now: float) -> bool:
        return now - self._answered_at > self._topics.cluster.session_timeout / 1000
