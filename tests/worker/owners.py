"""Partition tasks outside any group, fed from real Kafka, so that a test decides who owns what and when."""

import asyncio
import contextlib

from stream_app.cluster.topics import Accepted, Topic, provision_for_worker
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.fetching import Demands
from stream_app.worker.instruments import Instruments
from stream_app.worker.partition import Partition, PartitionContext
from stream_app.worker.warm_up import warm_up
from tests.worker.harness import until


async def _train(job):
    return job.fit()


@contextlib.asynccontextmanager
async def owner(exchange, number=0, drops=lambda fetch: False, may_fence=lambda: True, **losses):
    """A restored partition. `drops` says which fetches never reach it. A refusal is raised."""
    warm_up()
    topics, demands = await provision_for_worker(exchange.deployment, Accepted(**losses)), Demands()
    partition = Partition(
        number, PartitionContext(topics, exchange.rules, demands, _train, Instruments(), Accepted(**losses))
    )
    ended = []

    async def feed():
        options = {"value_deserializer": whole_batches, "auto_offset_reset": "none"}
        async with open_consumer(exchange.deployment, **options) as consumer:
            consumer.assign([topics.partition(Topic.AUCTIONS, number)])
            while True:
                for fetch in (await demands.fetch(consumer)).values():
                    if not drops(fetch):
                        partition.offer(fetch)

    feeding = asyncio.create_task(feed())
    partition.start(ended.append, may_fence)
    try:
        await until(lambda: partition.is_restored or ended)
        if ended:
            ended[0].result()
        yield partition
    finally:
        feeding.cancel()
        await partition.stop()
        await asyncio.wait([feeding])
