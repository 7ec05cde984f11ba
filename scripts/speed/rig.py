"""A prefilled input topic on the benchmark's broker, and workers that start from nothing on it."""

import asyncio
import uuid
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from aiokafka import TopicPartition
from aiokafka.codec import lz4_encode

from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic, provision
from stream_app.kafka.aiokafka_seam import ReadyBatch
from stream_app.kafka.clients import open_admin, open_consumer, open_producer
from stream_app.kafka.record_batches import HEADER_BYTES, LZ4, RecordBatch, record_batches
from stream_app.kafka.topics import create_topic, partitions_of_keys
from stream_app.logs.synthetic.lines import Market, market_lines
from stream_app.support.clock import now_ms
from stream_app.support.packed import pack, writable

PARTITIONS = 4
_RECORDS_A_SEND, _RECORDS_A_RUN, _BATCH_BYTES = 20_000, 100, 256 << 10
AUCTIONS_PER_DAY = 4_000_000  # of event time: every seller is retrained about once per 170,000 auctions


def standard_market(auctions: int, sellers: int = 1000, **options: Any) -> Market:
    return replace(Market(auctions, sellers, auctions / AUCTIONS_PER_DAY), **options)


@dataclass(frozen=True)
class Rig:
    deployment: Deployment
    folder: Path
    auctions: int
    is_source: bool = False

    @property
    def log(self) -> Path:
        return self.folder / "market.jsonl"

    def partitions(self, topic: str) -> list[TopicPartition]:
        return [TopicPartition(topic, number) for number in range(PARTITIONS)]

    @property
    def inputs(self) -> list[TopicPartition]:
        return self.partitions(self.deployment.topic(Topic.AUCTIONS))

    @property
    def filled(self) -> list[TopicPartition]:
        """Where the contenders find their input."""
        return self.partitions(self.deployment.topic("source")) if self.is_source else self.inputs

    def restores(self) -> int:
        """How many times a worker has restored a partition so far."""
        return (self.folder / "workers.log").read_text().count("Restored partition")

    async def fill(self, values: Iterable[bytes] | None = None, is_compressed: bool = False) -> None:
        """With the log's records, by seller. A source gets other `values`, with no key, in runs to each partition."""
        if self.is_source:
            async with open_admin(self.deployment) as admin:
                await create_topic(admin, self.filled[0].topic, PARTITIONS, 1, {})
        else:
            await provision(self.deployment, [Topic.AUCTIONS])
        with self.log.open("rb") as log:
            rest = iter(values or map(bytes.rstrip, log))
            async with open_producer(self.deployment) as producer:
                while some := list(islice(rest, _RECORDS_A_SEND)):
                    keys, packed = pack([b""] * len(some) if self.is_source else list(map(seller_in, some))), pack(some)
                    in_turn = np.arange(len(some)) // _RECORDS_A_RUN % PARTITIONS
                    homes = in_turn if self.is_source else partitions_of_keys(keys, PARTITIONS)
                    for topic, number in self.filled:
                        rows = np.flatnonzero(homes == number)
                        for batch in record_batches(keys.take(rows), packed.take(rows), now_ms(), _BATCH_BYTES):
                            ready = ReadyBatch(_as_lz4(batch) if is_compressed else batch, transactional=False)
                            await (await producer.send_batch(ready, topic, partition=number))

    @contextmanager
    def workers(self, count: int = 1, rules: str = "") -> Iterator[list[WorkerProcess]]:
        (config := self.folder / "revshare.toml").write_text(rules)
        settings = self.deployment.model_dump(include={"broker", "topic_prefix", "partitions"})
        with ExitStack() as stack:
            flags, log = ["--config", str(config)], self.folder / "workers.log"
            yield [stack.enter_context(WorkerProcess(settings, log, flags)) for _ in range(count)]

    async def reset(self, keep_input: bool = True) -> None:
        """Forget all that any contender has done."""
        kept = {self.filled[0].topic} if keep_input else set()
        async with open_admin(self.deployment) as admin:
            while own := {name for name in await admin.list_topics() if self.deployment.topic_prefix in name} - kept:
                await admin.delete_topics(list(own))
                await asyncio.sleep(0.5)
        if keep_input:
            async with open_consumer(self.deployment, group_id=self.deployment.topic_prefix) as consumer:
                consumer.assign(self.filled)
                await consumer.commit(dict.fromkeys(self.filled, 0))


def seller_in(line: bytes) -> bytes:
    return line.partition(b'"seller":')[2].split(b'"', 2)[1]


def _as_lz4(batch: RecordBatch) -> RecordBatch:
    squeezed = lz4_encode(batch.buffer[HEADER_BYTES:].tobytes(), 0)
    return replace(batch, buffer=writable(bytes(HEADER_BYTES) + squeezed), codec=LZ4)


@asynccontextmanager
async def rig_of(lines: Iterable[bytes], broker: str, scratch: Path, is_source: bool = False) -> AsyncIterator[Rig]:
    """Its log has these plain records, and its topic is not filled yet."""
    prefix = f"bench-{uuid.uuid4().hex[:8]}"
    (folder := scratch / prefix).mkdir()
    rig = Rig(Deployment(broker=broker, topic_prefix=prefix, partitions=PARTITIONS), folder, 0, is_source)
    with rig.log.open("wb") as log:
        rig = replace(rig, auctions=sum(log.write(line + b"\n") > 0 for line in lines))
    yield rig
    rig.log.unlink()
    await rig.reset(keep_input=False)


@asynccontextmanager
async def rig_for(market: Market, broker: str, scratch: Path, filled: bool = True) -> AsyncIterator[Rig]:
    async with rig_of((line for block in market_lines(market) for line in block.splitlines()), broker, scratch) as rig:
        if filled:
            await rig.fill()
        yield rig
