"""An exchange's own topics on the tests' Kafka."""

import asyncio

from stream_app.cli.config import load_config
from stream_app.cluster.source_progress import read_status
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.topics import create_topic, describe
from tests.worker.harness import until


def configure(exchange, text, **deployment):
    exchange.config.write_text(text)
    exchange.rules, own = load_config(exchange.config)
    settings = {"sources": own.sources, "schema_registry": own.schema_registry}
    exchange.deployment = exchange.deployment.model_copy(update=settings | deployment)


async def make_topic(exchange, name, partitions):
    async with open_admin(exchange.deployment) as admin:
        await create_topic(admin, exchange.name(name), partitions, 1, {})
        await describe(admin, exchange.deployment, [name])
    return exchange.name(name)


async def produce(exchange, topic, values, partition=lambda row: 0, headers=None, **options):
    async with open_producer(exchange.deployment, **options) as producer:
        sends = [
            await producer.send(topic, value, partition=partition(row), headers=headers and headers[row])
            for row, value in enumerate(values)
        ]
        await asyncio.gather(*sends)


async def read_through(exchange, worker):
    """Each source's status, once the sources are read and the input is settled."""

    async def no_lag():
        return not any(each.lag for each in worker.intake.status()) and not any(
            each.lag for each in await read_status(exchange.deployment)
        )

    await until(no_lag)
    await exchange.caught_up()
    return {each.name: each for each in await read_status(exchange.deployment)}
