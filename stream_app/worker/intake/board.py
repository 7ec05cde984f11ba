"""What a worker knows of every source partition: its own tasks tell it, and it follows the changelog for the others."""

import asyncio
import math
import time
from collections.abc import Collection
from contextlib import suppress

from aiokafka.errors import KafkaError

from stream_app.cluster.source_progress import UNKNOWN, SourcePartition, SourceProgress, stored_progress
from stream_app.cluster.topics import Topic, Topics
from stream_app.kafka.clients import Unreachable, open_consumer
from stream_app.kafka.owner import RETRY_SECONDS
from stream_app.kafka.reading import log_bounds
from stream_app.worker.intake.alignment import Mark

HEARTBEAT_SECONDS = 1  # how often a task says again that a partition is idle
_IDLE_HOLDS_SECONDS = 3 * HEARTBEAT_SECONDS


class Board:
    def __init__(self, topics: Topics) -> None:
        self._deployment, self._changelog = topics.cluster, topics.partition(Topic.SOURCES_CHANGELOG, 0)
        self.progress: dict[SourcePartition, SourceProgress] = {}
        self.moved_at = time.monotonic()  # when any partition last got further
        self._heard_at: dict[SourcePartition, float] = {}
        self._position = 0
        self._changed = asyncio.Event()

    def note(self, progress: SourceProgress, is_news: bool = True) -> None:
        known = self.progress.get(progress.partition)
        if not known or progress.serial > known.serial:
            self.progress[progress.partition] = progress
            self._heard_at[progress.partition] = time.monotonic() if is_news else -math.inf
            if not known or progress.offset != known.offset:
                self.moved_at = time.monotonic()
            self._wake()

    def marks(self, partitions: Collection[SourcePartition]) -> dict[SourcePartition, Mark]:
        """Of those that hold others back. One that was idle does again once its task falls silent."""
        marks, oldest = {}, time.monotonic() - _IDLE_HOLDS_SECONDS
        for partition in partitions:
            has_impressions = self._deployment.sources[partition.source].records == "impression"
            if not (known := self.progress.get(partition)):
                marks[partition] = Mark(UNKNOWN, UNKNOWN, has_impressions)
            elif self._heard_at.get(partition, -math.inf) < oldest:
                marks[partition] = Mark(known.watermark, known.watermark, has_impressions)
            elif not known.is_idle:
                marks[partition] = Mark(known.watermark, known.horizon, has_impressions)
        return marks

    async def change(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()

    async def catch_up(self) -> None:
        """Returns once it holds all that is committed now."""
        end = (await log_bounds(self._deployment, [self._changelog]))[1][self._changelog]
        while self._position < end:
            await self.change(0.1)

    async def follow(self) -> None:
        while True:
            with suppress(KafkaError, Unreachable, OSError):  # the health check says so
                await self._follow()
            await asyncio.sleep(RETRY_SECONDS)

    async def _follow(self) -> None:
        async with open_consumer(self._deployment, fetch_max_wait_ms=500, consumer_timeout_ms=5) as consumer:
            consumer.assign([self._changelog])
            consumer.seek(self._changelog, self._position)
            history_ends = (await consumer.end_offsets([self._changelog]))[self._changelog]
            while True:
                records = (await consumer.getmany(timeout_ms=100)).get(self._changelog, ())
                for record in {record.key: record for record in records}.values():
                    self.note(stored_progress(record.value), is_news=record.offset >= history_ends)
                if (position := await consumer.position(self._changelog)) != self._position:
                    self._position = position
                    self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
