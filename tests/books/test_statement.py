from decimal import Decimal

import pytest

from stream_app.books.in_memory import audited
from stream_app.books.reports.statements import Statement, book_for, chosen_periods
from stream_app.support.errors import RevshareError
from tests.markets import CLOSE, POLICIES, as_lines, auction, eventful_market, market, order, run, settings


@pytest.fixture(scope="module")
def result():
    return run([*market(1, applied=0.2, late=0.05), CLOSE], **settings(alpha=0.137))


@pytest.fixture(scope="module")
def eventful():
    return eventful_market(1, **settings(alpha=0.137))[1]


def statements(records, seller, period=None):
    return chosen_periods(book_for(audited(as_lines(records).splitlines()), seller), period)


@pytest.mark.parametrize("seller", POLICIES)
def test_a_statement_agrees_with_its_close_and_keeps_its_promises(eventful, seller):
    closes = [close for close in eventful.closes if close["seller"] == seller]
    for statement, close in zip(statements(eventful.settlements, seller), closes, strict=True):
        cost, share = statement.promises
        totals = [close[f"total_{name}_micros"] for name in ("revenue", "payout", "fee", "cost", "share")]
        assert [statement.revenue, statement.earned, statement.fee, cost.amount, share.amount] == totals
        assert (statement.sales, statement.refund) == (close["sales"], close["payout_micros"])
        assert (statement.label, statement.closed, cost.state, share.state) == (close["period"], True, "kept", "kept")


def test_refunds_promises_are_not_due_while_the_period_is_open(result):
    statement = statements(result.of("refund")[:-1], "refund")[-1]
    assert (statement.closed, statement.refund, statement.promises[1].state) == (False, 0, "due at the close")


@pytest.mark.parametrize(
    ("policy", "payouts", "states"),
    [
        ("single", [9, 7], ("kept", "broken")),
        ("hybrid", [9, 7], ("kept", "kept")),
        ("hybrid", [7, 9], ("kept", "broken")),
        ("prefix", [16, 0], ("broken", "kept")),
        ("refund", [0, 16], ("kept", "kept")),
        ("refund", [0, 15], ("kept", "broken")),
    ],
)
def test_a_promise_is_judged_at_the_pace_that_its_policy_sets(policy, payouts, states):
    *sales, close = run([*(auction(id, 10, 10, seller=policy, cost=1) for id in "ab"), CLOSE], **settings()).settlements
    sales = [sale | {"payout_micros": payout * 10**6} for sale, payout in zip(sales, payouts, strict=True)]
    (statement,) = statements([*sales, close], policy)
    assert (statement.promises[0].state, statement.promises[1].state) == states


@pytest.mark.parametrize(
    "damaged", [lambda own: own[1:], lambda own: own[:5] + own[6:], lambda own: own[:6] + own[5:], lambda own: own[1:9]]
)
def test_a_period_with_a_lost_or_repeated_record_gets_no_statement(result, damaged):
    with pytest.raises(RevshareError, match="period 2026-01-05 are missing or repeated"):
        statements(damaged(result.of("hybrid")), "hybrid")


def test_a_period_that_has_lost_its_opening_adjustment_gets_no_statement():
    _, *rest = run([order("adjustment", "j", amount=5), auction(1, 2), CLOSE]).settlements
    with pytest.raises(RevshareError, match="missing or repeated"):
        statements(rest, "s")


def test_amounts_in_two_currencies_are_not_added(result):
    first, second, *_ = result.of("hybrid")
    with pytest.raises(RevshareError, match="changed inside period 2026-01-05: currency"):
        statements([first, second | {"currency": "EUR"}], "hybrid")


def test_a_whole_period_needs_none_of_the_earlier_ones(result):
    def row(records):
        return Statement("hybrid", *statements(records, "hybrid", "2026-01-06"), False).row()

    assert row(each for each in result.settlements if each["period"] == "2026-01-06") == row(result.settlements)
    assert row(result.of("hybrid")[3:]) == row(result.settlements)


def test_an_unknown_seller_or_period_is_named(result):
    with pytest.raises(RevshareError, match="no settlements for seller 'nobody'"):
        statements(result.settlements, "nobody")
    with pytest.raises(RevshareError, match="no period '2026-01'; its settlements cover 2026-01-05 to 2026-01-07"):
        statements(result.settlements, "naive", "2026-01")


def test_amounts_keep_every_digit():
    assert f"{Statement('s', None, False).amount(10**35 + 1):f}" == "1" + "0" * 29 + ".000001"
    assert Statement("s", None, True).amount(-1) == Decimal("-0.000000001")
