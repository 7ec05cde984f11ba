"""Sends records to the input topic, each to its seller's partition."""

import asyncio
from collections.abc import Iterable
from itertools import groupby, islice
from typing import Any

import numpy as np
from aiokafka.errors import KafkaError

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic, Topics, provision
from stream_app.engine.inputs import Close
from stream_app.kafka.clients import Unreachable, open_producer
from stream_app.kafka.reading import partitions_of
from stream_app.kafka.topics import partition_of
from stream_app.kafka.transaction import Outbox
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts
from stream_app.wire.output.orders import close_record, close_records

_DELIVERY_SECONDS = 120
_RECORDS_PER_SEND = 5000


class Sender:
    def __init__(self, topics: Topics, producer: Any) -> None:
        self.topics, self._producer = topics, producer
        self._partitions: dict[str, int] = {}
        self.sent = 0

    async def send(self, sellers: Texts, values: Packed) -> None:
        names, seller_of_row = sellers.distinct
        partitions, outbox = np.array(list(map(self.partition_of, names)), np.int64)[seller_of_row], Outbox(self.topics)
        for partition in np.unique(partitions).tolist():
            rows = np.flatnonzero(partitions == partition)
            outbox.add(Topic.AUCTIONS, partition, sellers.packed.take(rows), values.take(rows))
        await self.deliver(outbox)
        self.sent += values.size

    async def send_to_every_partition(self, order: Close) -> None:
        outbox = Outbox(self.topics)
        for partition in range(self.topics.input_partitions):
            outbox.add(Topic.AUCTIONS, partition, pack([b""]), pack([close_record(order)]))
        await self.deliver(outbox)

    async def send_for_sellers(self, order: Close, sellers: Iterable[str]) -> None:
        """A close order is not forwarded, so each partition gets the names of its own."""
        outbox = Outbox(self.topics)
        for partition, own in groupby(sorted(sellers, key=self.partition_of), self.partition_of):
            records = close_records(order, sorted(own))
            outbox.add(Topic.AUCTIONS, partition, pack([b""] * len(records)), pack(records))
        await self.deliver(outbox)

    def partition_of(self, seller: str) -> int:
        if seller not in self._partitions:
            self._partitions[seller] = partition_of(seller, self.topics.input_partitions)
        return self._partitions[seller]

    async def deliver(self, outbox: Outbox) -> None:
        try:
            await asyncio.wait_for(outbox.deliver(self._producer, transactional=False), _DELIVERY_SECONDS)
        except (KafkaError, TimeoutError) as error:
            cause = error.args[0] if error.args else "Kafka did not answer"
            raise Unreachable(f"sending stopped after {self.sent:,} records: {cause}") from None


async def send_records(deployment: Deployment, records: Iterable[tuple[str, bytes]]) -> int:
    """Each comes with its seller. Returns how many there were, once Kafka has them all."""
    await partitions_of(deployment, Topic.AUCTIONS)  # a wrong prefix should be an error, and not make a topic
    topics, records = await provision(deployment, [Topic.AUCTIONS]), iter(records)
    async with open_producer(deployment) as producer:
        sender = Sender(topics, producer)
        while some := list(islice(records, _RECORDS_PER_SEND)):
            await sender.send(Texts.of(seller for seller, _ in some), pack([value for _, value in some]))
    return sender.sent


async def broadcast(deployment: Deployment, order: bytes) -> None:
    """To every partition."""
    await partitions_of(deployment, Topic.AUCTIONS)
    outbox = Outbox(topics := await provision(deployment, [Topic.AUCTIONS]))
    for partition in range(topics.input_partitions):
        outbox.add(Topic.AUCTIONS, partition, pack([b""]), pack([order]))
    async with open_producer(deployment) as producer:
        await Sender(topics, producer).deliver(outbox)
