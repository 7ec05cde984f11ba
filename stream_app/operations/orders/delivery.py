"""Sends input, waits for the workers to take it, and reads what they made of it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec
from aiokafka.errors import KafkaError
from msgspec import Struct

from stream_app.books.settlements.topic import Mark, read_on
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import CONNECT_SECONDS, open_admin
from stream_app.kafka.reading import log_bounds, partitions_of
from stream_app.operations.sending import broadcast, input_partitions, send_records
from stream_app.support.errors import RevshareError

_PATIENCE_SECONDS = 30
_POLL_SECONDS = 0.1
_NO_ANSWER = (KafkaError, RevshareError, TimeoutError)  # as for a client that may only write

Watcher = Callable[[bytes], None]


class RejectedRecord(Struct, gc=False):
    """A record of the rejected topic. Its reason may be one of a later release."""

    reason: str
    message: str
    source: dict[str, Any]
    original: bytes = msgspec.field(name="original_base64")
    truncated: bool = False
    received: int | None = None
    source_name: str | None = None


_decode_rejected = msgspec.json.Decoder(RejectedRecord).decode


def read_rejected(value: bytes | None) -> RejectedRecord | None:
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        return _decode_rejected(value or b"")
    return None


@dataclass(frozen=True)
class Delivery:
    """`rejections` are those of the records that were sent. It is None if no worker was seen to take them."""

    rejections: list[RejectedRecord] | None

    def by_reason(self) -> dict[str, tuple[int, str]]:
        """Each one's count and first message."""
        reasons: dict[str, tuple[int, str]] = {}
        for each in self.rejections or ():
            count, message = reasons.get(each.reason, (0, each.message))
            reasons[each.reason] = count + 1, message
        return reasons

    def keeping(self, stands: Callable[[RejectedRecord], bool]) -> "Delivery":
        return Delivery(self.rejections and list(filter(stands, self.rejections)))


async def deliver(
    deployment: Deployment, records: Iterable[tuple[str, bytes]], on_settlement: Watcher | None = None
) -> Delivery:
    """Each comes with its seller."""
    hashes = set[int]()

    def noted() -> Iterator[tuple[str, bytes]]:
        for seller, value in records:
            hashes.add(hash(value))
            yield seller, value

    return await _watched(deployment, lambda: send_records(deployment, noted()), hashes, on_settlement)


async def deliver_to_all(deployment: Deployment, order: bytes, on_settlement: Watcher | None = None) -> Delivery:
    """To every partition."""
    return await _watched(deployment, lambda: broadcast(deployment, order), {hash(order)}, on_settlement)


async def _watched(
    deployment: Deployment, send: Callable[[], Awaitable[object]], hashes: Container[int], on_settlement: Watcher | None
) -> Delivery:
    """Once the workers have taken what was sent, `on_settlement` gets each settlement that was written meanwhile."""
    rejections: list[RejectedRecord] = []

    def on_rejection(value: bytes) -> None:
        if (rejected := read_rejected(value)) and hash(rejected.original) in hashes:
            rejections.append(rejected)

    watchers = {Topic.REJECTED: on_rejection} | ({Topic.SETTLEMENTS: on_settlement} if on_settlement else {})
    inputs, marks = await input_partitions(deployment), None
    with suppress(*_NO_ANSWER):
        marks = {topic: await _end_marks(deployment, topic) for topic in watchers}
    await send()
    with suppress(*_NO_ANSWER):
        if marks and await _workers_pass(deployment, inputs):
            for topic, watcher in watchers.items():
                async for records in read_on(deployment, topic, marks[topic]):
                    for record in records:
                        watcher(record.value or b"")
            return Delivery(rejections)
    return Delivery(None)


async def _end_marks(deployment: Deployment, topic: Topic) -> dict[int, Mark]:
    _, ends = await log_bounds(deployment, await partitions_of(deployment, topic))
    return {partition.partition: Mark(end) for partition, end in ends.items()}


async def _workers_pass(deployment: Deployment, inputs: list[list[Any]]) -> bool:
    """A topic's end is looked up only once the topic before it has been passed on."""
    for partitions in inputs:
        if not await _workers_reach(deployment, (await log_bounds(deployment, partitions))[1]):
            return False
    return True


async def _workers_reach(deployment: Deployment, ends: dict[Any, int]) -> bool:
    """It gives up once there is no worker, or none makes progress."""
    group, left, moved = deployment.topic_prefix, -1, time.monotonic()
    async with open_admin(deployment) as admin:
        while time.monotonic() - moved < _PATIENCE_SECONDS:
            async with asyncio.timeout(CONNECT_SECONDS):
                (described,) = await admin.describe_consumer_groups([group])
                done = await admin.list_consumer_group_offsets(group, partitions=list(ends))
            before, left = left, sum(max(0, end - max(0, done[each].offset)) for each, end in ends.items())
            if not left or not described.to_object()["groups"][0]["members"]:
                break
            moved = time.monotonic() if left != before else moved
            await asyncio.sleep(_POLL_SECONDS)
    return not left
