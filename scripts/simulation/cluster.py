"""Workers without Kafka: partitions of input, their changelogs, and transactions that commit whole or not at all."""

import random
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_app.cluster.forwarding import Router, is_for_all
from stream_app.cluster.restore import rebuilt_book
from stream_app.engine.learning.models import steered_models
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book, PartitionState
from stream_app.engine.step import step
from stream_app.kafka.topics import partition_of
from stream_app.kafka.unpacking import Messages
from stream_app.support.packed import pack
from stream_app.wire.changelog.records import (
    CHECKPOINT_KEY,
    KEY_HEAD,
    PARTITION_KEY,
    Checkpoint,
    changelog_records,
    sellers_in,
    stored_partition_state,
)
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_keys, settlement_values

_LEAST_BUDGET = 16_384  # a worker's
_BYTES_A_RECORD = 10  # that Kafka adds
_FAULTS = ("crash before commit", "crash after commit", "sleep")


class Record(NamedTuple):
    kafka_time: int
    value: dict[str, Any]


class Restart(NamedTuple):
    """All workers take this configuration once they have settled what came before."""

    config: dict[str, Any]


Entry = Record | Restart


class BrokenInvariant(Exception):
    """The first argument names the invariant."""


@dataclass
class Cluster:
    """With no `rng` it is undisturbed: one partition, the largest batches, no budget and no fault."""

    rng: random.Random | None = None
    settlements: dict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    rejections: Counter[tuple[str, bytes]] = field(default_factory=Counter)
    counted: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    books: list[Book] = field(default_factory=list)
    _changelogs: list[dict[bytes, bytes]] = field(default_factory=lambda: [{}])
    _inputs: list[deque[tuple[int, bytes]]] = field(default_factory=lambda: [deque()])
    _rules: Rules = field(default_factory=Rules)

    def run(self, log: list[Entry]) -> None:
        for entry in log:
            if isinstance(entry, Restart):
                self._drain()
                self._rules = Rules.model_validate(entry.config)
                self.books = [self._restored(number) for number in range(len(self._changelogs))]
                continue
            if self.rng and self.rng.random() < 0.004:
                self._drain()
                self._repartition(self.rng.randrange(1, 4))
            self._produce(entry)
        self._drain()

    def parsed(self, seller: str) -> list[dict[str, Any]]:
        return list(map(msgspec.json.decode, self.settlements[seller][-200:]))

    def _produce(self, record: Record) -> None:
        """A record that is put on any partition is settled before the next, so that forwarding reorders nothing."""
        value, count, seller = msgspec.json.encode(record.value), len(self._inputs), record.value.get("seller")
        # One with no time of its own would be forwarded in other words, and so rejected in other words.
        is_keyed = seller and self.rng and (self.rng.random() > 0.01 or "revshare_untimed" in record.value)
        if count == 1 or is_keyed:
            self._inputs[partition_of(seller or "", count)].append((record.kafka_time, value))
        elif any(is_for_all(order) for _, order in decode([value], record.kafka_time).orders):
            for each in self._inputs:
                each.append((record.kafka_time, value))
        else:
            assert self.rng
            self._drain()
            self.rng.choice(self._inputs).append((record.kafka_time, value))
            self._drain()

    def _drain(self) -> None:
        while waiting := [number for number, each in enumerate(self._inputs) if each]:
            self._transact(self.rng.choice(waiting) if self.rng else waiting[0])

    def _transact(self, number: int) -> None:
        rng, book, waiting = self.rng, self.books[number], self._inputs[number]
        size = rng.choice([1, 5, 40, 2000]) if rng else len(waiting)
        budget = _LEAST_BUDGET * rng.choice([1, 1, 2, 100]) if rng else None
        fault = rng.choice([*_FAULTS, *[None] * 15]) if rng else None
        times, values = zip(*(waiting[at] for at in range(min(size, len(waiting)))), strict=True)
        packed = pack(values)
        messages = Messages(
            np.arange(len(values)), np.array(times), packed, packed.ends - packed.starts, len(values), packed
        )
        router = Router(len(self._inputs), self._rules.fields)
        own, forwards = router.split(router.read(messages), messages, number)
        result = step(book, own, budget)
        done = len(values) if result.unfinished is None else result.unfinished

        keys, settlements = settlement_keys(result).unpacked(), settlement_values(result).unpacked()
        others = [model for _, model in result.models] + steered_models(book)
        published = list(map(msgspec.json.encode, [*others, *(window for _, window in result.windows)]))
        changes: dict[bytes, bytes] = {}
        for part in (*book.export_changes(), Checkpoint(0, len(self._inputs), len(book)).chunk_batch()):
            changes.update(zip(*(each.unpacked() for each in changelog_records(part)), strict=True))
        records = [*settlements, *published, *changes.values()]
        written = sum(map(len, [*records, *keys, *changes])) + _BYTES_A_RECORD * len(records)
        if budget and written > 2 * budget:
            raise BrokenInvariant("budget", f"{written:,} bytes under a budget of {budget:,}, from {values[0][:200]!r}")

        if fault != "crash before commit":
            for key, settlement in zip(keys, settlements, strict=True):
                self.settlements[key.decode()].append(settlement)
            self.counted += result.counted
            faults = [(at, why) for at, why in own.all_rejections(result) if at < done or why.original]
            self.rejections.update((why.reason, why.original or values[at]) for at, why in faults)
            stored = self._changelogs[number] | changes
            self._changelogs[number] = {key: value for key, value in stored.items() if value}
            for each in forwards.one_by_one():
                if each.origin < done:
                    self._inputs[each.partition].append((times[each.origin], each.value))
            for _ in range(done):
                waiting.popleft()
        if fault:
            self.faults[fault] += 1
            if fault == "sleep":
                book.put_all_to_sleep()
            else:
                self.books[number] = self._restored(number)

    def _restored(self, number: int) -> Book:
        return rebuilt_book(self._rules, self._changelogs[number])[0]

    def _repartition(self, count: int) -> None:
        self.faults["repartition"] += 1
        old, shared = self._changelogs, PartitionState()
        self._changelogs, self._inputs = [{} for _ in range(count)], [deque() for _ in range(count)]
        for latest in old:
            shared = shared.merged(stored_partition_state(latest))
            for key in latest.keys() - {CHECKPOINT_KEY, PARTITION_KEY}:
                self._changelogs[partition_of(key[KEY_HEAD.size :].decode(), count)][key] = latest[key]
        for latest in self._changelogs:
            for part in (
                shared.chunk_batch(),
                Checkpoint(0, count, len(list(sellers_in(latest)))).chunk_batch(),
            ):
                latest.update(zip(*(each.unpacked() for each in changelog_records(part)), strict=True))
        self.books = list(map(self._restored, range(count)))
