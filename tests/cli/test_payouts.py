import csv
import hashlib
import io
import json
from collections import Counter
from fractions import Fraction
from itertools import accumulate

import pytest

from tests.markets import (
    CLOSE,
    DAY,
    MONDAY,
    POLICIES,
    as_lines,
    as_released,
    auction,
    command,
    contract,
    eventful_market,
    order,
    run,
    settings,
)

FEBRUARY, MARCH = MONDAY + 30 * DAY, MONDAY + 60 * DAY
ALL_TO_THE_SELLER = {"alpha": 0}
TERMS = {
    "naive": {"currency": "JPY"},
    "single": {"currency": "KWD", "unit": "cpm"},
    "refund": {"minimum_payout": 25},
    "prefix": {"unit": "cpm", "minimum_payout": 0.02},
}


@pytest.fixture
def payouts(tmp_path, capsys):
    """Returns the exit status, the rows and standard error."""

    def of(records, period, *flags):
        (tmp_path / "settlements.jsonl").write_bytes(records if isinstance(records, bytes) else as_lines(records))
        status, out, err = command(capsys, "payouts", tmp_path, "--period", period, "--json", *flags)
        return status, json.loads(out or "null"), err

    return of


def sale(id, price, **fields):
    return auction(id, price, price, **fields)


def money(rows):
    return [(row["earned"], row["carried_in"], row["amount_minor"], row["carried_out"]) for row in rows]


@pytest.mark.parametrize("seed", range(4))
def test_the_amounts_paid_and_the_last_carry_are_exactly_the_sum_of_the_payouts(payouts, tmp_path, seed):
    sellers = {policy: {"policy": policy, **TERMS.get(policy, {})} for policy in POLICIES}
    log, result = eventful_market(seed, **settings(sellers=sellers))
    times = accumulate((record.get("ts", 0) for record in log), max)  # a file's order is taken to have come at its ts
    (tmp_path / "log.jsonl").write_bytes(as_lines(record | {"ts": ts} for record, ts in zip(log, times, strict=True)))
    owed, paid, carried = Counter(), Counter(), Counter()
    for record in result.settlements:
        owed[record["seller"]] += Fraction(record["payout_micros"], 10**9 if record["unit"] == "cpm" else 10**6)
    for period in sorted({record["period"] for record in result.settlements}):
        status, rows, err = payouts(result.settlements, period, "--orders", tmp_path / "log.jsonl")
        assert (status, err) == (0, "")
        for row in rows:
            seller, coin = row["seller"], Fraction(1, {"JPY": 1, "KWD": 1000, "USD": 100}[row["currency"]])
            amount, minimum = row["amount_minor"] * coin, Fraction(str(sellers[seller].get("minimum_payout", 0)))
            assert Fraction(row["carried_in"]) == carried[seller]
            paid[seller], carried[seller] = paid[seller] + amount, Fraction(row["carried_out"])
            assert amount >= minimum and 0 <= carried[seller] < coin if amount else carried[seller] < max(minimum, coin)
    assert {seller: paid[seller] + carried[seller] for seller in POLICIES} == owed
    assert min(paid.values()) >= 0 < sum(paid.values())


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, ("123.456789", "0.004", 12346, "0.000789")),
        ({"currency": "JPY"}, ("123.456789", "0.004", 123, "0.460789")),
        ({"currency": "KWD"}, ("123.456789", "0", 123456, "0.000789")),
        ({"unit": "cpm"}, ("0.123456789", "0.001004", 12, "0.004460789")),
        ({"minimum_payout": 124.46}, ("123.456789", "1.004", 12446, "0.000789")),
        ({"minimum_payout": 124.47}, ("123.456789", "1.004", 0, "124.460789")),
    ],
)
def test_whole_coins_are_paid_and_the_rest_is_carried(payouts, terms, expected):
    result = run([sale(1, 1.004), sale(2, 123.456789, ts=FEBRUARY), CLOSE], contract=ALL_TO_THE_SELLER | terms)
    assert money(payouts(result.settlements, "2026-02")[1]) == [expected]


def test_a_negative_balance_is_carried_through_a_quiet_period_until_it_is_earned_back(payouts):
    log = [order("adjustment", "j", amount=-5), sale(1, 1, seller="t", ts=FEBRUARY), sale(1, 7, ts=MARCH), CLOSE]
    records = run(log, contract=ALL_TO_THE_SELLER).settlements
    own = [payouts(records, period)[1][0] for period in ("2026-01", "2026-02", "2026-03")]
    assert money(own) == [("-5", "0", 0, "-5"), ("0", "-5", 0, "-5"), ("7", "-5", 200, "0")]


def test_a_carry_stays_in_its_own_currency(payouts):
    log = [sale(1, 1.004), contract("c", "2026-02-01", currency="EUR"), sale(2, 2.007, ts=FEBRUARY), CLOSE]
    _, rows, _ = payouts(run(log, contract=ALL_TO_THE_SELLER).settlements, "2026-02")
    assert [row["currency"] for row in rows] == ["EUR", "USD"]
    assert money(rows) == [("2.007", "0", 200, "0.007"), ("0", "0.004", 0, "0.004")]


