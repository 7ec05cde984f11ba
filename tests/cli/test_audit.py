import asyncio
import bz2
import gzip
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.markets import (
    CLOSE,
    DAY,
    MONDAY,
    as_lines,
    auction,
    command,
    contract,
    market,
    publish_settlements,
    run,
    settings,
)


@pytest.fixture(scope="module")
def values():
    return run([*market(2, count=300, sellers=("refund", "hybrid", "zürich")), CLOSE], **settings()).values


@pytest.fixture
def file(tmp_path, values):
    path = tmp_path / "settlements.jsonl"
    path.write_bytes(b"\n".join(values))
    return path


def test_what_simulate_writes_passes(tmp_path, capsys):
    (tmp_path / "log.jsonl").write_bytes(as_lines(market(3, count=200)))
    command(capsys, "simulate", tmp_path / "log.jsonl", "--out", tmp_path)
    status, out, _ = command(capsys, "audit", tmp_path)
    assert status == 0
    assert out.startswith("Audit passed. sellers: 6, auctions: 200,")


def test_a_failure_gives_the_record_its_line_and_status_1(file, values, capsys):
    file.write_bytes(b"\n".join([*values[:5], b"", *values[4:]]))
    status, out, err = command(capsys, "audit", file)
    assert (status, json.loads(out)) == (1, json.loads(values[4]))
    assert f"{file}, line 7:" in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_file_saved_another_way_gives_the_same_result(file, capsys, saved):
    expected = command(capsys, "audit", file)
    file.write_bytes(saved(file.read_text(encoding="utf-8")))
    assert command(capsys, "audit", file) == expected


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (lambda data: data[:-9], "truncated"),
        (lambda data: gzip.compress(data)[:-50], "cannot read"),
        (lambda data: data.decode().encode("cp1252"), "UTF-8"),
        (lambda data: b"", "no settlements"),
        (lambda data: b"[" + data.replace(b"\n", b",") + b"]", "on a line of its own"),
        (lambda data: as_lines([auction(1, 2)]), "line 1: not a settlement"),
    ],
)
def test_a_damaged_file_fails_with_one_line(file, capsys, damaged, cause):
    file.write_bytes(damaged(file.read_bytes()))
    status, _, err = command(capsys, "audit", file)
    assert (status, err.count("\n")) == (1, 1)
    assert cause in err


def test_a_missing_file_is_named(tmp_path, capsys):
    status, _, err = command(capsys, "audit", tmp_path / "none.jsonl")
    assert (status, err) == (1, f"revshare: cannot read {tmp_path / 'none.jsonl'}: No such file or directory\n")


def test_exactly_one_source_is_needed(file, capsys, monkeypatch):
    monkeypatch.delenv("REVSHARE_BROKER", raising=False)
    assert command(capsys, "audit")[0] == 2
    assert command(capsys, "audit", file, "--topic-prefix", "other")[0] == 2


def test_the_topic_is_audited_without_its_aborted_records(broker, prefix, file, values, capsys):
    asyncio.run(publish_settlements(broker, prefix, values, aborted=values[:20]))
    from_topic = command(capsys, "audit", "--broker", broker, "--topic-prefix", prefix)
    assert from_topic[:2] == (0, command(capsys, "audit", file)[1])
    assert from_topic[2].startswith("note: the workers' accounts are not compared")


def test_a_failure_in_the_topic_gives_the_partition_and_offset(broker, prefix, values, capsys):
    asyncio.run(publish_settlements(broker, prefix, [values[0], values[0]]))
    status, out, err = command(capsys, "audit", "--broker", broker, "--topic-prefix", prefix)
    assert (status, json.loads(out)) == (1, json.loads(values[0]))
    assert f"{prefix}.settlements, partition" in err
    assert "offset 1:" in err


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: pq.write_table(pa.table({"seller": ["s"]}), path), "Parquet file that revshare archive did not"),
        (lambda path: path.write_bytes(b"PAR1\x15\x04"), "damaged or cut short"),
        (lambda path: path.write_bytes(bz2.compress(b"{}" * 999)), "is not text"),
        (lambda path: path.write_bytes(gzip.compress(b"PAR1\x15\x04")), "is not text"),
        (lambda path: path.write_bytes(bytes(range(256))), "is not text"),
        (lambda path: path.write_bytes(b"PK\x03\x04\x14\0\0\0"), "is not text"),
    ],
)
def test_a_binary_file_gets_one_line_and_none_of_its_bytes(file, capsys, write, cause):
    write(file)
    status, out, err = command(capsys, "audit", file)
    assert (status, out, err.count("\n"), cause in err) == (1, "", 1, True)


