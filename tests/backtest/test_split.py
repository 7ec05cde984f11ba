from datetime import UTC, datetime

import numpy as np
import pytest

from stream_app.backtest.split import read_split, split_timeline
from stream_app.support.errors import RevshareError, UsageError
from tests.markets import DAY, HOUR, MONDAY


def hourly(first, count):
    return MONDAY + (first + np.arange(count)) * HOUR


@pytest.mark.parametrize(
    "written", ["2026-01-05", "2026-01-05T01:00+01:00", str(MONDAY), MONDAY, datetime(2026, 1, 5, tzinfo=UTC)]
)
def test_a_time_may_be_written_in_any_of_its_forms(written):
    assert read_split(written) == MONDAY


@pytest.mark.parametrize("written", ["0", "1", "1.5", "-0.5", "nan", "inf", "noon", "", "9" * 20])
def test_what_is_neither_a_fraction_nor_a_time_is_wrong_usage(written):
    with pytest.raises(UsageError, match="split should be"):
        read_split(written)


@pytest.mark.parametrize(("first", "count", "row"), [(0, 72, 24), (3, 72, 21), (23, 72, 25), (0, 24, 12), (10, 20, 10)])
def test_the_default_is_the_first_day_or_else_half(first, count, row):
    assert split_timeline(hourly(first, count), True, None).first_test_row == row


def test_a_fraction_counts_auctions_and_leaves_some_on_each_side():
    rows = [split_timeline(hourly(0, 10), True, read_split(text)).first_test_row for text in ("0.3", "1e-9", ".999")]
    assert rows == [3, 1, 9]


def test_an_auction_at_the_split_is_tested():
    assert split_timeline(hourly(0, 10), True, MONDAY + 4 * HOUR).first_test_row == 4


@pytest.mark.parametrize(("split", "side"), [(MONDAY, "train"), (MONDAY + DAY, "test")])
def test_a_split_outside_the_log_says_when_the_log_runs(split, side):
    with pytest.raises(RevshareError, match=f"nothing to {side} on: the log runs from 2026-01-05T00:00:00Z to"):
        split_timeline(hourly(0, 10), True, split)


@pytest.mark.parametrize(("ts", "has_times"), [(hourly(0, 100), False), (np.full(100, MONDAY), True)])
def test_without_usable_times_the_test_lasts_a_day_by_count(ts, has_times):
    assert split_timeline(ts, has_times, None).clock[[50, 75]].tolist() == [DAY, DAY * 3 // 2]


def test_a_log_without_times_cannot_be_split_at_one():
    with pytest.raises(RevshareError, match="should be a fraction"):
        split_timeline(hourly(0, 10), False, MONDAY + HOUR)
