"""What an administrator, or a stray producer, can do to a test's topics."""

from aiokafka.admin import RecordsToDelete

from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.reading import log_bounds, partitions_of


async def delete_records(deployment, topic, keeping=0):
    """As retention does, up to the last `keeping` offsets of each partition."""
    _, ends = await log_bounds(deployment, await partitions_of(deployment, topic))
    async with open_admin(deployment) as admin:
        await admin.delete_records({each: RecordsToDelete(max(0, end - keeping)) for each, end in ends.items()})


async def append(deployment, topic, values, key=None, partition=None):
    async with open_producer(deployment) as producer:
        for value in values:
            await producer.send(deployment.topic(topic), value, key, partition)
        await producer.flush()
