"""Under `orders_topic`, seals each record of the orders topic and copies it to the input, exactly once.

The input so stays the one log that settlements follow from. The relay runs on the worker that owns input partition 0.
"""

import secrets
from typing import Any

import msgspec
import numpy as np

from stream_app.cluster.forwarding import Router, add_placed, is_for_all
from stream_app.cluster.rejections import rejected_records
from stream_app.cluster.restore import is_replaced, resume_offset
from stream_app.cluster.seals import RELAY_FORMAT, RELAY_KEY, RelayState, Seals, stored_relay
from stream_app.cluster.topics import Accepted, Topic, Topics
from stream_app.engine.inputs import Close
from stream_app.engine.rejections import Reason, Rejection
from stream_app.engine.rules import Rules
from stream_app.kafka.aiokafka_seam import whole_batches
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.owner import Owner
from stream_app.kafka.reading import log_bounds
from stream_app.kafka.transaction import Outbox, commit
from stream_app.kafka.unpacking import NO_TIMESTAMP, Messages, Unpacker
from stream_app.support.clock import now_ms
from stream_app.support.packed import pack
from stream_app.wire.output.orders import close_record
from stream_app.wire.output.rejections import Rejected
from stream_app.worker.instruments import Instruments
from stream_app.worker.settling import compute

_SECRET_BYTES = 32
_WAIT_MS = 500
_NO_ORDER = Rejection(Reason.NOT_ALLOWED, "the orders topic takes only orders, and this is an auction or an impression")


class OrderRelay(Owner):
    def __init__(self, topics: Topics, rules: Rules, instruments: Instruments, accepted: Accepted) -> None:
        super().__init__(topics.cluster, "orders", "relay of orders")
        self._topics, self._rules, self._instruments, self._accepted = topics, rules, instruments, accepted
        count = topics.described[Topic.ORDERS].partitions
        self._sources = [topics.partition(Topic.ORDERS, number) for number in range(count)]

    async def restore(self, producer: Any) -> None:
        topics, stored, may_lose = self._topics, await stored_relay(self._topics), self._accepted.input
        if is_replaced(topics, Topic.ORDERS, stored.topic_id if stored else 0, may_lose):
            starts = (await log_bounds(topics.cluster, self._sources))[0]
        else:
            reached = stored.next_offsets if stored else {}
            starts = {
                source: await resume_offset(topics.cluster, source, reached.get(source.partition), may_lose)
                for source in self._sources
            }
        self._state = RelayState(
            RELAY_FORMAT,
            stored.secret if stored else secrets.token_bytes(_SECRET_BYTES),
            topics.described[Topic.ORDERS].id,
            {source.partition: offset for source, offset in starts.items()},
        )
        await self._commit(producer, Outbox(topics))

    async def work(self, producer: Any) -> None:
        offsets = self._state.next_offsets
        options = {"value_deserializer": whole_batches, "auto_offset_reset": "none", "fetch_max_wait_ms": _WAIT_MS}
        async with open_consumer(self._cluster, **options) as consumer:
            consumer.assign(self._sources)
            for source in self._sources:
                consumer.seek(source, offsets[source.partition])
            while True:
                fetched = await consumer.getmany(timeout_ms=2 * _WAIT_MS)
                for source in self._sources:  # a transaction's marker moves the position and brings no record
                    number, end = source.partition, await consumer.position(source)
                    unpacker = Unpacker(offsets[number])
                    unpacker.add([Fetch(number, offsets[number], end, fetched.get(source, []), end)])
                    while unpacker:
                        async with self._working:
                            await self._relay(producer, unpacker, number)

    async def _relay(self, producer: Any, unpacker: Unpacker, number: int) -> None:
        """As many records as fit a transaction."""
        messages, outbox = await compute(unpacker.peek, 2**31, self._allowance.bytes // 2), Outbox(self._topics)
        done, rejections = await compute(self._place, messages, number, outbox)
        self._state.next_offsets[number] = next_offset = messages.part(0, done).next_offset
        await self._commit(producer, outbox)
        unpacker.pass_to(next_offset)
        self._instruments.count_rejections(rejections)

    def _place(self, messages: Messages, number: int, outbox: Outbox) -> tuple[int, list[Rejected]]:
        """Returns how many records it has dealt with. An order for all sellers ends the batch, as it multiplies."""
        seals, values = Seals(self._state.secret), messages.values.unpacked()
        places = (b"%d:%d" % (number, offset) for offset in messages.offsets.tolist())
        messages = messages._replace(
            keys=pack(list(map(seals.of, values, places))),
            timestamps=np.where(messages.timestamps == NO_TIMESTAMP, now_ms(), messages.timestamps),
        )
        router = Router(self._topics.input_partitions, self._rules.fields, seals)
        decoded = router.read(messages)
        foreign = set(decoded.origins.tolist())
        rest, forwards = router.split(decoded, messages, None)
        for_all = [(at, order) for at, order in rest.orders if is_for_all(order)][:1]
        done = for_all[0][0] + 1 if for_all else len(values)
        placed = [each for each in forwards.one_by_one() if each.origin not in foreign]
        for at, order in for_all:  # a close counts at the time when it was sent
            value = close_record(order) if isinstance(order, Close) else values[at]
            placed += [router.placed(messages, at, partition, value) for partition in range(router.count)]
        add_placed(outbox, [each for each in placed if each.origin < done])
        faults = dict(decoded.rejections) | dict.fromkeys(foreign, _NO_ORDER)
        own = [(at, faults[at]) for at in sorted(faults) if at < done]
        outbox.add_json(Topic.REJECTED, 0, rejections := rejected_records(own, messages, self._cluster, number, seals))
        return done, rejections

    async def _commit(self, producer: Any, outbox: Outbox) -> None:
        outbox.add(Topic.ORDERS_CHANGELOG, 0, pack([RELAY_KEY]), pack([msgspec.json.encode(self._state)]))
        offsets = {source: self._state.next_offsets[source.partition] for source in self._sources}
        with self._allowance.spending(outbox.size):
            await commit(producer, outbox, self._cluster.topic_prefix, offsets)
        self.failure = None
