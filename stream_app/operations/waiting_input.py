"""Writes the input that no worker has settled again, each record on its seller's new partition and in its old order.

Workers would forward those records themselves, but behind newer ones that producers have sent to the new place.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from datetime import UTC
from operator import itemgetter

import numpy as np

from stream_app.cluster.forwarding import sort_out
from stream_app.cluster.rejections import rejected_records
from stream_app.cluster.topics import Topic, Topics
from stream_app.engine.inputs import Close, SellerOrder
from stream_app.engine.rules import Rules
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.reading import fetch_until, log_bounds
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.kafka.unpacking import Messages, Unpacker
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.wire.input.decode import decode
from stream_app.wire.output.orders import close_records

_BYTES_A_ROUND = 4 << 20

Spans = Mapping[int, tuple[int, int]]  # by partition, from one offset up to another
_Placed = tuple[int, int, bytes, bytes]  # the number of the record that it comes from, its partition, key and value


@dataclass
class WaitingInput:
    topics: Topics
    rules: Rules
    old_count: int
    count: int
    stored_sellers: list[str]
    _all_sellers: list[str] | None = None

    async def placed(self, spans: Spans) -> AsyncIterator[tuple[Outbox, dict[int, int]]]:
        """Each transaction's records, and how far they take each partition.

        Partitions are merged by Kafka time, since a seller has records in two if some were added by hand.
        """
        offsets, held = {number: start for number, (start, _) in spans.items()}, dict[int, Messages]()
        async with AsyncExitStack() as stack:
            readers = {
                number: await stack.enter_async_context(aclosing(self._read(number, *span)))
                for number, span in spans.items()
            }
            while True:
                for number in readers.keys() - held.keys():
                    if (messages := await anext(readers[number], None)) is not None:
                        held[number] = messages
                if not held:
                    return
                times = {number: np.maximum.accumulate(each.timestamps) for number, each in held.items()}
                until, outbox, merged = min(each[-1] for each in times.values()), Outbox(self.topics), []
                for number, messages in sorted(held.items()):
                    taken = int(times[number].searchsorted(until, "right"))
                    placed = await self._place(messages.part(0, taken), number, spans, outbox)
                    merged += [(times[number][origin], *rest) for origin, *rest in sorted(placed, key=itemgetter(0))]
                    offsets[number], held[number] = (
                        min(messages.part(0, taken).next_offset, spans[number][1]),
                        messages.part(taken, len(messages.offsets)),
                    )
                held = {number: each for number, each in held.items() if len(each.offsets)}
                if merged:
                    _, partitions, keys, values = zip(*sorted(merged, key=itemgetter(0)), strict=True)
                    outbox.add(Topic.AUCTIONS, np.array(partitions), pack(keys), pack(values))
                yield outbox, dict(offsets)

    async def _place(self, messages: Messages, number: int, spans: Spans, outbox: Outbox) -> list[_Placed]:
        decoded = decode(messages.values, messages.timestamps, UTC, self.rules.fields)
        rest, strays = sort_out(decoded, messages, -1, self.count, self.rules.fields)
        columns = (
            strays.origins.tolist(),
            strays.partitions.tolist(),
            strays.sellers.unpacked(),
            strays.values.unpacked(),
        )
        placed: list[_Placed] = list(zip(*columns, strict=True))
        # What cannot be read here is left for a worker to judge. The faults of a record that was split are known.
        split, source = set(columns[0]), self.topics.cluster.topic(Topic.AUCTIONS)
        placed += [(at, number, b"", messages.values.at(at)) for at in {at for at, _ in rest.rejections} - split]
        outbox.add_json(
            Topic.REJECTED,
            number,
            rejected_records([each for each in rest.rejections if each[0] in split], messages, source, number),
        )
        for origin, order in rest.orders:
            if isinstance(order, Close) and order.through != 0:  # a worker orders sellers shrunk again by itself
                for partition, sellers in (await self._closed_by(order, number, spans)).items():
                    placed += [(origin, partition, b"", record) for record in close_records(order, sellers)]
        return placed

    async def _closed_by(self, order: Close, number: int, spans: Spans) -> dict[int, list[str]]:
        """A close acts on the sellers of the partition that it was sent to. Returns them by their new partition."""
        sellers = list(order.sellers) if order.sellers is not None else await self._every_seller(spans)
        old, new = (
            partitions_of_keys(Texts.of(sellers).packed, count).tolist() for count in (self.old_count, self.count)
        )
        by_partition = defaultdict(list)
        for seller, was, home in zip(sellers, old, new, strict=True):
            if was == number or (home == number >= self.old_count and order.sellers is not None):
                by_partition[home].append(seller)
        return by_partition

    async def _every_seller(self, spans: Spans) -> list[str]:
        """With those that have only waiting records, also where an earlier run has placed these already."""
        if self._all_sellers is None:
            sellers, sources = (
                set(self.stored_sellers),
                [self.topics.partition(Topic.AUCTIONS, number) for number in spans],
            )
            for source, end in (await log_bounds(self.topics.cluster, sources))[1].items():
                async for messages in self._read(source.partition, spans[source.partition][0], end):
                    decoded = decode(messages.values, messages.timestamps, UTC, self.rules.fields)
                    sellers.update(decoded.auctions.sellers.distinct[0])
                    sellers.update(order.seller for _, order in decoded.orders if isinstance(order, SellerOrder))
            self._all_sellers = sorted(sellers)
        return self._all_sellers

    async def _read(self, number: int, start: int, end: int) -> AsyncGenerator[Messages, None]:
        if start >= end:
            return
        source, unpacker = self.topics.partition(Topic.AUCTIONS, number), Unpacker(start)
        async with open_consumer(
            self.topics.cluster, value_deserializer=whole_batches, auto_offset_reset="none"
        ) as consumer:
            consumer.assign([source])
            consumer.seek(source, start)
            async for batches in fetch_until(consumer, {source: end}):
                unpacker.add([Fetch(number, start, await consumer.position(source), batches, end)])
                while unpacker:
                    messages = unpacker.peek(2**31, _BYTES_A_ROUND // self.count)
                    unpacker.pass_to(messages.next_offset)
                    if waiting := int(messages.offsets.searchsorted(end)):
                        yield messages.part(0, waiting)
