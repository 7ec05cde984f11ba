"""The task that owns one input partition: its sellers' state, and one transaction per batch."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_app.engine.book import Book
from stream_app.engine.rules import Rules
from stream_app.engine.snapshots import copy_sellers
from stream_app.kafka.fetching import Demands, Fetch, Inbox, Input
from stream_app.kafka.owner import Owner
from stream_app.kafka.transaction import Outbox, commit
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import pack
from stream_app.wire.changelog.layout import Checkpoint
from stream_app.wire.changelog.writing import changes
from stream_app.wire.output.orders import close_record
from stream_app.worker.chores import IdleSellers, StaleWindows, steered_models
from stream_app.worker.instruments import Instruments
from stream_app.worker.restore import restore_book
from stream_app.worker.settling import Trainer, compute, compute_with_training, settle_input
from stream_app.worker.topics import TABLE_CHANGELOGS, Topic, Topics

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
        self.committed: Book | None = None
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

    async def own(self, producer: Any) -> None:
        try:
            await self._restore(producer)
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

    async def _restore(self, producer: Any) -> None:
        around, started = self._around, time.monotonic()
        self._book, offset = await restore_book(around.topics, around.rules, self.number, around.accept_lost_input)
        committed = Book(around.rules)
        copy_sellers(self._book, committed, committed.slots_for(self._book.sellers))
        self._seller_count, self._next_offset = len(committed.sellers), offset
        self._inbox, self._stale = Inbox(around.demands, self.number, offset), StaleWindows()
        self._idle = IdleSellers(around.topics.cluster.idle_close_after, now_ms())
        if not self._seller_count:  # so that input which retention removes from now on is missed
            await self._commit(producer, Outbox(around.topics), committed, np.zeros(0, np.int64), offset)
        self.committed = committed
        around.instruments.restore_seconds.observe(seconds := time.monotonic() - started)
        log.info("Restored %s in %.1f s: %d sellers, next offset %d", self.name, seconds, self._seller_count, offset)

    async def _settle(self, producer: Any, arrived: Input, outbox: Outbox) -> None:
        around, book, committed = self._around, self._book, self.committed
        assert committed
        settled = await compute_with_training(
            settle_input(book, arrived, around.topics, self.number, outbox), around.train
        )
        committed.slots_for(book.sellers[len(committed.sellers) :])
        touched = settled.outcome.changed_slots
        slots = touched[book.accounts["seq"][touched] != committed.accounts["seq"][touched]]
        outbox.add_json(Topic.RESERVES, self.number, steered_models(book, committed, slots), "seller")
        with around.instruments.commit_seconds.time():
            await self._commit(producer, outbox, committed, slots, arrived.next_offset)
        around.instruments.count(settled)
        self._stale.mark(slots)
        if not settled.only_idle_closes:
            self._idle.heard(touched, now_ms())

    async def _commit(self, producer: Any, outbox: Outbox, committed: Book, slots: Ints, next_offset: int) -> None:
        """The outputs, the state and the input's position go in one transaction. Only then do the tables change."""
        topics = self._around.topics
        self._seller_count += int(np.count_nonzero(committed.accounts["seq"][slots] == 0))
        checkpoint = Checkpoint(next_offset, topics.input_partitions, self._seller_count)
        await compute(self._add_changes, outbox, committed, slots, checkpoint)
        offsets = {topics.partition(Topic.AUCTIONS, self.number): next_offset}
        await commit(producer, outbox, self._cluster.topic_prefix, offsets)
        copy_sellers(self._book, committed, slots)
        self._next_offset = next_offset

    def _add_changes(self, outbox: Outbox, committed: Book, slots: Ints, checkpoint: Checkpoint) -> None:
        for table, keys, values in changes(self._book, committed, slots, checkpoint):
            outbox.add(TABLE_CHANGELOGS[table], self.number, keys, values)

    def _add_chores(self, outbox: Outbox) -> None:
        outbox.add_json(Topic.METRICS, self.number, self._stale.next_turn(self._book), "seller")
        if time.monotonic() - self._log_end_seen_at > _LAG_IS_KNOWN_FOR_SECONDS:
            self._idle.start_over(now_ms())
        elif not self._inbox.is_behind:
            orders = [close_record(order) for order in self._idle.due(self._book, now_ms())]
            outbox.add(Topic.AUCTIONS, self.number, pack([b""] * len(orders)), pack(orders))