def audit_of(capsys, folder, records, config, orders=None, *flags):
    """The exit status, and standard error."""
    (folder / "settlements.jsonl").write_bytes(as_lines(records))
    (folder / "revshare.toml").write_text(config)
    if orders:
        (folder / "orders.jsonl").write_bytes(orders)
        flags += "--orders", folder / "orders.jsonl"
    return command(capsys, "audit", folder, "--config", folder / "revshare.toml", *flags)[::2]


@pytest.mark.parametrize(
    ("config", "problem"),
    [
        ("[contract]\nalpha = 0.1\nminimum_payout = 0.1", None),
        ('broker = "127.0.0.1:1"', None),
        ("[sellers.s]\nalpha = 0.1\nminimum_payout = 0.1", None),
        ("[sellers.other]\nalpha = 0.1", "alpha = 0.1, but the file has 0.2"),
        ("[contract]\nalpha = 0.1", "minimum_payout = 0.1, but the file has 0.0"),
        ('[contract]\nalpha = 0.1\nunit = "cpm"', "unit = each, but the file has cpm"),
        ('[contract]\nalpha = 0.1\npolicy = "refund"', "policy = hybrid"),
        ('[contract]\nalpha = 0.1\ncurrency = "EUR"', "currency = USD"),
        ('time_zone = "Asia/Tokyo"\n[contract]\nalpha = 0.1', "time_zone = UTC"),
        ('period = "week"\n[contract]\nalpha = 0.1', "period = month"),
    ],
)
def test_terms_are_compared_with_a_file_that_has_contracts(tmp_path, capsys, config, problem):
    records = run([auction(1, 2), CLOSE], contract={"alpha": 0.1, "minimum_payout": 0.1}).settlements
    status, err = audit_of(capsys, tmp_path, records, config)
    assert (status, problem in err) == (1, True) if problem else (status, err) == (0, "")


def test_a_file_that_has_changed_is_compared_only_since_a_date(tmp_path, capsys):
    result = run([auction(1, 2)]).restart(contract={"alpha": 0.1})
    result.feed([auction(2, 2, ts=MONDAY + 30 * DAY)])
    for since, status in (("2026-01-01", 1), ("2026-02-01", 0)):
        arguments = result.settlements, "[contract]\nalpha = 0.1", None, "--terms-since", since
        assert audit_of(capsys, tmp_path, *arguments)[0] == status


@pytest.mark.parametrize(
    ("agreed", "problem"),
    [
        ([contract("c", "2026-02-01", alpha=0.1)], ""),
        ([contract("c", "2026-02-01", alpha=0.15)], "alpha = 0.1, but the order 'c' has 0.15"),
        ([contract("c", "2026-02-01", policy="hybrid")], "alpha = 0.1, but the file has 0.2"),
        ([contract("c", "2026-03-01", alpha=0.1)], "no contract order 'c' could apply to period 2026-02"),
        ([contract("c", "01/02/2026", alpha=0.1)], "line 1 is left out: from "),
        ([contract(id, "2026-02-01", alpha=0.1) for id in "cd"], "without the contract order 'd', which was due"),
    ],
)
def test_terms_are_compared_with_a_file_of_orders(tmp_path, capsys, agreed, problem):
    log = [auction(1, 2), contract("c", "2026-02-01", alpha=0.1), auction(2, 2, ts=MONDAY + 30 * DAY)]
    status, err = audit_of(capsys, tmp_path, run(log).settlements, "[contract]", as_lines(agreed))
    assert (status, problem in err) == (bool(problem), True)


def test_periods_under_orders_that_are_not_known_are_counted_in_a_note(tmp_path, capsys):
    records = run([contract("c", MONDAY, alpha=0.1), auction(1, 2), CLOSE]).settlements
    status, err = audit_of(capsys, tmp_path, records, "[contract]")
    assert (status, err.endswith("orders are not known: 1\n")) == (0, True)


def test_the_releases_settlements_pass_against_their_file(tmp_path, capsys):
    sample = json.loads(gzip.decompress((Path(__file__).parents[1] / "release/09c1b92.json.gz").read_bytes()))
    config = sample["config"].replace("[contract]", '[contract]\nunit = "cpm"\nminimum_payout = 5')
    assert audit_of(capsys, tmp_path, map(json.loads, sample["settlements"]), config) == (0, "")
