import codecs
import csv
import json

import pytest

from stream_app.logs import log_file
from stream_app.support.errors import RevshareError
from tests.logs.reading import EXPECTED, HEADER, RECORDS, ROWS, as_csv, read
from tests.logs.test_ipinyou import impression

TEXTS = {
    "csv": as_csv(),
    "tsv": as_csv(delimiter="\t"),
    "json lines": "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS),
    "json array": json.dumps(RECORDS, ensure_ascii=False, indent=1),
    "ipinyou": impression("a", domain="café.example") + impression("b"),
}
SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16, big end first": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
}


def with_amounts(spell):
    return [[*row[:3], row[3] and spell(float(row[3])), row[4], row[5] and spell(float(row[5]))] for row in ROWS]


def german(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


TABLES = {
    "semicolons and decimal commas": as_csv(with_amounts(german), delimiter=";"),
    "quoted decimal commas": as_csv(with_amounts(german)),
    "spaces between thousands": as_csv(with_amounts(lambda x: german(x).replace(".", "\u202f")), delimiter=";"),
    "dollar signs": as_csv(with_amounts("${:,.2f}".format)),
    "euro signs": as_csv(with_amounts(lambda x: f"{german(x)} €"), delimiter=";").encode("cp1252"),
    "currency codes": as_csv(with_amounts("{} USD CPM".format)),
    "full-width digits": as_csv(with_amounts(lambda x: "".join(chr(ord(char) + 0xFEE0) for char in str(x)))),
    "exponents": as_csv(with_amounts("{:E}".format)),
    "a separator hint": "sep=~\n" + as_csv(delimiter="~"),
    "a title": 'Bids, by seller\nExported,"5 January",,,,\n\n' + as_csv(),
    "empty rows": as_csv([[""] * 6, *ROWS[:2], [" "] * 6, *ROWS[2:], [""] * 6]),
    "any letter case": as_csv(header=["ID ", " Seller", "TS", "Cost", "BUYER", "Price (CPM)"]),
    "usual names": as_csv(header=["Auction ID", "publisher", "timestamp", "floor", "bidder", "cpm"]),
    "quotes everywhere": as_csv(quoting=csv.QUOTE_ALL),
    "a space after each comma": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "a last empty column": as_csv().replace("\n", ",\n"),
    "an empty cell after each row": as_csv([[*row, ""] for row in ROWS]),
    "columns reversed": as_csv([row[::-1] for row in ROWS], HEADER[::-1]),
    "notes of several lines": as_csv([[*row, 'a,"b"\n\nc,d'] for row in ROWS], [*HEADER, "note"]),
    "nulls from a database": as_csv([[cell or "NULL" for cell in row] for row in ROWS]),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", TEXTS)
def test_text_reads_the_same_however_it_was_saved(tmp_path, form, saved):
    clean, log = read(tmp_path, TEXTS[form]), read(tmp_path, SAVED[saved](TEXTS[form]))
    assert (log.auctions, log.rejected) == (clean.auctions, [])
    assert "café.example" in log.columns.sellers


@pytest.mark.parametrize("form", TABLES)
def test_a_table_reads_the_same_however_it_was_laid_out(tmp_path, form):
    log = read(tmp_path, TABLES[form])
    assert (log.auctions, log.rejected) == (EXPECTED, [])


@pytest.mark.parametrize("form", [*TEXTS, "notes"])
@pytest.mark.parametrize("saved", ["utf-16", "crlf", "windows-1252"])
def test_where_a_long_file_is_cut_into_pieces_makes_no_difference(tmp_path, monkeypatch, form, saved):
    text = TEXTS.get(form, TABLES["notes of several lines"])
    content = SAVED[saved](text + ("\n" * 70_000 + text) * 2)
    whole = read(tmp_path, content)
    monkeypatch.setattr(log_file, "PIECE_BYTES", len(content) // 3 + 37)
    cut = read(tmp_path, content)
    assert (cut.auctions, cut.sources, cut.faults) == (whole.auctions, whole.sources, whole.faults)


def test_a_guessed_code_page_is_said(tmp_path):
    assert "read as Windows-1252; --encoding" in read(tmp_path, as_csv().encode("cp1252")).warnings[0]


def test_another_code_page_needs_its_flag(tmp_path):
    content = as_csv().replace("café", "новости").encode("cp1251")
    unaided = read(tmp_path, content)
    assert (unaided.ids, unaided.faults) == (["a-2", "a-3"], [(3, "invalid_row")])
    assert "--encoding" in unaided.rejected[0].message
    assert read(tmp_path, content, encoding="cp1251").auctions[0][1] == "новости.example"


def test_utf_16_that_is_cut_short_is_named(tmp_path):
    with pytest.raises(RevshareError, match="the text is not utf-16"):
        read(tmp_path, as_csv().encode("utf-16")[:-1])
