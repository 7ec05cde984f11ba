import json

import pytest

from stream_app.logs.synthetic.lines import Market, write_market
from tests.markets import POLICIES, as_lines, command, market

INTERFACE_KEYS = {"alpha", "policy", "auctions", "sold", "revenue_share", "lift", "mu"} | {
    f"{name}_micros" for name in ("revenue", "payout", "profit", "buyer_value")
}


@pytest.fixture
def log(tmp_path):
    write_market(Market(auctions=2_000, sellers=2), path := tmp_path / "market.jsonl")
    return path


def test_json_is_all_that_is_printed_and_has_each_alpha_and_policy(capsys, log, tmp_path):
    status, out, _ = command(capsys, "backtest", log, "--json", "--report", report := tmp_path / "new" / "report.html")
    results = json.loads(out)["results"]
    assert status == 0
    assert [(each["alpha"], each["policy"]) for each in results] == [
        (a, p) for a in (0.15, 0.2, 0.25) for p in POLICIES
    ]
    assert all(each.keys() >= INTERFACE_KEYS for each in results)
    assert "<h1>At α = 0.2" in report.read_text(encoding="utf-8")


def test_the_flags_reach_the_backtest(capsys, log):
    flags = "--alpha 0.1 --alpha 0.1 --split 0.25 --mu 0.4 --cost-scale 2 --no-sweep --json"
    found = json.loads(command(capsys, "backtest", log, *flags.split())[1])
    assert [each["alpha"] for each in found["results"]] == [0.1] * 6
    assert found["results"][2]["mu"] == {"seller-1": 0.4, "seller-2": 0.4}
    assert (found["split"]["training_auctions"], found["cost_scale"], found["sweep"]) == (500, 2, [])


def test_the_tables_show_a_sellers_name_as_text_and_end_on_the_answer(capsys, tmp_path):
    (log := tmp_path / "log.jsonl").write_bytes(as_lines(market(1, sellers=["[red]\x1b"])))
    status, out, err = command(capsys, "backtest", log)
    assert (status, err) == (0, "")
    parts = ["Lift at α = 0.15", "Lift at α = 0.25", "as costs are scaled", "[red]\\x1b", "At α = 0.2,", "Lifts assume"]
    assert sorted(parts, key=out.index) == parts


def test_rejected_records_are_counted_and_the_first_few_are_located(capsys, log):
    lines = log.read_bytes().splitlines(keepends=True)
    log.write_bytes(b"".join([*lines, b"{broken\n", *lines[:20]]))
    status, out, err = command(capsys, "backtest", log, "--json", "--no-sweep")
    assert (status, json.loads(out)["rejected"]) == (0, {"invalid_json": 1, "duplicate": 20})
    assert err.splitlines()[0] == "warning: 21 rejected and left out: 20 duplicate, 1 invalid_json"
    assert [line.split(":")[1] for line in err.splitlines()[1:]] == ["2001", "2002", "2003", "2004", "2005"]


def test_the_configuration_sets_how_much_history_is_enough(capsys, log, tmp_path):
    (config := tmp_path / "rules.toml").write_text("min_history = 1500")
    _, out, err = command(capsys, "backtest", log, "--json", "--config", config)
    assert {each["lift"]["profit"] for each in json.loads(out)["results"]} == {0}
    assert "min_history = 1500" in err


def test_the_contracts_alpha_is_tested_too_and_its_unit_is_heeded(capsys, log, tmp_path):
    (config := tmp_path / "rules.toml").write_text('[contract]\nalpha = 0.12\nunit = "cpm"')
    each = json.loads(command(capsys, "backtest", log, "--json", "--no-sweep")[1])["results"][0]
    out = command(capsys, "backtest", log, "--no-sweep", "--config", config)[1]
    assert f"Lift at α = 0.15, over naive's profit of {each['profit_micros'] / 1e9:.2f} USD" in out
    assert "At α = 0.12," in out


def test_a_log_without_times_is_split_in_the_order_of_its_rows(capsys, tmp_path):
    rows = [f"{900 - row},s,0,b,{1 if row < 60 else 2}\n" for row in range(120)]
    (log := tmp_path / "log.csv").write_text("id,seller,cost,buyer,price\n" + "".join(rows))
    found = json.loads(command(capsys, "backtest", log, "--json", "--no-sweep")[1])
    assert found["split"]["test_start"] is None
    assert (found["results"][0]["revenue_micros"], found["results"][0]["buyer_value_micros"]) == (6 * 10**7, 12 * 10**7)


@pytest.mark.parametrize(
    "flag", ["--alpha=1", "--alpha=nan", "--mu=2", "--mu=0.1234", "--cost-scale=-1", "--split=noon", "--seed=-1"]
)
def test_a_bad_flag_is_named_in_one_line_before_any_log_is_read(capsys, flag):
    status, out, err = command(capsys, "backtest", "absent.jsonl", flag)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert err.startswith(f"revshare: {flag[2:].partition('=')[0]} should")


def test_the_report_never_overwrites_a_log(capsys, log):
    before = log.read_bytes()
    assert command(capsys, "backtest", log, "--report", log)[0] == 2
    assert log.read_bytes() == before


def test_a_log_with_nothing_to_test_on_fails_and_says_so(capsys, log):
    log.write_bytes(log.read_bytes().splitlines()[0])
    assert command(capsys, "backtest", log) == (
        1,
        "",
        "revshare: a backtest needs auctions to train on and to test on, and the log has 1\n",
    )
