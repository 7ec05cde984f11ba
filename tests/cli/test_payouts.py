import csv
import hashlib
import io
import json
from collections import Counter
from fractions import Fraction
from itertools import accumulate

import pytest

from stream_app.books.in_memory import all_periods, audited
from stream_app.market.denomination import Denomination
from tests.books.markets import every_kind, finalize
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
    reversal,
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


@pytest.mark.parametrize("seed", range(2))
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


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_over_all_periods_payees_and_currencies_no_money_is_lost_and_no_key_has_two_amounts(seed):
    result, owed, found, amounts = every_kind(seed, unsold="publish"), Counter(), Counter(), {}
    for record in result.settlements:
        for name in ("payout", "price"):
            real = Denomination(record["currency"], record["unit"]).real(record[f"{name}_micros"])
            owed[name, real.currency] += real.nanos
    for count in (len(result.values) * 7 // 8, len(result.values)):
        payments, carries, invoices = all_periods(audited(result.values[:count]))
        assert all(amounts.setdefault(each.key, each.amount) == each.amount for each in payments if each.key)
    for real in (*(each.amount for each in payments), *(each.carried_out for each in carries)):
        found["payout", real.currency] += real.nanos
    for each in invoices:
        found["price", each.charges.due.currency] += each.charges.due.nanos
    assert (found, any(each.sellers and each.amount.nanos for each in payments)) == (owed, True)


def test_a_carry_in_a_former_currency_is_paid_out_although_it_is_under_the_minimum(payouts):
    log = [sale(1, 7.004), contract("c", "2026-02-01", currency="EUR"), sale(2, 2, ts=FEBRUARY), sale(3, 2, ts=MARCH)]
    records = run([*log, CLOSE], contract=ALL_TO_THE_SELLER | {"minimum_payout": 10}).settlements
    usd = [payouts(records, period)[1][-1] for period in ("2026-01", "2026-02", "2026-03")]
    assert money(usd) == [("7.004", "0", 0, "7.004"), ("0", "7.004", 700, "0.004"), ("0", "0.004", 0, "0.004")]


def test_an_old_fault_stops_only_its_own_period_and_changes_no_later_row(payouts):
    records = run([sale(1, 2.004), sale(2, 3), sale(3, 5, ts=FEBRUARY), CLOSE]).settlements
    for damaged in ([records[0], *records[2:]], records[1:]):
        status, rows, err = payouts(damaged, "2026-02")
        assert (status, rows, "an earlier period that fails" in err) == (0, payouts(records, "2026-02")[1], True)
        assert payouts(damaged, "2026-01")[:2] == (1, [])
        assert payouts(damaged, "2026-01", "--accept", "s") == payouts(records, "2026-01")
    assert "name the archive" in payouts([*records[3:], *run([sale(1, 1, seller="t")]).settlements], "2026-03")[2]


def test_a_deployments_name_is_in_the_keys_of_the_periods_that_close_under_it(payouts):
    log = [sale(1, 2), sale(2, 2, ts=FEBRUARY)]
    results = [run(log).restart(deployment_name=name) for name in ("", "eu", "us")]
    for result in results:
        result.feed([CLOSE])
    keys = [{payouts(it.settlements, period)[1][0]["key"] for it in results} for period in ("2026-01", "2026-02")]
    assert list(map(len, keys)) == [1, 3]


def test_under_manual_a_month_takes_later_corrections_until_it_is_finalized(payouts):
    result = run([sale(1, 10), sale(2, 4), sale(3, 1, ts=FEBRUARY)], contract=ALL_TO_THE_SELLER, final="manual")
    result.feed(
        [reversal(result.auctions[1], FEBRUARY), order("adjustment", "j", "s", FEBRUARY, amount=-1, period="2026-01")]
    )
    status, rows, err = payouts(result.settlements, "2026-01")
    assert (status, rows, "revshare finalize --period 2026-01" in err) == (1, [], True)
    status, (preview,), _ = payouts(result.settlements, "2026-01", "--preview")
    assert (status, preview["amount_minor"], "key" in preview) == (0, 900, False)
    result.feed([finalize("2026-01", FEBRUARY), reversal(result.auctions[0], FEBRUARY)])
    (row,) = payouts(result.settlements, "2026-01")[1]
    assert row == preview | {"key": row["key"]}
    assert money(payouts(result.settlements, "2026-02", "--preview")[1]) == [("-9", "0", 0, "-9")]


def test_an_adjustment_may_be_all_that_a_seller_has_in_a_month(payouts):
    log = [sale(1, 1, ts=FEBRUARY), order("adjustment", "j", "s", FEBRUARY, amount=5, period="2026-01")]
    records = run([*log, finalize("2026-01", FEBRUARY)], final="manual").settlements
    assert money(payouts(records, "2026-01")[1]) == [("5", "0", 500, "0")]


def company(*log, **config):
    sellers = {"a": {"payee": "acme"}, "b": {"payee": "acme"}}
    config = {"sellers": sellers, "payees": {"acme": {"minimum_payout": 10}}} | config
    return run(log, contract=ALL_TO_THE_SELLER | {"minimum_payout": 10}, **config)


def test_a_payee_has_one_minimum_and_one_row_and_waits_for_all_its_sellers(payouts, tmp_path, capsys):
    result = company(sale(1, 6, seller="a"), sale(1, 5.005, seller="b"), sale(1, 6), CLOSE | {"sellers": ["a", "s"]})
    (tmp_path / "revshare.toml").write_text('[contract]\nalpha = 0\nminimum_payout = 10\n[sellers.b]\npayee = "acme"')
    status, rows, err = payouts(result.settlements, "2026-01", "--config", tmp_path / "revshare.toml")
    assert (status, [row["seller"] for row in rows], "refused the payee 'acme': 'b'" in err) == (1, ["s"], True)
    result.feed([CLOSE])
    status, (acme, alone), _ = payouts(result.settlements, "2026-01", "--statements", tmp_path / "pages")
    assert money([acme, alone]) == [("11.005", "0", 1100, "0.005"), ("6", "0", 0, "6")]
    assert (acme["seller"], acme["payee"], "payee" in alone) == (None, "acme", False)
    assert acme["sellers"] == [{"seller": "a", "earned": "6"}, {"seller": "b", "earned": "5.005"}]
    assert sorted(path.name.split("_")[1] for path in (tmp_path / "pages").iterdir()) == ["a", "b", "payee", "s"]
    out = command(capsys, "payouts", tmp_path, "--period", "2026-01", "--csv")[1]
    assert json.loads(next(csv.DictReader(io.StringIO(out)))["sellers"]) == acme["sellers"]


def test_a_seller_brings_its_carry_to_a_payee_and_a_payee_that_has_no_seller_left_is_paid_out(payouts):
    moves = [contract("c", "2026-02-01", seller, payee="beta") for seller in ("a", "s")]
    log = [sale(1, 3, seller="a"), sale(1, 6), *moves, sale(2, 1, seller="a", ts=FEBRUARY), sale(2, 2, ts=FEBRUARY)]
    rows = payouts(company(*log, CLOSE).settlements, "2026-02")[1]
    assert [row["payee"] for row in rows] == ["acme", "beta"]
    assert money(rows) == [("0", "3", 300, "0"), ("3", "6", 900, "0")]


def test_rates_convert_a_payment_and_change_nothing_else_and_a_missing_one_refuses_its_row(payouts, tmp_path):
    sellers = {"a": {"payee": "acme"}, "yen": {"payout_currency": "JPY"}, "pound": {"payout_currency": "GBP"}}
    log = [sale(1, 10.055, seller=name) for name in sellers]
    records = company(*log, CLOSE, sellers=sellers, payees={"acme": {"payout_currency": "EUR"}}).settlements
    (rates := tmp_path / "rates.csv").write_text("From;To;Rate\nusd;EUR;0,9\nUSD;JPY;150\nGBP;USD;1,25\n")
    status, rows, err = payouts(records, "2026-01", "--rates", rates)
    converted = [(row["amount_minor"], row["payout_currency"], row["rate"], row["payout_minor"]) for row in rows]
    assert (status, converted) == (1, [(1005, "EUR", "0.9", 905), (1005, "JPY", "150", 1508)])
    assert "refused 'pound': there is no rate from USD to GBP" in err
    rates.write_text("from,to,rate\nUSD,EUR,2\n")
    assert payouts(records, "2026-01", "--rates", rates)[1] == [rows[0] | {"rate": "2", "payout_minor": 2010}]
    for row, cause in (("USD,EUR,3", "a second rate"), ("USD,JPY,0", "above 0"), ("$,JPY,1", "three-letter")):
        rates.write_text(f"from,to,rate\nUSD,EUR,2\n{row}\n")
        status, rows, err = payouts(records, "2026-01", "--rates", rates)
        assert (status, rows, "line 3" in err, cause in err) == (1, None, True, True)


def test_prices_that_are_per_thousand_by_their_format_are_paid_only_once_the_unit_is_stated(payouts, tmp_path):
    result = run([sale(1, 1500, revshare_unit="cpm"), sale(2, 500, revshare_unit="cpm"), CLOSE])
    status, rows, err = payouts(result.settlements, "2026-01")
    assert (status, rows, "unit_assumed" in err) == (1, [], True)
    (tmp_path / "revshare.toml").write_text('[contract]\nunit = "cpm"')
    for flags in (["--unit", "cpm"], ["--config", tmp_path / "revshare.toml"]):
        assert money(payouts(result.settlements, "2026-01", *flags)[1]) == [("1.6", "0", 160, "0")]
    result.feed([reversal(result.auctions[1], FEBRUARY), CLOSE])
    assert money(payouts(result.settlements, "2026-02", "--unit", "cpm")[1]) == [("-0.4", "0", 0, "-0.4")]
    result.feed([contract("c", "2026-03-01", unit="cpm"), sale(3, 1, ts=MARCH)])
    assert money(payouts(result.settlements, "2026-01")[1]) == [("1.6", "0", 160, "0")]


def test_rejections_that_never_settled_are_counted_by_seller_and_reason(exchange, payouts):
    lost = [sale(id, 2, seller="euro", currency="EUR") for id in "ab"]
    mended, other_month = sale(2, 2, currency="EUR"), sale(9, 2, ts=FEBRUARY, currency="EUR")
    log = [sale(1, 2), sale(1, 2), *lost, lost[0], mended, sale(2, 2), sale(3, -1), other_month]
    records = exchange.simulated(as_lines(log).splitlines())
    (exchange.folder / "simulated" / "rejected.jsonl").rename(exchange.folder / "rejected.jsonl")
    status, rows, err = payouts(records, "2026-01-05")
    assert (status, [row["seller"] for row in rows]) == (1, ["s"])
    assert [line.split(" were rejected and never settled: ") for line in err.splitlines()[:2]] == [
        ["warning: records of 'euro' in 2026-01-05", "2 as currency_mismatch"],
        ["warning: records of 's' in 2026-01-05", "1 as invalid_amount"],
    ]
    assert "refused 'euro': all its records" in err
    assert payouts(records, "2026-01-05", "--accept-rejections")[0] == 0


@pytest.mark.parametrize("is_released", [False, True])
def test_invoices_are_net_of_reversals_and_equal_payouts_plus_fees(tmp_path, capsys, is_released):
    def invoices(period, *flags):
        left_out = ("winner", "sale_ts") if is_released else ()  # older reversals do not name the buyer
        kept = ({k: v for k, v in it.items() if "sale_id" not in it or k not in left_out} for it in result.settlements)
        (tmp_path / "settlements.jsonl").write_bytes(as_lines(kept))
        status, out, err = command(capsys, "invoices", tmp_path, "--period", period, "--json", *flags)
        return status, json.loads(out or "null"), err

    result = run(
        [auction(1, 9, 5), auction(2, 1000, 2000, seller="cpm"), auction(3, 4, 3)], sellers={"cpm": {"unit": "cpm"}}
    )
    result.feed([reversal(result.auctions[2]), order("adjustment", "j", amount=0.5)])
    assert invoices("2026-01")[:2] == (1, None)
    preview = invoices("2026-01", "--preview")[1]
    result.feed([CLOSE, reversal(result.auctions[1], FEBRUARY), CLOSE])
    status, rows, err = invoices("2026-01", "--pages", tmp_path / "pages")
    assert (status, err, len({row.pop("key") for row in rows})) == (
        0,
        "Invoices 6.00 = payouts 5.30 + fees 0.70 USD\n",
        2,
    )
    common = {"period": "2026-01", "currency": "USD"}
    assert rows == preview == [
        {"buyer": "b0", **common, "sales": 2, "gross": "8", "credits": "3", "due": "5"},
        {"buyer": "b1", **common, "sales": 1, "gross": "1", "credits": "0", "due": "1"},
    ]  # fmt: skip
    assert [(row["buyer"], row["due"]) for row in invoices("2026-02")[1]] == [("b1", "-1")]
    assert ["5.00 USD" in path.read_text() for path in sorted((tmp_path / "pages").iterdir())] == [True, False]
