"""The producer that sends a log to the input topic."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
from aiokafka.errors import KafkaError

from stream_app.engine.inputs import Auctions, Close
from stream_app.kafka.clients import Unreachable, open_producer
from stream_app.kafka.topics import partition_of
from stream_app.kafka.transaction import Outbox
from stream_app.support.compiled import Floats
from stream_app.support.packed import Packed, pack
from stream_app.wire.output.orders import close_record
from stream_app.wire.output.rejections import Rejected
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import Topic, Topics, provision

_TICK_SECONDS = 0.01
_DELIVERY_SECONDS = 120
_REJECTIONS_PER_SEND = 1000


class Chunk(Protocol):
    @property
    def auctions(self) -> Auctions: ...

    def records(self) -> Packed: ...


@dataclass(frozen=True)
class Pace:
    """At most `rate` auctions a second, and at most `speed` times as fast as they happened."""

    rate: float | None = None
    speed: float | None = None

    def due_seconds(self, first_row: int, elapsed_ms: Any) -> Floats:
        by_rate = (first_row + np.arange(len(elapsed_ms))) / (self.rate or np.inf)
        return np.asarray(np.maximum(by_rate, elapsed_ms / 1000 / (self.speed or np.inf)))


class Replayer:
    def __init__(self, topics: Topics, producer: Any) -> None:
        self._topics, self._producer = topics, producer
        self._partitions: dict[str, int] = {}
        self._last_heartbeat = time.monotonic()
        self.sent = 0

    async def send_rejections(self, rejections: Iterator[Rejected]) -> None:
        """Rows that could not be read never become input, so their file and line are reported from here."""
        while some := list(islice(rejections, _REJECTIONS_PER_SEND)):
            outbox = Outbox(self._topics)
            outbox.add_json(Topic.REJECTED, 0, some)
            await self._deliver(outbox)

    async def send_auctions(self, chunks: Iterable[Chunk], pace: Pace, on_progress: Callable[[int], None]) -> None:
        started, first_ts = time.monotonic(), None
        for chunk in chunks:
            (sellers, seller_of_row), ts = chunk.auctions.sellers.distinct, chunk.auctions.numbers["ts"]
            first_ts = ts[:1] if first_ts is None or not len(first_ts) else first_ts
            for seller in set(sellers).difference(self._partitions):
                self._partitions[seller] = partition_of(seller, self._topics.input_partitions)
            partitions = np.array([self._partitions[seller] for seller in sellers], np.int64)[seller_of_row]
            keys, values = chunk.auctions.sellers.packed, chunk.records()
            due, start = pace.due_seconds(self.sent, ts - first_ts), 0
            while start < len(due):
                await self._hold_periods_open()
                end = int(np.searchsorted(due, time.monotonic() - started, "right"))
                outbox = Outbox(self._topics)
                for partition in np.unique(partitions[start:end]).tolist():
                    rows = start + np.flatnonzero(partitions[start:end] == partition)
                    outbox.add(Topic.AUCTIONS, partition, keys.take(rows), values.take(rows))
                await self._deliver(outbox)
                self.sent, start = self.sent + end - start, end
                on_progress(self.sent)
                await asyncio.sleep(_TICK_SECONDS if start < len(due) else 0)

    async def send_to_every_partition(self, order: Close) -> None:
        outbox = Outbox(self._topics)
        for partition in range(self._topics.input_partitions):
            outbox.add(Topic.AUCTIONS, partition, pack([b""]), pack([close_record(order)]))
        await self._deliver(outbox)

    async def _hold_periods_open(self) -> None:
        """An order that closes nothing tells the workers that a pause in a slow replay is not the end of it."""
        if time.monotonic() - self._last_heartbeat > self._topics.cluster.idle_close_after / 4000:
            self._last_heartbeat = time.monotonic()
            await self.send_to_every_partition(Close(through=0))

    async def _deliver(self, outbox: Outbox) -> None:
        try:
            await asyncio.wait_for(outbox.deliver(self._producer, transactional=False), _DELIVERY_SECONDS)
        except (KafkaError, TimeoutError) as error:
            cause = error.args[0] if error.args else "Kafka did not answer"
            raise Unreachable(f"the replay stopped after {self.sent:,} auctions: {cause}") from None


async def replay_log(
    deployment: Deployment,
    chunks: Iterable[Chunk],
    rejections: Iterator[Rejected],
    pace: Pace,
    close: bool,
    on_progress: Callable[[int], None],
) -> None:
    topics = await provision(deployment, [Topic.AUCTIONS, Topic.REJECTED])
    async with open_producer(deployment) as producer:
        replayer = Replayer(topics, producer)
        await replayer.send_rejections(rejections)
        await replayer.send_auctions(chunks, pace, on_progress)
        if close:
            await replayer.send_to_every_partition(Close())
