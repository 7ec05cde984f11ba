import random

import polars as pl
import pytest

from stream_app.logs import log_file, sorting
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.scratch import Scratch
from tests.logs.reading import as_csv, read
from tests.markets import MONDAY, as_lines, auction
from tests.wire.test_openrtb import exchange, impression, response


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(sorting, "RUN_ROWS", 500)
    monkeypatch.setattr(sorting, "PAGES_PER_RUN", 10)
    monkeypatch.setattr(sorting, "BATCH_PAGES", 4)
    monkeypatch.setattr(log_file, "PIECE_BYTES", 30_000)


@pytest.mark.parametrize("spread", [1, 20, 10**6])
def test_a_log_larger_than_memory_comes_in_stable_time_order(tmp_path, spread):
    rng = random.Random(spread)
    records = [auction(index, 1, ts=MONDAY + rng.randrange(spread)) for index in range(4000)]
    rows = [[record["id"], "s", record["ts"], "", "x", 1] for record in records]
    log = read(tmp_path, as_lines(records[:1500]), as_csv(rows[1500:2500]), as_lines(records[2500:]))
    assert log.ids == [record["id"] for record in sorted(records, key=lambda record: record["ts"])]


def test_an_auctions_rows_meet_from_anywhere_in_a_large_log(tmp_path):
    rows = [[index, "s", MONDAY + index, 1, f"b{bid}", index + bid] for index in range(1500) for bid in range(3)]
    random.Random(1).shuffle(rows)
    log = read(tmp_path, as_csv(rows[:3000]), as_csv(rows[3000:]))
    assert log.numbers("top") == [(index + 2) * 10**6 for index in range(1500)]
    assert log.numbers("second") == [(index + 1) * 10**6 for index in range(1500)]


def test_sorting_holds_a_small_part_of_the_rows_at_a_time():
    keys = random.Random(2).sample(range(20_000), 20_000)
    sorter = sorting.Sorter(scratch := Scratch(), "key")
    for part in pl.DataFrame({"key": keys}).iter_slices(100):
        sorter.add(part)
    batches = [batch["key"].to_list() for batch in sorter.batches()]
    scratch.close()
    assert [key for batch in batches for key in batch] == sorted(keys)
    assert max(map(len, batches)) < 4000


def test_chunks_can_be_read_again_and_progress_only_rises(tmp_path):
    (path := tmp_path / "log").write_bytes(as_lines(auction(index, 1, ts=MONDAY - index) for index in range(2000)))
    progress = []
    with open_log([path, path], LogOptions(), progress.append) as log:
        first, second = ([list(chunk.auctions.ids) for chunk in log.chunks()] for _ in range(2))
    assert first == second
    assert len(first) > 1
    assert (progress, progress[-1]) == (sorted(progress), 1)


def test_each_impression_of_an_openrtb_line_is_an_auction_with_that_line_as_its_source(tmp_path):
    impressions = [impression("1"), impression("2", bidfloor=-1), impression("3")]
    line = as_lines([exchange(impressions, [response("x", 2, impid="3")])])
    log = read(tmp_path, as_lines([auction("later", 1, ts=MONDAY + 1)]) + line)
    assert (log.ids, log.faults) == (["r:1", "r:3", "later"], [(2, "invalid_amount")])
    assert [(at.line, original) for at, original in log.sources[:2]] == [(2, line.strip())] * 2


def test_openrtb_without_times_keeps_its_order_and_says_so(tmp_path):
    log = read(tmp_path, as_lines(exchange(id=name) | {"ts": None} for name in "ba"))
    assert (log.ids, log.has_times) == (["b:1", "a:1"], False)
    assert "given the time of reading: 2" in log.warnings[0]
