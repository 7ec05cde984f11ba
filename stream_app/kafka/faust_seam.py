"""All that relies on Faust's private names. Its version is pinned, and a test fails if they move.

Faust keeps the group, the fetching, the agents, the tables and the web server. Its own commits and table recovery can
lose or repeat records, so they are kept away from our topics: see `transaction.py` and `owner.py`.
"""

import socket
from collections.abc import Iterable
from typing import Any

import faust
from aiohttp.web import SockSite
from aiokafka import AIOKafkaConsumer
from faust.app import base
from faust.transport.drivers import aiokafka as driver
from faust.types import ConsumerMessage
from faust.web.drivers import aiohttp as web_driver

from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.fetching import Demands, Fetch


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    app: Any

    def _create_worker_consumer(self, transport: Any) -> Any:
        """Faust's own would read aborted transactions, and skip silently to another offset."""
        return AIOKafkaConsumer(
            **self.app.consumer_options,
            group_id=self.app.conf.id,
            partition_assignment_strategy=[self.app.assignor],
            isolation_level="read_committed",
            auto_offset_reset="none",
            enable_auto_commit=False,
            value_deserializer=whole_batches,
        )

    async def subscribe(self, topics: Iterable[str]) -> None:
        await super().subscribe(set(topics) - self.app.tables.changelog_topics)

    async def _fetch_records(self, consumer: Any, *_: Any, **__: Any) -> Any:
        return {partition: [fetch] for partition, fetch in (await self.app.demands.fetch(consumer)).items()}

    def highwater(self, tp: Any) -> int:
        """Only Faust's sensors ask, and its answer fails during a rebalance."""
        return 0

    def verify_event_path(self, now: float, tp: Any) -> None:
        """It would warn that Faust commits nothing."""


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    def _to_message(self, tp: Any, record: Fetch) -> ConsumerMessage:
        """One message per fetch. Its offset is always 0, or Faust would discard a fetch that we asked for again."""
        value: Any = record
        generation = self.app.consumer_generation_id
        return ConsumerMessage(
            tp.topic, tp.partition, 0, 0.0, 0, [], None, value, None, 0, 0, tp, generation_id=generation
        )

    async def perform_seek(self) -> None:
        """The checkpoint, not the group's offset, says where to read."""


class _Transport(driver.Transport):
    Consumer = _Consumer


class _Web(web_driver.Web):
    app: Any

    def _enabled_blueprints(self) -> list[Any]:
        """Faust's routes would serve every table to anyone."""
        return []

    def _new_transport_tcp(self) -> SockSite:
        return SockSite(self._runner, self.app.web_socket)


class WholeFetches(faust.Schema[Any, Any]):
    def loads_key(self, *_: Any, **__: Any) -> None:
        return None

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class SeamedApp(faust.App):
    class BootStrategy(base.BootStrategy):
        enable_kafka_producer = False

    def __init__(self, name: str, consumer_options: dict[str, Any], web_socket: socket.socket, **settings: Any) -> None:
        self.consumer_options, self.web_socket, self.demands = consumer_options, web_socket, Demands()
        super().__init__(name, **settings)

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _new_web(self) -> _Web:
        return _Web(self)

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""


class ViewTable(faust.Table[str, Any]):
    """A table whose store is given. Faust neither writes nor replays its changelog."""

    def __init__(self, app: Any, view: Any, **settings: Any) -> None:
        super().__init__(app, **settings)
        self._view = view

    def _new_store(self) -> Any:
        store: Any = super()._new_store()
        store.data = self._view
        return store
