"""The task that owns one input partition: it takes what was fetched, settles it, and commits it all at once."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stream_app.cluster.restore import restore_book
from stream_app.cluster.topics import Accepted, Topic, Topics, changelog_of
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from stream_app.kafka.fetching import Demands, Fetch, Inbox
from stream_app.kafka.owner import Cause, Owner
from stream_app.kafka.transaction import Outbox, commit
from stream_app.kafka.unpacking import Unpacker
from stream_app.support.clock import now_ms
from stream_app.wire.changelog.records import changelog_records
from stream_app.worker.chores import IdleSellers, StaleWindows
from stream_app.worker.instruments import Instruments
from stream_app.worker.progress import Progress
from stream_app.worker.settling import Home, Trainer, compute, settle_input

log = logging.getLogger(__name__)

_LINGER_SECONDS = 0.08  # the least time between transactions, unless input is piling up
_CHORES_SECONDS = 1.0
_LAG_IS_KNOWN_FOR_SECONDS = 5
_LEAST_BYTES_A_RECORD, _BYTES_A_WINDOW = 600, 20_000  # of the allowance: a window takes far less, but can wait
_LARGE_BATCH_RECORDS = 2000

Answer = TypeVar("Answer")


class NotServing(Exception):
    """The partition is being restored, has moved to another worker, or cannot commit what a reader saw."""


@dataclass(frozen=True)
class Surroundings:
    """`large_batches` bounds a worker's memory however many partitions it has."""

    topics: Topics
    rules: Rules
    demands: Demands
    train: Trainer
    instruments: Instruments
    accepted: Accepted
    large_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(3))


class Partition(Owner):
    """`committed` is None until the state is restored, and again after any failure."""

    def __init__(self, number: int, surroundings: Surroundings) -> None:
        super().__init__(surroundings.topics.cluster, number, f"partition {number}")
        self.number, self._around = number, surroundings
        self.committed: BookView | None = None
        self.progress = Progress(surroundings.topics.cluster.stalled_after / 1000)
        self._most_records = 2**31
        self.view: BookView | None = None

    @property
    def is_restored(self) -> bool:
        return self.committed is not None

    async def read(self, question: Callable[[BookView], Answer]) -> Answer:
        """Asks between two steps, and returns once all that the question saw is committed."""
        async with self._working:
            if not self.is_restored:
                raise NotServing(self.number)
            self.view = BookView(self._book)
            try:
                return question(self.view)
            finally:
                self.view = None

    @property
    def stall(self) -> Cause | None:
        """Why input has waited too long with nothing committed, if it has."""
        if not self.progress.is_stalled:
            return None
        if self.failure:
            return self.failure
        if not self.committed:
            return Cause("restoring", "its state is still being restored")
        if self._working.locked():
            return Cause("slow_batch", "one batch is taking that long")
        return Cause("no_input", "Kafka hands over none of it, as when a producer has left a transaction open")

    def offer(self, fetch: Fetch) -> None:
        if self.committed:
            self._inbox.offer(fetch)
            self.progress.note_log_end(fetch.log_end)

    async def restore(self, producer: Any) -> None:
        around, deployment, started = self._around, self._around.topics.cluster, time.monotonic()
        self._book, self._checkpoint, is_stored = await restore_book(
            around.topics, around.rules, self.number, around.accepted
        )
        offset = self._checkpoint.next_offset
        self._home = Home(around.topics, self.number, self._checkpoint.first_partition_count)
        self._inbox, self._unpacker = Inbox(around.demands, self.number, offset), Unpacker(offset)
        self._idle, self._stale = (
            IdleSellers(deployment.idle_close_after, deployment.shrink_after, now_ms()),
            StaleWindows(),
        )
        if not is_stored:  # so that a topic which is replaced, or input which retention removes, is missed from now on
            await self._commit(producer, Outbox(around.topics), offset)
        self.progress.note_offset(offset)
        self.committed = BookView(self._book)
        around.instruments.restore_seconds.observe(seconds := time.monotonic() - started)
        log.info("Restored %s in %.1f s: %d sellers, next offset %d", self.name, seconds, len(self._book), offset)

    async def work(self, producer: Any) -> None:
        try:
            next_chores = time.monotonic()
            while True:
                if not self._unpacker:
                    self._unpacker.add(await self._inbox.take(max(0, next_chores - time.monotonic())))
                started, outbox = time.monotonic(), Outbox(self._around.topics)
                async with (
                    self._around.large_batches if self.progress.lag > _LARGE_BATCH_RECORDS else nullcontext(),
                    self._working,
                ):
                    if started >= next_chores:
                        next_chores = started + _CHORES_SECONDS
                        self._add_chores(outbox)
                    if self._unpacker:
                        await self._settle(producer, outbox)
                    elif outbox:
                        await commit(producer, outbox)
                del outbox
                is_behind = self._unpacker or self._inbox.is_full
                await asyncio.sleep(0 if is_behind else started + _LINGER_SECONDS - time.monotonic())
        finally:
            self.committed = None

    async def _settle(self, producer: Any, outbox: Outbox) -> None:
        around, budget = self._around, self._allowance.bytes
        most_records = min(self._most_records, budget // _LEAST_BYTES_A_RECORD)
        messages = await compute(self._unpacker.peek, most_records, budget // 2)
        self.progress.note_waiting(int(messages.timestamps[0]) if len(messages.offsets) else None)
        loop = asyncio.get_running_loop()
        settled = await compute(
            settle_input,
            self._book,
            messages,
            self._home,
            budget,
            outbox,
            lambda job: asyncio.run_coroutine_threadsafe(around.train(job), loop),
        )
        with around.instruments.commit_seconds.time():
            await self._commit(producer, outbox, settled.next_offset)
        self._unpacker.pass_to(settled.next_offset)
        self.failure = None
        self.progress.note_commit(settled.next_offset)
        # What the budget leaves undone is decoded again, so the next batch is not much longer than what fitted.
        self._most_records = 2 * most_records if settled.outcome.unfinished is None else settled.records + 1
        around.instruments.count(settled)
        self._stale.note(settled.outcome)
        if not settled.only_own_orders:
            self._idle.heard(settled.outcome.sellers, now_ms())

    async def _commit(self, producer: Any, outbox: Outbox, next_offset: int) -> None:
        """The outputs, the state and the input's position go in one transaction."""
        await compute(self._add_changes, outbox, next_offset)
        offsets = {self._around.topics.partition(Topic.AUCTIONS, self.number): next_offset}
        with self._allowance.spending(outbox.size):
            await commit(producer, outbox, self._cluster.topic_prefix, offsets)

    def _add_changes(self, outbox: Outbox, next_offset: int) -> None:
        changes = self._book.export_changes()
        checkpoint = self._checkpoint._replace(next_offset=next_offset, seller_count=len(self._book))
        for piece in (*changes, checkpoint.piece()):
            outbox.add(changelog_of(piece.part), self.number, *changelog_records(piece))

    def _add_chores(self, outbox: Outbox) -> None:
        windows = self._stale.next_turn(self._book, 1 + self._allowance.bytes // _BYTES_A_WINDOW)
        self._home.publish_json(outbox, Topic.METRICS, windows)
        if time.monotonic() - self.progress.confirmed_at > _LAG_IS_KNOWN_FOR_SECONDS:
            self._idle.start_over(now_ms())
        elif self._inbox.end >= self.progress.log_end:
            outbox.add_unkeyed(Topic.AUCTIONS, self.number, self._idle.due(self._book, now_ms()))
