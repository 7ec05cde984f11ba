import numpy as np

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.source_progress import ENDLESS
from stream_app.engine.rules import Rules
from stream_app.worker.intake.alignment import Alignment, Mark, release_times
from tests.sources.reading import MONDAY

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
NOW = MONDAY + 30 * DAY


def limits(*marks, records="auction", now=NOW):
    """Times are from Monday."""
    deployment = Deployment(sources={"a": {"topic": "t", "format": "openrtb", "records": records}})
    marks = [Mark(MONDAY + watermark, MONDAY + horizon, *(kind or [False])) for watermark, horizon, *kind in marks]
    found = Alignment.of(Rules(period="day"), deployment).limits(marks, now)
    return tuple(limit - MONDAY for limit in found)


def test_dense_partitions_drift_by_half_the_time_that_ids_are_remembered():
    assert limits((HOUR, HOUR + 1), (9 * HOUR, 9 * HOUR + 1))[0] == HOUR + 5 * MINUTE


def test_sparse_partitions_go_to_the_nearest_horizon():
    assert limits((HOUR, 7 * HOUR), (2 * HOUR, 9 * HOUR))[0] == 7 * HOUR


def test_no_partition_passes_a_periods_end_alone():
    assert limits((DAY - 1, ENDLESS), (DAY + 1, ENDLESS)) == (DAY - 1, DAY - 1)
    assert limits((DAY, ENDLESS), (DAY + 1, ENDLESS))[0] == 2 * DAY - 1


def test_idle_partitions_get_a_moment_for_a_periods_last_records():
    assert limits(now=MONDAY + DAY + 1000)[0] == DAY - 1
    assert limits(now=MONDAY + DAY + 3000)[0] == 2 * DAY - 1


def test_auctions_stay_behind_the_impressions_and_near_each_other():
    assert limits((HOUR, 9 * HOUR), (HOUR + 9, 9 * HOUR, True), records="impression") == (HOUR + 8, 9 * HOUR)
    assert limits((HOUR, 9 * HOUR), (8 * HOUR, 9 * HOUR, True), records="impression")[0] == HOUR + 30 * MINUTE


def test_a_partition_that_has_not_been_heard_from_holds_all():
    assert limits((HOUR, 9 * HOUR), (-MONDAY, -MONDAY)) == (-MONDAY, -MONDAY)


def test_a_stray_time_neither_holds_its_partition_nor_hurries_it():
    assert release_times(np.array([10, 900, 30, 40, 5, 60, 70, 2000]), 1000).tolist() == [
        10,
        30,
        30,
        40,
        40,
        60,
        70,
        1000,
    ]
