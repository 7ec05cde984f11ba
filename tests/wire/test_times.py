import json

import numpy as np
import pytest

from stream_app.wire.input.decode import decode
from tests.markets import DAY, MONDAY, auction


def decode_at(ts, received=MONDAY):
    return decode([json.dumps(auction("a", 1, ts=ts)).encode()], received)


@pytest.mark.parametrize(
    "ts",
    [
        *(MONDAY, str(MONDAY), MONDAY + 0.5, "2026-01-05T00:00:00Z", "2026-01-05T05:30:00+05:30"),
        *("2026-01-04T19:00:00-0500", "2026-01-05 00:00:00", "2026-01-05t00:00:00.000999z", "2026-01-05", "20260105"),
    ],
)
def test_iso_8601_and_epoch_milliseconds_are_read(ts):
    assert decode_at(ts).auctions.numbers["ts"].tolist() == [MONDAY]


@pytest.mark.parametrize(
    ("ts", "reason", "words"),
    [
        (MONDAY + DAY + 1, "future_time", "more than a day ahead"),
        ("9999-12-31T23:59:59Z", "future_time", "more than a day ahead"),
        (10**30, "future_time", "more than a day ahead"),
        (MONDAY // 1000, "invalid_time", "epoch seconds"),
        (MONDAY / 1000 + 0.25, "invalid_time", "epoch seconds"),
        (MONDAY * 1000, "future_time", "epoch microseconds"),
        (MONDAY * 10**6, "future_time", "epoch nanoseconds"),
        (-1, "invalid_time", "1970"),
        ("1969-12-31T00:00:00Z", "invalid_time", "1970"),
        (True, "invalid_time", "true"),
        (float("nan"), "invalid_time", "nan"),
        ("2026-02-30T00:00:00Z", "invalid_time", "2026-02-30"),
    ],
)
def test_a_bad_clock_is_rejected_with_its_likely_cause(ts, reason, words):
    decoded = decode_at(ts)
    ((_, rejection),) = decoded.rejections
    assert (len(decoded.auctions), rejection.reason) == (0, reason)
    assert words in rejection.message


def test_each_record_may_be_a_day_ahead_of_its_own_arrival():
    value = json.dumps(auction("a", 1, ts=MONDAY + DAY)).encode()
    assert decode([value] * 3, np.array([MONDAY, MONDAY - 1, MONDAY + 1])).origins.tolist() == [0, 2]
