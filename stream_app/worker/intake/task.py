"""The task that reads some partitions of the sources. Its records, rejections and progress commit together."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from stream_app.cluster.source_progress import ENDLESS, SourcePartition
from stream_app.cluster.sources import SourceTopic
from stream_app.cluster.topics import Accepted, Topic, Topics
from stream_app.kafka.aiokafka_seam import current_assignment, known_position, set_fetch_wait, whole_batches
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.owner import Cause, Owner
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox, commit
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import concatenated, pack, pack_json
from stream_app.wire.output.rejections import Rejected
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.registry import RegistryAway
from stream_app.worker.instruments import Instruments
from stream_app.worker.intake.alignment import Alignment, Limits
from stream_app.worker.intake.board import HEARTBEAT_SECONDS, Board
from stream_app.worker.intake.buffer import PartitionBuffer, map_into
from stream_app.worker.intake.starting import starting_progress

_HELD_BYTES, _LEAST_HELD_BYTES = 4 << 20, 128 << 10  # of mapped records: for a task, and for a partition
_LINGER_SECONDS = 0.04  # the least time between transactions, unless input is piling up
_RETRY_SECONDS = 1
_END_IS_KNOWN_FOR_MS = 2000
_BEHIND, _CAUGHT_UP = (1, 10), (1, 200)  # what a fetch waits for: bytes, or else milliseconds


@dataclass(frozen=True)
class IntakeContext:
    topics: Topics
    readers: Mapping[str, SourceReader]
    alignment: Alignment
    board: Board
    instruments: Instruments
    accepted: Accepted


class IntakeTask(Owner):
    """It goes with input partition `number`, whose owner is also the one that may write under its transactional id."""

    def __init__(
        self, number: int, context: IntakeContext, topics: Mapping[str, SourceTopic], every: Sequence[SourcePartition]
    ) -> None:
        super().__init__(context.topics.cluster, f"intake-{number}", f"intake {number}")
        self._context, self._topics = context, topics
        self.partitions = [each for each in every if each.number % context.topics.input_partitions == number]
        self._others = [each for each in every if each not in self.partitions]
        self._lookahead = context.alignment.lookahead(len(every))
        self._share = max(_HELD_BYTES // max(len(self.partitions), 1), _LEAST_HELD_BYTES)
        self.is_restored = False
        self.troubles: dict[str, Cause] = {}  # by source
        self._retry_at: dict[str, float] = {}

    async def restore(self, producer: Any) -> None:
        context, board, deployment = self._context, self._context.board, self._context.topics.cluster
        await board.catch_up()
        progress = await starting_progress(
            deployment, self.partitions, self._topics, board.progress, context.accepted.input
        )
        self._buffers = [
            PartitionBuffer(deployment.sources[each.partition.source], each, self._lookahead) for each in progress
        ]
        self._heartbeat_at = 0.0

    async def work(self, producer: Any) -> None:
        """Each source has a consumer, since two may read one partition at different offsets."""
        by_source = {name: [each for each in self._buffers if each.partition.source == name] for name in self._names}
        try:
            async with AsyncExitStack() as stack:
                consumers = {name: await self._consumer(stack, buffers) for name, buffers in by_source.items()}
                while True:
                    started = time.monotonic()
                    for name, buffers in by_source.items():
                        await _fetch(consumers[name], buffers)
                        await self._map(name, buffers)
                    async with self._working:
                        has_moved = await self._write(producer)
                    self.is_restored, self.failure = True, None
                    await self._pause(started, has_moved)
        finally:
            self.is_restored = False

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(each.source for each in self.partitions))

    async def _consumer(self, stack: AsyncExitStack, buffers: list[PartitionBuffer]) -> Any:
        options = {"auto_offset_reset": "none", "consumer_timeout_ms": 5, "max_partition_fetch_bytes": self._share}
        opening = open_consumer(self._cluster, value_deserializer=whole_batches, **options)
        consumer = await stack.enter_async_context(opening)
        consumer.assign([each.partition.on_kafka for each in buffers])
        for buffer in buffers:
            consumer.seek(buffer.partition.on_kafka, buffer.fetched_to)
        return consumer

    async def _map(self, name: str, buffers: list[PartitionBuffer]) -> None:
        due = [each for each in buffers if each.unpacker and each.held_bytes < self._share]
        if due and time.monotonic() >= self._retry_at.get(name, 0):
            try:  # not in the engine's threads, as it may wait for the registry
                await asyncio.to_thread(map_into, due, self._context.readers[name], self._share)
                self.troubles.pop(name, None)
            except RegistryAway as error:
                self.troubles[name] = Cause("registry_away", str(error))
                self._retry_at[name] = time.monotonic() + _RETRY_SECONDS

    async def _write(self, producer: Any) -> bool:
        """Whether any offset moved. Others learn of progress only once it is committed, and so is ahead of theirs."""
        context, buffers, board = self._context, self._buffers, self._context.board
        others, busy = board.marks(self._others).values(), [each for each in buffers if not each.is_idle]
        slowest = min([*(each.watermark for each in others), *(each.held_through for each in busy)], default=ENDLESS)
        limits = context.alignment.limits([*others, *(each.mark(slowest) for each in busy)], now_ms())
        outbox, before = Outbox(context.topics), [each.progress for each in buffers]
        if any(len(each.times) and each.times[0] <= limits[each.has_impressions] for each in buffers):
            rejections = await asyncio.to_thread(self._release, limits, outbox)
        else:
            rejections = self._release(limits, outbox)
        if is_heartbeat := time.monotonic() >= self._heartbeat_at:
            self._heartbeat_at = time.monotonic() + HEARTBEAT_SECONDS
        changed = [each for each, old in zip(buffers, before, strict=True) if is_heartbeat or each.progress != old]
        if not changed:
            return False
        for buffer in changed:
            buffer.progress = msgspec.structs.replace(buffer.progress, serial=buffer.progress.serial + 1)
        progress = [each.progress for each in changed]
        outbox.add(Topic.SOURCES_CHANGELOG, 0, pack([each.key for each in progress]), pack_json(progress))
        has_moved = any(each.progress.offset != old.offset for each, old in zip(buffers, before, strict=True))
        # The group has one offset for a partition, which is that of the slower source.
        slowest_last = sorted(buffers, key=lambda each: -each.progress.offset)
        offsets = {each.partition.on_kafka: each.progress.offset for each in slowest_last}
        with self._allowance.spending(outbox.size):
            await commit(
                producer, outbox, self._cluster.topic_prefix, offsets if has_moved or not self.is_restored else {}
            )
        for each in progress:
            board.note(each)
        context.instruments.count_rejections(rejections)
        return has_moved

    def _release(self, limits: Limits, outbox: Outbox) -> list[Rejected]:
        """The records that are due, merged by time, as far as the allowance goes."""
        buffers, budget = self._buffers, self._allowance.bytes
        due = [int(each.times.searchsorted(limits[each.has_impressions], "right")) for each in buffers]
        order = self._merged([each.times[:count] for each, count in zip(buffers, due, strict=True)])
        sizes = np.concatenate([each.sizes[:count] for each, count in zip(buffers, due, strict=True)])[order]
        fitting = order[: max(1, int(sizes.cumsum().searchsorted(budget, "right")))]
        counts = np.bincount(np.repeat(np.arange(len(buffers)), due)[fitting], minlength=len(buffers)).tolist()
        releases = [each.release(count, budget // len(buffers)) for each, count in zip(buffers, counts, strict=True)]
        if len(order := self._merged([each.times for each in releases])):
            sellers = concatenated([each.sellers for each in releases]).take(order)
            records = concatenated([each.records for each in releases]).take(order)
            owners = partitions_of_keys(sellers, self._context.topics.input_partitions)
            outbox.add(Topic.AUCTIONS, owners, sellers, records)
        rejections = [record for each in releases for record in each.rejections]
        outbox.add_json(Topic.REJECTED, self.partitions[0].number, rejections)
        return rejections

    def _merged(self, times: list[Ints]) -> Ints:
        """An impression goes before an auction of the same time, which could otherwise end its wait."""
        keys = [2 * own + (not buffer.has_impressions) for own, buffer in zip(times, self._buffers, strict=True)]
        return np.argsort(np.concatenate(keys), kind="stable")

    async def _pause(self, started: float, has_moved: bool) -> None:
        buffers = [each for each in self._buffers if each.partition.source not in self.troubles]
        is_held = any(len(each.times) for each in buffers)
        hungry = [each for each in buffers if each.held_bytes < self._share]
        if any(each.unpacker for each in hungry) or (has_moved and is_held and len(hungry) < len(buffers)):
            await asyncio.sleep(0)
        elif is_held and not has_moved:
            await self._context.board.change(_LINGER_SECONDS / 4)
        else:
            await asyncio.sleep(started + _LINGER_SECONDS / (4 if is_held else 1) - time.monotonic())


async def _fetch(consumer: Any, buffers: list[PartitionBuffer]) -> None:
    """Takes what has arrived for those that have unpacked all they had. The others are not fetched for meanwhile."""
    hungry = [each for each in buffers if not each.unpacker]
    batches = await consumer.getmany(*(each.partition.on_kafka for each in hungry)) if hungry else {}
    for buffer in buffers:
        partition = buffer.partition.on_kafka
        if (position := known_position(current_assignment(consumer), partition) or 0) > buffer.fetched_to:
            fetch = Fetch(partition.partition, buffer.fetched_to, position, batches.get(partition, []), position)
            buffer.unpacker.add([fetch])
            buffer.fetched_to = position
        is_known = (consumer.last_poll_timestamp(partition) or 0) > now_ms() - _END_IS_KNOWN_FOR_MS
        buffer.note_log_end(consumer.highwater(partition) if is_known else None)
    set_fetch_wait(consumer, *(_CAUGHT_UP if all(each.is_at_end for each in buffers) else _BEHIND))