def test_rows_and_keys_do_not_depend_on_later_records_or_on_how_sellers_interleave(payouts):
    result = run([sale(1, 3, seller="b"), sale(1, 2, seller="a"), CLOSE])
    first = payouts(result.settlements, "2026-01")
    result.feed([sale(2, 3, seller="a", ts=FEBRUARY), order("adjustment", "j", "b", FEBRUARY, amount=1), CLOSE])
    assert payouts([*result.of("a"), *result.of("b")], "2026-01") == first
    assert first[1][0]["key"] == hashlib.sha256(b'["a", "2026-01", "USD", true]').hexdigest()[:32]


def test_a_period_that_a_late_auction_opens_has_another_key_than_the_row_that_only_carried(payouts):
    result = run([sale(1, 1.004), sale(1, 1, seller="t", ts=FEBRUARY), CLOSE])
    quiet = payouts(result.settlements, "2026-02")[1][0]
    result.feed([sale(2, 5, ts=FEBRUARY), CLOSE])
    late = payouts(result.settlements, "2026-02")[1][0]
    assert (quiet["amount_minor"], late["amount_minor"], quiet["key"] == late["key"]) == (0, 400, False)


def test_open_and_failing_sellers_are_refused_by_name_beside_the_rows_of_the_others(payouts):
    names = ("good", "altered", "unreadable", "open", "open since before")
    log = [sale(1, 2, seller=name, ts=MONDAY if name == names[-1] else FEBRUARY) for name in names]
    records = run([*log, CLOSE | {"sellers": names[:3]}]).settlements
    records[1] |= {"payout_micros": 2_000_000, "fee_micros": 0}
    records[2] |= {"price_micros": "2"}
    status, rows, err = payouts(records, "2026-02")
    assert (status, [row["seller"] for row in rows]) == (1, ["good"])
    assert [line.split(": ")[:2] for line in err.splitlines()[:-1]] == [
        ["refused 'altered'", "it fails the audit"],
        ["refused 'open'", "period 2026-02 is open; revshare close ends it once its time is over"],
        ["refused 'open since before'", "period 2026-01 is open; revshare close ends it once its time is over"],
        ["refused 'unreadable'", "it fails the audit"],
    ]


def test_a_line_of_no_known_seller_fails_the_run(payouts):
    status, rows, err = payouts(as_lines(run([sale(1, 2), CLOSE]).settlements) + b'{"type":"auc', "2026-01")
    assert (status, len(rows), "a row may be missing" in err, "line 3" in err) == (1, 1, True, True)


@pytest.mark.parametrize(
    ("config", "flags", "amount"),
    [
        ("[contract]\nalpha = 0.2", [], None),
        ('[contract]\nunit = "cpm"\n[sellers.s]\nalpha = 0.2', [], 160),
        ("", ["--unit", "cpm"], 160),
        ("", ["--unit", "each"], 160_000),
    ],
)
def test_records_with_no_unit_are_paid_only_once_it_is_stated(payouts, tmp_path, config, flags, amount):
    (tmp_path / "revshare.toml").write_text(config)
    records = map(as_released, run([sale(1, 2000), CLOSE]).settlements)
    status, rows, err = payouts(records, "2026-01", "--config", tmp_path / "revshare.toml", *flags)
    assert (status, [row["amount_minor"] for row in rows]) == ((0, [amount]) if amount else (1, []))
    assert ("state no unit, read as" if amount else "give --unit each or --unit cpm") in err


def test_a_period_that_was_open_at_the_upgrade_takes_the_unit_of_its_later_records(payouts):
    first, close = run([sale(1, 2000), CLOSE], contract={"unit": "cpm"}).settlements
    status, (row,), err = payouts([as_released(first), close], "2026-01", "--unit", "each")
    assert (status, row["amount_minor"], "--unit each does not apply" in err) == (0, 160, True)


def test_only_the_period_that_is_paid_is_compared_with_the_file(payouts, tmp_path):
    (tmp_path / "revshare.toml").write_text("[contract]\nalpha = 0.1")
    result = run([sale(1, 2)]).restart(contract={"alpha": 0.1})
    result.feed([sale(2, 2, ts=FEBRUARY), CLOSE])
    flags = "--config", tmp_path / "revshare.toml"
    assert [payouts(result.settlements, period, *flags)[0] for period in ("2026-01", "2026-02")] == [1, 0]


def test_a_wrong_period_is_named(payouts):
    records = [
        *run([sale(1, 2), CLOSE]).settlements,
        *run([sale(1, 2, seller="daily"), CLOSE], period="day").settlements,
    ]
    assert payouts(records, "January")[0] == 2
    assert "cover 2026-01 to 2026-01-05" in payouts(records, "2026-03")[2]
    status, rows, err = payouts(records, "2026-01")
    assert (status, len(rows), "another length: 1, such as 'daily'" in err) == (0, 1, True)


def test_csv_has_the_same_rows_and_names_stay_text(payouts, tmp_path, capsys):
    (row,) = payouts(run([order("adjustment", "j", "=1+1\x1b", amount=-0.000001), CLOSE]).settlements, "2026-01")[1]
    out = command(capsys, "payouts", tmp_path, "--period", "2026-01", "--csv")[1]
    assert list(csv.DictReader(io.StringIO(out))) == [row | {"seller": "'=1+1\x1b", "amount_minor": "0"}]
    assert "=1+1\\x1b" in command(capsys, "payouts", tmp_path, "--period", "2026-01")[1]
