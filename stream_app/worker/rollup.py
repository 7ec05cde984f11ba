"""Adds up every partition's contributions, each exactly once, and publishes the exchange's windows.

It runs on the worker that owns input partition 0.
"""

import asyncio
from collections import deque
from typing import Any

from stream_app.cluster.restore import latest_values
from stream_app.cluster.topics import Topic, Topics
from stream_app.engine.metrics.exchange import ALL_TIME, Exchange, accumulate
from stream_app.engine.outputs import Tallies
from stream_app.engine.rules import Rules
from stream_app.kafka.clients import open_consumer
from stream_app.kafka.owner import Owner
from stream_app.kafka.transaction import Outbox, commit
from stream_app.support.packed import pack
from stream_app.wire.changelog.rollup import decode_contributions, rebuilt_rollup, rollup_changes
from stream_app.worker.settling import compute

_PAUSE_SECONDS = 0.5
_BYTES_A_PANE = 6000  # its window, with the total, and its record in the changelog


class Rollup(Owner):
    """`committed` is None until the state is restored, and again after any failure."""

    def __init__(self, topics: Topics, rules: Rules) -> None:
        super().__init__(topics.cluster, "exchange", "exchange's rollup")
        self._topics, self._rules, self._source_id = topics, rules, topics.described[Topic.CONTRIBUTIONS].id
        self.committed: Exchange | None = None

    async def restore(self, producer: Any) -> None:
        changelog = self._topics.partition(Topic.EXCHANGE_CHANGELOG, 0)
        self._restored = rebuilt_rollup(await latest_values(self._cluster, [changelog]), self._source_id)

    async def work(self, producer: Any) -> None:
        tallies, next_offset = self._restored
        source = self._topics.partition(Topic.CONTRIBUTIONS, 0)
        async with open_consumer(self._cluster, fetch_max_wait_ms=5000) as consumer:
            consumer.assign([source])
            if next_offset is not None:
                consumer.seek(source, next_offset)
            self.committed = Exchange(self._rules, tallies)
            try:
                while True:
                    records = deque((await consumer.getmany(timeout_ms=60_000)).get(source, ()))
                    while records:
                        async with self._working:
                            self.committed = await self._add(producer, self.committed, records)
                    await asyncio.sleep(_PAUSE_SECONDS)
            finally:
                self.committed = None

    async def _add(self, producer: Any, before: Exchange, records: deque[Any]) -> Exchange:
        """Takes as many of the records as fit a transaction."""
        contributions: Tallies = {}
        while records and len(contributions) * _BYTES_A_PANE < self._allowance.bytes:
            for pane, tally in decode_contributions((last := records.popleft()).value):
                accumulate(contributions, pane, tally)
        exchange, outbox = Exchange(self._rules, dict(before.tallies)), Outbox(self._topics)
        outbox.add_json(Topic.METRICS, 0, await compute(exchange.add, contributions))
        forgotten = before.tallies.keys() - exchange.tallies.keys()
        changed = {*contributions, *((currency, ALL_TIME) for currency, _ in contributions), *forgotten}
        state = rollup_changes(exchange.tallies, changed, last.offset + 1, self._source_id)
        outbox.add(Topic.EXCHANGE_CHANGELOG, 0, pack(list(state)), pack(list(state.values())))
        with self._allowance.spending(outbox.size):
            await commit(producer, outbox)
        self.failure = None
        return exchange
