"""What happens around each fault while a slice of the market is being sent."""

import asyncio
import contextlib
import random
import signal
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from aiokafka.errors import KafkaError

from scripts.faults.cluster import Workers
from scripts.faults.quotas import set_producer_quota
from scripts.faults.schedule import POINTS
from scripts.faults.traffic import Slice
from stream_app.broker.node import KafkaNode
from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Close
from stream_app.kafka.clients import Unreachable
from stream_app.kafka.reading import partitions_of, total_lag
from stream_app.operations.replay import Pace, replay_log
from stream_app.operations.sending import open_sender
from stream_app.support.errors import RevshareError

_SLICE_SECONDS, _TIMERS_SECONDS = 2, 2
_QUOTA_BYTES = 1 << 20
_MORE_PARTITIONS = 3


@dataclass
class Stage:
    deployment: Deployment
    brokers: list[KafkaNode]
    workers: Workers
    chance: random.Random
    worker_count: int
    sent: list[Slice] = field(default_factory=list)
    placed_again: int = 0  # input records that a repartition has copied

    async def suffer(self, fault: str, part: Slice) -> None:
        """Returns once the workers have recovered."""
        action, _, point = fault.partition(" ")
        if is_armed := point in (*POINTS, "on-fetch", "in-shrink"):
            self.workers.arm(point, action)
        if fault in ("join", "leave") or point == "in-restore":
            self.workers.add()
        while fault in ("join", "leave") and not self._is_about_to_join():
            await asyncio.sleep(0.05)
        if fault == "quota":
            await asyncio.to_thread(set_producer_quota, self.deployment.broker, _QUOTA_BYTES)
        elif fault == "repartition":
            await asyncio.gather(*(self.workers.remove(each, signal.SIGTERM) for each in self.workers.running))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._send(part))
            if is_armed:
                await self._after_strike(action)
            else:
                await asyncio.sleep(self.chance.uniform(0.1, 1))
                await self._strike(fault)
        self.sent.append(part)
        if fault in ("resend", "rewind"):
            await self._send(part if fault == "resend" else self.sent[0])
        elif fault == "repartition":
            await self._repartition()
        await self.recover()
        if fault == "quota":
            await asyncio.to_thread(set_producer_quota, self.deployment.broker, None)

    async def read_backlog(self, faults: list[str]) -> AsyncIterator[str]:
        """Spreads the faults over the sources' backlog, and yields each one that struck before that was read."""
        whole = await self._source_lag()
        for number, fault in enumerate(faults):
            while len(self.workers.running) < self.worker_count:
                self.workers.add()
            while await self._source_lag() > whole * (1 - (number + 0.5) / (len(faults) + 1)):
                await self.workers.all_ready()
                await asyncio.sleep(0.1)
            action, _, point = fault.partition(" ")
            self.workers.arm(point, action)
            while self.workers.trigger.exists() and await self._source_lag():
                await asyncio.sleep(0.1)
            try:
                self.workers.trigger.unlink()
            except FileNotFoundError:
                await self._after_strike(action)
                yield fault
        await self.recover()

    async def fall_idle(self) -> None:
        """Long enough for the workers to close and shrink every seller."""
        await asyncio.sleep(self.deployment.idle_close_after / 1000 + _TIMERS_SECONDS)
        await self.recover()

    async def close_all(self) -> None:
        async with open_sender(self.deployment) as sender:
            await sender.send_to_every_partition(Close(expire=True))
        await self.recover()

    async def recover(self) -> None:
        while len(self.workers.running) < self.worker_count:
            self.workers.add()
        while len(self.workers.running) > self.worker_count + 1:
            await self.workers.remove(self._any_worker(), signal.SIGTERM)
        while True:
            with contextlib.suppress(Unreachable, KafkaError, TimeoutError):
                if await self.workers.all_ready() and not await self._source_lag() and not await self._lag():
                    return
            await asyncio.sleep(0.3)

    async def _send(self, part: Slice) -> None:
        """Like a real producer, it starts the slice again if Kafka goes away for too long."""
        pace = Pace(rate=len(part.lines) / _SLICE_SECONDS)
        while True:
            with contextlib.suppress(Unreachable, KafkaError, TimeoutError):
                return await replay_log(self.deployment, [part], iter(()), pace, False, lambda _: None)
            await asyncio.sleep(1)

    async def _after_strike(self, action: str) -> None:
        while not (worker := self.workers.struck()):
            await asyncio.sleep(0.05)
        if action == "pause":
            await asyncio.sleep(self._session_seconds + self.chance.uniform(2, 6))
            worker.process.send_signal(signal.SIGCONT)
        elif action in ("kill", "terminate"):
            await self.workers.remove(worker)

    async def _strike(self, fault: str) -> None:
        if fault == "kill any-time":
            await self.workers.remove(self._any_worker(), signal.SIGKILL)
        elif fault == "leave":
            await self.workers.remove(self.workers.running[0], signal.SIGTERM)
        elif fault == "kill broker":
            broker = self.chance.choice(self.brokers)
            broker.kill()
            await asyncio.sleep(self._session_seconds * self.chance.uniform(0.1, 2.5))
            await asyncio.to_thread(broker.launch)
            await asyncio.to_thread(broker.wait_until_ready)

    async def _repartition(self) -> None:
        """The workers have stopped with periods open, and a slice is waiting."""
        self.placed_again += await self._lag()
        count = len(await partitions_of(self.deployment, Topic.AUCTIONS)) + _MORE_PARTITIONS
        for point, expected in (("sellers-moving", -signal.SIGKILL), ("input-moving", -signal.SIGKILL), ("", 0)):
            if point:
                self.workers.arm(point, "kill")
            if (code := await asyncio.to_thread(self.workers.run_command, "repartition", str(count))) != expected:
                raise RevshareError(f"repartition {count} ended with {code}, and not {expected}")

    async def _lag(self) -> int:
        return await total_lag(self.deployment, await partitions_of(self.deployment, Topic.AUCTIONS))

    async def _source_lag(self) -> int:
        topics = [await partitions_of(self.deployment, name) for name in self.deployment.sources]
        while topics:
            with contextlib.suppress(KafkaError):  # a new cluster has no coordinator yet
                return await total_lag(self.deployment, [each for own in topics for each in own])
            await asyncio.sleep(0.2)
        return 0

    def _is_about_to_join(self) -> bool:
        self.workers.running[-1].require_alive()
        return b"Worker on Kafka" in self.workers.running[-1].log.read_bytes()

    def _any_worker(self) -> WorkerProcess:
        return self.chance.choice(self.workers.running[: self.worker_count])

    @property
    def _session_seconds(self) -> float:
        return self.deployment.session_timeout / 1000
