"""Each fault at a chosen moment, on real Kafka. `scripts/chaos` does the same to whole processes."""

import asyncio
import uuid
from contextlib import nullcontext

import pytest
from aiokafka.errors import KafkaError

from stream_app.cluster.topics import Topic, provision
from stream_app.kafka import owner as owner_module
from stream_app.kafka.reading import read_to_end
from stream_app.kafka.transaction import commit, fencing_producer
from stream_app.worker import partition as partition_module
from stream_app.worker.batching import BatchLimits
from stream_app.worker.partition import NotServing
from tests.worker.harness import auction, by_seller, market, until
from tests.worker.owners import owner

LOG = market(1500, sellers=3)


@pytest.fixture(autouse=True)
def one_partition(exchange, monkeypatch):
    exchange.configure('period = "day"\nhistory_cap = 100\nremembered_ids = 300', partitions=1)
    monkeypatch.setattr(owner_module, "RETRY_SECONDS", 0.1)


async def finish(exchange):
    await exchange.close_periods()
    return await exchange.settlements()


async def settled_by_a_stale_owner_and_its_successor(exchange, monkeypatch):
    """The first owner freezes with a batch in hand, the second settles that batch, and then the first wakes."""
    frozen, thawed, finished = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def freezing_commit(*arguments):
        monkeypatch.setattr(partition_module, "commit", commit)
        frozen.set()
        await thawed.wait()
        try:
            await commit(*arguments)
        finally:
            finished.set()

    async with owner(exchange, may_fence=lambda: not frozen.is_set()):
        monkeypatch.setattr(partition_module, "commit", freezing_commit)
        await exchange.send([auction("1")])
        await frozen.wait()
        async with owner(exchange):
            await exchange.caught_up()
            thawed.set()
            await finished.wait()
    return [record["id"] for record in await exchange.read(Topic.SETTLEMENTS)]


async def test_an_owner_that_wakes_after_losing_its_partition_pays_nothing(exchange, monkeypatch):
    assert await settled_by_a_stale_owner_and_its_successor(exchange, monkeypatch) == ["1"]


async def test_without_fencing_that_owner_would_pay_twice(exchange, monkeypatch):
    monkeypatch.setattr(owner_module, "fencing_producer", lambda where, _: fencing_producer(where, uuid.uuid4()))
    assert await settled_by_a_stale_owner_and_its_successor(exchange, monkeypatch) == ["1", "1"]


@pytest.mark.parametrize("did_commit", [True, False])
async def test_a_commit_of_unknown_outcome_is_resolved_from_the_changelog(exchange, monkeypatch, did_commit):
    async def doubtful_commit(producer, outbox, *group_and_offsets):
        monkeypatch.setattr(partition_module, "commit", commit)
        if did_commit:
            await commit(producer, outbox, *group_and_offsets)
        else:
            await producer.begin_transaction()
            await outbox.deliver(producer, transactional=True)
        raise KafkaError("no answer")

    await exchange.send(LOG[:700])
    async with owner(exchange):
        await exchange.caught_up()
        monkeypatch.setattr(partition_module, "commit", doubtful_commit)
        await exchange.send(LOG[700:])
        assert await finish(exchange) == by_seller(exchange.simulated(LOG))
    assert partition_module.commit is commit


@pytest.mark.parametrize("did_commit", [True, False])
async def test_the_next_batch_settles_during_a_commit_and_no_reader_sees_what_may_be_lost(
    exchange, monkeypatch, did_commit
):
    async def held_commit(*arguments):
        monkeypatch.setattr(partition_module, "commit", commit)
        await released.wait()
        if not did_commit:
            raise KafkaError("no answer")
        await commit(*arguments)

    released = asyncio.Event()
    monkeypatch.setattr(BatchLimits, "next", lambda *_: (500, 1 << 20))
    async with owner(exchange) as partition:
        monkeypatch.setattr(partition_module, "commit", held_commit)
        await exchange.send(LOG, linger_ms=200, max_batch_size=900_000)
        await until(lambda: len(partition._commits) == 2)
        reading = asyncio.create_task(partition.read(len))
        assert not (await asyncio.wait([reading], timeout=0.1))[0]
        released.set()
        with nullcontext() if did_commit else pytest.raises(NotServing):
            assert await reading == 3
        assert await finish(exchange) == by_seller(exchange.simulated(LOG))


async def test_nothing_commits_while_a_send_fails_and_the_log_says_why(exchange, caplog):
    await provision(exchange.deployment)
    await exchange.set_topic(Topic.SETTLEMENTS, {"max.message.bytes": "100"})
    await exchange.send(LOG)
    async with owner(exchange):
        await until(lambda: f"MessageSizeTooLargeError on {exchange.name(Topic.SETTLEMENTS)}" in caplog.text)
        assert await exchange.read(Topic.RESERVES) == []
        await exchange.set_topic(Topic.SETTLEMENTS, {})
        assert await finish(exchange) == by_seller(exchange.simulated(LOG))


async def test_dropped_fetches_are_fetched_again_also_the_last(exchange):
    dropped = set()

    def drops_each_once(fetch):
        return fetch.start not in dropped and not dropped.add(fetch.start)

    await exchange.send(LOG[:700])
    async with owner(exchange, drops=drops_each_once):
        await exchange.caught_up()
        await exchange.send(LOG[700:])
        await exchange.caught_up()
        assert await finish(exchange) == by_seller(exchange.simulated(LOG))
    assert {0, 700, len(LOG)} <= dropped


async def test_state_is_restored_from_changelogs_that_kafka_has_compacted(exchange):
    async def checkpoints():
        batches = [records async for records in read_to_end(exchange.deployment, Topic.ACCOUNTS_CHANGELOG)]
        return [record.offset for records in batches for record in records if record.key[:1] == b"k"]

    async def is_compacted():
        await exchange.send([b'{"type": "close", "through": 0}'], partition=0)  # a write rolls the segment
        return (await checkpoints())[0] > last_before

    await provision(exchange.deployment)
    eager = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    for topic in (Topic.ACCOUNTS_CHANGELOG, Topic.HISTORY_CHANGELOG, Topic.RESERVES_CHANGELOG):
        await exchange.set_topic(topic, {"cleanup.policy": "compact", **eager})
    async with owner(exchange):
        for start in range(0, 1200, 200):
            await exchange.send(LOG[start : start + 200])
            await exchange.caught_up()
        last_before = (await checkpoints())[-1]
        await until(is_compacted)
    async with owner(exchange):
        await exchange.send(LOG[1200:])
        assert await finish(exchange) == by_seller(exchange.simulated(LOG))
