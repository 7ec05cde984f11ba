import json
import random

from stream_app.backtest import simulation
from stream_app.engine.rules import Rules
from stream_app.logs import sorting
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.scratch import Scratch
from tests.markets import CLOSE, as_lines, auction, market, run, settings


def simulate(folder, content, **config):
    (folder / "log").write_bytes(content)
    with open_log([folder / "log"], LogOptions()) as log:
        summary = simulation.simulate_log(log, Rules(**config), folder / "out", lambda _: None)
    outputs = [(folder / "out" / name).read_bytes().splitlines() for name in simulation.OUTPUTS]
    return summary, *(list(map(json.loads, lines)) for lines in outputs)


def test_a_shuffled_log_in_many_chunks_on_two_threads_settles_as_one_batch_does(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "RUN_ROWS", 1000)
    records = market(4, count=3000, applied=0.1, first_price=0.1)
    expected = run([*records, CLOSE], **settings())
    random.Random(4).shuffle(records)
    summary, settlements, metrics, rejected = simulate(tmp_path, as_lines(records), **settings())
    assert (settlements, rejected) == (expected.settlements, [])
    assert [window for window in metrics if window["scope"] == "seller"] == expected.seller_windows
    assert (summary.settled, summary.closed, summary.totals["USD"].auctions) == (3000, len(expected.closes), 3000)


def test_the_readers_and_the_engines_rejections_both_have_their_lines(tmp_path):
    content = as_lines([auction("a", 1), auction("a", 2), auction("b", -1), auction("c", 1, currency="EUR")])
    summary, _, _, rejected = simulate(tmp_path, content)
    places = sorted((record["source"]["line"], record["reason"]) for record in rejected)
    assert places == [(2, "duplicate"), (3, "invalid_amount"), (4, "currency_mismatch")]
    assert (summary.settled, summary.rejected) == (1, 3)
    assert all(record["original"].encode() == content.splitlines()[record["source"]["line"] - 1] for record in rejected)


def test_an_impression_that_still_waits_at_the_end_of_the_log_is_rejected(tmp_path):
    content = b'{"type": "impression", "id": "a", "seller": "s", "ts": 1767571200000}'
    _, _, _, (rejected,) = simulate(tmp_path, content, contract={"bill_on": "impression"})
    assert (rejected["reason"], json.loads(rejected["original"])["id"]) == ("no_auction", "a")


def test_an_empty_log_gives_three_empty_files(tmp_path):
    assert simulate(tmp_path, b"") == (simulation.Summary(), [], [], [])


def test_an_open_log_writes_nothing_more_so_two_threads_can_read_it(tmp_path, monkeypatch):
    (tmp_path / "log").write_bytes(b'{"id": "a", "seller": "s", "ts": 0, "bids": []}\nbroken\n')
    with open_log([tmp_path / "log"], LogOptions()) as log:
        monkeypatch.delattr(Scratch, "append")
        assert (len(list(log.chunks())), len(list(log.rejected()))) == (1, 1)
