import json

import pytest

from tests.markets import DAY, HOUR, MONDAY, as_lines, auction, command, reversal, run

HEADER = "seller,day,percent\n"


@pytest.fixture
def result():
    """In New York, Monday's sales pay 80 and 40, the second is reversed, and Tuesday's pays 8."""
    sales = [("a", 100, 12), ("b", 50, 27), ("c", 10, 30)]
    log = [auction(id, price, price, ts=MONDAY + hour * HOUR) for id, price, hour in sales]
    contract = {"unit": "cpm", "policy": "fixed"}
    result = run(log, time_zone="America/New_York", contract=contract, final="manual")
    result.feed([reversal(result.settlements[1]), auction("february", ts=MONDAY + 30 * DAY)])
    return result


@pytest.fixture
def credit(result, tmp_path, capsys):
    """Returns the exit status, the orders and standard error."""

    def of(text, *flags):
        (tmp_path / "settlements.jsonl").write_bytes(as_lines(result.settlements))
        (tmp_path / "list.csv").write_text(text)
        status, out, err = command(capsys, "credit", tmp_path / "list.csv", tmp_path, *flags)
        return status, list(map(json.loads, out.splitlines())), err

    return of


def test_a_percent_of_the_days_net_payouts_is_taken_from_its_own_period_and_only_once(credit, result):
    text = "Publisher;Date;Percent;Reason\ns;05.01.2026;12,5%;Bots\ns;06.01.2026;100;\n"
    status, orders, err = credit(text)
    assert (status, err) == (0, "Credits printed: 2, not found: 0, already credited: 0\n")
    result.feed(orders * 2)
    assert [(each["payout_micros"], each["counts_in"], each["reason"]) for each in result.settlements[-2:]] == [
        (-10_000_000, "2026-01", "12.5% of the payouts of 2026-01-05: Bots"),
        (-8_000_000, "2026-01", "100% of the payouts of 2026-01-06"),
    ]
    status, orders, err = credit(text)
    assert (status, orders, "already credited: 2" in err) == (0, [], True)


def test_another_percent_for_a_credited_day_is_booked_only_under_an_id_of_its_own(credit, result):
    result.feed(credit(HEADER + "s,2026-01-05,15")[1])
    status, orders, err = credit(HEADER + "s,2026-01-05,5")
    assert (status, orders, "it has the credit '15% of" in err) == (1, [], True)
    _, (order,), _ = credit("seller,day,percent,id\ns,2026-01-05,5,second")
    assert (order["id"], order["amount_micros"]) == ("credit-2026-01-05-second", -4_000_000)


def test_a_row_that_matches_nothing_is_named_and_the_others_are_credited(credit):
    status, orders, err = credit(HEADER + "s,2026-01-05,5\ns,2026-01-09,5\nS.example,2026-01-05,5")
    assert (status, len(orders)) == (1, 1)
    assert [line.split(": ")[-1] for line in err.splitlines()[:2]] == [
        "the seller has no sale on that day",
        "the seller has no settlements",
    ]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("s,2026-01-05,0.125", "could be 0.125% or 12.5%"),
        ("s,2026-01-05,-5", "from 0 to 100"),
        ("s,2026-01-05,101%", "from 0 to 100"),
        ("s,05/01/2026,5", "could be 2026-01-05 or 2026-05-01"),
        ("s,2026-01-05,5\ns,2026-01-05,5", "line 3: line 2 credits the same seller and day"),
        ("s,2026-01-05,5\nTotal,,5", "line 3: day '' is not a day"),
        ("", "lists no credits"),
    ],
)
def test_a_list_that_cannot_be_read_for_sure_gives_no_order(credit, rows, cause):
    status, orders, err = credit(HEADER + rows)
    assert (status, orders, cause in err) == (1, [], True)
