"""Reads a list of sellers' auction ids, as a spreadsheet exports it."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import fastexcel

from stream_app.logs.headers import field_named, listed
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.delimited import split_row
from stream_app.logs.readers.text import is_utf8, text_pieces
from stream_app.logs.source import LogFile, Sample, open_file

_HEADER_SEARCH_ROWS = 50
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_KEPT_AS_TEXT = re.compile(r'="(.*)"')  # how exports keep a spreadsheet from reading an id as a number
_Rows = list[tuple[int, list[str]]]  # each with the number of its line


class Listed(NamedTuple):
    line: int
    seller: str
    id: str
    reason: str


def read_id_list(path: Path, seller: str | None, encoding: str | None, warnings: list[str]) -> list[Listed]:
    """`seller` is for a list with no such column, and otherwise picks that seller's rows. A row may lack a cell."""
    with open_file(path, LogOptions(encoding=encoding), warnings, Sample(), lambda _: None) as source:
        needed = {"id"} if seller else {"id", "seller"}
        rows = _sheet_rows(source, needed) if source.head.startswith(_WORKBOOKS) else _text_rows(source, needed)
    if (at := _header_at(rows, needed)) is None:
        widest = max((cells for _, cells in rows[:_HEADER_SEARCH_ROWS]), key=len, default=[])
        raise source.error(f"it needs a header with the columns seller and id, or id and --seller; {listed(widest)}")
    header, found = rows[at][1], []
    for field, matches in (columns := _columns(header)).items():
        if len(matches) > 1:
            names = " or ".join(repr(header[each]) for each in matches)
            raise source.error(f"{field} could be the column {names}; rename the right one to {field}")
    for line, cells in rows[at + 1 :]:
        if any(cells[len(header) :]):
            raise source.error(f"the row has {len(cells)} cells, and the header has {len(header)}", line)
        own = {field: cells[column] if column < len(cells) else "" for field, (column,) in columns.items()}
        row = Listed(line, own.get("seller", seller or ""), own["id"], own.get("reason", ""))
        if any(cells) and cells != header and seller in (None, row.seller):
            found.append(row)
    return found


def _header_at(rows: _Rows, needed: set[str]) -> int | None:
    return next((at for at, row in enumerate(rows[:_HEADER_SEARCH_ROWS]) if needed <= _columns(row[1]).keys()), None)


def _columns(cells: Sequence[str]) -> dict[str, list[int]]:
    """A field's own name beats an alias."""
    columns: dict[str, list[int]] = {}
    for field in ("seller", "id", "reason"):
        own = [at for at, cell in enumerate(cells) if cell.casefold() == field]
        if matches := own or [at for at, cell in enumerate(cells) if field_named(cell) == field]:
            columns[field] = matches
    return columns


def _text_rows(source: LogFile, needed: set[str]) -> _Rows:
    data = b"".join(text_pieces(source))
    if b"\0" in data or not is_utf8(data):
        raise source.error("this is not CSV or a workbook, or its code page has to be named with --encoding")
    lines = list(io.StringIO(data.decode()))

    def widest_header(separator: str) -> int:
        top = (split_row([line.rstrip().encode()], 0, separator)[0] for line in lines[:_HEADER_SEARCH_ROWS])
        return max((len(cells) for cells in top if needed <= _columns(cells).keys()), default=0)

    reader = csv.reader(lines, delimiter=max(",\t;|", key=widest_header), skipinitialspace=True, strict=True)
    rows, line = _Rows(), 1
    try:
        for cells in reader:
            rows.append((line, list(map(_cell, cells))))
            line = reader.line_num + 1
    except csv.Error:
        raise source.error("a quote is not closed where its cell ends", line) from None
    return rows


def _sheet_rows(source: LogFile, needed: set[str]) -> _Rows:
    try:
        book = fastexcel.read_excel(b"".join(source.pieces))
        frames = [book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names]
        cells = [frame.to_polars().fill_null("").rows() for frame in frames]
    except fastexcel.FastExcelError as error:
        raise source.error(f"cannot be read as an Excel workbook: {str(error).splitlines()[0]}") from None
    sheets = [[(line, list(map(_cell, row))) for line, row in enumerate(rows, 1)] for rows in cells]
    if len(with_ids := [rows for rows in sheets if _header_at(rows, needed) is not None]) > 1:
        raise source.error("several sheets list ids; save the one that you mean as CSV")
    return next(iter(with_ids or sheets), [])


def _cell(text: str) -> str:
    text = text.strip()
    return kept[1] if text.startswith("=") and (kept := _KEPT_AS_TEXT.fullmatch(text)) else text
