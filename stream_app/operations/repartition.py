"""Grows the partitions in place, with the workers stopped.

Each step is a transaction or can be done twice, and what has been done is in the checkpoints, so a run that is killed
goes on where it stopped. The checkpoints are marked first and cleared last, and workers refuse a marked one.
"""

import asyncio
import itertools
import secrets
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.forwarding import Router
from stream_app.cluster.restore import is_replaced, latest_values, resume_offset, whole_book
from stream_app.cluster.seals import Seals, stored_seals
from stream_app.cluster.topics import TABLE_CHANGELOGS, Topic, Topics, provision
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import PartitionState
from stream_app.kafka.clients import open_admin
from stream_app.kafka.reading import log_bounds, partitions_of
from stream_app.kafka.topics import grow_topic, partitions_of_keys
from stream_app.kafka.transaction import Outbox, commit, fencing_producer
from stream_app.operations.waiting_input import WaitingInput
from stream_app.support.errors import RevshareError, UnusableState
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.wire.changelog.records import (
    CHECKPOINT_KEY,
    KEY_HEAD,
    PARTITION_KEY,
    Checkpoint,
    changelog_records,
    sellers_in,
    stored_checkpoint,
    stored_partition_state,
)

_BYTES_A_TRANSACTION = 4 << 20
_GROWING = (*TABLE_CHANGELOGS.values(), Topic.AUCTIONS)

Checkpoints = dict[int, Checkpoint]


async def repartition(deployment: Deployment, rules: Rules, count: int, say: Callable[[str], None]) -> bool:
    """Returns whether there was anything to do."""
    for topic in _GROWING:
        await partitions_of(deployment, topic)
    topics = await _topics(deployment)
    if count < (most := max(topics.described[topic].partitions for topic in _GROWING)):
        raise RevshareError(f"the topics have {most} partitions already, and Kafka cannot take any away")
    if not await _worker_count(deployment):
        async with fencing_producer(deployment, 0):
            pass  # which ends any transaction of a killed run: reading would wait for its timeout
    first = await _checkpoint(topics, 0)
    if all(topics.described[topic].partitions == count for topic in _GROWING) and (
        not first or (first.partition_count, first.moving_to) == (count, 0)
    ):
        return False
    await _require_no_workers(deployment, say)
    unfinished = first.moving_to if first else 0
    for target in dict.fromkeys([unfinished or count, max(count, unfinished)]):
        await _move(await _topics(deployment), rules, target, say)
    return True


async def _move(topics: Topics, rules: Rules, count: int, say: Callable[[str], None]) -> None:
    deployment, checkpoints = topics.cluster, Checkpoints()
    first = await _checkpoint(topics, 0)
    old_count = first.partition_count if first else topics.described[Topic.ACCOUNTS_CHANGELOG].partitions
    say(f"Checking the state of {old_count} partitions")
    for number in range(old_count):  # all of them first, so that one which is damaged leaves the others unmarked
        await _require_whole(topics, rules, number)
    for number in range(old_count):
        checkpoints[number] = await _mark(topics, number, old_count, count)
    async with open_admin(deployment) as admin:
        for topic in _GROWING:
            await grow_topic(admin, deployment, topic, count)
    topics = await _topics(deployment)
    for number in range(old_count, count):
        checkpoints[number] = await _mark(topics, number, old_count, count)

    async with fencing_producer(deployment, 0) as producer:  # so that two runs at once cannot both commit
        say("Moving sellers")
        sellers = await _move_sellers(topics, producer, count)
        if len(sellers) != (stored := sum(each.seller_count for each in checkpoints.values())):
            raise UnusableState(f"the changelog has {len(sellers):,} sellers, and its checkpoints count {stored:,}")
        say("Placing the input that is waiting")
        if checkpoints[0].waiting_end < 0:
            sources = [topics.partition(Topic.AUCTIONS, number) for number in checkpoints]
            ends = (await log_bounds(deployment, sources))[1]
            checkpoints = {
                each.partition: checkpoints[each.partition]._replace(waiting_end=ends[each]) for each in sources
            }
            await _commit(topics, producer, Outbox(topics), checkpoints)
        spans = {number: (each.next_offset, each.waiting_end) for number, each in checkpoints.items()}
        router = Router(count, rules.fields, await _seals(topics))
        async for outbox, offsets in WaitingInput(topics, router, old_count, sellers).placed(spans):
            checkpoints = {number: each._replace(next_offset=offsets[number]) for number, each in checkpoints.items()}
            await _commit(topics, producer, outbox, checkpoints)

        counts = np.bincount(partitions_of_keys(Texts.of(sellers).packed, count), minlength=count).tolist()
        cleared = {
            number: each._replace(
                next_offset=each.waiting_end,
                partition_count=count,
                seller_count=counts[number],
                first_partition_count=checkpoints[0].first_partition_count,
                moving_to=0,
                waiting_end=-1,
            )
            for number, each in checkpoints.items()
        }
        await _commit(topics, producer, Outbox(topics), cleared)


