"""One Kafka transaction, and the order that makes it safe."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.kafka.aiokafka_seam import ReadyBatch
from stream_app.kafka.clients import Cluster, open_producer
from stream_app.kafka.record_batches import RecordBatch, record_batches
from stream_app.kafka.topics import Layout
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack, pack_json
from stream_app.support.texts import Texts

COMMIT_SECONDS = 15
_BROKER_ABORTS_AFTER_MS = 30_000


class SendFailed(KafkaError):
    pass


class CommitTimedOut(KafkaError):
    pass


class Allowance:
    """How many bytes the next transaction may hold. It follows what Kafka takes in a moment, as under a quota."""

    LEAST, FIRST, MOST = 16 << 10, 1 << 20, 16 << 20
    _COMFORTABLE_SECONDS = 2

    def __init__(self) -> None:
        self.bytes = min(self.FIRST, self.MOST)

    @contextmanager
    def spending(self, size: int) -> Iterator[None]:
        """Around a commit. After a failure it tries less."""
        started = time.monotonic()
        try:
            yield
        except Exception:
            self.bytes = max(min(self.bytes, size) // 4, self.LEAST)
            raise
        if (seconds := time.monotonic() - started) > self._COMFORTABLE_SECONDS:
            self.bytes = max(int(self.bytes * self._COMFORTABLE_SECONDS / seconds), self.LEAST)
        else:
            self.bytes = min(max(self.bytes, 3 * size), 2 * self.bytes, self.MOST)


class Outbox:
    """Records on their way to Kafka. They keep their order within each partition."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._batches: dict[TopicPartition, list[RecordBatch]] = defaultdict(list)
        self._delivered: set[TopicPartition] = set()
        self.size = 0

    def __bool__(self) -> bool:
        return bool(self._batches)

    @property
    def undelivered(self) -> set[str]:
        """The topics' names."""
        return {partition.topic for partition in self._batches.keys() - self._delivered}

    def add(self, topic: str, partition: int | Ints, keys: Packed, values: Packed) -> None:
        """To one partition, or each to its own. They are stamped now, since a topic may refuse any other time."""
        if not isinstance(partition, int):
            for number in np.flatnonzero(np.bincount(partition)).tolist():
                rows = np.flatnonzero(partition == number)
                self.add(topic, number, keys.take(rows), values.take(rows))
        elif values.size:
            layout = self._layout
            batches = list(
                record_batches(keys, values, now_ms(), layout.most_batch_bytes(topic), layout.is_compacted(topic))
            )
            self._batches[layout.partition(topic, partition)] += batches
            self.size += sum(len(batch.buffer) for batch in batches)

    def add_unkeyed(self, topic: str, partition: int, values: Sequence[bytes]) -> None:
        self.add(topic, partition, Texts.blank(len(values)).packed, pack(values))

    def add_json(self, topic: str, partition: int, records: Sequence[object]) -> None:
        if records:
            self.add(topic, partition, Texts.blank(len(records)).packed, pack_json(records))

    async def deliver(self, producer: Any, transactional: bool) -> None:
        """Returns once Kafka has acknowledged every record."""

        async def deliver_to(partition: TopicPartition, batches: list[RecordBatch]) -> None:
            try:
                for batch in batches:
                    ready = ReadyBatch(batch, transactional)
                    await (await producer.send_batch(ready, partition.topic, partition=partition.partition))
            except KafkaError as error:
                raise SendFailed(f"{type(error).__name__} on {partition.topic}") from error
            self._delivered.add(partition)

        await asyncio.gather(*(deliver_to(*each) for each in self._batches.items()))


def fencing_producer(cluster: Cluster, role: object) -> Any:
    """Starting it ends the last owner's open transaction, and bars that owner from ever committing again."""
    transactional_id = f"{cluster.topic_prefix}-{role}"
    options = {"transaction_timeout_ms": _BROKER_ABORTS_AFTER_MS, "retry_backoff_ms": 20}
    return open_producer(cluster, transactional_id=transactional_id, **options)


async def commit(producer: Any, outbox: Outbox, group: str = "", offsets: Mapping[TopicPartition, int] = {}) -> None:
    """After any error the outcome is unknown: the caller must drop its state and restore it.

    Every send is awaited first, because aiokafka would commit a transaction in which one had failed.
    """
    try:
        async with asyncio.timeout(COMMIT_SECONDS):
            await producer.begin_transaction()
            sends = [outbox.deliver(producer, transactional=True)]
            if offsets:
                sends.append(producer.send_offsets_to_transaction(offsets, group))
            await asyncio.gather(*sends)
            await producer.commit_transaction()
    except TimeoutError:
        waiting = f"; {', '.join(sorted(outbox.undelivered))} had not taken its part" if outbox.undelivered else ""
        raise CommitTimedOut(f"a transaction of {outbox.size:,} bytes took over {COMMIT_SECONDS} s{waiting}") from None
