import bz2
import gzip
import io
import json
import lzma
import os
import sys
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from stream_app.support.errors import RevshareError, UsageError
from tests.logs.reading import EXPECTED, HEADER, RECORDS, ROWS, as_csv, as_workbook, read, read_paths
from tests.markets import as_lines


def as_parquet(frame):
    frame.write_parquet(content := io.BytesIO())
    return content.getvalue()


def typed(row):
    name, seller, ts, cost, buyer, price = (cell or None for cell in row)
    return [name, seller, datetime.fromisoformat(ts[:-1]), cost and float(cost), buyer, price and float(price)]


TYPED = pl.DataFrame(list(map(typed, ROWS)), HEADER, orient="row")
TOP_TWO = """id,seller,ts,cost,winner,top_bid,second_bid
a-2,news.example,2026-01-25T15:30:00Z,1200.5,dsp-1,1250.75,
a-1,café.example,2026-01-05T10:00:00Z,0.85,dsp-1,1.5,0.9
a-3,news.example,2026-01-26T00:00:00Z,,,,
"""
FLOAT32_BIDS = pl.List(pl.Struct({"buyer": pl.String, "price": pl.Float32}))
RENAMED = as_lines(RECORDS).replace(b'"seller"', b'"publisher"').replace(b'"cost"', b'"floor"')
FORMS = {
    "csv": as_csv().encode(),
    "tsv": as_csv(delimiter="\t").encode(),
    "top two bids": TOP_TWO.encode(),
    "bids in a cell": as_csv(
        [[*map(r.get, HEADER[:4]), json.dumps(r["bids"])] for r in RECORDS], [*HEADER[:4], "bids"]
    ).encode(),
    "json lines": as_lines(RECORDS),
    "json lines with usual names": RENAMED.replace(b'"price"', b'"cpm"'),
    "json lines, one bid each": as_lines(dict(zip(HEADER, row, strict=True)) for row in ROWS),
    "json array": json.dumps(RECORDS).encode(),
    "indented json array": json.dumps(RECORDS, indent=2).encode(),
    "indented json objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    "parquet": as_parquet(TYPED),
    "parquet with decimals": as_parquet(TYPED.cast({"cost": pl.Decimal(12, 3), "price": pl.Float32})),
    "parquet with a zone": as_parquet(TYPED.with_columns(pl.col("ts").dt.convert_time_zone("Asia/Tokyo"))),
    "nested parquet": as_parquet(pl.DataFrame(RECORDS).cast({"bids": FLOAT32_BIDS})),
    "xlsx": as_workbook({"bids": [HEADER, *map(typed, ROWS)]}),
    "xlsx of text": as_workbook({"bids": [HEADER, *ROWS]}),
    "xlsx from 1904": as_workbook({"bids": [HEADER, *map(typed, ROWS)]}, date_1904=True),
}
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_is_told_by_its_content_and_gives_the_same_auctions(tmp_path, form):
    log = read(tmp_path, FORMS[form])
    assert (log.auctions, log.rejected, log.warnings) == (EXPECTED, [], [])


@pytest.mark.parametrize("form", ["csv", "json lines", "parquet", "xlsx"])
@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_a_compressed_file_is_read_to_its_last_member(tmp_path, form, compress):
    assert read(tmp_path, compress(FORMS[form][:100]) + compress(FORMS[form][100:])).auctions == EXPECTED


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compressed_data_that_is_cut_short_stops_the_reading(tmp_path, compress):
    with pytest.raises(RevshareError, match="log-0: the compressed data is damaged or cut short"):
        read(tmp_path, compress(FORMS["csv"])[:-20])


@pytest.mark.parametrize(("form", "cause"), [("parquet", "as Parquet"), ("xlsx", "as an Excel workbook")])
def test_a_binary_file_that_is_cut_short_stops_the_reading(tmp_path, form, cause):
    with pytest.raises(RevshareError, match=cause):
        read(tmp_path, FORMS[form][:-50])


@pytest.mark.parametrize("content", [FORMS["csv"], gzip.compress(FORMS["json lines"]), FORMS["parquet"]], ids=range(3))
def test_a_dash_reads_a_pipe_on_standard_input(monkeypatch, content):
    reading_end, writing_end = os.pipe()
    os.write(writing_end, content)
    os.close(writing_end)
    with os.fdopen(reading_end) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        log = read_paths([Path("-")])
    assert (log.auctions, log.sources[0][0].file) == (EXPECTED, "standard input")


def test_files_of_different_formats_make_one_log(tmp_path):
    log = read(tmp_path, as_lines(RECORDS[:1]), as_csv(ROWS[1:3]), as_parquet(TYPED[3:]))
    assert log.auctions == EXPECTED
    assert [(Path(at.file).name, at.line) for at, _ in log.sources] == [("log-1", 2), ("log-0", 1), ("log-1", 3)]


def test_a_stated_format_overrules_the_content(tmp_path):
    assert read(tmp_path, as_csv(), format="jsonl").faults == [(line, "invalid_json") for line in range(1, 6)]


@pytest.mark.parametrize("content", ["", "\n \n", "[]", as_csv([])])
def test_a_file_without_auctions_gets_a_warning(tmp_path, content):
    log = read(tmp_path, content)
    assert (log.auctions, log.warnings) == ([], [f"{tmp_path}/log-0: the file holds no auctions"])


