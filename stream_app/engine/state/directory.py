"""Every seller of a book, awake or not, with the few facts that timers and orders for all sellers ask about."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from stream_app.engine.state.accounts import NEVER, NO_TERMS
from stream_app.support.compiled import Ints, Records

ASLEEP = UNKNOWN = -1  # in place of a handle, and of a number
TIMERS = ("closes_at", "expires_at", "quiet_since")  # each is NEVER while it does not apply
_BLANK = {
    "handle": ASLEEP,
    "terms": NO_TERMS,
    "has_learner": 0,
    **dict.fromkeys(TIMERS, NEVER),
    "queue_deadline": NEVER,  # unlike `expires_at`, also of an entry whose wait has ended
    "period_start": 0,
    "clock": 0,
    "first_unfinalized": NEVER,  # the day after that period
    "is_paused": 0,
    "paused_at": 0,
    "pending_wins": 0,
    "auctions": 0,
    "fallback": 0,
}
SUMMARY = np.dtype([(name, np.int64) for name in _BLANK])
_BLOCK = 1024


class Directory:
    """A seller keeps its number for good. One that is asleep has all its state in `packed`."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.packed: list[bytes | None] = []
        self.rows: Records = _blank_rows(_BLOCK)
        self.pending_wins = self.latest_time = 0
        self._names: list[str] = []
        self._free: list[int] = []
        self._sorted: list[str] | None = None
        # For each block of numbers, a time that none of its timers is before. Only blocks that are due are read.
        self._earliest = {timer: np.full(1, NEVER) for timer in TIMERS}

    def find(self, sellers: list[str]) -> Ints:
        return np.fromiter(map(self.numbers.get, sellers, repeat(UNKNOWN)), np.int64, len(sellers))

    def names(self, numbers: Ints) -> list[str]:
        return list(map(self._names.__getitem__, numbers.tolist()))

    def names_after(self, start: str) -> Iterator[str]:
        if self._sorted is None or len(self._sorted) != len(self.numbers):
            self._sorted = sorted(self.numbers)
        return map(self._sorted.__getitem__, range(bisect_right(self._sorted, start), len(self._sorted)))

    def add(self, sellers: list[str]) -> Ints:
        fresh = range(len(self._names), len(self._names) + len(sellers) - len(self._free))
        self._names += repeat("", len(fresh))
        self.packed += repeat(None, len(fresh))
        numbers = [*(self._free.pop() for _ in range(len(sellers) - len(fresh))), *fresh]
        for seller, number in zip(sellers, numbers, strict=True):
            self.numbers[seller], self._names[number] = number, seller
        if len(self._names) > len(self.rows):
            blocks = len(self._names) * 5 // 4 // _BLOCK + 1 - len(self.rows) // _BLOCK
            self.rows = np.concatenate([self.rows, _blank_rows(blocks * _BLOCK)])
            self._earliest = {timer: np.append(times, [NEVER] * blocks) for timer, times in self._earliest.items()}
        return np.array(numbers, np.int64)

    def remove(self, numbers: Ints) -> None:
        """Only sellers that were added in the same step, so `names_after` has never listed them."""
        for seller in self.names(numbers):
            del self.numbers[seller]
        self.rows[numbers] = _blank_rows(1)
        self._free += numbers.tolist()

    def update(self, numbers: Ints, summaries: Records) -> None:
        before = self.rows[numbers]
        self.rows[numbers] = summaries
        self.pending_wins += int(summaries["pending_wins"].sum() - before["pending_wins"].sum())
        went_back = (summaries["clock"] < before["clock"]).any()
        self.latest_time = int(
            self.rows["clock"].max() if went_back else summaries["clock"].max(initial=self.latest_time)
        )
        for timer, earliest in self._earliest.items():
            sooner = summaries[timer] < before[timer]
            np.minimum.at(earliest, numbers[sooner] // _BLOCK, summaries[timer][sooner])

    def due(self, timer: str, before: int) -> Ints:
        """The numbers of the sellers whose timer is before that time."""
        before, earliest = min(before, NEVER), self._earliest[timer]
        blocks = np.flatnonzero(earliest < before)
        times = self.rows[timer].reshape(-1, _BLOCK)[blocks]
        earliest[blocks] = times.min(axis=1, initial=NEVER)
        block, offset = np.nonzero(times < before)
        return np.asarray(blocks[block] * _BLOCK + offset)


def _blank_rows(count: int) -> Records:
    return np.tile(np.array(list(_BLANK.values())), count).view(SUMMARY)
