"""Reads a partition's state back from its changelogs. Call it only once the last owner is fenced."""

import asyncio
import logging
from collections.abc import Mapping

from aiokafka import TopicPartition

from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.views import Snapshot
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import Cluster, open_consumer
from stream_app.kafka.reading import fetch_until, group_offsets, log_bounds
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.records import Checkpoint, stored_pieces
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import TABLE_CHANGELOGS, Topic, Topics, partitions_changed

log = logging.getLogger(__name__)


async def restore_book(
    topics: Topics, rules: Rules, number: int, accept_lost_input: bool
) -> tuple[Book, Snapshot, int]:
    """The book, a snapshot of it, and the input offset to go on from."""
    deployment, source = topics.cluster, topics.partition(Topic.AUCTIONS, number)
    latest = await latest_values(deployment, [topics.partition(topic, number) for topic in TABLE_CHANGELOGS.values()])
    try:
        book, snapshot, checkpoint = await asyncio.to_thread(rebuilt_book, rules, latest)
    except UnusableState as error:
        raise UnusableState(f"partition {number}: {error}") from None
    if checkpoint and checkpoint.partition_count != topics.input_partitions:
        raise partitions_changed(deployment, topics.input_partitions, checkpoint.partition_count)
    return book, snapshot, await _resume_offset(deployment, source, checkpoint, accept_lost_input)


def rebuilt_book(rules: Rules, latest: Mapping[bytes, bytes]) -> tuple[Book, Snapshot, Checkpoint | None]:
    (pieces, checkpoint), book, snapshot = stored_pieces(latest), Book(rules), Snapshot(rules)
    book.adopt(pieces)
    snapshot.update(pieces)
    return book, snapshot, checkpoint


async def latest_values(deployment: Cluster, partitions: list[TopicPartition]) -> dict[bytes, bytes]:
    _, ends = await log_bounds(deployment, partitions)
    latest: dict[bytes, bytes] = {}
    async with open_consumer(deployment, fetch_max_wait_ms=10, value_deserializer=whole_batches) as consumer:
        consumer.assign(partitions)
        async for batches in fetch_until(consumer, ends):
            latest |= {record.key: record.value for batch in batches for record in batch}
    return latest if all(latest.values()) else {key: value for key, value in latest.items() if value}


async def _resume_offset(
    deployment: Deployment, source: TopicPartition, checkpoint: Checkpoint | None, accept_lost_input: bool
) -> int:
    where = f"partition {source.partition} of {source.topic}"
    first, end = (bound[source] for bound in await log_bounds(deployment, [source]))
    settled, stored = (await group_offsets(deployment, [source]))[source], checkpoint.next_offset if checkpoint else 0
    if settled > stored:
        raise UnusableState(
            f"the group {deployment.topic_prefix} has settled {where} up to offset {settled}, but the changelog only "
            f"up to {stored}; it was deleted or cut short, or the group's offset was moved"
        )
    if stored > end:
        raise UnusableState(
            f"{where} ends at offset {end}, before the checkpoint {stored}; it was deleted or cut short"
        )
    if checkpoint and stored < first:
        loss = f"retention removed offsets {stored} to {first - 1} of {where} before they were settled"
        if not accept_lost_input:
            raise UnusableState(f"{loss}; start with --accept-lost-input to go on without them")
        log.warning("Going on although %s", loss)
    return max(stored, first)
