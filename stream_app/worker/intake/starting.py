"""Where a task takes up a source's partitions, and whether anything that it had not read is gone."""

import logging
from collections.abc import Collection, Mapping
from datetime import datetime

import msgspec

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.source_progress import FORMAT, SourcePartition, SourceProgress
from stream_app.cluster.sources import SourceTopic
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.reading import group_offsets, log_bounds
from stream_app.support.errors import UnusableState

log = logging.getLogger(__name__)


async def starting_progress(
    deployment: Deployment,
    partitions: Collection[SourcePartition],
    topics: Mapping[str, SourceTopic],
    stored: Mapping[SourcePartition, SourceProgress],
    accepts_loss: bool,
) -> list[SourceProgress]:
    """Call it only once the last owner is fenced. The group's offsets serve only where the changelog has nothing."""
    on_kafka = list({each.on_kafka for each in partitions})
    (starts, ends), committed = await log_bounds(deployment, on_kafka), await group_offsets(deployment, on_kafka)
    found = []
    for partition in partitions:
        topic, first, end = topics[partition.topic], starts[partition.on_kafka], ends[partition.on_kafka]
        if not (progress := stored.get(partition)):
            known = [each for key, each in stored.items() if key[:2] == partition[:2]]
            first_count = known[0].first_partition_count if known else topic.partitions
            is_new_to_group = any(key.on_kafka == partition.on_kafka for key in stored)
            offset = 0 if is_new_to_group else committed[partition.on_kafka]
            if not offset:
                is_first_run = partition.number < first_count
                offset = await _first_offset(deployment, partition, first, end) if is_first_run else first
            progress = SourceProgress(FORMAT, partition, 0, topic.id, first_count, offset)
        if loss := _loss(progress, topic, first, end):
            if not accepts_loss:
                raise UnusableState(f"source {partition.source}: {loss}; start with --accept-lost-input to go on")
            log.warning("Source %s goes on although %s", partition.source, loss)
            progress = msgspec.structs.replace(progress, offset=first, topic_id=topic.id)
        found.append(progress)
    return found


async def _first_offset(deployment: Deployment, partition: SourcePartition, first: int, end: int) -> int:
    if not isinstance(start := deployment.sources[partition.source].start, datetime):
        return first if start == "earliest" else end
    async with open_consumer(deployment) as consumer:
        found = await consumer.offsets_for_times({partition.on_kafka: max(0, int(start.timestamp() * 1000))})
    return int(found[partition.on_kafka].offset) if found[partition.on_kafka] else end


def _loss(progress: SourceProgress, topic: SourceTopic, first: int, end: int) -> str | None:
    if progress.topic_id and topic.id and progress.topic_id != topic.id:
        return f"the topic {progress.partition.topic} was deleted and made again"
    if progress.offset > end:
        return f"{progress.partition} ends at offset {end}, before {progress.offset}; it was deleted or cut short"
    if progress.offset < first:
        return (
            f"retention removed offsets {progress.offset} to {first - 1} of {progress.partition} before they were read"
        )
    return None
