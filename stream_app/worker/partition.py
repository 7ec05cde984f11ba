"""The task that owns one input partition: it takes what was fetched, settles it, and commits it all at once.

While it is behind, it settles one batch as the last one commits. The book then holds more than Kafka does, which is
safe because any failure drops the book, and a reader gets its answer only once all that it saw is committed.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from stream_app.cluster.forwarding import Router
from stream_app.cluster.restore import restore_book
from stream_app.cluster.seals import Seals, stored_seals
from stream_app.cluster.topics import Accepted, Topic, Topics, changelog_of
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from stream_app.kafka.fetching import Demands, Fetch, Inbox
from stream_app.kafka.owner import Cause, Owner, Stalled
from stream_app.kafka.transaction import Outbox, commit
from stream_app.kafka.unpacking import Unpacker
from stream_app.support.clock import now_ms
from stream_app.support.packed import pack
from stream_app.wire.changelog.records import changelog_records
from stream_app.worker.batching import BatchLimits
from stream_app.worker.instruments import Instruments
from stream_app.worker.progress import Progress
from stream_app.worker.settling import Publisher, Settled, Trainer, compute, settle_input
from stream_app.worker.timers import IdleSellers, StaleWindows

log = logging.getLogger(__name__)

_LINGER_SECONDS = 0.04  # the least time between transactions, unless input is piling up
_TIMERS_SECONDS = 1.0
_LAG_IS_KNOWN_FOR_SECONDS = 5
_BYTES_A_WINDOW = 20_000  # of the allowance: a window takes far less, but can wait
_LARGE_BATCH_RECORDS = 2000
_SUSPECT_PARTS = 16  # each try costs a restore, so a batch that failed is cut into many
_FAULT_RETRY_SECONDS = 60
_SECRET_RETRY_SECONDS = 0.3

Answer = TypeVar("Answer")


class NotServing(Exception):
    """The partition is being restored, has moved to another worker, or cannot commit what a reader saw."""


@dataclass(frozen=True)
class PartitionContext:
    """What a worker's partitions share. `large_batches` bounds its memory however many they are.

    `source_watermark` is the event time up to which the sources have been written to the input, or 0 if unknown.
    """

    topics: Topics
    rules: Rules
    demands: Demands
    train: Trainer
    instruments: Instruments
    accepted: Accepted
    source_watermark: Callable[[], int] = lambda: 2**62
    large_batches: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(4))


class _Suspects(NamedTuple):
    """So many records before the offset `end`, one of which made the engine fail."""

    records: int
    end: int


class Partition(Owner):
    """`view` is set only while `read` asks its question, and is what Faust's tables look at."""

    def __init__(self, number: int, context: PartitionContext) -> None:
        super().__init__(context.topics.cluster, number, f"partition {number}")
        self.number, self._context = number, context
        self.is_restored = False
        self.view: BookView | None = None
        self.progress = Progress(context.topics.cluster.stalled_after / 1000)
        self._commits: list[asyncio.Task[None]] = []  # those not yet waited for, oldest first
        self._suspects = _Suspects(0, 0)

    async def read(self, question: Callable[[BookView], Answer]) -> Answer:
        """Asks between two steps, and returns once all that the question saw is committed."""
        async with self._working:
            if not self.is_restored:
                raise NotServing(self.number)
            self.view, unsure = BookView(self._book), self._commits[-1:]
            try:
                answer = question(self.view)
            finally:
                self.view = None
        for committing in unsure:
            await asyncio.wait([committing])
            if committing.cancelled() or committing.exception():
                raise NotServing(self.number)
        return answer

    @property
    def stall(self) -> Cause | None:
        """Why input has waited too long with nothing committed, if it has. A fault in the engine counts at once."""
        if self.failure and (self.progress.is_stalled or self._suspects.records == 1):
            return self.failure
        if not self.progress.is_stalled:
            return None
        if not self.is_restored:
            return Cause("restoring", "its state is still being restored")
        if self._working.locked() or self._commits:
            return Cause("slow_batch", "one batch is taking that long")
        return Cause("no_input", "Kafka hands over none of it, as when a producer has left a transaction open")

    def offer(self, fetch: Fetch) -> None:
        if self.is_restored:
            self._inbox.offer(fetch)
            self.progress.note_log_end(fetch.log_end)

    async def restore(self, producer: Any) -> None:
        context, topics, started = self._context, self._context.topics, time.monotonic()
        self._book, self._checkpoint, is_stored = await restore_book(
            topics, context.rules, self.number, context.accepted
        )
        offset = self._checkpoint.next_offset
        self._router = Router(topics.input_partitions, context.rules.fields, await self._seals())
        self._publisher = Publisher(topics, self.number, self._checkpoint.first_partition_count)
        self._inbox, self._unpacker = Inbox(context.demands, self.number, offset), Unpacker(offset)
        self._idle = IdleSellers(topics.cluster.idle_close_after, topics.cluster.shrink_after, now_ms())
        self._stale, self._limits = StaleWindows(), BatchLimits(self._allowance)
        if not is_stored:  # so that a topic which is replaced, or input which retention removes, is missed from now on
            await compute(self._add_changes, outbox := Outbox(topics), offset)
            await self._commit_with_offset(producer, outbox, offset)
        self.progress.note_offset(offset)
        self.is_restored = True
        context.instruments.restore_seconds.observe(seconds := time.monotonic() - started)
        log.info("Restored %s in %.1f s: %d sellers, next offset %d", self.name, seconds, len(self._book), offset)

    async def work(self, producer: Any) -> None:
        try:
            if self._suspects.records == 1:  # it will most likely fail again; meanwhile its sellers get quotes
                await asyncio.sleep(_FAULT_RETRY_SECONDS)
            timers_due = time.monotonic()
            while True:
                if not self._unpacker:
                    self._unpacker.add(await self._inbox.take(max(0, timers_due - time.monotonic())))
                if runs_timers := (started := time.monotonic()) >= timers_due:
                    timers_due = started + _TIMERS_SECONDS
                await self._start_transaction(producer, runs_timers)
                is_behind = bool(self._unpacker) or self._inbox.is_full
                await self._await_commits(leaving=int(is_behind))
                await asyncio.sleep(0 if is_behind else started + _LINGER_SECONDS - time.monotonic())
        except Stalled:
            await self._await_commits()  # what came before the fault is sound
            raise
        finally:
            self.is_restored = False
            self._context.instruments.forget(self.number)
            while self._commits:
                if not (committing := self._commits.pop()).cancel() and not committing.cancelled():
                    committing.exception()  # an earlier commit's, which has been raised

    async def finish(self) -> None:
        if self._commits:
            await asyncio.wait(self._commits)

    async def _seals(self) -> Seals | None:
        """At a first start, the relay has yet to store the secret."""
        topics = self._context.topics
        while not (seals := await stored_seals(topics)) and topics.cluster.orders_topic:
            await asyncio.sleep(_SECRET_RETRY_SECONDS)
        return seals

    async def _await_commits(self, leaving: int = 0) -> None:
        while len(self._commits) > leaving:
            await self._commits[0]
            del self._commits[0]

    async def _start_transaction(self, producer: Any, runs_timers: bool) -> None:
        """Returns once its batch is settled. Its commit goes on in a task, behind the one before it."""
        slots, outbox, committing = self._context.large_batches, Outbox(self._context.topics), None
        if is_large := self.progress.lag > _LARGE_BATCH_RECORDS:
            await slots.acquire()
        try:
            async with self._working:
                try:
                    settled = await compute(self._fill, outbox, runs_timers, asyncio.get_running_loop())
                except BaseException:
                    self.is_restored = False  # the book is half changed
                    raise
                if outbox:
                    committing = asyncio.create_task(self._commit(producer, outbox, settled, self._commits[-1:]))
                    self._commits.append(committing)
        finally:
            if is_large and committing:
                committing.add_done_callback(lambda _: slots.release())
            elif is_large:
                slots.release()

    async def _commit(
        self, producer: Any, outbox: Outbox, settled: Settled | None, before: list["asyncio.Task[None]"]
    ) -> None:
        if before:
            await before.pop()
        if not settled:
            return await commit(producer, outbox)
        with self._context.instruments.commit_seconds.time():
            await self._commit_with_offset(producer, outbox, settled.next_offset)
        self.failure = None
        if settled.next_offset >= self._suspects.end:
            self._suspects = _Suspects(0, 0)
        self.progress.note_commit(settled.next_offset)
        self._context.instruments.count(settled)
        return None

    async def _commit_with_offset(self, producer: Any, outbox: Outbox, next_offset: int) -> None:
        """The outputs, the state and the input's position go in one transaction."""
        offsets = {self._context.topics.partition(Topic.AUCTIONS, self.number): next_offset}
        with self._allowance.spending(outbox.size):
            await commit(producer, outbox, self._cluster.topic_prefix, offsets)

    # All that follows runs on an engine thread, under `_working`.

    def _fill(self, outbox: Outbox, runs_timers: bool, loop: asyncio.AbstractEventLoop) -> Settled | None:
        settled = self._settle(outbox, loop) if self._unpacker else None
        if runs_timers:
            self._run_timers(outbox)
        return settled

    def _settle(self, outbox: Outbox, loop: asyncio.AbstractEventLoop) -> Settled:
        most_records, most_bytes = self._limits.next(self.progress.oldest_age_seconds)
        if self._unpacker.next_offset < self._suspects.end:
            most_records = min(most_records, -(-self._suspects.records // _SUSPECT_PARTS))
        started, messages = time.monotonic(), self._unpacker.peek(most_records, most_bytes)
        self.progress.note_waiting(int(messages.timestamps[0]) if len(messages.offsets) else None)
        try:
            settled, outcome = settle_input(
                self._book,
                messages,
                self._router,
                self._publisher,
                self._allowance.bytes,
                outbox,
                lambda job: asyncio.run_coroutine_threadsafe(self._context.train(job), loop),
            )
            self._add_changes(outbox, settled.next_offset)
        except Exception as error:
            if not (count := len(messages.offsets)):
                raise
            self._suspects, first = _Suspects(count, messages.next_offset), messages.offsets[0]
            where = f"offset {first}" if count == 1 else f"one of the offsets {first} to {messages.offsets[-1]}"
            source = f"{self._cluster.topic(Topic.AUCTIONS)}, partition {self.number}"
            raise self._fault(f"the engine failed on the record at {where} of {source}", error) from error
        self._unpacker.pass_to(settled.next_offset)
        input_bytes, seconds = int(messages.sizes[: settled.records].sum()), time.monotonic() - started
        self._limits.note(settled.records, outcome.unfinished is None, input_bytes, outbox.size, seconds)
        self._stale.note(outcome.sellers)
        if not settled.only_own_orders:
            self._idle.heard(outcome.sellers, now_ms())
        return settled

    def _add_changes(self, outbox: Outbox, next_offset: int) -> None:
        changes = self._book.export_changes()
        checkpoint = self._checkpoint._replace(next_offset=next_offset, seller_count=len(self._book))
        for chunk_batch in (*changes, checkpoint.chunk_batch()):
            outbox.add(changelog_of(chunk_batch.part), self.number, *changelog_records(chunk_batch))

    def _run_timers(self, outbox: Outbox) -> None:
        windows = self._stale.next_turn(self._book, 1 + self._allowance.bytes // _BYTES_A_WINDOW)
        self._publisher.add_json(outbox, Topic.METRICS, windows)
        self._context.instruments.note_pending(self.number, BookView(self._book).pending_wins())
        if time.monotonic() - self.progress.confirmed_at > _LAG_IS_KNOWN_FOR_SECONDS:
            self._idle.start_over(now_ms())
        elif self._inbox.end >= self.progress.log_end and not self._unpacker:
            orders, seals = self._idle.due(self._book, now_ms(), self._context.source_watermark()), self._router.seals
            keys = [seals.of(order) if seals else b"" for order in orders]
            outbox.add(Topic.AUCTIONS, self.number, pack(keys), pack(orders))
