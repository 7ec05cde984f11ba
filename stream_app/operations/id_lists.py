"""Reads a list of sellers' auction ids, as a spreadsheet exports it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import fastexcel

from stream_app.logs.headers import field_named, listed
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.text import is_utf8, text_pieces
from stream_app.logs.source import Source, open_source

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
    with open_source(path, LogOptions(encoding=encoding), warnings, lambda _: None) as source:
        tables = list(_sheets(source) if source.head.startswith(_WORKBOOKS) else _splits(source))
    needed = {"id"} if seller else {"id", "seller"}
    headed = [
        (rows, at)
        for rows in tables
        for at, (_, cells) in enumerate(rows[:_HEADER_SEARCH_ROWS])
        if needed <= _columns(cells).keys()
    ]
    if not headed:
        first = max((cells for rows in tables for _, cells in rows[:_HEADER_SEARCH_ROWS]), key=len, default=[])
        raise source.error(
            f"it needs a header with the columns seller and id, or only id with --seller; {listed(first)}"
        )
    if source.head.startswith(_WORKBOOKS) and len({id(rows) for rows, _ in headed}) > 1:
        raise source.error("several sheets have ids; save the one that you mean as CSV")
    rows, at = max(headed, key=lambda each: len(_columns(each[0][each[1]][1])))
    header, found = rows[at][1], []
    columns = _columns(header)
    for field, matches in columns.items():
        if len(matches) > 1:
            raise source.error(
                f"{field} could be the column {' or '.join(repr(header[each]) for each in matches)}; keep one"
            )
    for line, cells in rows[at + 1 :]:
        if any(cells[len(header) :]):
            raise source.error(f"the row has {len(cells)} cells, and the header has {len(header)}", line)
        if any(cells) and cells != header:
            own = {field: cells[column] for field, (column,) in columns.items() if column < len(cells)}
            name = own.get("seller", "") if "seller" in columns else seller or ""
            found += [Listed(line, name, own.get("id", ""), own.get("reason", ""))] if seller in (None, name) else []
    return found


def _columns(cells: Sequence[str]) -> dict[str, list[int]]:
    """A field's own name beats an alias."""
    columns: dict[str, list[int]] = {}
    for field in ("seller", "id", "reason"):
        own = [at for at, cell in enumerate(cells) if cell.casefold() == field]
        if matches := own or [at for at, cell in enumerate(cells) if field_named(cell) == field]:
            columns[field] = matches
    return columns


def _splits(source: Source) -> Iterator[_Rows]:
    """By each separator that a header could have."""
    data = b"".join(text_pieces(source))
    if b"\0" in data or not is_utf8(data):
        raise source.error("this is not CSV or a workbook, or its code page has to be named with --encoding")
    text = data.decode()
    for separator in ",\t;|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            yield [(reader.line_num, list(map(_cell, cells))) for cells in reader]
        except csv.Error:
            continue


def _sheets(source: Source) -> Iterator[_Rows]:
    try:
        book = fastexcel.read_excel(b"".join(source.pieces))
        for name in book.sheet_names:
            rows = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars().rows()
            yield [(line, [_cell(cell or "") for cell in cells]) for line, cells in enumerate(rows, 1)]
    except fastexcel.FastExcelError as error:
        raise source.error(f"cannot be read as an Excel workbook: {str(error).splitlines()[0]}") from None


def _cell(text: str) -> str:
    text = text.strip()
    return kept[1] if text.startswith("=") and (kept := _KEPT_AS_TEXT.fullmatch(text)) else text
