"""The seams override private names. If an upgrade moves one, its override would silently stop applying."""

import inspect

import pytest
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.protocol.fetch import FetchRequest

from stream_app.cluster.topics import Topic, provision
from stream_app.kafka import aiokafka_seam, faust_seam
from stream_app.kafka.clients import open_admin, open_consumer, open_producer
from tests.worker.harness import until

SUBCLASSES = [
    aiokafka_seam._PartitionRecords,
    aiokafka_seam._OAuthAuthenticator,
    aiokafka_seam._Connection,
    faust_seam._ConsumerThread,
    faust_seam._Consumer,
    faust_seam._Web,
    faust_seam.WholeFetches,
    faust_seam.SeamedApp,
    faust_seam.ViewTable,
]
OUR_OWN = {"_committed_batches", "_noting_lifetime", "_retire", "__init__"}


def methods(owner):
    return {name for name, value in vars(owner).items() if inspect.isfunction(value)} - OUR_OWN


@pytest.mark.parametrize("subclass", SUBCLASSES)
def test_every_override_still_overrides_something(subclass):
    assert methods(subclass)
    assert methods(subclass) <= set(dir(subclass.__base__))


def test_a_ready_batch_still_looks_like_a_batch_builder():
    assert methods(aiokafka_seam.ReadyBatch) <= methods(BatchBuilder)


async def test_the_fetch_wait_that_the_seam_sets_is_the_one_that_the_broker_is_asked_for(exchange, monkeypatch):
    async def noting_send(node, request, **options):
        if isinstance(request, FetchRequest):
            sent = request.prepare({request.API_KEY: (4, 4)})
            waits.add((sent.min_bytes, sent.max_wait_time))
        return await send(node, request, **options)

    waits, topics = set(), await provision(exchange.deployment, [Topic.AUCTIONS])
    async with open_consumer(exchange.deployment, value_deserializer=aiokafka_seam.whole_batches) as consumer:
        send = consumer._client.send
        monkeypatch.setattr(consumer._client, "send", noting_send)
        assert aiokafka_seam.current_assignment(consumer) is None
        aiokafka_seam.set_fetch_wait(consumer, 7, 23)
        consumer.assign([source := topics.partition(Topic.AUCTIONS, 0)])
        await exchange.send([b"one", b"two"], partition=0)
        fetched = await until(lambda: consumer.getmany(timeout_ms=100))
        assert [record.value for batch in fetched[source] for record in batch][:1] == [b"one"]
        assert aiokafka_seam.known_position(aiokafka_seam.current_assignment(consumer), source) in (1, 2)
    assert waits == {(7, 23)}


async def test_abandoning_a_client_ends_its_connections_and_its_sender(exchange):
    async with open_producer(exchange.deployment) as producer, open_admin(exchange.deployment) as admin:
        await admin.list_topics()
        for client, own in ((producer, producer.client), (admin, admin._client)):
            connections = list(own._conns.values())
            await aiokafka_seam.abandon(client)
            assert connections
            assert not any(each.connected() for each in connections)
        await until(producer._sender.sender_task.done)
