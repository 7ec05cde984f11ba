"""The producer that sends a log to the input topic."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Protocol

import numpy as np

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.forwarding import HEARTBEAT
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Close
from stream_app.kafka.transaction import Outbox
from stream_app.operations.sending import Sender, open_sender
from stream_app.support.compiled import Floats, Ints
from stream_app.support.packed import Packed
from stream_app.support.texts import Texts
from stream_app.wire.output.rejections import Rejected

_TICK_SECONDS = 0.01
_REJECTIONS_PER_SEND = 1000


class Chunk(Protocol):
    @property
    def sellers(self) -> Texts: ...

    @property
    def times(self) -> Ints: ...

    def records(self) -> Packed: ...


@dataclass(frozen=True)
class Pace:
    """At most `rate` auctions a second, and at most `speed` times as fast as they happened."""

    rate: float | None = None
    speed: float | None = None

    def due_seconds(self, first_row: int, elapsed_ms: Any) -> Floats:
        by_rate = (first_row + np.arange(len(elapsed_ms))) / (self.rate or np.inf)
        return np.asarray(np.maximum(by_rate, elapsed_ms / 1000 / (self.speed or np.inf)))


@dataclass
class Extent:
    """A log's sellers and its last time."""

    sellers: set[str] = field(default_factory=set)
    last_ts: int | None = None

    def noting(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            self.sellers.update(chunk.sellers.distinct[0])
            self.last_ts = max(self.last_ts or 0, int(chunk.times.max(initial=0)))
            yield chunk

    @property
    def close_of_others(self) -> Close:
        """It counts at the log's own time, so an old log closes no period that a live seller has yet to reach."""
        return Close(at=self.last_ts)


async def replay_log(
    deployment: Deployment,
    chunks: Iterable[Chunk],
    rejections: Iterator[Rejected],
    pace: Pace,
    close: bool,
    on_progress: Callable[[int], None],
    close_others: bool = True,
) -> None:
    """`close` closes the periods of the log's sellers, and with `close_others` those of all other sellers too."""
    extent = Extent()
    async with open_sender(deployment, Topic.REJECTED) as sender:
        # Rows that could not be read never become input, so their file and line are reported from here.
        while some := list(islice(rejections, _REJECTIONS_PER_SEND)):
            (outbox := Outbox(sender.topics)).add_json(Topic.REJECTED, 0, some)
            await sender.deliver(outbox)
        await _send_at_pace(sender, extent.noting(chunks) if close else chunks, pace, on_progress)
        if close:
            await sender.send_for_sellers(Close(), extent.sellers)
        if close and close_others:
            await sender.send_to_every_partition(extent.close_of_others)


async def _send_at_pace(
    sender: Sender, chunks: Iterable[Chunk], pace: Pace, on_progress: Callable[[int], None]
) -> None:
    started = last_heartbeat = time.monotonic()
    first_ts = None
    for chunk in chunks:
        sellers, ts, values = chunk.sellers, chunk.times, chunk.records()
        first_ts = ts[:1] if first_ts is None or not len(first_ts) else first_ts
        due, start = pace.due_seconds(sender.sent, ts - first_ts), 0
        while start < len(due):
            # An order that closes nothing tells the workers that a pause in a slow replay is not the end of it.
            if time.monotonic() - last_heartbeat > sender.topics.cluster.idle_close_after / 4000:
                last_heartbeat = time.monotonic()
                await sender.send_to_every_partition(HEARTBEAT)
            rows = slice(start, start := int(np.searchsorted(due, time.monotonic() - started, "right")))
            await sender.send(sellers[rows], values.take(rows))
            on_progress(sender.sent)
            await asyncio.sleep(_TICK_SECONDS if start < len(due) else 0)
