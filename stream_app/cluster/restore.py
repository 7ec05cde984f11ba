"""Reads a partition's state back from its changelogs. Call it only once the last owner is fenced."""

import asyncio
import logging
from collections.abc import Mapping
from typing import NamedTuple

from aiokafka import TopicPartition

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import TABLE_CHANGELOGS, Accepted, Topic, Topics, partitions_changed, topic_replaced
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import Cluster, open_consumer
from stream_app.kafka.reading import fetch_until, group_offsets, log_bounds
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.records import Checkpoint, stored_checkpoint, stored_chunk_batches

log = logging.getLogger(__name__)


class Restored(NamedTuple):
    """`checkpoint` is where to go on from. It has yet to be stored unless `is_stored`."""

    book: Book
    checkpoint: Checkpoint
    is_stored: bool


async def restore_book(topics: Topics, rules: Rules, number: int, accepted: Accepted) -> Restored:
    deployment, count = topics.cluster, topics.input_partitions
    latest = await latest_values(deployment, [topics.partition(topic, number) for topic in TABLE_CHANGELOGS.values()])
    # A partition with nothing stored may have been added to the others, so the first speaks for it.
    witness = (
        latest
        if latest or not number
        else await latest_values(deployment, [topics.partition(Topic.ACCOUNTS_CHANGELOG, 0)])
    )
    if (known := stored_checkpoint(witness)) and known.moving_to:
        raise UnusableState(f"the state is half moved; run revshare repartition {known.moving_to} again")
    if known and known.partition_count != count:
        raise partitions_changed(deployment, count, known.partition_count)
    book, stored = await whole_book(rules, number, latest)
    is_new_input = is_replaced(topics, Topic.AUCTIONS, stored.input_id if stored else 0, accepted.input)
    is_replaced(topics, Topic.SETTLEMENTS, stored.settlements_id if stored and len(book) else 0, accepted.settlements)
    source = topics.partition(Topic.AUCTIONS, number)
    if is_new_input:
        offset = (await log_bounds(deployment, [source]))[0][source]
    else:
        offset = await resume_offset(deployment, source, stored.next_offset if stored else None, accepted.input)
    ids = (topics.described[topic].id for topic in (Topic.AUCTIONS, Topic.SETTLEMENTS))
    checkpoint = Checkpoint(offset, count, len(book), stored.first_partition_count if stored else count, 0, *ids)
    return Restored(book, checkpoint, checkpoint == stored)


async def whole_book(rules: Rules, number: int, latest: Mapping[bytes, bytes]) -> tuple[Book, Checkpoint | None]:
    try:
        return await asyncio.to_thread(rebuilt_book, rules, latest)
    except UnusableState as error:
        raise UnusableState(f"partition {number}: {error}") from None


def is_replaced(topics: Topics, topic: Topic, stored_id: int, is_accepted: bool) -> bool:
    if 0 in (stored_id, topics.described[topic].id) or stored_id == topics.described[topic].id:
        return False
    if not is_accepted:
        raise topic_replaced(topics.cluster, topic)
    log.warning("Going on although %s was deleted and made again", topics.cluster.topic(topic))
    return True


def rebuilt_book(rules: Rules, latest: Mapping[bytes, bytes]) -> tuple[Book, Checkpoint | None]:
    (chunk_batches, checkpoint), book = stored_chunk_batches(latest), Book(rules)
    book.adopt(chunk_batches)
    return book, checkpoint


async def latest_values(deployment: Cluster, partitions: list[TopicPartition]) -> dict[bytes, bytes]:
    _, ends = await log_bounds(deployment, partitions)
    latest: dict[bytes, bytes] = {}
    async with open_consumer(deployment, fetch_max_wait_ms=10, value_deserializer=whole_batches) as consumer:
        consumer.assign(partitions)
        async for batches in fetch_until(consumer, ends):
            latest |= {record.key: record.value for batch in batches for record in batch}
    return latest if all(latest.values()) else {key: value for key, value in latest.items() if value}


async def resume_offset(
    deployment: Deployment, source: TopicPartition, checkpoint: int | None, accept_lost_input: bool
) -> int:
    """`checkpoint` is the stored offset to go on from, if one is stored."""
    where = f"partition {source.partition} of {source.topic}"
    first, end = (bound[source] for bound in await log_bounds(deployment, [source]))
    settled, stored = (await group_offsets(deployment, [source]))[source], checkpoint or 0
    if settled > stored:
        raise UnusableState(
            f"the group {deployment.topic_prefix} has settled {where} up to offset {settled}, but the changelog only "
            f"up to {stored}; it was deleted or cut short, or the group's offset was moved"
        )
    if stored > end:
        raise UnusableState(
            f"{where} ends at offset {end}, before the checkpoint {stored}; it was deleted or cut short"
        )
    if checkpoint is not None and stored < first:
        loss = f"retention removed offsets {stored} to {first - 1} of {where} before they were settled"
        if not accept_lost_input:
            raise UnusableState(f"{loss}; start with --accept-lost-input to go on without them")
        log.warning("Going on although %s", loss)
    return max(stored, first)