async def _require_no_workers(deployment: Deployment, say: Callable[[str], None]) -> None:
    """One that was killed stays in its group until its session ends."""
    deadline = time.monotonic() + deployment.session_timeout / 1000 + 2
    for turn in itertools.count():
        if not (workers := await _worker_count(deployment)):
            return
        if time.monotonic() > deadline:
            raise RevshareError(
                f"workers still run ({workers} in the group {deployment.topic_prefix}); stop them first"
            )
        if not turn:
            say("Waiting for the workers to leave their group")
        await asyncio.sleep(0.5)


async def _worker_count(deployment: Deployment) -> int:
    async with open_admin(deployment) as admin:
        (response,) = await admin.describe_consumer_groups([deployment.topic_prefix])
    return len(response.to_object()["groups"][0]["members"])


async def _require_whole(topics: Topics, rules: Rules, number: int) -> None:
    """As a worker would, unless the partition is marked: its sellers may then be on their way."""
    async with fencing_producer(topics.cluster, number):
        latest = await latest_values(
            topics.cluster, [topics.partition(each, number) for each in TABLE_CHANGELOGS.values()]
        )
    if not (stored := stored_checkpoint(latest)) or not stored.moving_to:
        await whole_book(rules, number, latest)
        is_replaced(topics, Topic.AUCTIONS, stored.input_id if stored else 0, is_accepted=False)
        source, offset = topics.partition(Topic.AUCTIONS, number), stored.next_offset if stored else None
        await resume_offset(topics.cluster, source, offset, accept_lost_input=False)


async def _mark(topics: Topics, number: int, old_count: int, count: int) -> Checkpoint:
    """Under the partition's own transactional id, which fences any worker that still has it."""
    async with fencing_producer(topics.cluster, number) as producer:
        if not (checkpoint := await _checkpoint(topics, number)):
            source = topics.partition(Topic.AUCTIONS, number)
            checkpoint = Checkpoint((await log_bounds(topics.cluster, [source]))[0][source], old_count, 0, old_count)
        await _commit(topics, producer, Outbox(topics), {number: (marked := checkpoint._replace(moving_to=count))})
    return marked


async def _move_sellers(topics: Topics, producer: Any, count: int) -> list[str]:
    """Each record is written to its new partition and removed from its old one at once. Returns all the sellers."""
    sellers, shared = set[str](), PartitionState()
    for topic, number in product(TABLE_CHANGELOGS.values(), range(count)):
        latest = await latest_values(topics.cluster, [topics.partition(topic, number)])
        shared = shared.merged(stored_partition_state(latest))
        latest.pop(CHECKPOINT_KEY, None)
        latest.pop(PARTITION_KEY, None)
        sellers.update(sellers_in(latest))
        keys, values = pack(list(latest)), pack(list(latest.values()))
        homes = partitions_of_keys(keys._replace(starts=keys.starts + KEY_HEAD.size), count)
        moving = np.flatnonzero(homes != number)
        portions = (
            np.cumsum((values.ends - values.starts + 2 * (keys.ends - keys.starts))[moving]) // _BYTES_A_TRANSACTION
        )
        for rows in np.split(moving, np.flatnonzero(np.diff(portions)) + 1) if len(moving) else ():
            outbox = Outbox(topics)
            outbox.add(topic, homes[rows], keys.take(rows), values.take(rows))
            outbox.add(topic, number, keys.take(rows), Texts.blank(len(rows)).packed)
            await commit(producer, outbox)
    if any(shared):  # a pause of all sellers, or a finalized period, holds on the new partitions too
        outbox = Outbox(topics)
        for number in range(count):
            outbox.add(Topic.ACCOUNTS_CHANGELOG, number, *changelog_records(shared.chunk_batch()))
        await commit(producer, outbox)
    return sorted(sellers)


async def _commit(topics: Topics, producer: Any, outbox: Outbox, checkpoints: Checkpoints) -> None:
    for number, checkpoint in checkpoints.items():
        outbox.add(Topic.ACCOUNTS_CHANGELOG, number, *changelog_records(checkpoint.chunk_batch()))
    offsets = {topics.partition(Topic.AUCTIONS, number): each.next_offset for number, each in checkpoints.items()}
    await commit(producer, outbox, topics.cluster.topic_prefix, offsets)


async def _checkpoint(topics: Topics, number: int) -> Checkpoint | None:
    return stored_checkpoint(await latest_values(topics.cluster, [topics.partition(Topic.ACCOUNTS_CHANGELOG, number)]))


async def _seals(topics: Topics) -> Seals | None:
    """Where no worker has stored a secret yet, no order is sealed."""
    return (await stored_seals(topics) or Seals(secrets.token_bytes())) if topics.cluster.orders_topic else None


async def _topics(deployment: Deployment) -> Topics:
    return await provision(deployment, [*_GROWING, Topic.REJECTED, *[Topic.ORDERS_CHANGELOG] * deployment.orders_topic])
