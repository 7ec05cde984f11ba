"""Under `final = "manual"` a closed period's payment takes corrections until it is finalized."""

import pytest

from tests.markets import DAY, MONDAY, auction, order, reversal, run

FEBRUARY_3 = MONDAY + 29 * DAY
FINALIZE = {"type": "finalize", "period": "2026-01", "ts": FEBRUARY_3}


def adjustment(id, period="2026-01", seller="s"):
    return order("adjustment", id, seller, FEBRUARY_3, amount=-5, period=period)


def booked(result):
    return [(each["type"], each["period"], each.get("counts_in")) for each in result.settlements]


def test_corrections_count_in_their_own_period_until_it_is_finalized():
    result = run([auction(1, 3, 2), auction(2, 3, 2)], final="manual")
    first, second = (reversal(each, FEBRUARY_3) for each in result.auctions)
    result.feed([first, adjustment("j1")])
    assert result.view.account("s").unfinalized == ["2026-01"]
    result.restart(final="manual").feed([FINALIZE, FINALIZE, second, adjustment("j2")])
    assert booked(result)[2:] == [
        ("close", "2026-01", None),
        ("reversal", "2026-02", "2026-01"),
        ("adjustment", "2026-02", "2026-01"),
        ("finalize", "2026-01", None),
        ("reversal", "2026-02", None),
        ("adjustment", "2026-02", None),
    ]


def test_by_default_a_period_is_final_at_its_close():
    result = run([auction(1, 3, 2), adjustment("j"), FINALIZE])
    assert booked(result)[1:] == [("close", "2026-01", None), ("adjustment", "2026-02", None)]


def test_finalizing_closes_a_quiet_sellers_period_but_not_one_that_is_still_running():
    result = run([auction(1), FINALIZE | {"ts": MONDAY + DAY}], final="manual")
    assert len(result.settlements) == 1
    result.feed([FINALIZE])
    assert booked(result)[1:] == [("close", "2026-01", None), ("finalize", "2026-01", None)]


def test_no_record_enters_a_finalized_period_even_of_a_seller_that_never_had_it():
    records = [adjustment("j", seller="before"), FINALIZE, adjustment("j", seller="after"), auction(1, seller="late")]
    assert booked(run(records, final="manual")) == [
        ("adjustment", "2026-02", "2026-01"),
        ("finalize", "2026-01", None),
        ("adjustment", "2026-02", None),
        ("auction", "2026-02", None),
    ]


@pytest.mark.parametrize("period", ["January", "2026-03"])
def test_an_adjustment_that_names_no_period_so_far_is_rejected(period):
    assert run([adjustment("j", period)], final="manual").reasons == ["invalid_field"]
