"""Writes the input that no worker has settled again, each record on its seller's new partition and in its old order.

Workers would forward those records themselves, but behind newer ones that producers have sent to the new place.
"""

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from stream_app.cluster.forwarding import HEARTBEAT, Placed, Router, add_placed, is_for_all
from stream_app.cluster.rejections import rejected_records
from stream_app.cluster.topics import Topic, Topics
from stream_app.engine.inputs import Close, Order, SellerOrder
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.reading import fetch_until, log_bounds
from stream_app.kafka.transaction import Outbox
from stream_app.kafka.unpacking import NO_TIMESTAMP, Messages, Unpacker
from stream_app.support.clock import now_ms
from stream_app.wire.output.orders import close_records

_BYTES_A_ROUND = 4 << 20

Spans = Mapping[int, tuple[int, int]]  # by partition, from one offset up to another


class _Copy(NamedTuple):
    """One partition's copy of a pause or a finalize for all sellers."""

    order: Order
    offset: int
    time: int
    key: bytes
    value: bytes


class WaitingInput:
    """`router` is for the new count of partitions."""

    def __init__(self, topics: Topics, router: Router, old_count: int, stored_sellers: Iterable[str]) -> None:
        self._topics, self._router, self._old_count = topics, router, old_count
        self._sellers = set(stored_sellers)
        self._copies: dict[int, deque[_Copy]] = {}

    async def placed(self, spans: Spans) -> AsyncIterator[tuple[Outbox, dict[int, int]]]:
        """Each transaction's records, and how far they take each partition.

        A pause or a finalize for all is a barrier. What lies before its copies is placed first, and then every new
        partition gets one copy, so each seller meets the order at the same point as before.
        """
        await self._survey(spans)
        offsets = {number: start for number, (start, _) in spans.items()}
        while queues := [queue for queue in self._copies.values() if queue]:
            first = min(queues, key=lambda queue: (queue[0].time, -len(queue)))[0]
            barrier = {
                number: queue.popleft().offset
                for number, queue in self._copies.items()
                if queue and queue[0].order == first.order
            }
            async for outbox in self._merged(offsets, barrier):
                yield outbox, dict(offsets)
            copies = [Placed(0, number, first.key, first.value) for number in range(self._router.count)]
            add_placed(outbox := Outbox(self._topics), copies)
            offsets |= {number: offset + 1 for number, offset in barrier.items()}
            yield outbox, dict(offsets)
        async for outbox in self._merged(offsets, {number: end for number, (_, end) in spans.items()}):
            yield outbox, dict(offsets)

    async def _survey(self, spans: Spans) -> None:
        """Finds the barriers, and the sellers that have only waiting records, also those placed by an earlier run."""
        sources = [self._topics.partition(Topic.AUCTIONS, number) for number in spans]
        for source, log_end in (await log_bounds(self._topics.cluster, sources))[1].items():
            (start, end), copies = spans[source.partition], self._copies.setdefault(source.partition, deque())
            async for messages in self._read(source.partition, start, log_end):
                decoded = self._router.read(messages)
                self._sellers.update(decoded.auctions.sellers.distinct[0])
                for at, order in decoded.orders:
                    if isinstance(order, SellerOrder):
                        self._sellers.add(order.seller)
                    elif is_for_all(order) and not isinstance(order, Close) and messages.offsets[at] < end:
                        place = int(messages.offsets[at]), int(messages.timestamps[at])
                        copies.append(_Copy(order, *place, messages.keys.at(at), messages.values.at(at)))
        self._sellers_before = replace(self._router, count=self._old_count).by_partition(sorted(self._sellers))

    async def _merged(self, offsets: dict[int, int], ends: Mapping[int, int]) -> AsyncIterator[Outbox]:
        """It moves `offsets` on. It merges by Kafka time, since a seller is in two partitions if some were added."""
        held: dict[int, Messages] = {}
        async with AsyncExitStack() as stack:
            readers = {
                number: await stack.enter_async_context(aclosing(self._read(number, offsets[number], end)))
                for number, end in ends.items()
            }
            while True:
                for number in readers.keys() - held.keys():
                    if (messages := await anext(readers[number], None)) is not None:
                        held[number] = messages
                if not held:
                    return
                times = {number: np.maximum.accumulate(each.timestamps) for number, each in held.items()}
                until, outbox, merged = min(each[-1] for each in times.values()), Outbox(self._topics), []
                for number, messages in sorted(held.items()):
                    taken = messages.part(0, count := int(times[number].searchsorted(until, "right")))
                    merged += [(times[number][each.origin], each) for each in self._place(taken, number, outbox)]
                    offsets[number] = min(taken.next_offset, ends[number])
                    held[number] = messages.part(count, len(messages.offsets))
                held = {number: each for number, each in held.items() if len(each.offsets)}
                add_placed(outbox, [each for _, each in sorted(merged, key=itemgetter(0))])
                yield outbox

    def _place(self, messages: Messages, number: int, outbox: Outbox) -> list[Placed]:
        router = self._router
        rest, forwards = router.split(router.read(messages), messages, None)
        placed, parted = list(forwards.one_by_one()), set(forwards.origins.tolist())
        # What cannot be read here is left for a worker to judge. The faults of a record that was split are known.
        unread = {at for at, _ in rest.rejections} - parted
        placed += [Placed(at, number, messages.keys.at(at), messages.values.at(at)) for at in unread]
        faults = [each for each in rest.rejections if each[0] in parted]
        outbox.add_json(
            Topic.REJECTED, number, rejected_records(faults, messages, self._topics.cluster, number, router.seals)
        )
        for at, order in rest.orders:
            # A close for all acts on the sellers of the partition that it was sent to.
            if isinstance(order, Close) and order.sellers is None and order != HEARTBEAT:
                for owner, sellers in router.by_partition(self._sellers_before.get(number, [])).items():
                    placed += [router.placed(messages, at, owner, record) for record in close_records(order, sellers)]
        return sorted(placed, key=attrgetter("origin"))

    async def _read(self, number: int, start: int, end: int) -> AsyncGenerator[Messages, None]:
        """A record with no Kafka time gets the present one, which it is about to be written with."""
        if start >= end:
            return
        source, unpacker = self._topics.partition(Topic.AUCTIONS, number), Unpacker(start)
        async with open_consumer(
            self._topics.cluster, value_deserializer=whole_batches, auto_offset_reset="none"
        ) as consumer:
            consumer.assign([source])
            consumer.seek(source, start)
            async for batches in fetch_until(consumer, {source: end}):
                unpacker.add([Fetch(number, start, await consumer.position(source), batches, end)])
                while unpacker:
                    messages = unpacker.peek(2**31, _BYTES_A_ROUND // self._router.count)
                    unpacker.pass_to(messages.next_offset)
                    messages.timestamps[messages.timestamps == NO_TIMESTAMP] = now_ms()
                    if waiting := int(messages.offsets.searchsorted(end)):
                        yield messages.part(0, waiting)
