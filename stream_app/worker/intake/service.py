"""A worker's intake: it checks the sources, keeps a task for each of its input partitions, and says how they fare."""

import asyncio
import hashlib
import logging
import time
from collections.abc import Callable, Collection, Iterator

import msgspec
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_app.cluster.source_progress import ENDLESS, SourcePartition, SourceStatus, source_partitions, statuses
from stream_app.cluster.sources import (
    NoSuchTopic,
    SourceTopic,
    framed_value,
    latest_records,
    open_readers,
    source_topics,
)
from stream_app.cluster.topics import Accepted, Topics
from stream_app.engine.rules import Rules
from stream_app.kafka.clients import Unreachable, open_admin, open_consumer
from stream_app.kafka.owner import Cause
from stream_app.kafka.reading import Offsets
from stream_app.support.errors import RevshareError, UnusableState
from stream_app.support.packed import pack
from stream_app.wire.sources.registry import RegistryAway
from stream_app.worker.instruments import Instruments
from stream_app.worker.intake.alignment import Alignment
from stream_app.worker.intake.board import Board
from stream_app.worker.intake.task import IntakeContext, IntakeTask

log = logging.getLogger(__name__)

_EVERY_SECONDS, _ANSWER_SECONDS = 1, 10
_SAMPLED_RECORDS = 500


