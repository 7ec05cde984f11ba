"""The time from producing an auction to a `read_committed` consumer having its settlement."""

import asyncio
import re
import time

import numpy as np

from scripts.speed.rig import PARTITIONS, Rig, seller_in
from stream_app.cluster.topics import Topic, provision
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer, open_producer
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.support.compiled import Floats
from stream_app.support.packed import pack

_TICK_SECONDS = 0.015
_NUMBER = re.compile(rb'"id":"a([0-9]+)"')
_LAST_SETTLEMENT_BYTES = 2000


async def latencies(rig: Rig, rate: float, rules: str) -> Floats:
    """Measured from when each auction was due, so a producer that falls behind cannot hide a delay.

    A partition settles in order, so an auction is done once its own settlement or a later auction's has come. An
    unsold one may have none. Ids are "a" and the auction's number.
    """
    lines = rig.log.read_bytes().splitlines()
    is_sold = np.array([b'"bids":[]' not in line for line in lines])
    keys, values = pack(list(map(seller_in, lines))), pack(lines)
    partitions, due = partitions_of_keys(keys, PARTITIONS), np.arange(len(lines)) / rate
    last_sales = [int(np.flatnonzero(is_sold & (partitions == number))[-1]) for number in range(PARTITIONS)]
    topics, arrivals = await provision(rig.deployment), [[(-1, 0.0)] for _ in range(PARTITIONS)]
    del lines

    async def produce(started: float) -> None:
        sent = 0
        while sent < len(due):
            await asyncio.sleep(_TICK_SECONDS)
            rows, outbox = slice(sent, sent := int(np.searchsorted(due, time.monotonic() - started))), Outbox(topics)
            outbox.add(Topic.AUCTIONS, partitions[rows], keys.take(rows), values.take(rows))
            await outbox.deliver(producer, transactional=False)

    async def consume(started: float) -> None:
        while any(own[-1][0] < last for own, last in zip(arrivals, last_sales, strict=True)):
            for source, batches in (await consumer.getmany(timeout_ms=1000)).items():
                number = int(_NUMBER.findall(batches[-1].data[-_LAST_SETTLEMENT_BYTES:])[-1])
                arrivals[source.partition].append((number, time.monotonic() - started))

    with rig.workers(rules=rules) as (worker,):
        await asyncio.to_thread(worker.wait_until_ready)
        async with (
            open_producer(rig.deployment) as producer,
            open_consumer(rig.deployment, value_deserializer=whole_batches) as consumer,
            asyncio.timeout(due[-1] + 120),
        ):
            consumer.assign(rig.partitions(rig.deployment.topic(Topic.SETTLEMENTS)))
            await asyncio.gather(produce(started := time.monotonic()), consume(started))
    delays = []
    for partition, (own, last) in enumerate(zip(arrivals, last_sales, strict=True)):
        (numbers, times), rows = np.array(own).T, np.flatnonzero(partitions[: last + 1] == partition)
        delays.append(times[numbers.searchsorted(rows)] - due[rows])
    return np.concatenate(delays)
