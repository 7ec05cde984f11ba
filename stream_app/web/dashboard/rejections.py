"""Counts the newest records of the rejected topic by reason, whoever wrote them.

It reads only while somebody looks, newest first and in turns with the settling. No request waits for Kafka.
"""

import asyncio
import heapq
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from typing import Any, Literal

import msgspec
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from msgspec import Struct

from stream_app.cluster.topics import Topic
from stream_app.engine.rejections import Reason
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import Cluster, open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.reading import fetch_until, partitions_of
from stream_app.kafka.unpacking import Messages, Unpacker
from stream_app.support.errors import RevshareError
from stream_app.web.throttle import Throttle

MOST_OFFSETS, MOST_BYTES = 50_000, 64 << 20  # no older block is begun beyond either
BLOCK_OFFSETS = 250
_FETCH_BYTES = 256 << 10
_SAMPLES, _SAMPLE_CHARACTERS = 3, 300
_PAUSE_SECONDS, _ANSWER_SECONDS, _UNWATCHED_SECONDS = 1, 4, 60
_UNREADABLE = "unreadable"

Origin = Literal["record", "row", "source"]  # a row is a table's, and was never a record


class Sample(Struct, frozen=True, order=True):
    """`time` is when it was rejected, and `offset` its own on the rejected topic."""

    time: int
    offset: int
    source: str
    message: str
    original: str


class Group(Struct, frozen=True):
    """The records with one reason and one origin, on which the remedy depends. The newest sample comes first."""

    reason: str
    origin: Origin
    count: int
    first: int
    samples: list[Sample]


class Summary(Struct, frozen=True):
    """At most `uncounted` records are not in the groups: an offset may also be the marker of a transaction."""

    groups: list[Group]
    uncounted: int
    is_reading: bool
    problem: str | None


class _Rejected(Struct, frozen=True):
    """No more of the record than is shown."""

    reason: Reason
    message: str
    source: dict[str, str | int]
    original: str
    source_name: str | None = None


@dataclass
class _Block:
    """Some offsets of a partition. Its counts are dropped as one, when it grows old or retention reaches it."""

    partition: TopicPartition
    start: int
    end: int
    next: int
    size: int = 0
    groups: list[Group] = field(default_factory=list)


class RejectedTopic:
    def __init__(self, cluster: Cluster, throttle: Throttle) -> None:
        self._cluster, self._throttle = cluster, throttle
        self._task: asyncio.Task[None] | None = None
        self._asked_at = 0.0
        self._blocks: list[_Block] | None = None  # the newest first
        self._offsets = 0  # on the whole topic
        self._problem: str | None = None

    def summary(self) -> Summary:
        """What is known so far."""
        self._asked_at = time.monotonic()
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._run())
        blocks = self._blocks or []
        return Summary(
            groups=_merged(group for block in blocks for group in block.groups),
            uncounted=self._offsets - sum(block.next - block.start for block in blocks),
            is_reading=self._blocks is None or any(block.next < block.end for block in blocks),
            problem=self._problem,
        )

    async def stop(self) -> None:
        self._asked_at = -_UNWATCHED_SECONDS  # aiokafka swallows a cancellation here and there
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_ANSWER_SECONDS)

    async def _run(self) -> None:
        """Nothing is kept afterwards, since the topic may be replaced meanwhile."""
        try:
            partitions = await partitions_of(self._cluster, Topic.REJECTED)
            options = {"value_deserializer": whole_batches, "max_partition_fetch_bytes": _FETCH_BYTES}
            async with open_consumer(self._cluster, **options) as consumer:
                consumer.assign(partitions)
                consumer.pause(*partitions)
                while time.monotonic() - self._asked_at < _UNWATCHED_SECONDS:
                    await self._look(consumer, partitions)
        except (KafkaError, RevshareError, OSError) as error:
            self._problem = str(error) or "Kafka does not answer"
            await asyncio.sleep(_PAUSE_SECONDS)
        finally:
            self._blocks, self._offsets = None, 0

    async def _look(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        """See how far the topic has grown, and read for a moment."""
        async with asyncio.timeout(_ANSWER_SECONDS):
            starts, ends = await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)
        spans = {partition: range(starts[partition], ends[partition]) for partition in partitions}
        self._offsets, self._problem = sum(map(len, spans.values())), None
        self._blocks = blocks = _newest_blocks(spans, self._blocks or [])
        until = time.monotonic() + _PAUSE_SECONDS
        for block in _within_bounds(blocks):
            while block.next < block.end:
                async with self._throttle.admit():
                    await _read_one_fetch(consumer, block)
                if time.monotonic() > until:
                    return
        await asyncio.sleep(until - time.monotonic())