class Intake(Collector):
    """Without sources it does nothing. `on_end` and `may_fence` are as for `Owner.start`."""

    def __init__(
        self,
        topics: Topics,
        rules: Rules,
        instruments: Instruments,
        accepted: Accepted,
        on_end: Callable[["asyncio.Task[None]"], None],
        may_fence: Callable[[], bool],
    ) -> None:
        self._deployment = deployment = topics.cluster
        self._on_end, self._may_fence = on_end, may_fence
        self._numbers: set[int] = set()
        self._tasks: dict[int, IntakeTask] = {}
        self._stopping: set[asyncio.Task[None]] = set()
        self._topics: dict[str, SourceTopic] = {}  # empty until the sources have been checked
        self._partitions: list[SourcePartition] = []
        self._bounds: tuple[Offsets, Offsets] = {}, {}
        self._trouble: Cause | None = None
        self._logged: dict[str, str] = {}
        self._no_lag_at = time.monotonic()
        if deployment.sources:
            self._board, alignment = Board(topics), Alignment.of(rules, deployment)
            self._context = IntakeContext(
                topics, open_readers(deployment), alignment, self._board, instruments, accepted
            )
        instruments.registry.register(self)

    @property
    def fingerprint(self) -> str:
        """Equal where two workers map alike. A schema file may be anywhere."""
        sources = sorted(self._deployment.sources.items())
        settings = [(name, each.model_dump(mode="json", exclude={"schema_file"})) for name, each in sources]
        return "+" + hashlib.sha256(msgspec.json.encode(settings, order="sorted")).hexdigest()[:8] if sources else ""

    def watermark(self) -> int:
        """The event time up to which all the sources have been written to the input. Any thread may ask."""
        if not self._partitions:
            return 0 if self._deployment.sources else ENDLESS
        return min((each.watermark for each in self._board.marks(self._partitions).values()), default=ENDLESS)

    def assign(self, numbers: Collection[int]) -> None:
        """The input partitions that the worker has from now on."""
        self._numbers = set(numbers)
        for number in self._tasks.keys() - self._numbers:
            self._stopping.add(stopping := asyncio.create_task(self._tasks.pop(number).stop()))
            stopping.add_done_callback(self._stopping.discard)
        for number in self._numbers - self._tasks.keys() if self._partitions else ():
            if (task := IntakeTask(number, self._context, self._topics, self._partitions)).partitions:
                self._tasks[number] = task
                task.start(self._on_end, self._may_fence)

    async def stop(self) -> None:
        self.assign(())
        await asyncio.gather(*self._stopping)

    async def run(self) -> None:
        """Ends only by raising, when a source cannot be read as it is declared."""
        if not self._deployment.sources:
            await asyncio.Event().wait()
        following = asyncio.create_task(self._board.follow())
        following.add_done_callback(self._on_end)
        try:
            while True:
                try:
                    await self._watch()
                except RegistryAway as error:
                    self._trouble = Cause("registry_away", str(error))
                except NoSuchTopic as error:
                    if not self._topics:
                        raise NoSuchTopic(f"{error}, which a source names; revshare never creates one") from None
                    self._trouble = Cause("missing_topic", str(error))
                except TopicAuthorizationFailedError as error:
                    raise RevshareError(f"Kafka's ACLs do not let this user read a source: {error}") from None
                except (KafkaError, Unreachable, OSError) as error:
                    self._trouble = Cause.of(error)
                self._log_stalls()
                await asyncio.sleep(_EVERY_SECONDS)
        finally:
            following.cancel()

    async def _watch(self) -> None:
        names = [source.topic for source in self._deployment.sources.values()]
        async with (
            open_admin(self._deployment) as admin,
            open_consumer(self._deployment, isolation_level="read_uncommitted") as consumer,
        ):
            while True:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    topics = await source_topics(admin, names)
                    partitions = list({each.on_kafka for each in source_partitions(self._deployment, topics)})
                    if topics != self._topics:
                        await consumer.topics()  # to learn of new partitions
                    self._bounds = await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)
                if not self._topics:
                    await self._check()
                self._trouble = None
                if topics != self._topics:
                    self._start_over(topics)
                if not any(each.lag for each in self._statuses()):
                    self._no_lag_at = time.monotonic()
                self._log_stalls()
                await asyncio.sleep(_EVERY_SECONDS)

    async def _check(self) -> None:
        for reader in self._context.readers.values():
            records = await latest_records(self._deployment, reader.source.topic, _SAMPLED_RECORDS)
            for warning in await asyncio.to_thread(reader.check, pack(list(map(framed_value, records)))):
                log.warning("%s", warning)

    def _start_over(self, topics: dict[str, SourceTopic]) -> None:
        """A topic has got more partitions, or this is the start."""
        for name, known in self._topics.items():
            if topics[name].id != known.id:
                raise UnusableState(f"the topic {name} was deleted and made again; start with --accept-lost-input")
        self._topics, self._partitions = topics, source_partitions(self._deployment, topics)
        numbers = self._numbers
        self.assign(())
        self.assign(numbers)

    def status(self) -> list[SourceStatus]:
        stalls = self._stalls()
        return [
            msgspec.structs.replace(each, stall=stalls[each.name].message) if each.name in stalls else each
            for each in self._statuses()
        ]

    def problems(self) -> list[str]:
        """Why the worker is not ready."""
        if stalls := self._stalls():
            return [f"source {name} is stalled: {cause.message}" for name, cause in stalls.items()]
        if self._deployment.sources and not self._partitions:
            return ["the sources are being checked"]
        return [
            f"{task.name} is being restored" + (f", after {task.failure.message}" if task.failure else "")
            for task in self._tasks.values()
            if not task.is_restored
        ]

    def _statuses(self) -> list[SourceStatus]:
        return (
            statuses(self._deployment, self._board.progress.values(), *self._bounds) if self._deployment.sources else []
        )

    def _stalls(self) -> dict[str, Cause]:
        """By source. One that is held back while another catches up is not stalled."""
        if self._trouble:
            return dict.fromkeys(self._deployment.sources, self._trouble)
        stalls = {name: cause for task in self._tasks.values() for name, cause in task.troubles.items()}
        waited = time.monotonic() - max(self._no_lag_at, self._board.moved_at) if self._partitions else 0
        if waited > self._deployment.stalled_after / 1000:
            failures = [task.failure for task in self._tasks.values() if task.failure]
            cause = next(iter([*stalls.values(), *failures]), None) or self._waiting()
            return {each.name: cause for each in self._statuses() if each.lag} | stalls
        return stalls

    def _waiting(self) -> Cause:
        marks = self._board.marks(self._partitions)
        slowest = min(marks, key=lambda each: marks[each].watermark, default="the sources")
        return Cause(
            "waiting", f"it waits for {slowest}, whose worker is away or whose producer left a transaction open"
        )

    def _log_stalls(self) -> None:
        stalls = self._stalls()
        for name, cause in stalls.items():
            if self._logged.get(name) != cause.code:
                log.error("Source %s is stalled: %s", name, cause.message)
        for name in self._logged.keys() - stalls.keys():
            log.info("Source %s is being read again", name)
        self._logged = {name: cause.code for name, cause in stalls.items()}

    def collect(self) -> Iterator[Metric]:
        """Every worker gives the whole deployment's figures."""
        lag = GaugeMetricFamily("revshare_source_lag", "Offsets of a source that are not yet read", labels=["source"])
        watermark = GaugeMetricFamily(
            "revshare_source_watermark_seconds", "The event time that a source has reached", labels=["source"]
        )
        stalled = GaugeMetricFamily("revshare_source_stalled", "Whether a source cannot go on", labels=["source"])
        records = CounterMetricFamily(
            "revshare_source_records", "A source's records since its first run", labels=["source", "outcome"]
        )
        for each in self.status():
            lag.add_metric([each.name], each.lag)
            stalled.add_metric([each.name], bool(each.stall))
            if each.watermark:
                watermark.add_metric([each.name], each.watermark / 1000)
            for outcome in ("read", "written", "skipped", "rejected"):
                records.add_metric([each.name, outcome], getattr(each, outcome))
        yield from (lag, watermark, stalled, records)
