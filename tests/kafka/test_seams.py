"""The seams override private names. If an upgrade moves one, its override would silently stop applying."""

import inspect
from importlib.metadata import version

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.consumer.fetcher import Fetcher
from aiokafka.consumer.subscription_state import Subscription
from aiokafka.producer.message_accumulator import BatchBuilder

from stream_app.kafka import aiokafka_seam, faust_seam

SUBCLASSES = [
    aiokafka_seam._PartitionRecords,
    aiokafka_seam._OAuthAuthenticator,
    faust_seam._ConsumerThread,
    faust_seam._Consumer,
    faust_seam._Web,
    faust_seam.WholeFetches,
    faust_seam.SeamedApp,
    faust_seam.ViewTable,
]
OUR_OWN = {"_committed_batches", "__init__"}


def methods(owner):
    return {name for name, value in vars(owner).items() if inspect.isfunction(value)} - OUR_OWN


def test_the_libraries_are_the_versions_that_the_seams_were_written_for():
    assert (version("faust-streaming"), version("aiokafka")) == ("0.15.3", "0.14.0")


@pytest.mark.parametrize("subclass", SUBCLASSES)
def test_every_override_still_overrides_something(subclass):
    assert methods(subclass)
    assert methods(subclass) <= set(dir(subclass.__base__))


def test_the_fetchers_waits_are_still_where_the_seam_sets_them():
    assert {"_fetch_min_bytes", "_fetch_max_wait_ms"} <= set(Fetcher._get_actions_per_node.__code__.co_names)


def test_a_ready_batch_still_looks_like_a_batch_builder():
    assert methods(aiokafka_seam.ReadyBatch) <= methods(BatchBuilder)


async def test_the_private_attributes_that_the_seam_reads_are_still_there():
    consumer, producer, admin = AIOKafkaConsumer(), AIOKafkaProducer(), AIOKafkaAdminClient()
    assert aiokafka_seam.current_assignment(consumer) is None
    assert {"reassignment_in_progress", "subscription"} <= set(dir(consumer._subscription))
    assert {"assignment"} <= set(dir(Subscription))
    assert producer._sender.sender_task is None
    used = {"_aborted_producers", "_records", "_tp", "_value_deserializer", "next_fetch_offset"}
    assert used <= set(aiokafka_seam._PartitionRecords.__base__.__init__.__code__.co_names)
    assert hasattr(aiokafka_seam._PartitionRecords, "_consume_aborted_up_to")
    for client in (consumer, producer, admin):
        await aiokafka_seam.abandon(client)
    await consumer.stop()
    await producer.stop()
