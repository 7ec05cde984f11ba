"""`--source` and `inspect` on files."""

import json
import tomllib

import fastavro
import pytest
from google.protobuf.internal.encoder import _VarintBytes

from scripts.faults.backlog import RULES, backlog
from scripts.faults.exchange_records import AVRO, encoder, nested, source_table
from stream_app.operations.source_guessing import guess_tables
from tests.markets import command
from tests.sources.reading import MONDAY, Ended


def write(path, format, records):
    if format == "avro":
        with path.open("wb") as out:
            fastavro.writer(out, AVRO, map(nested, records), codec="deflate", sync_interval=4000)
    else:
        values = map(encoder(format, path.parent), records)
        path.write_bytes(
            b"".join(each + b"\n" if format == "json" else _VarintBytes(len(each)) + each for each in values)
        )
    return path


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: Ended(*command(capsys, *words))


@pytest.mark.parametrize("format", ["json", "avro", "protobuf"])
def test_the_logs_of_two_sources_are_merged_by_time(run, tmp_path, format):
    auctions, impressions = backlog(200, days=1.5, seed=2)
    tables = source_table("won", "t", format, tmp_path) + source_table("shown", "u", format, tmp_path, "impression")
    (tmp_path / "r.toml").write_text(RULES + tables)
    (tmp_path / "plain.jsonl").write_text("\n".join(map(json.dumps, auctions + impressions)))
    write(tmp_path / "won", format, [*auctions, auctions[0] | {"seller": ""}])
    write(tmp_path / "shown", format, impressions)
    assert run("simulate", "plain.jsonl", "--config", "r.toml", "--out", "plain").code == 0
    assert (
        run("simulate", "--source", "won=won", "--source", "shown=shown", "--config", "r.toml", "--out", "own").code
        == 0
    )
    assert (tmp_path / "own/settlements.jsonl").read_text() == (tmp_path / "plain/settlements.jsonl").read_text()
    (rejected,) = map(json.loads, (tmp_path / "own/rejected.jsonl").read_text().splitlines())
    assert (rejected["source"], rejected["reason"]) == ({"file": "won", "line": 201}, "missing_field")

    if format != "json":
        (tmp_path / "cut").write_bytes((tmp_path / "won").read_bytes()[:-30])
        cut = run("simulate", "cut", "--source", "won", "--config", "r.toml", "--out", "own")
        assert (cut.code, "cut: " in cut.err) == (1, True)


def test_a_wrong_source_is_explained(run, tmp_path):
    (tmp_path / "r.toml").write_text(source_table("won", "t", "json", None))
    write(tmp_path / "log", "avro", backlog(20, 1, 1)[0])
    for flags, expected in (
        (["log", "--source", "wom"], "its sources are won"),
        (["--source", "won"], "needs a LOG"),
        (["--source", "won=log"], 'it is an Avro container, and the source won has format = "json"'),
        (["log"], "--source"),
    ):
        assert expected in run("simulate", *flags, "--config", "r.toml", "--out", "out").err


def test_inspect_prints_the_sources_of_an_avro_container_that_a_backtest_then_takes(run, tmp_path):
    auctions, impressions = backlog(600, days=2, seed=3)
    write(tmp_path / "log", "avro", sorted(auctions + impressions, key=lambda each: each["ts"]))
    (tmp_path / "r.toml").write_text(printed := run("inspect", "log").out)
    won, shown = tomllib.loads(printed)["sources"].values()
    assert (won["only"], shown["only"], shown["records"]) == (
        {"event": "AUCTION"},
        {"event": "IMPRESSION"},
        "impression",
    )
    declared = tomllib.loads(source_table("a", "t", "avro", None))["sources"]["a"]["fields"]
    del declared["offer"], declared["segment"]
    assert won["fields"] == declared | {"ts": "eventTime"}
    assert '# offer = "winner.net"' in printed
    assert run("backtest", "log", "--source", "auctions", "--config", "r.toml", "--no-sweep").code == 0


def test_a_guess_says_what_it_is_unsure_of_and_what_it_lacks():
    documents = [
        {"ref": f"r{n}", "pubPrice": 1.5, "at": MONDAY * 1000 + n, "imp": [{"floor": 120}], "fee": 0.1}
        | {"quotes": [{"who": "x", "amountMicros": 2_000_000}]}
        for n in range(4)
    ]
    (table,) = guess_tables(documents)
    assert table.missing == ["seller"]
    assert (table.fields["ts"].unit, table.fields["price"].unit, table.fields["cost"].path) == (
        "us",
        "micros",
        "imp[0].floor",
    )
    assert "cents" in " ".join(table.fields["cost"].doubts)
    assert table.unmapped_money.keys() == {"pubPrice", "fee"}


def test_inspect_takes_no_price_for_a_seller_and_fails_when_it_reads_nothing(run, tmp_path):
    record = {
        "id": "a",
        "ts": MONDAY,
        "pub_rate": 1.5,
        "shop": "news",
        "terms": {"floors": [{"micros": 5}]},
        "bids": [],
    }
    (tmp_path / "log").write_text(json.dumps(record))
    unmapped = run("inspect", "log")
    assert (unmapped.code, 'seller = "shop"' in unmapped.out) == (1, True)
    (tmp_path / "r.toml").write_text('[fields]\nseller = "shop"\ncost = "terms.floors[0].micros"')
    mapped = run("inspect", "log", "--config", "r.toml")
    assert mapped.code == 0
    assert mapped.out.partition("may be money")[2].split("\n\n")[0].split() == ["pub_rate", "=", "1.5"]


def test_simulate_prints_each_sellers_cautions(run, tmp_path):
    request = {"id": "r", "site": {"publisher": {"id": "news"}}, "imp": [{"id": "1"}]}
    response = {"id": "r", "seatbid": [{"seat": "x", "bid": [{"impid": "1", "price": 2}]}]}
    (tmp_path / "log").write_text(
        json.dumps({"ts": MONDAY, "request": request, "responses": [response]}) + '\n{"type":"close"}'
    )
    (tmp_path / "r.toml").write_text('[sources.rtb]\ntopic = "t"\nformat = "openrtb"')
    done = run("simulate", "log", "--source", "rtb", "--config", "r.toml", "--out", "out")
    assert "1 settled, 1 rejected" in done.out
    assert "warning: seller 'news': " in done.err
