"""Sends input, waits for the workers to take it, and reads what they made of it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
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
from stream_app.operations.sending import send_records
from stream_app.support.errors import RevshareError

_PATIENCE_SECONDS = 30
_POLL_SECONDS = 0.1
_NO_ANSWER = (KafkaError, RevshareError, TimeoutError)  # as for a client that may only write


class Refusal(Struct, gc=False):
    """A record of the rejected topic. Its reason may be one of a later release."""

    reason: str
    message: str
    source: dict[str, Any]
    original: bytes = msgspec.field(name="original_base64")
    truncated: bool = False
    received: int | None = None


_decode_refusal = msgspec.json.Decoder(Refusal).decode


def read_refusal(value: bytes | None) -> Refusal | None:
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        return _decode_refusal(value or b"")
    return None


@dataclass(frozen=True)
class Delivery:
    """`rejected` has each reason's count and first message. It is None if no worker was seen to take the records."""

    sent: int
    rejected: dict[str, tuple[int, str]] | None


async def deliver(deployment: Deployment, records: Iterable[tuple[str, bytes]]) -> Delivery:
    """Each comes with its seller."""
    sent, ours, rejected = 0, set[int](), dict[str, tuple[int, str]]()

    def noted() -> Iterator[tuple[str, bytes]]:
        for seller, value in records:
            ours.add(hash(value))
            yield seller, value

    async def send() -> None:
        nonlocal sent
        sent = await send_records(deployment, noted())

    def take(value: bytes) -> None:
        if (refusal := read_refusal(value)) and hash(refusal.original) in ours:
            count, message = rejected.get(refusal.reason, (0, refusal.message))
            rejected[refusal.reason] = count + 1, message

    is_answered = await answered(deployment, send, Topic.REJECTED, take)
    return Delivery(sent, rejected if is_answered else None)


async def answered(
    deployment: Deployment, send: Callable[[], Awaitable[None]], topic: Topic, take: Callable[[bytes], None]
) -> bool:
    """Whether workers took all that was sent. If so, `take` gets each record that the topic has gained meanwhile."""
    inputs, marks = await partitions_of(deployment, Topic.AUCTIONS), None
    with suppress(*_NO_ANSWER):
        _, ends = await log_bounds(deployment, await partitions_of(deployment, topic))
        marks = {partition.partition: Mark(end) for partition, end in ends.items()}
    await send()
    with suppress(*_NO_ANSWER):
        if marks and await _workers_reach(deployment, (await log_bounds(deployment, inputs))[1]):
            async for records in read_on(deployment, topic, marks):
                for record in records:
                    take(record.value or b"")
            return True
    return False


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
