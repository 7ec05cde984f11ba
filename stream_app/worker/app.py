"""The Faust app, its two agents and its tables."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import TABLE_CHANGELOGS, Topic, Topics
from stream_app.engine.learning.retraining import FittedModels, TrainingJob
from stream_app.engine.outputs import SellerModel
from stream_app.engine.views import BookView, SellerAccount, SellerHistory
from stream_app.kafka.clients import connection_options
from stream_app.kafka.faust_seam import SeamedApp, ViewTable, WholeFetches
from stream_app.kafka.topics import partition_of
from stream_app.worker.instruments import Instruments
from stream_app.worker.partition import NotServing, Partition
from stream_app.worker.settling import Trainer

Row = TypeVar("Row")

_FITTERS = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "training")  # a fit is mostly kernels, which release the GIL
_HEARTBEAT_MS = 1000
_LONGEST_URL = 16_384  # holds the longest seller name, percent-encoded


def build_app(deployment: Deployment, web_socket: socket.socket, url: str) -> SeamedApp:
    consumer_options = connection_options(deployment) | {
        "client_id": "revshare",
        "session_timeout_ms": deployment.session_timeout,
        "rebalance_timeout_ms": deployment.session_timeout,
        "heartbeat_interval_ms": _HEARTBEAT_MS,
        "request_timeout_ms": 2 * deployment.session_timeout,
        "max_poll_interval_ms": 2**31 - 1,  # a partition that waits for Kafka is not a dead worker
        "consumer_timeout_ms": 20,  # how long one partition with a full inbox holds up fetching for the others
        "max_partition_fetch_bytes": 2 << 20,
    }
    return SeamedApp(
        deployment.topic_prefix,
        consumer_options,
        web_socket,
        broker=[f"kafka://{address}" for address in deployment.broker.split(",")],
        canonical_url=url,
        store="memory://",
        table_standby_replicas=0,
        recovery_consistency_check=False,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_application_options={"handler_args": {"max_line_size": _LONGEST_URL}},
    )


def add_settlement_agent(app: SeamedApp, deployment: Deployment, partitions: Mapping[int, Partition]) -> None:
    auctions = app.topic(deployment.topic(Topic.AUCTIONS), schema=WholeFetches(), acks=False)

    @app.agent(auctions, name="settlement")
    async def settlement(fetches: Any) -> None:
        async for fetch in fetches:
            if partition := partitions.get(fetch.partition):
                partition.offer(fetch)


def add_training_agent(app: SeamedApp, instruments: Instruments) -> Trainer:
    """It fits jobs side by side. The log alone fixes when each model takes effect, however long its fit takes."""
    requests: Any = app.channel()

    def fit(job: TrainingJob) -> FittedModels:
        with instruments.training_seconds.time():
            return job.fit()

    @app.agent(requests, name="training")
    async def training(stream: Any) -> None:
        async for job, reply in stream:
            if not reply.done():
                reply.set_result(asyncio.get_running_loop().run_in_executor(_FITTERS, fit, job))

    async def train(job: TrainingJob) -> FittedModels:
        reply: asyncio.Future[Awaitable[FittedModels]] = asyncio.get_running_loop().create_future()
        while not reply.done():  # a rebalance empties the channel
            await requests.put((job, reply))
            await asyncio.wait([reply], timeout=1)
        return await reply.result()

    return train


class FaustTables(NamedTuple):
    """Read-only views of the books, by seller. Look a seller up inside its partition's `read`."""

    accounts: Mapping[str, SellerAccount]
    history: Mapping[str, SellerHistory]
    reserves: Mapping[str, SellerModel]


def add_tables(app: SeamedApp, topics: Topics, partitions: Mapping[int, Partition]) -> FaustTables:
    def table(name: str, read: Callable[[BookView, str], object]) -> Any:
        changelog = app.topic(topics.cluster.topic(TABLE_CHANGELOGS[name]), acks=False)
        view = _BookRows(partitions, topics.input_partitions, read)
        return app.tables.add(ViewTable(app, view, name=name, changelog_topic=changelog, beacon=app.tables.beacon))

    return FaustTables(
        table("accounts", BookView.account), table("history", BookView.history), table("reserves", BookView.model)
    )


class _BookRows(Mapping[str, Row], Generic[Row]):
    def __init__(self, partitions: Mapping[int, Partition], count: int, read: Callable[[BookView, str], Row]) -> None:
        self._partitions, self._count, self._read = partitions, count, read

    def __getitem__(self, seller: str) -> Row:
        partition = self._partitions.get(number := partition_of(seller, self._count))
        if not partition or not partition.view:
            raise NotServing(number)
        return self._read(partition.view, seller)

    def __iter__(self) -> Iterator[str]:
        return (seller for view in self._views() for seller in view.names_after(""))

    def __len__(self) -> int:
        return sum(map(len, self._views()))

    def _views(self) -> list[BookView]:
        return [partition.view for partition in self._partitions.values() if partition.view]
