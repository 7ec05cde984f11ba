"""Asks Kafka, every few seconds, how far the input has grown; and says so when Kafka is away."""

import asyncio
import logging
import time
from collections.abc import Mapping

from aiokafka.errors import KafkaError

from stream_app.kafka.clients import Unreachable, open_consumer
from stream_app.worker.partition import Partition
from stream_app.worker.topics import Topic, Topics, partitions_changed

log = logging.getLogger(__name__)

_EVERY_SECONDS = 2
_ANSWER_SECONDS = 4
_HEARTBEAT_HEARD_SECONDS = 2
_METADATA_MS = 5000


class Watch:
    def __init__(self, topics: Topics, partitions: Mapping[int, Partition]) -> None:
        self._topics, self._partitions = topics, partitions
        self._kafka_answers = True
        self._answered_at = self._trusted_from = time.monotonic()

    @property
    def is_in_touch(self) -> bool:
        """After a silence as long as the session, as in a pause, the group needs a heartbeat to tell us our fate."""
        now = time.monotonic()
        return self._kafka_answers and now >= self._trusted_from and not self._has_been_silent(now)

    async def run(self) -> None:
        """Ends only by raising, when the input gains partitions."""
        while True:
            try:
                await self._ask_repeatedly()
            except (KafkaError, Unreachable, OSError):
                if self._kafka_answers:
                    log.warning("Kafka at %s does not answer; waiting for it", self._topics.cluster.broker)
                self._kafka_answers = False
                await asyncio.sleep(_EVERY_SECONDS)

    async def _ask_repeatedly(self) -> None:
        topics = self._topics
        sources = [topics.partition(Topic.AUCTIONS, number) for number in range(topics.input_partitions)]
        async with open_consumer(topics.cluster, metadata_max_age_ms=_METADATA_MS) as consumer:
            while True:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    ends = await consumer.end_offsets(sources)
                self._note_answer()
                if (count := len(consumer.partitions_for_topic(sources[0].topic) or ())) > len(sources):
                    raise partitions_changed(topics.cluster, count, len(sources))
                for number, partition in self._partitions.items():
                    partition.note_log_end(ends[sources[number]])
                await asyncio.sleep(_EVERY_SECONDS)

    def _note_answer(self) -> None:
        now = time.monotonic()
        if not self._kafka_answers:
            log.info("Kafka answers again")
        if self._has_been_silent(now):
            self._trusted_from = now + _HEARTBEAT_HEARD_SECONDS
        self._kafka_answers, self._answered_at = True, now

    def _has_been_silent(self, now: float) -> bool:
        return now - self._answered_at > self._topics.cluster.session_timeout / 1000
