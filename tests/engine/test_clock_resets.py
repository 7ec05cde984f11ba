"""An operator brings back a seller that one record from a wrong clock has moved years on."""

import pytest

from tests.markets import CLOSE, DAY, HOUR, MONDAY, auction, market, order, run, settings

FAR = auction("far", 3, 2, ts=MONDAY + 3650 * DAY)
RESET = order("reset_clock", "r", ts=MONDAY + HOUR)


def periods(result):
    return [(each["type"], each["period"]) for each in result.settlements]


def test_the_seller_trains_and_closes_by_the_right_clock_again():
    later = [each for each in market(1, 900, "s") if each["ts"] > MONDAY + DAY]
    result = run([auction(1, 3, 2), FAR, RESET, *later, CLOSE], **settings())
    assert [each["period"] for each in result.closes] == ["2026-01-05", "2026-01-06", "2026-01-07"]
    assert (result.auctions[-1]["model"], result.rejections) == (7, [])
    assert not any(each["late"] for each in result.auctions)
    assert sum(each["total_payout_micros"] for each in result.closes) == sum(
        each["payout_micros"] for each in result.settlements
    )


def test_a_period_that_was_closed_early_is_never_opened_again():
    result = run([auction(1), FAR, RESET, auction(2, ts=MONDAY + DAY)])
    assert periods(result)[1:] == [
        ("close", "2026-01"),
        ("auction", "2036-01"),
        ("clock_reset", "2026-02"),
        ("auction", "2026-02"),
    ]


def test_a_far_period_that_was_closed_is_passed_over_when_its_time_comes():
    tomorrow = auction("far", ts=MONDAY + 2 * DAY)
    records = [auction(1), tomorrow, CLOSE, RESET, *(auction(n, ts=MONDAY + n * DAY) for n in (2, 3))]
    labels = [each["period"] for each in run([*records, CLOSE], period="day").closes]
    assert labels == ["2026-01-05", "2026-01-07", "2026-01-06", "2026-01-08"]


def test_a_seller_whose_first_record_was_wrong_gets_the_present_period():
    assert periods(run([FAR, RESET]))[-1] == ("clock_reset", "2026-01")


@pytest.mark.parametrize("log", [[], [auction(1)]])
def test_a_reset_of_a_clock_that_is_not_ahead_is_rejected(log):
    assert run([*log, RESET]).reasons == ["invalid_field"]


def test_a_reset_that_is_sent_again_much_later_turns_nothing_back():
    later = [auction(n, ts=MONDAY + n * DAY) for n in range(40, 50)]
    assert run([FAR, RESET, *later, RESET, later[0]], remembered_ids=2).reasons == ["duplicate", "too_old"]
