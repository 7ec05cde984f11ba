"""Where training ends and the test period begins, and the clock that runs over that period."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from stream_app.engine.periods import DAY_MS, EPOCH
from stream_app.engine.rejections import Rejection, quoted
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError, UsageError
from stream_app.wire.input.times import epoch_ms, read_time

SLICES = 120  # the test period is booked in this many parts, each with the same number of auctions
_LATEST_MS = 253_402_300_799_999  # the end of the year 9999


def read_split(split: float | str | datetime | None) -> float | int | None:
    """A float is a fraction of the auctions, and an int a time."""
    if split is None:
        return None
    if isinstance(split, datetime):
        return epoch_ms(split)
    with suppress(ValueError):
        if 0 < float(split) < 1:
            return float(split)
    with suppress(Rejection):
        if 1 < (time := read_time(split)) <= _LATEST_MS:
            return time
    forms = "a fraction between 0 and 1, an ISO 8601 time or epoch milliseconds"
    raise UsageError(f"split should be {forms}, not {quoted(split)}")


def iso_time(ts: int) -> str:
    return f"{EPOCH + timedelta(milliseconds=int(ts)):%Y-%m-%dT%H:%M:%SZ}"


@dataclass(frozen=True)
class Timeline:
    """Rows number all sellers' auctions in time order. The clock is each row's time."""

    clock: Ints
    first_test_row: int

    @property
    def test_start(self) -> int:
        return int(self.clock[self.first_test_row])

    @property
    def test_end(self) -> int:
        return int(self.clock[-1]) + 1

    @property
    def training_days(self) -> float:
        return max(self.test_start - int(self.clock[0]), 1) / DAY_MS

    @property
    def lookback(self) -> int:
        """From the test period back to the one before it. Whole days, so that both start at the same hour."""
        return DAY_MS * max(1, round((self.test_end - self.test_start) / DAY_MS))

    def slice_ends(self) -> Ints:
        test_rows = len(self.clock) - self.first_test_row
        return self.first_test_row - (-np.arange(1, SLICES + 1) * test_rows // SLICES)


def split_timeline(ts: Ints, has_times: bool, split: float | int | None) -> Timeline:
    if len(ts) < 2:
        raise RevshareError(f"a backtest needs auctions to train on and to test on, and the log has {len(ts)}")
    if split is None:
        first_day_end = (int(ts[0]) + DAY_MS * 3 // 2) // DAY_MS * DAY_MS  # the midnight nearest to 24 hours in
        split = first_day_end if has_times and ts[-1] >= max(first_day_end, ts[0] + DAY_MS) else 0.5
    if isinstance(split, float):
        row = min(max(round(split * len(ts)), 1), len(ts) - 1)
    elif not has_times:
        raise RevshareError("the log has no times, so the split should be a fraction")
    elif not 0 < (row := int(np.searchsorted(ts, split))) < len(ts):
        span = f"the log runs from {iso_time(ts[0])} to {iso_time(ts[-1])}"
        raise RevshareError(f"a split at {iso_time(split)} leaves nothing to {'test' if row else 'train'} on: {span}")
    is_timed = has_times and bool(ts[0] < ts[row] < ts[-1])
    # Without times, the auctions come evenly and the test lasts a day.
    return Timeline(ts if is_timed else np.arange(len(ts)) * DAY_MS // (len(ts) - row), row)
