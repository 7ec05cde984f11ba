"""The task that owns one input partition: its sellers' state, and one transaction per batch."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Any

from stream_app.engine.rules import Rules
from stream_app.engine.state.pieces import Piece
from stream_app.engine.views import Snapshot
from stream_app.kafka.fetching import Demands, Fetch, Inbox, Input
from stream_app.kafka.owner import Owner
from stream_app.kafka.transaction import Outbox, commit
from stream_app.support.clock import now_ms
from stream_app.support.packed import pack
from stream_app.wire.changelog.records import Checkpoint, changelog_records
from stream_app.wire.output.orders import close_record
from stream_app.worker.chores import IdleSellers, StaleWindows
from stream_app.worker.instruments import Instruments
from stream_app.worker.restore import restore_book
from stream_app.worker.settling import Trainer, compute, compute_with_training, settle_input
from stream_app.worker.topics import Topic, Topics, changelog_of

log = logging.getLogger(__name__)

_LINGER_SECONDS = 0.08  # the least time between transactions, unless input is piling up
_CHORES_SECONDS = 1.0
_LAG_IS_KNOWN_FOR_SECONDS = 5


@dataclass(frozen=True)
class Surroundings:
    topics: Topics
    rules: Rules
    demands: Demands
    train: Trainer
    instruments: Instruments
    accept_lost_input: bool


class Partition(Owner):
    """`committed` is None until the state is restored, and again after any failure."""

    def __init__(self, number: int, surroundings: Surroundings) -> None:
        super().__init__(surroundings.topics.cluster, number, f"partition {number}")
        self.number, self._around = number, surroundings
        self.committed: Snapshot | None = None
        self._next_offset = 0
        self._inbox = Inbox(surroundings.demands, number, 0)
        self._log_end_seen_at = 0.0

    @property
    def lag(self) -> int:
        return max(0, self._inbox.log_end - self._next_offset)

    def offer(self, fetch: Fetch) -> None:
        if self.committed:
            self._inbox.offer(fetch)

    def note_log_end(self, offset: int) -> None:
        self._inbox.log_end, self._log_end_seen_at = max(self._inbox.log_end, offset), time.monotonic()

    async def work(self, producer: Any) -> None:
        try:
            next_chores = time.monotonic()
            while True:
                arrived = await self._inbox.take(max(0, next_chores - time.monotonic()))
                started = time.monotonic()
                async with self._working:
                    outbox = Outbox(self._around.topics)
                    if started >= next_chores:
                        next_chores = started + _CHORES_SECONDS
                        self._add_chores(outbox)
                    if arrived.next_offset != self._next_offset:
                        await self._settle(producer, arrived, outbox)
                    elif outbox:
                        await commit(producer, outbox)
                del arrived, outbox
                await asyncio.sleep(0 if self._inbox.is_full else started + _LINGER_SECONDS - time.monotonic())
        finally:
            self.committed = None

    async def restore(self, producer: Any) -> None:
        around, started = self._around, time.monotonic()
        self._book, committed, offset = await restore_book(
            around.topics, around.rules, self.number, around.accept_lost_input
        )
        self._next_offset = offset
        self._inbox, self._stale = Inbox(around.demands, self.number, offset), StaleWindows()
        self._idle = IdleSellers(around.topics.cluster.idle_close_after, now_ms())
        if not len(committed):  # so that input which retention removes from now on is missed
            await self._commit(producer, Outbox(around.topics), committed, offset)
        self.committed = committed
        around.instruments.restore_seconds.observe(seconds := time.monotonic() - started)
        log.info("Restored %s in %.1f s: %d sellers, next offset %d", self.name, seconds, len(committed), offset)

    async def _settle(self, producer: Any, arrived: Input, outbox: Outbox) -> None:
        around, committed = self._around, self.committed
        assert committed is not None
        steps = settle_input(self._book, arrived, around.topics, self.number, outbox)
        settled = await compute_with_training(steps, around.train)
        with around.instruments.commit_seconds.time():
            await self._commit(producer, outbox, committed, arrived.next_offset)
        around.instruments.count(settled)
        self._stale.note(settled.outcome)
        if not settled.only_idle_closes:
            self._idle.heard(settled.outcome.sellers, now_ms())

    async def _commit(self, producer: Any, outbox: Outbox, committed: Snapshot, next_offset: int) -> None:
        """The outputs, the state and the input's position go in one transaction. Only then do the tables change."""
        topics = self._around.topics
        changes = await compute(self._add_changes, outbox, next_offset)
        offsets = {topics.partition(Topic.AUCTIONS, self.number): next_offset}
        await commit(producer, outbox, self._cluster.topic_prefix, offsets)
        committed.update(changes)
        self._next_offset = next_offset

    def _add_changes(self, outbox: Outbox, next_offset: int) -> list[Piece]:
        changes = self._book.export_changes()
        checkpoint = Checkpoint(next_offset, self._around.topics.input_partitions, len(self._book))
        for piece in (*changes, checkpoint.piece()):
            outbox.add(changelog_of(piece.part), self.number, *changelog_records(piece))
        return changes

    def _add_chores(self, outbox: Outbox) -> None:
        outbox.add_json(Topic.METRICS, self.number, self._stale.next_turn(self._book), "seller")
        if time.monotonic() - self._log_end_seen_at > _LAG_IS_KNOWN_FOR_SECONDS:
            self._idle.start_over(now_ms())
        elif not self._inbox.is_behind:
            orders = [close_record(order) for order in self._idle.due(self._book, now_ms())]
            outbox.add(Topic.AUCTIONS, self.number, pack([b""] * len(orders)), pack(orders))
