"""Sends records to the workers: each to its seller's partition or, under `orders_topic`, orders to that topic."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import islice, pairwise
from typing import Any

import numpy as np
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.forwarding import HEARTBEAT, Router
from stream_app.cluster.topics import Topic, Topics, provision
from stream_app.engine.inputs import Close, Finalize
from stream_app.kafka.clients import Unreachable, open_producer
from stream_app.kafka.reading import partitions_of, total_lag
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts
from stream_app.wire.input.decode import decode
from stream_app.wire.output.orders import close_record, records_for

_DELIVERY_SECONDS = 120
_RELAY_SECONDS = 30
_RECORDS_PER_SEND = 5000


class Sender:
    def __init__(self, topics: Topics, producer: Any) -> None:
        self.topics, self._producer = topics, producer
        self._has_unrelayed_orders = False
        self.sent = 0

    async def send(self, sellers: Texts, values: Packed) -> None:
        """Auctions and orders, which take effect in this order."""
        is_order = np.zeros(values.size, np.bool_)
        if self.topics.cluster.orders_topic:
            is_order[[at for at, _ in decode(values, now_ms()).orders]] = True
        cuts = [0, *(np.flatnonzero(np.diff(is_order)) + 1).tolist(), values.size]
        for start, end in pairwise(cuts) if values.size else ():
            rows = slice(start, end)
            if is_order[start]:
                await self._send_to_orders_topic(values.take(rows))
            else:
                await self._await_relay()
                keys, outbox = sellers.packed.take(rows), Outbox(self.topics)
                outbox.add(
                    Topic.AUCTIONS, partitions_of_keys(keys, self.topics.input_partitions), keys, values.take(rows)
                )
                await self.deliver(outbox)
            self.sent += end - start

    async def send_to_every_partition(self, order: Close | bytes) -> None:
        """An order for all sellers, or its record."""
        record = close_record(order) if isinstance(order, Close) else order
        if self.topics.cluster.orders_topic and order != HEARTBEAT:
            await self._send_to_orders_topic(pack([record]))
        else:
            await self._send_by_partition({number: [record] for number in range(self.topics.input_partitions)})

    async def send_for_sellers(self, order: Close | Finalize, sellers: Iterable[str]) -> None:
        if self.topics.cluster.orders_topic:
            await self._send_to_orders_topic(pack(records_for(order, sorted(sellers))))
        else:  # each partition gets the names of its own, so that no later record overtakes the order
            by_partition = Router(self.topics.input_partitions, {}).by_partition(sorted(sellers))
            await self._send_by_partition({number: records_for(order, own) for number, own in by_partition.items()})

    async def deliver(self, outbox: Outbox) -> None:
        try:
            await asyncio.wait_for(outbox.deliver(self._producer, transactional=False), _DELIVERY_SECONDS)
        except (KafkaError, TimeoutError) as error:
            cause = error.args[0] if error.args else "Kafka did not answer"
            raise Unreachable(f"sending stopped after {self.sent:,} records: {cause}") from None

    async def _send_by_partition(self, records: dict[int, list[bytes]]) -> None:
        outbox = Outbox(self.topics)
        for number, own in records.items():
            outbox.add_unkeyed(Topic.AUCTIONS, number, own)
        await self.deliver(outbox)

    async def _send_to_orders_topic(self, values: Packed) -> None:
        (outbox := Outbox(self.topics)).add(Topic.ORDERS, 0, Texts.blank(values.size).packed, values)
        await self.deliver(outbox)
        self._has_unrelayed_orders = True

    async def _await_relay(self) -> None:
        """Or an auction would overtake the order that was sent before it."""
        deadline, cluster = time.monotonic() + _RELAY_SECONDS, self.topics.cluster
        while self._has_unrelayed_orders and await total_lag(cluster, [self.topics.partition(Topic.ORDERS, 0)]):
            if time.monotonic() > deadline:
                raise RevshareError(
                    f"sending stopped after {self.sent:,} records: no worker takes the orders on "
                    f"{cluster.topic(Topic.ORDERS)}, and the auctions that follow must not overtake them"
                )
            await asyncio.sleep(0.05)
        self._has_unrelayed_orders = False


def _inputs(deployment: Deployment) -> list[Topic]:
    return [Topic.ORDERS, Topic.AUCTIONS] if deployment.orders_topic else [Topic.AUCTIONS]


async def input_partitions(deployment: Deployment) -> list[list[TopicPartition]]:
    """Of each topic that a record may pass through on its way to the engine, in that order."""
    return [await partitions_of(deployment, topic) for topic in _inputs(deployment)]


@asynccontextmanager
async def open_sender(deployment: Deployment, *other_topics: Topic) -> AsyncIterator[Sender]:
    """It makes the topics that are missing."""
    topics = await provision(deployment, [*_inputs(deployment), *other_topics])
    async with open_producer(deployment) as producer:
        yield Sender(topics, producer)


async def broadcast(deployment: Deployment, value: bytes) -> None:
    """The record of an order for all sellers."""
    await input_partitions(deployment)
    async with open_sender(deployment) as sender:
        await sender.send_to_every_partition(value)


async def send_records(deployment: Deployment, records: Iterable[tuple[str, bytes]]) -> int:
    """Each comes with its seller. Returns how many there were, once Kafka has them all."""
    await input_partitions(deployment)  # a wrong prefix should be an error, and not make a topic
    records = iter(records)
    async with open_sender(deployment) as sender:
        while some := list(islice(records, _RECORDS_PER_SEND)):
            await sender.send(Texts.of(seller for seller, _ in some), pack([value for _, value in some]))
    return sender.sent
