"""Clusters that are set up otherwise than the shared one."""

import asyncio
import contextlib

import pytest
from aiokafka.admin import NewTopic

from scripts.faults.cluster import start_brokers
from scripts.faults.quotas import set_producer_quota
from stream_app.cluster.topics import Accepted, Topic, provision_for_worker
from stream_app.kafka.clients import open_admin
from stream_app.kafka.transaction import Allowance
from tests.worker.harness import Exchange, by_seller, market
from tests.worker.owners import owner


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    """Three, whose defaults would lose records."""
    with contextlib.ExitStack() as stack:
        defaults = {"log.retention.bytes": 100_000, "log.cleanup.policy": "compact,delete", "quota.window.num": 2}
        yield start_brokers(3, tmp_path_factory.mktemp("cluster"), stack, defaults)


@pytest.fixture
def exchange(brokers, prefix, tmp_path):
    return Exchange(brokers[0].address, prefix, tmp_path)


async def test_topics_that_it_makes_inherit_no_limit_and_those_made_by_others_are_warned_of(exchange, caplog):
    async with open_admin(exchange.deployment) as admin:
        await admin.create_topics(
            [NewTopic(exchange.name(Topic.REJECTED), 1, 2, topic_configs={"cleanup.policy": "delete"})]
        )
    for _ in range(2):
        caplog.clear()
        topics = await provision_for_worker(exchange.deployment, Accepted())
        limit, replication = (record.message for record in caplog.records if record.name.startswith("stream_app"))
        assert limit.startswith(f"{exchange.name(Topic.REJECTED)} has retention.bytes=100000")
        assert f"their records: {exchange.name(Topic.REJECTED)} (2 and 1)." in replication
    assert {topics.settings[topic]["retention.bytes"] for topic in topics.described if topic != Topic.REJECTED} == {
        "-1"
    }


async def test_under_a_quota_a_batch_that_timed_out_is_tried_smaller_and_all_settles(exchange, monkeypatch, caplog):
    exchange.configure(partitions=1, replication=1)
    await exchange.send(log := market(9000, sellers=2, days=0.02))
    monkeypatch.setattr("stream_app.kafka.transaction.COMMIT_SECONDS", 2)
    monkeypatch.setattr(Allowance, "FIRST", Allowance.MOST)
    monkeypatch.setattr(Allowance, "_COMFORTABLE_SECONDS", 0.3)
    await asyncio.to_thread(set_producer_quota, exchange.deployment.broker, 400_000)
    try:
        async with owner(exchange):
            await exchange.close_periods()
            assert await exchange.settlements() == by_seller(exchange.simulated(log))
    finally:
        await asyncio.to_thread(set_producer_quota, exchange.deployment.broker, None)
    assert "bytes took over 2 s" in caplog.text


async def test_a_first_start_while_one_of_three_brokers_is_down_still_gets_three_replicas(exchange, brokers):
    await asyncio.to_thread(brokers[2].stop, 10)  # the last test here, as it stays down
    async with open_admin(exchange.deployment) as admin:
        assert len((await admin.describe_cluster())["brokers"]) == 2
    topics = await provision_for_worker(exchange.deployment, Accepted())
    assert {
        (topics.described[each].replication, topics.settings[each]["min.insync.replicas"]) for each in topics.described
    } == {(3, "2")}
