"""The time from producing an auction to a `read_committed` consumer having its settlement."""

import asyncio
import time
from collections import defaultdict

import numpy as np

from scripts.speed.rig import PARTITIONS, Rig
from stream_app.cluster.topics import Topic, provision
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer, open_producer
from stream_app.kafka.topics import partition_of
from stream_app.kafka.transaction import Outbox
from stream_app.logs.log import LogOptions, open_log
from stream_app.support.compiled import Floats
from stream_app.support.packed import pack

_TICK_SECONDS = 0.015


async def latencies(rig: Rig, rate: float) -> Floats:
    """Measured from when each auction was due, so a producer that falls behind cannot hide a delay.

    Nothing is rejected and no period closes, so a partition's nth settlement is that of its nth auction.
    """
    with open_log([rig.log], LogOptions()) as log:
        chunks = [(chunk.auctions.sellers, chunk.records().unpacked()) for chunk in log.chunks()]
    sellers = [seller for own, _ in chunks for seller in own]
    keys, values = pack(list(map(str.encode, sellers))), pack([value for _, own in chunks for value in own])
    homes = {seller: partition_of(seller, PARTITIONS) for seller in set(sellers)}
    partitions, due = np.array([homes[seller] for seller in sellers]), np.arange(len(sellers)) / rate
    topics, arrivals = await provision(rig.deployment), defaultdict[int, list[Floats]](list)
    del chunks, sellers

    async def produce(started: float) -> None:
        sent = 0
        while sent < len(due):
            await asyncio.sleep(_TICK_SECONDS)
            end, outbox = int(np.searchsorted(due, time.monotonic() - started)), Outbox(topics)
            for number in range(PARTITIONS):
                rows = sent + np.flatnonzero(partitions[sent:end] == number)
                outbox.add(Topic.AUCTIONS, number, keys.take(rows), values.take(rows))
            await outbox.deliver(producer, transactional=False)
            sent = end

    async def consume(started: float) -> None:
        received = 0
        while received < len(due):
            for source, batches in (await consumer.getmany(timeout_ms=1000)).items():
                count = sum(batch.decoded.next_offset - batch.decoded.base_offset for batch in batches)
                arrivals[source.partition].append(np.full(count, time.monotonic() - started))
                received += count

    with rig.workers() as (worker,):
        await asyncio.to_thread(worker.wait_until_ready)
        async with (
            open_producer(rig.deployment) as producer,
            open_consumer(rig.deployment, value_deserializer=whole_batches) as consumer,
            asyncio.timeout(due[-1] + 120),
        ):
            consumer.assign(rig.partitions(rig.deployment.topic(Topic.SETTLEMENTS)))
            await asyncio.gather(produce(started := time.monotonic()), consume(started))
    return np.concatenate([np.concatenate(times) - due[partitions == number] for number, times in arrivals.items()])
