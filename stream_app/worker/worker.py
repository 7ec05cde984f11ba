"""A worker: the Faust app, and a task for each partition that the group gives it."""

import asyncio
import logging
import socket
from collections.abc import Mapping
from typing import Any

from faust.types import TP

from stream_app.cluster.topics import Accepted, Topic, Topics
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.rules import Rules
from stream_app.kafka.owner import ENGINE_ERROR, Owner
from stream_app.support.memory import give_back_memory
from stream_app.worker.app import add_settlement_agent, add_tables, add_training_agent, build_app
from stream_app.worker.health import HealthCheck
from stream_app.worker.instruments import Instruments
from stream_app.worker.intake.service import Intake
from stream_app.worker.partition import Partition, PartitionContext
from stream_app.worker.relay import OrderRelay
from stream_app.worker.rollup import Rollup

log = logging.getLogger(__name__)

_LEAVE_SECONDS = 5
_TRIM_SECONDS = 10


class Worker:
    """Make it inside the running event loop. `url` is where other workers reach its web server."""

    def __init__(self, topics: Topics, rules: Rules, web_socket: socket.socket, url: str, accepted: Accepted) -> None:
        self.topics, self.rules, self.url = topics, rules, url
        self.partitions: dict[int, Partition] = {}
        self.rollup: Rollup | None = None
        self.relay: OrderRelay | None = None
        self.instruments = Instruments()
        self.intake = Intake(topics, rules, self.instruments, accepted, self._on_task_end, lambda: self.is_current)
        self._fingerprint = rules.fingerprint + "+orders" * topics.cluster.orders_topic + self.intake.fingerprint
        self.app = build_app(topics.cluster, web_socket, f"{url}/#{self._fingerprint}")
        self.tables = add_tables(self.app, topics, self.partitions)
        add_settlement_agent(self.app, topics.cluster, self.partitions)
        train = add_training_agent(self.app, self.instruments)
        self.app.on_partitions_assigned.connect(self._on_assigned)  # type: ignore[arg-type]
        self._context = PartitionContext(
            topics, rules, self.app.demands, train, self.instruments, accepted, self.intake.watermark
        )
        self.watch = HealthCheck(topics, self.partitions)
        self._generation: int | None = None
        self._stopping: set[asyncio.Task[None]] = set()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def is_current(self) -> bool:
        """In the group and in touch with Kafka, so the partitions that it holds are its own."""
        return self._generation is not None and self.watch.is_in_touch and not self.app.rebalancing

    @property
    def is_ready(self) -> bool:
        return not self.problems()

    def problems(self) -> list[str]:
        """Why it is not ready."""
        stalls = self.watch.stalls()
        problems = [f"partition {number} is stalled: {cause.message}" for number, cause in sorted(stalls.items())]
        if trouble := self.watch.trouble:
            problems = problems or [trouble.message]
        elif not self.is_current:
            problems.append("the worker is joining its group")
        for number, partition in sorted(self.partitions.items()):
            if not partition.is_restored and number not in stalls:
                after = f", after {partition.failure.message}" if partition.failure else ""
                problems.append(f"partition {number} is being restored{after}")
        if self.rollup and self.rollup.failure and self.rollup.failure.code == ENGINE_ERROR:
            problems.append(self.rollup.failure.message)
        if self.relay and self.relay.failure:
            problems.append(f"orders are not being relayed: {self.relay.failure.message}")
        return problems + self.intake.problems()

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of each worker's rules, by its address. They travel with the group's assignment, as its fragment."""
        return dict(address.partition("/#")[::2] for address in self._assignments) | {self.url: self._fingerprint}

    @property
    def serving(self) -> dict[int, Partition]:
        """Those that can be read. There are none while it is out of touch, as another worker may have taken over."""
        return {number: each for number, each in self.partitions.items() if each.is_restored} if self.is_current else {}

    @property
    def exchange(self) -> Exchange | None:
        return self.rollup.committed if self.is_current and self.rollup else None

    def owner_url(self, partition: int) -> str | None:
        """As of the last rebalance."""
        topic = self.topics.cluster.topic(Topic.AUCTIONS)
        owners = (address for address, topics in self._assignments.items() if partition in topics.get(topic, ()))
        return next((address.partition("/#")[0] for address in owners), None)

    @property
    def _assignments(self) -> Mapping[str, Mapping[str, list[int]]]:
        assignor: Any = self.app.assignor
        return assignor.external_topics_metadata()  # type: ignore[no-any-return]

    async def run(self) -> None:
        """Until `stop`, or until something fails that a restore cannot mend."""
        services = list(
            map(asyncio.create_task, (self._run_app(), self.watch.run(), self.intake.run(), _keep_memory_low()))
        )
        for service in services:
            service.add_done_callback(self._on_task_end)
        try:
            await self._ended
        finally:
            self._release(set(self.partitions))
            await asyncio.gather(*self._stopping, self.intake.stop())
            await asyncio.wait([asyncio.create_task(self.app.stop())], timeout=_LEAVE_SECONDS)
            for service in services:
                service.cancel()

    def stop(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    def _on_task_end(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled():
            if (error := task.exception()) and not self._ended.done():
                self._ended.set_exception(error)
            self.stop()

    async def _run_app(self) -> None:
        await self.app.start()
        await self.app.wait_until_stopped()
        if self.app.crash_reason:
            raise self.app.crash_reason

    async def _on_assigned(self, _: Any, assigned: set[TP], **__: Any) -> None:
        """Returns at once, since Faust sends no heartbeats meanwhile."""
        if self._ended.done():
            return
        numbers = {each.partition for each in assigned if each.partition < self.topics.input_partitions}
        generation, previous = self.app.consumer_generation_id, self._generation
        # If the group went on without us, another worker may have changed even the partitions that we get back.
        missed_a_turn = previous is None or generation != previous + 1
        self._release(set(self.partitions) if missed_a_turn else self.partitions.keys() - numbers)
        self._generation = generation
        for number in sorted(numbers - self.partitions.keys()):
            self.partitions[number] = partition = Partition(number, self._context)
            partition.start(self._on_task_end, lambda: self.is_current)
            if number == 0:
                self.rollup = Rollup(self.topics, self.rules)
                self.rollup.start(self._on_task_end, lambda: self.is_current)
            if number == 0 and self.topics.cluster.orders_topic:
                self.relay = OrderRelay(self.topics, self.rules, self.instruments, self._context.accepted)
                self.relay.start(self._on_task_end, lambda: self.is_current)
        self.intake.assign(numbers)
        log.info("Assigned partitions: %s", ", ".join(map(str, sorted(numbers))) or "none")
        if others := [f"{url} has {own}" for url, own in self.fingerprints.items() if own != self._fingerprint]:
            log.warning(
                "The workers have different contracts or rules, so a seller's terms depend on its worker: "
                "this one has %s, and %s",
                self._fingerprint,
                ", ".join(others),
            )

    def _release(self, numbers: set[int]) -> None:
        owners: list[Owner] = [self.partitions.pop(number) for number in numbers]
        if 0 in numbers:
            owners += filter(None, (self.rollup, self.relay))
            self.rollup = self.relay = None
        self.intake.assign(self.partitions)
        for owner in owners:
            self._stopping.add(task := asyncio.create_task(owner.stop()))
            task.add_done_callback(self._stopping.discard)


async def _keep_memory_low() -> None:
    while True:
        await asyncio.sleep(_TRIM_SECONDS)
        await asyncio.to_thread(give_back_memory)
