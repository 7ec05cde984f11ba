"""A partition's input between Faust's agent and the task that settles it: in order, without gaps, and bounded."""

import asyncio
import contextlib
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from aiokafka.errors import OffsetOutOfRangeError

from stream_app.streaming.fetching import Demands, Fetch
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints

_FULL_AT_RECORDS = 25_000
_FULL_AT_FETCHES = 64


@dataclass(frozen=True)
class Input:
    """Undecoded record batches, of which the records from `offset` on are new."""

    batches: list[Any]
    offset: int
    next_offset: int

    def records(self) -> tuple[Ints, Ints, list[bytes | None]]:
        """The new records' offsets, timestamps and values. It can be called once."""
        records, now = list(chain.from_iterable(self.batches)), now_ms()
        offsets = np.array([record.offset for record in records], np.int64)
        old = int(np.searchsorted(offsets, self.offset))
        del records[:old]
        timestamps = np.array([record.timestamp or now for record in records], np.int64)  # a producer may send none
        return offsets[old:], timestamps, [record.value for record in records]


class Inbox:
    def __init__(self, demands: Demands, partition: int, offset: int) -> None:
        self._demands, self._partition = demands, partition
        self._start = self._end = offset
        self._fetches: list[Fetch] = []
        self._arrived = asyncio.Event()
        self.log_end = offset

    @property
    def is_full(self) -> bool:
        return self._end - self._start >= _FULL_AT_RECORDS or len(self._fetches) >= _FULL_AT_FETCHES

    @property
    def is_behind(self) -> bool:
        return self._end < self.log_end

    def offer(self, fetch: Fetch) -> None:
        if fetch.start == self._end:  # any other answers a demand that was made twice, or before a restore
            self._fetches.append(fetch)
            self._end, self.log_end = fetch.end, max(self.log_end, fetch.log_end)
            self._arrived.set()
        self._ask()

    async def take(self, patience_seconds: float) -> Input:
        """All that has arrived, which is nothing if `patience_seconds` pass first."""
        self._ask()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_seconds):
                await self._arrived.wait()
        self._arrived.clear()
        fetches, start = self._fetches, self._start
        self._fetches, self._start = [], self._end
        self._ask()
        if any(fetch.out_of_range for fetch in fetches):
            raise OffsetOutOfRangeError(f"offset {self._end} is not in the input")
        return Input([batch for fetch in fetches for batch in fetch.batches], start, self._end)

    def _ask(self) -> None:
        if not self.is_full:
            self._demands.ask(self._partition, self._end)
