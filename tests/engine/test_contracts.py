"""Contract orders, time zones, and closing safely."""

from datetime import datetime

import pytest

import stream_app
from stream_app.engine.rules import Contract
from stream_app.engine.views import BookView
from tests.markets import CLOSE, DAY, HOUR, MONDAY, auction, contract, exported_whole, order, run

FEBRUARY, MARCH = MONDAY + 27 * DAY, MONDAY + 55 * DAY


def sale(id, ts, **fields):
    return auction(id, 3, 2, ts=ts, **fields)


def at(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


def alphas(records, **config):
    return [each["alpha"] for each in run(records, **config).auctions]


def account_of(result):
    return BookView.of_stored(result.book.rules, exported_whole(result.book)).account("s")


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        ("2026-02-01", [0.3, 0.3, 0.15, 0.15]),
        ("2026-02-10", [0.3, 0.3, 0.3, 0.15]),
        ("2025-01-01", [0.3, 0.3, 0.15, 0.15]),
    ],
)
def test_an_order_beats_the_file_from_the_first_period_that_starts_on_or_after_its_date(starts, expected):
    log = [
        sale(1, MONDAY),
        contract("c", starts, alpha=0.15),
        sale(2, MONDAY + DAY),
        sale(3, FEBRUARY + 15 * DAY),
        sale(4, MARCH),
    ]
    assert alphas(log, sellers={"s": {"alpha": 0.3}}) == expected


def test_a_new_sellers_order_applies_from_its_date_and_never_to_earlier_auctions():
    assert alphas([contract("c", "2026-01-20", alpha=0.15), sale(1, MONDAY + 16 * DAY)]) == [0.15]
    assert alphas(
        [contract("c", "2026-02-10", ts=MARCH, alpha=0.15), sale(1, MONDAY), sale(2, MARCH - DAY), sale(3, MARCH)]
    ) == [0.2, 0.2, 0.15]


def test_an_early_auction_that_did_not_sell_locks_nothing_in():
    result = run(
        [auction(1), contract("c", "2026-01-01", alpha=0.1, currency="EUR"), sale(2, MONDAY, currency="EUR"), CLOSE]
    )
    assert [(each["alpha"], each["currency"], each.get("contract")) for each in result.settlements] == [
        (0.2, "USD", None),
        *[(0.1, "EUR", "c")] * 2,
    ]
    assert (result.closes[0]["auctions"], result.models[-1]["currency"]) == (2, "EUR")


def test_orders_add_up_by_date_and_the_account_shows_past_and_coming_terms():
    orders = [
        contract("march", "2026-03-01", alpha=0.1),
        contract("january", "2026-01-01", alpha=0.3),
        contract("february", "2026-02-01", policy="refund"),
    ]
    account = account_of(run([*orders, sale(1, MONDAY), sale(2, FEBRUARY)]))
    assert [
        (each.id, each.state, each.since, each.terms["alpha"], each.terms["policy"]) for each in account.contracts
    ] == [
        ("january", "past", "2026-01", 0.3, "hybrid"),
        ("february", "current", "2026-02", 0.3, "refund"),
        ("march", "coming", None, 0.1, "refund"),
    ]


def test_a_new_currency_is_required_from_its_period_on():
    log = [sale(1, MONDAY), contract("c", "2026-03-01", currency="JPY")]
    log += [
        sale(f"{month}-{code}", ts, currency=code)
        for month, ts in (("feb", FEBRUARY), ("mar", MARCH))
        for code in ("JPY", "USD")
    ]
    assert run(log).rejections == [("feb-JPY", "currency_mismatch"), ("mar-USD", "currency_mismatch")]


def test_a_seller_with_only_a_contract_is_kept_and_quoted_on_its_terms():
    engine = stream_app.Engine()
    assert engine.settle([contract("c", "2026-01-01", alpha=0.5)]).settlements == []
    assert engine.quote("s", "a", 1)["reserve_micros"] == 2_000_000


def test_a_repeat_of_an_order_never_undoes_a_later_one():
    first = contract("c-1", "2026-02-01", alpha=0.1)
    log = [
        first,
        contract("c-2", "2026-02-01", alpha=0.3),
        *(auction(n, ts=MONDAY + n * DAY) for n in range(9)),
        first,
        sale("last", FEBRUARY),
    ]
    assert alphas(log, remembered_ids=2)[-1] == 0.3


