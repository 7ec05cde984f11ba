"""Excel workbooks. A sheet has at most 1,048,576 rows, and is read whole."""

from collections.abc import Iterator
from typing import Literal

import fastexcel
import polars as pl

from stream_app.logs.headers import Columns, header_row
from stream_app.logs.log_file import LogFile
from stream_app.logs.tables import (
    AMOUNT_FIELDS,
    BATCH_ROWS,
    HEADER_SEARCH_ROWS,
    Table,
    as_original,
    headers_by_field,
    is_usable,
    locate_columns,
    unmistakable,
    warn_if_rounded,
)

_ERROR_CELL = "#ERROR!"


def read_workbook(file: LogFile) -> Table:
    try:
        book = fastexcel.read_excel(b"".join(file.pieces))
        sheet, header_at, headers = _choose_sheet(file, book)
        columns = locate_columns(file, headers)
        texts = _load(book, sheet, "string")
        numbers = _load(book, sheet, "boolean")  # only a cell that is stored as a number converts
    except fastexcel.FastExcelError as error:
        raise file.error(f"cannot be read as an Excel workbook: {str(error).splitlines()[0]}") from None
    for at in (columns[field] for field in ("id", "seller") if field in columns):
        stored = texts.to_series(at).filter(numbers.to_series(at).is_not_null())
        warn_if_rounded(file, headers[at], stored.cast(pl.Float64, strict=False))
    return Table(
        headers_by_field(headers, columns),
        _frames(texts, numbers, header_at + 1, headers, columns),
        trusts_points=False,
    )


def _choose_sheet(file: LogFile, book: fastexcel.ExcelReader) -> tuple[str, int, list[str]]:
    wanted, chosen = file.options.sheet, file.options.context.paths
    if wanted is not None and wanted not in book.sheet_names:
        raise file.error(f"no sheet is named {wanted!r}; the sheets are {', '.join(map(repr, book.sheet_names))}")
    found = []
    for sheet in book.sheet_names if wanted is None else [wanted]:
        rows = [
            [(cell or "").strip() for cell in row] for row in _load(book, sheet, "string", HEADER_SEARCH_ROWS).rows()
        ]
        score, at = header_row(rows, chosen)
        found.append((score, sheet, at, rows[at] if rows else []))
    usable = [entry for entry in found if is_usable(entry[-1], file.options)]
    if len(usable) > 1:
        names = ", ".join(repr(sheet) for _, sheet, _, _ in usable)
        raise file.error(f"the sheets {names} all hold auctions; choose one with --sheet")
    return max(usable or found, key=lambda entry: entry[0], default=(0, "", 0, []))[1:]


def _load(
    book: fastexcel.ExcelReader, sheet: str, kind: Literal["string", "boolean"], rows: int | None = None
) -> pl.DataFrame:
    batch, errors = book.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind
    ).to_arrow_with_errors()
    cells = pl.DataFrame(batch)
    if errors and kind == "string":  # #DIV/0! and its like arrive as empty cells, which would pass for "no cost"
        positions = [error.offset_position for error in errors.errors]
        for column in {column for _, column in positions}:
            failed = sorted(row for row, at in positions if at == column)
            cells.replace_column(column, cells.to_series(column).scatter(failed, _ERROR_CELL))
    return cells


def _frames(
    texts: pl.DataFrame, numbers: pl.DataFrame, body: int, headers: list[str], columns: Columns
) -> Iterator[pl.DataFrame]:
    named = {header: at for at, header in enumerate(headers) if header}
    for start in range(body, texts.height, BATCH_ROWS):
        cells, is_number = texts.slice(start, BATCH_ROWS), numbers.slice(start, BATCH_ROWS)
        fields = {field: pl.nth(at) for field, at in columns.items()}
        for field in fields.keys() & AMOUNT_FIELDS:
            stored_as_number = is_number.to_series(columns[field]).is_not_null()
            fields[field] = pl.when(stored_as_number).then(unmistakable(fields[field])).otherwise(fields[field])
        has_error = pl.any_horizontal(pl.nth(at) == _ERROR_CELL for at in set(columns.values()))
        yield cells.select(
            line=pl.int_range(start + 1, start + 1 + cells.height),
            original=as_original(pl.DataFrame({header: cells.to_series(at) for header, at in named.items()})),
            damage=pl.when(has_error).then(pl.lit("a cell holds a spreadsheet error, such as #DIV/0! or #N/A")),
            **fields,
        ).filter(cells.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series())