def test_what_cannot_be_opened_is_named(tmp_path):
    with pytest.raises(RevshareError, match="absent: No such file"):
        read_paths([tmp_path / "absent"])
    with pytest.raises(RevshareError, match="it is a folder"):
        read_paths([tmp_path])
    with pytest.raises(RevshareError, match="this is not text"):
        read(tmp_path, b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"format": "avro"}, "--format"),
        ({"columns": {"colour": "red"}}, "--column"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"timezone": "Europe"}, "--timezone"),
        ({"date_order": "ymd"}, "--date-order"),
        ({"decimal": "dash"}, "--decimal"),
        ({"encoding": "hex"}, "--encoding"),
    ],
)
def test_a_bad_option_names_its_flag(tmp_path, options, flag):
    with pytest.raises(UsageError, match=flag):
        read(tmp_path, as_csv(), **options)


def test_parquet_keeps_long_integers_and_narrow_floats_exact(tmp_path):
    row = {"id": [2**63 - 1], "seller": [7], "ts": [1767607200123.0], "cost": [Decimal("1.234")]}
    bids = pl.Series([[{"buyer": "x", "price": 160.13}]], dtype=FLOAT32_BIDS)
    log = read(tmp_path, as_parquet(pl.DataFrame({**row, "bids": bids})))
    assert log.auctions == [("9223372036854775807", "7", "x", 1767607200123, 1_234_000, 160_130_000, 0)]


def test_the_sheet_with_auctions_is_found_among_others(tmp_path):
    table = [["Bids in January"], [], *([None, *row] for row in [HEADER, *ROWS])]
    log = read(tmp_path, as_workbook({"notes": [["Made by", "finance"]], "blank": [], "bids": table}))
    assert (log.auctions, [at.line for at, _ in log.sources]) == (EXPECTED, [5, 4, 6])


def test_two_sheets_with_auctions_need_a_choice(tmp_path):
    book = as_workbook({"january": [HEADER, *ROWS], "february": [HEADER, ROWS[0]]})
    with pytest.raises(RevshareError, match="'january', 'february' all hold auctions; choose one with --sheet"):
        read(tmp_path, book)
    with pytest.raises(RevshareError, match="no sheet is named 'march'"):
        read(tmp_path, book, sheet="march")
    assert read(tmp_path, book, sheet="february").ids == ["a-2"]


def test_a_spreadsheet_error_is_not_taken_for_an_empty_cost(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "bids.xlsx") as book:
        sheet = book.add_worksheet()
        for index, row in enumerate([HEADER, *ROWS], 2):
            sheet.write_row(index, 1, row)
        sheet.write_formula(3, 4, "=1/0", None, "#DIV/0!")
    log = read_paths([tmp_path / "bids.xlsx"])
    assert (log.ids, log.faults) == (["a-1", "a-3"], [(4, "invalid_row")])


def test_a_number_in_a_workbook_is_not_read_like_the_text_around_it(tmp_path):
    rows = [["a", "s", ROWS[0][2], "0,5", "x", 1.234], ["b", "s", ROWS[0][2], "0,5", "x", "1.234"]]
    assert read(tmp_path, as_workbook({"bids": [HEADER, *rows]})).numbers("top") == [1_234_000, 1_234_000_000]


ONE_BID = {"id": ["a"], "seller": ["s"], "ts": [1767607200000], "buyer": ["x"], "price": [1.5]}


def test_parquet_may_have_wide_decimals_and_a_zone_that_is_an_offset(tmp_path):
    wide, amount = pa.decimal256(76, 38), Decimal("1.234")
    row = {"id": ["a"], "seller": ["s"], "ts": pa.array([1767607200000], pa.timestamp("ms", "+05:30"))}
    bids = pa.array([[{"buyer": "x", "price": amount}]], pa.list_(pa.struct({"buyer": pa.string(), "price": wide})))
    for cost in (Decimal(0), amount):
        pq.write_table(pa.table(row | {"cost": pa.array([cost], wide), "bids": bids}), content := io.BytesIO())
        assert read(tmp_path, content.getvalue()).auctions == [("a", "s", "x", 1767607200000, cost * 10**6, 1234000, 0)]


@pytest.mark.parametrize("field", ["id", "seller", "buyer"])
def test_nan_in_parquet_is_nobodys_name(tmp_path, field):
    log = read(tmp_path, as_parquet(pl.DataFrame(ONE_BID | {field: [float("nan")]})))
    assert (log.ids, [each.message for each in log.rejected]) == ([], [f"{field} is missing"])


def test_an_id_that_a_float_cannot_hold_is_warned_of(tmp_path):
    def is_warned(content):
        return any("'id' holds numbers too long" in each for each in read(tmp_path, content).warnings)

    ids = [pl.Series([2.0**60]), pl.Series([2.0**25], dtype=pl.Float32), pl.Series([2.0**25]), pl.Series([2**60])]
    assert [is_warned(as_parquet(pl.DataFrame(ONE_BID | {"id": id}))) for id in ids] == [True, True, False, False]
    rows = [[id, "s", 1767607200000, "x", 1.5] for id in (2**60, str(2**60), 10**14)]
    assert [is_warned(as_workbook({"log": [list(ONE_BID), row]})) for row in rows] == [True, False, False]