def test_with_require_contract_a_seller_without_one_is_rejected_until_it_has_one():
    log = [
        sale(1, MONDAY),
        order("adjustment", "j", amount=1),
        sale(2, MONDAY, seller="known"),
        contract("c", "2026-02-01"),
        sale(3, MONDAY),
    ]
    result = run([*log, contract("d", "2026-01-01"), log[0]], require_contract=True, sellers={"known": {}})
    assert (result.rejections, [each["id"] for each in result.auctions]) == (
        [(id, "no_contract") for id in "1j3"],
        ["2", "1"],
    )


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"alpha": 1.5}, "invalid_field", "alpha should be less"),
        ({"alpha": True}, "invalid_field", "alpha"),
        ({"alfa": 0.1}, "invalid_field", "alfa is no term"),
        ({"policy": "best"}, "invalid_field", "policy"),
        ({"learning": "outcomes"}, "invalid_field", "needs policy"),
        ({"from": None}, "missing_field", "from is missing"),
        ({"from": "soon"}, "invalid_time", "from should"),
        ({"from": 1_769_904_000}, "invalid_time", "epoch seconds"),
        ({"from": "2062-02-01"}, "future_time", "five years"),
    ],
)
def test_a_bad_contract_is_rejected_with_its_cause(change, reason, words):
    (rejection,) = stream_app.settle([contract("c", "2026-02-01") | change]).rejected
    assert (rejection["reason"], words in rejection["message"]) == (reason, True)


@pytest.mark.parametrize(
    ("zone", "period", "ts", "label", "start", "hours"),
    [
        ("America/New_York", "month", "2026-02-01T04:59Z", "2026-01", "2026-01-01T05:00Z", 744),
        ("America/New_York", "day", "2026-03-08T12:00Z", "2026-03-08", "2026-03-08T05:00Z", 23),
        ("America/New_York", "week", "2026-11-02T04:00Z", "2026-W44", "2026-10-26T04:00Z", 169),
        ("America/Santiago", "day", "2026-09-06T12:00Z", "2026-09-06", "2026-09-06T04:00Z", 23),  # it has no midnight
        ("Asia/Kathmandu", "month", "2026-01-31T18:15Z", "2026-02", "2026-01-31T18:15Z", 672),
    ],
)
def test_periods_begin_at_local_midnight(zone, period, ts, label, start, hours):
    (close,) = run([auction(1, ts=at(ts)), CLOSE], time_zone=zone, period=period).closes
    assert (close["period"], close["period_start"], close["period_end"], close["time_zone"]) == (
        label,
        at(start),
        at(start) + hours * HOUR,
        zone,
    )


@pytest.mark.parametrize(
    ("zone", "end"), [("America/New_York", "2026-03-01T05:00Z"), ("Asia/Tokyo", "2026-02-28T15:00Z")]
)
def test_a_new_zone_applies_from_the_next_period_with_no_gap_and_no_label_twice(zone, end):
    result = run([auction(1)]).restart(time_zone=zone)
    result.feed([auction(2, ts=FEBRUARY - 1), auction(3, ts=FEBRUARY), CLOSE])
    assert [(each["period"], each["period_end"], each["auctions"]) for each in result.closes] == [
        ("2026-01", FEBRUARY, 2),
        ("2026-02", at(end), 1),
    ]
    assert (result.closes[1]["period_start"], result.auctions[-1]["late"]) == (FEBRUARY, False)


def test_a_contracts_date_is_local():
    log = [sale(1, MONDAY), contract("c", "2026-02-01", alpha=0.1), sale(2, FEBRUARY - 8 * HOUR)]
    assert alphas(log, time_zone="Asia/Tokyo") == [0.2, 0.1]


def test_a_second_close_does_not_push_a_seller_further_into_the_future():
    close = CLOSE | {"at": MONDAY}
    result = run([each for n in range(4) for each in (auction(n), close)])
    assert [each["period"] for each in result.auctions] == ["2026-01", *["2026-02"] * 3]


def test_a_coming_order_does_not_bring_a_changed_file_into_the_open_period():
    result = run([auction(1)]).restart(contract={"alpha": 0.3})
    result.feed([contract("c", "2026-03-01", policy="refund"), sale(2, MONDAY), sale(3, FEBRUARY)])
    assert [each["alpha"] for each in result.auctions] == [0.2, 0.2, 0.3]


def test_an_order_can_state_every_term():
    terms = Contract(policy="adaptive", bill_on="impression", offers="learned", payee="acme").model_dump(mode="json")
    result = run([contract("c", MONDAY, **terms), auction(1)])
    assert (result.rejections, result.auctions[0]["offers"]) == ([], "learned")
