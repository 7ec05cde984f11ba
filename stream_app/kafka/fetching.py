"""Input moves only on demand, and from the offset demanded.

A partition's task asks for the next fetch when it has room, so memory is bounded. If Faust drops a fetch around a
rebalance, the task asks for the same offset again, so nothing is skipped.
"""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import NoOffsetForPartitionError, OffsetOutOfRangeError

from stream_app.kafka.aiokafka_seam import current_assignment, known_position, set_fetch_wait

# What the broker waits for before it answers: bytes, or else milliseconds. While input flows it gathers some, since
# many small fetches would use a core at any load. While none does, it answers with the first record.
_FLOWING, _IDLE = (1 << 20, 20), (1, 500)
_WAIT_SECONDS = 1
_FULL_AT_BYTES = 5 << 20
_FULL_AT_FETCHES = 64


@dataclass(frozen=True)
class Fetch:
    """The committed record batches of one partition from `start` to `end`. The first may begin before `start`."""

    partition: int
    start: int
    end: int
    batches: list[Any]
    log_end: int
    out_of_range: bool = False


class Demands:
    """Shared by the event loop, which asks, and Faust's consumer thread, which fetches."""

    def __init__(self) -> None:
        self._offsets: dict[int, int] = {}
        self._waiting: tuple[asyncio.AbstractEventLoop, asyncio.Event] | None = None

    def ask(self, partition: int, offset: int) -> None:
        if self._offsets.get(partition) != offset:
            self._offsets[partition] = offset
            if waiting := self._waiting:
                waiting[0].call_soon_threadsafe(waiting[1].set)

    async def fetch(self, consumer: Any) -> dict[TopicPartition, Fetch]:
        asked = asyncio.Event()
        self._waiting = asyncio.get_running_loop(), asked
        try:
            fetches = await self._fetch(consumer, asked)
        finally:
            self._waiting = None
        for fetch in fetches.values():
            self._offsets.pop(fetch.partition, None)
        if fetches or not asked.is_set():
            set_fetch_wait(consumer, *(_FLOWING if fetches else _IDLE))
        return fetches

    async def _fetch(self, consumer: Any, asked: asyncio.Event) -> dict[TopicPartition, Fetch]:
        assignment, offsets = current_assignment(consumer), self._offsets.copy()
        starts = {
            own: offsets[own.partition] for own in (assignment.tps if assignment else ()) if own.partition in offsets
        }
        for partition, start in starts.items():
            if known_position(assignment, partition) != start:
                consumer.seek(partition, start)
        try:
            batches = await _fetch_until_asked(consumer, list(starts), asked)
        except OffsetOutOfRangeError as error:
            lost = starts.keys() & error.args[0].keys()
            return {own: Fetch(own.partition, starts[own], starts[own], [], 0, out_of_range=True) for own in lost}
        except NoOffsetForPartitionError:  # a rebalance forgot our seek
            return {}
        if current_assignment(consumer) is not assignment:
            return {}
        return {
            own: Fetch(own.partition, start, end, batches.get(own, []), consumer.last_stable_offset(own) or end)
            for own, start in starts.items()
            if (end := known_position(assignment, own) or 0) > start
        }


async def _fetch_until_asked(consumer: Any, partitions: list[TopicPartition], asked: asyncio.Event) -> Any:
    waits = [asyncio.ensure_future(asked.wait())]
    if partitions:
        waits.append(asyncio.ensure_future(consumer.getmany(*partitions, timeout_ms=2000 * _WAIT_SECONDS)))
    try:
        await asyncio.wait(waits, timeout=_WAIT_SECONDS, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()
    if partitions:
        with contextlib.suppress(asyncio.CancelledError):
            return await waits[-1]
    return {}


class Inbox:
    """A partition's input between Faust's agent and the task that takes it: in order, without gaps, and bounded."""

    def __init__(self, demands: Demands, partition: int, offset: int) -> None:
        self._demands, self._partition = demands, partition
        self.end, self._bytes = offset, 0
        self._fetches: list[Fetch] = []
        self._arrived = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return self._bytes >= _FULL_AT_BYTES or len(self._fetches) >= _FULL_AT_FETCHES

    def offer(self, fetch: Fetch) -> None:
        if fetch.start == self.end:  # any other answers a demand that was made twice, or before a restore
            self._fetches.append(fetch)
            self.end, self._bytes = fetch.end, self._bytes + sum(len(batch.data) for batch in fetch.batches)
            self._arrived.set()
        self._ask()

    async def take(self, patience_seconds: float) -> list[Fetch]:
        """All that has arrived, which is nothing if `patience_seconds` pass first."""
        self._ask()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_seconds):
                await self._arrived.wait()
        self._arrived.clear()
        fetches, self._fetches, self._bytes = self._fetches, [], 0
        self._ask()
        if any(fetch.out_of_range for fetch in fetches):
            raise OffsetOutOfRangeError(f"offset {self.end} is not in the input")
        return fetches

    def _ask(self) -> None:
        if not self.is_full:
            self._demands.ask(self._partition, self.end)
