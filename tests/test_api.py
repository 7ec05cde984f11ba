import doctest
import json
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from itertools import product
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pytest

import stream_app
from stream_app import RevshareError, backtest, reserve_micros, settle
from tests.markets import CLOSE, MONDAY, POLICIES, as_lines, auction, command, market, settings

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(scope="module")
def trained():
    return settle(market(1, sellers=POLICIES[:5]), settings(contract={"alpha": 0.15, "default_cost": 0.7}))


def test_settle_gives_what_simulate_writes(tmp_path, capsys):
    auctions = market(2, count=400, sellers="ab", applied=0.1)
    (tmp_path / "log.jsonl").write_bytes(as_lines(auctions))
    command(capsys, "simulate", tmp_path / "log.jsonl", "--out", tmp_path)
    written = {
        name: list(map(json.loads, (tmp_path / f"{name}.jsonl").read_bytes().splitlines()))
        for name in ("settlements", "metrics")
    }
    results = settle(auctions)
    assert results.settlements == written["settlements"]
    assert sorted(map(json.dumps, results.metrics)) == sorted(map(json.dumps, written["metrics"]))


def test_a_record_may_be_json_or_a_mapping_of_pythons_own_types():
    plain = auction(7, 2.13, cost=0.85)
    typed = plain | {"id": np.int64(7), "ts": datetime(2026, 1, 5, tzinfo=UTC), "cost": Decimal("0.85")}
    typed["bids"] = (MappingProxyType({"buyer": "b0", "price": np.float32(2.13)}),)
    for record in (typed, json.dumps(plain), json.dumps(plain).encode()):
        assert settle(iter([record])) == settle([plain])


def test_bad_records_are_rejected_with_their_index():
    results = settle([auction(1), "{", auction(1), auction(2, cost=float("nan")), None, "\ud800", auction(3)])
    reasons = ["invalid_json", "duplicate", "invalid_amount", "invalid_field", "invalid_json"]
    assert [(each["index"], each["reason"]) for each in results.rejected] == list(enumerate(reasons, 1))
    assert [each.get("id") for each in results.settlements] == ["1", "3", None]


def test_periods_close_by_order_and_at_the_end_unless_told_not_to():
    records = [auction(1), CLOSE, auction(2, ts=MONDAY + 1)]
    assert [each["type"] for each in settle(records).settlements] == ["auction", "close", "auction", "close"]
    assert settle(records, close=False).settlements == settle(records).settlements[:-1]


def test_nothing_settles_to_nothing():
    assert settle([]) == stream_app.Results(settlements=[], rejected=[], metrics=[], reserves=[])


def test_a_workers_whole_configuration_can_be_given():
    assert settle([auction(1)], {"partitions": 8, "period": "week"}).settlements[0]["period"] == "2026-W02"


@pytest.mark.parametrize(
    ("auctions", "config", "message"),
    [
        ([], {"contract": {"alpha": 2}}, "config.contract.alpha: should be less than"),
        ([], {"perod": "day"}, "config.perod: unknown key"),
        ([], "revshare.toml", "config should be a mapping"),
        ("log.jsonl", None, "iterable of records, not one str"),
        (auction(1), None, "iterable of records, not one dict"),
        ([auction(1), auction(2, cost={1})], None, r"auctions\[1\] .* type set"),
    ],
)
def test_a_bad_argument_is_named(auctions, config, message):
    with pytest.raises(RevshareError, match=message):
        settle(auctions, config)


def test_a_backtest_gives_plain_results_whatever_the_order_and_counts_what_it_rejects():
    auctions = market(3, count=600, sellers="ab")
    report = backtest([*auctions, auctions[0], "{"], alphas=[0.1, 0.3], split=0.25)
    assert report == json.loads(json.dumps(report))
    assert [(each["alpha"], each["policy"]) for each in report["results"]] == list(product([0.1, 0.3], POLICIES))
    assert (report["split"]["test_auctions"], report["rejected"]) == (450, {"duplicate": 1, "invalid_json": 1})
    assert backtest(reversed(auctions), alphas=[0.1, 0.3], split=0.25)["results"] == report["results"]


def test_a_backtest_takes_a_pinned_mu_a_cost_scale_and_rules():
    auctions = market(3, count=60, sellers="a")
    results = backtest(auctions, {"min_history": 5}, alphas=[0.2], mu=0.4, cost_scale=0)["results"]
    assert results[POLICIES.index("refund")]["mu"] == {"a": 0.4}
    # Without costs, every reserve is r*(0), except that ADAPTIVE may scale its curve.
    assert len({each["revenue_micros"] for each in results if each["policy"] != "adaptive"}) == 1
    assert [each["revenue_share"] for each in results] == pytest.approx([0.2] * len(POLICIES), abs=1e-5)


@pytest.mark.parametrize(("count", "options"), [(0, {}), (9, {"alphas": [2]}), (9, {"split": "soon"})])
def test_a_backtest_that_cannot_run_raises(count, options):
    with pytest.raises(RevshareError):
        backtest(market(3, count=count), **options)


def test_a_reserves_record_gives_the_reserve_that_was_settled(trained):
    models = {(model["seller"], model["model"]): json.dumps(model | {"added_later": 1}) for model in trained.reserves}
    for record in (record for record in trained.settlements if record["type"] == "auction"):
        cost = record["cost_micros"] / 10**6
        assert reserve_micros(models[record["seller"], record["model"]], cost=cost) == record["reserve_micros"]


def test_without_a_cost_the_contracts_default_applies(trained):
    untrained = trained.reserves[0]
    assert reserve_micros(untrained) == reserve_micros(untrained, cost="0.7") == 823_530
    assert reserve_micros(untrained, cost=0) == 0


@pytest.mark.parametrize(
    ("changes", "cost", "message"),
    [
        ({}, -1, "cost should be a number"),
        ({}, True, "cost should be a number"),
        ({"format": 2, "mu": None}, 1, "newer revshare"),
        ({"mu": None}, 1, "not a reserves record.*mu"),
        ({"alpha": 1}, 1, "out of range"),
        ({"curve_costs_micros": []}, 1, "differ in length"),
    ],
)
def test_a_bad_cost_or_reserves_record_is_named(trained, changes, cost, message):
    with pytest.raises(RevshareError, match=message):
        reserve_micros(trained.reserves[-1] | changes, cost=cost)


def test_the_package_loads_no_library_until_the_api_is_used():
    script = "import sys, stream_app; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pydantic", "stream_app.api"} & set(modules)


def test_the_function_backtest_is_not_hidden_by_the_folder_of_that_name():
    script = "import stream_app.backtest.options; from stream_app import backtest; assert callable(backtest)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_exists_and_is_documented():
    page = (DOCS / "python-api.md").read_text(encoding="utf-8")
    assert all(getattr(stream_app, name).__doc__ and f"`{name}" in page for name in stream_app.__all__)
    assert not hasattr(stream_app, "Book")


def test_the_examples_in_the_docs_run():
    text = (DOCS / "python-api.md").read_text(encoding="utf-8").replace("```", "")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "python-api.md", None, 0))
    assert result.failed == 0 < result.attempted
