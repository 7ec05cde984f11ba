import os

import pytest

from tests.logs.reading import as_csv
from tests.markets import MONDAY, as_lines, auction, command, order
from tests.wire.dialects import PLAIN, wrapped

OWN = {
    "meta": {"lot_id": "a", "when": MONDAY},
    "publisher": {"domain": "s"},
    "terms": {"min_rate": 1, "tech_fee": 0.1},
    "quotes": [{"who": "x", "offer_micros": 5_000_000}, {"who": "y\x1b[2J", "offer_micros": 4_000_000}],
}
TABLE = as_csv(
    [["a", "s", MONDAY, 1, 0.1, *bid] for bid in ("x5", "y4")],
    ["Lot", "Site", "date", "Opening", "tech_fee", "bidder", "bid"],
)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "content", [as_lines([OWN]), as_lines([wrapped(OWN, "connect")]), TABLE.encode()], ids=range(3)
)
def test_the_fields_that_it_offers_make_an_unreadable_log_settle(tmp_path, capsys, content):
    (tmp_path / "log").write_bytes(content)
    assert command(capsys, "simulate", "log", "--out", "out")[0] == 1
    status, printed, _ = command(capsys, "inspect", "log")
    assert (status, "Read as 0 auctions" in printed) == (1, True)
    (tmp_path / "own.toml").write_text(printed[printed.index("[fields]") :])
    printed = command(capsys, "inspect", "log", "--config", "own.toml")[1]
    assert "a: s, 2026-01-05T00:00:00Z, cost 1.0; x bids 5.0, y" in printed
    ignored = printed.partition("may be money\n")[2].partition("\n\n")[0]
    assert (ignored.count("\n"), "tech_fee" in ignored, "\x1b" in printed) == (0, True, False)
    assert "1 settled" in command(capsys, "simulate", "log", "--out", "out", "--config", "own.toml")[1]


def test_it_counts_where_each_field_was_found_in_the_first_records(tmp_path, capsys):
    records = [PLAIN, *(auction(id, 1, floor=1) for id in "bcd"), auction("e", 1, test=True), PLAIN]
    (tmp_path / "log").write_bytes(as_lines(records))
    printed = command(capsys, "inspect", "log", "--records", 5)[1]
    assert all(words in printed for words in ("floor (3), cost (1)", "line 5: test is true", "No [fields] are needed"))


def test_it_needs_a_log_or_a_broker(capsys):
    assert [command(capsys, "inspect", *arguments)[0] for arguments in ([], ["absent"])] == [2, 1]


@pytest.mark.parametrize(
    ("records", "status"),
    [
        ([auction("a", -1)], 1),
        ([auction("a", 1, currency="EUR")], 1),
        ([auction("a", -1), order("adjustment", "j", amount=1)], 0),
    ],
)
def test_a_command_that_takes_nothing_because_all_was_rejected_fails(tmp_path, capsys, records, status):
    (tmp_path / "log").write_bytes(as_lines(records))
    assert command(capsys, "simulate", "log", "--out", "out")[0] == status
    assert (tmp_path / "out/rejected.jsonl").read_bytes().count(b"\n") == 1
    assert command(capsys, "backtest", "log")[0] == 1


def test_a_configuration_from_a_pipe_gives_both_the_fields_and_the_contract(tmp_path, capsys):
    (tmp_path / "log").write_bytes(as_lines([PLAIN | {"site": "t"}]))
    reading_end, writing_end = os.pipe()
    os.write(writing_end, b'[fields]\nseller = "site"\n[sellers.t]\nalpha = 0.5')
    os.close(writing_end)
    command(capsys, "simulate", "log", "--out", "out", "--config", f"/dev/fd/{reading_end}")
    os.close(reading_end)
    assert b'"alpha":0.5' in (tmp_path / "out/settlements.jsonl").read_bytes()
