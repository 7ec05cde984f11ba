from datetime import date
from decimal import Decimal

import pytest
import xlsxwriter

from stream_app.logs.spreadsheet import read_sheet
from stream_app.support.errors import RevshareError


@pytest.fixture
def column(tmp_path):
    """The cells of one column, as a method of the sheet reads them."""

    def read(method, *cells, separator=","):
        rows = [f'x{separator}"{cell}"' for cell in cells]
        (tmp_path / "list.csv").write_text("\n".join(["A title", f"Seller{separator}The Value", *rows]))
        sheet = read_sheet(tmp_path / "list.csv", ("seller", "the_value"))
        return [getattr(sheet, method)(row, "the_value") for row in sheet.rows]

    return read


@pytest.mark.parametrize(
    ("cells", "separator", "numbers"),
    [
        (["1.085", "12", ".5", "1E-05", "−2", "'-3"], ",", ["1.085", "12", "0.5", "0.00001", "-2", "-3"]),
        (["1,085", "0,5", "1.200", "1 200,50"], ";", ["1.085", "0.5", "1200", "1200.5"]),
        (["1,085", "2,000.50"], ",", ["1085", "2000.5"]),
    ],
)
def test_the_other_cells_tell_what_a_separator_means(column, cells, separator, numbers):
    assert column("number", *cells, separator=separator) == list(map(Decimal, numbers))


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2026-01-05", "5 Jan 2026", "05-Jan-26", "2026-01-05 00:00:00", "05.01.2026", "20260105"], [5] * 6),
        (["05/01/2026", "13/01/2026"], [5, 13]),
        (["1/5/26", "1/13/26"], [5, 13]),
    ],
)
def test_the_other_cells_tell_the_day_from_the_month(column, cells, days):
    assert column("day", *cells) == [date(2026, 1, day) for day in days]


@pytest.mark.parametrize(
    ("method", "cells", "separator", "cause"),
    [
        ("number", ["1,085"], ",", "line 3: the_value '1,085' could be 1.085 or 1085"),
        ("number", ["1.085"], ";", "could be 1.085 or 1085"),
        ("number", ["1.085", "0,5", "0.5"], ",", "could be"),
        *(("number", [text], ",", "is not a number") for text in ("", "nan", "15%", "1,2,3", "$5", "1_0", "٣")),
        ("day", ["05/01/2026"], ",", "could be 2026-01-05 or 2026-05-01"),
        *(("day", [text], ",", "is not a day") for text in ("46027", "202615", "2026-01-05 10:00", "2026-02-30")),
    ],
)
def test_what_can_be_read_in_two_ways_or_none_is_refused(column, method, cells, separator, cause):
    with pytest.raises(RevshareError, match=cause):
        column(method, *cells, separator=separator)


def test_a_fraction_may_be_written_in_percent(column):
    assert column("fraction", "0.15", "12.5 %") == [Decimal("0.15"), Decimal("0.125")]


def test_a_workbooks_typed_cells_are_read_as_they_are(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "list.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
        for number, cells in enumerate([("day", "rate", "note"), (date(2026, 1, 5), 1.085, "n")]):
            (book.get_worksheet_by_name("a") or book.add_worksheet("a")).write_row(number, 0, cells)
    (row,) = (sheet := read_sheet(tmp_path / "list.xlsx", ("day", "rate"))).rows
    assert (sheet.day(row, "day"), sheet.number(row, "rate")) == (date(2026, 1, 5), Decimal("1.085"))
    assert row.others == {"note": "n"}
