"""One Kafka transaction, and the order that makes it safe."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.kafka.aiokafka_seam import ReadyBatch
from stream_app.kafka.clients import Cluster, open_producer
from stream_app.kafka.record_batches import RecordBatch, record_batches
from stream_app.kafka.topics import Layout
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack, pack_json

COMMIT_SECONDS = 15
_BROKER_ABORTS_AFTER_MS = 30_000


class SendFailed(KafkaError):
    pass


class Outbox:
    """Records on their way to Kafka. They keep their order within each partition."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._batches: dict[TopicPartition, list[RecordBatch]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._batches)

    def add(self, topic: str, partition: int, keys: Packed, values: Packed, timestamps: Ints | None = None) -> None:
        if values.size:
            times = now_ms() if timestamps is None else timestamps
            self._batches[self._layout.partition(topic, partition)] += record_batches(keys, values, times)

    def add_json(self, topic: str, partition: int, records: Sequence[object], key_field: str = "") -> None:
        if records:
            keys = pack([(getattr(record, key_field, None) or "").encode() for record in records])
            self.add(topic, partition, keys, pack_json(records))

    async def deliver(self, producer: Any, transactional: bool) -> None:
        """Returns once Kafka has acknowledged every record."""

        async def deliver_to(partition: TopicPartition, batches: list[RecordBatch]) -> None:
            try:
                for batch in batches:
                    ready = ReadyBatch(batch, transactional)
                    await (await producer.send_batch(ready, partition.topic, partition=partition.partition))
            except KafkaError as error:
                raise SendFailed(f"{type(error).__name__} on {partition.topic}") from error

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
    async with asyncio.timeout(COMMIT_SECONDS):
        await producer.begin_transaction()
        sends = [outbox.deliver(producer, transactional=True)]
        if offsets:
            sends.append(producer.send_offsets_to_transaction(offsets, group))
        await asyncio.gather(*sends)
        await producer.commit_transaction()
