"""A prefilled input topic on the benchmark's broker, and workers that start from nothing on it."""

import asyncio
import uuid
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aiokafka import TopicPartition

from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_consumer
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.synthetic import Market, write_market
from stream_app.operations.replay import Pace, replay_log

PARTITIONS = 4
AUCTIONS_PER_DAY = 4_000_000  # of event time: every seller is retrained about once per 170,000 auctions


def standard_market(auctions: int, sellers: int = 1000, **options: Any) -> Market:
    return replace(Market(auctions, sellers, auctions / AUCTIONS_PER_DAY), **options)


@dataclass(frozen=True)
class Rig:
    deployment: Deployment
    folder: Path
    auctions: int

    @property
    def log(self) -> Path:
        return self.folder / "market.jsonl"

    def partitions(self, topic: str) -> list[TopicPartition]:
        return [TopicPartition(topic, number) for number in range(PARTITIONS)]

    @property
    def inputs(self) -> list[TopicPartition]:
        return self.partitions(self.deployment.topic(Topic.AUCTIONS))

    def restores(self) -> int:
        """How many times a worker has restored a partition so far."""
        return (self.folder / "workers.log").read_text().count("Restored partition")

    async def fill(self) -> None:
        with open_log([self.log], LogOptions()) as log:
            await replay_log(self.deployment, log.chunks(), log.rejected(), Pace(), False, lambda _: None)

    @contextmanager
    def workers(self, count: int = 1, rules: str = "") -> Iterator[list[WorkerProcess]]:
        (config := self.folder / "revshare.toml").write_text(rules)
        settings = self.deployment.model_dump(include={"broker", "topic_prefix", "partitions"})
        with ExitStack() as stack:
            flags, log = ["--config", str(config)], self.folder / "workers.log"
            yield [stack.enter_context(WorkerProcess(settings, log, flags)) for _ in range(count)]

    async def reset(self, keep_input: bool = True) -> None:
        """Forget all that any contender has done."""
        kept = {self.inputs[0].topic} if keep_input else set()
        async with open_admin(self.deployment) as admin:
            while own := {name for name in await admin.list_topics() if self.deployment.topic_prefix in name} - kept:
                await admin.delete_topics(list(own))
                await asyncio.sleep(0.5)
        if keep_input:
            async with open_consumer(self.deployment, group_id=self.deployment.topic_prefix) as consumer:
                consumer.assign(self.inputs)
                await consumer.commit(dict.fromkeys(self.inputs, 0))


@asynccontextmanager
async def rig_for(market: Market, broker: str, scratch: Path, filled: bool = True) -> AsyncIterator[Rig]:
    prefix = f"bench-{uuid.uuid4().hex[:8]}"
    (folder := scratch / prefix).mkdir()
    rig = Rig(Deployment(broker=broker, topic_prefix=prefix, partitions=PARTITIONS), folder, market.auctions)
    write_market(market, rig.log)
    if filled:
        await rig.fill()
    yield rig
    rig.log.unlink()
    await rig.reset(keep_input=False)