def _newest_blocks(spans: dict[TopicPartition, range], known: list[_Block]) -> list[_Block]:
    """The partitions take turns. A block that is known keeps its counts."""
    by_start = {(block.partition, block.start): block for block in known}

    def blocks_of(partition: TopicPartition) -> Iterator[_Block]:
        first, end = spans[partition].start, spans[partition].stop
        while end > first:
            start = max(first, (end - 1) // BLOCK_OFFSETS * BLOCK_OFFSETS)
            block = by_start.get((partition, start)) or _Block(partition, start, end, start)
            block.end, end = end, start
            yield block

    return list(_within_bounds(filter(None, chain.from_iterable(zip_longest(*map(blocks_of, spans))))))


def _within_bounds(blocks: Iterable[_Block]) -> Iterator[_Block]:
    """A block's size is looked at after its turn, in which it may have been read."""
    offsets = size = 0
    for block in blocks:
        yield block
        offsets, size = offsets + block.end - block.start, size + block.size
        if offsets >= MOST_OFFSETS or size >= MOST_BYTES:
            return


async def _read_one_fetch(consumer: Any, block: _Block) -> None:
    partition, unpacker = block.partition, Unpacker(block.next)
    consumer.seek(partition, block.next)
    consumer.resume(partition)
    fetches: Any = fetch_until(consumer, {partition: block.end})
    async with aclosing(fetches):
        batches = await anext(fetches, list[Any]())
    consumer.pause(partition)
    unpacker.add([Fetch(partition.partition, block.next, await consumer.position(partition), batches, block.end)])
    while unpacker and block.next < block.end:
        messages = unpacker.peek(BLOCK_OFFSETS, _FETCH_BYTES)
        messages = messages.part(0, int(messages.offsets.searchsorted(block.end)))
        unpacker.pass_to(messages.next_offset)
        block.groups = _merged([*block.groups, *_groups_in(messages)])
        block.next, block.size = min(messages.next_offset, block.end), block.size + int(messages.sizes.sum())
        await asyncio.sleep(0)


def _groups_in(messages: Messages) -> Iterator[Group]:
    for row, (at, offset) in enumerate(zip(messages.timestamps.tolist(), messages.offsets.tolist(), strict=True)):
        reason, origin, *texts = _read(messages.values.at(row))
        yield Group(reason, origin, 1, at, [Sample(at, offset, *map(_shortened, texts))])


def _read(value: bytes) -> tuple[str, Origin, str, str, str]:
    """The reason, the origin, the source, the message and the start of the original."""
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        record = msgspec.json.decode(value, type=_Rejected)
        is_row = "file" in record.source and not record.original.lstrip().startswith("{")
        origin: Origin = "source" if record.source_name else "row" if is_row else "record"
        parts = (f"{key} {part}" for key, part in record.source.items() if key != "topic" or record.source_name)
        return record.reason.value, origin, ", ".join(parts), record.message, record.original
    message = "not a rejection that this release can read"
    return _UNREADABLE, "record", "", message, value[:2000].decode(errors="replace")


def _shortened(text: str) -> str:
    return text if len(text) <= _SAMPLE_CHARACTERS else text[:_SAMPLE_CHARACTERS] + "…"


def _merged(groups: Iterable[Group]) -> list[Group]:
    """One for each reason and origin, the largest first."""
    by_reason = defaultdict(list)
    for group in groups:
        by_reason[group.reason, group.origin].append(group)
    merged = (
        Group(
            reason,
            origin,
            sum(group.count for group in own),
            min(group.first for group in own),
            heapq.nlargest(_SAMPLES, [sample for group in own for sample in group.samples]),
        )
        for (reason, origin), own in by_reason.items()
    )
    return sorted(merged, key=lambda group: (-group.count, group.reason, group.origin))
