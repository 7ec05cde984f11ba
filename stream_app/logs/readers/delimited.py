"""CSV and TSV. Polars reads the regular rows; the others are taken one by one, so that each keeps its line number."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

import polars as pl

from stream_app.logs.headers import Columns, header_row
from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.text import is_utf8, numbered_lines
from stream_app.logs.tables import HEADER_SEARCH_ROWS, ROW_SCHEMA, Table, headers_by_field, locate_columns

_SEPARATORS = ",\t;|"
_SEPARATOR_HINT = re.compile(rb'"?sep=([\t !#-~])"?[,;\t ]*', re.IGNORECASE)
_MAX_LINES_IN_ROW = 100
_NOT_UTF8 = "the row is not UTF-8; name the file's encoding with --encoding"


def read_delimited(file: LogFile, pieces: Iterable[bytes]) -> Table:
    blocks, top = numbered_lines(pieces), list[bytes]()
    while len(top) < HEADER_SEARCH_ROWS and (block := next(blocks, None)):
        top += block[1]
    separators = "\t" if file.options.format == "tsv" else _SEPARATORS
    if hint := _SEPARATOR_HINT.fullmatch(top[0]):
        separators = hint[1].decode()
    starts = range(min(len(top), HEADER_SEARCH_ROWS))
    splits = {mark: [split_row(top, start, mark) for start in starts] for mark in separators}
    best = {mark: header_row([cells for cells, _ in rows], file.options.context.paths) for mark, rows in splits.items()}
    separator = max(best, key=lambda mark: best[mark][0])
    headers, body = splits[separator][best[separator][1]]
    columns = locate_columns(file, headers)
    frames = delimited_frames(chain([(body + 1, top[body:])], blocks), separator, headers, columns)
    return Table(headers_by_field(headers, columns), frames, trusts_points=separator != ";")


def line_frame(first: int, lines: list[bytes]) -> pl.DataFrame:
    """Lines with their numbers, their bytes and their `text`."""
    originals = pl.Series("original", lines, pl.Binary)
    frame = originals.to_frame().with_columns(line=pl.int_range(first, first + len(lines)))
    try:
        return frame.with_columns(text=originals.cast(pl.String), damage=pl.lit(None, pl.String))
    except pl.exceptions.PolarsError:
        damage = pl.Series([None if is_utf8(line) else _NOT_UTF8 for line in lines], dtype=pl.String)
        return frame.with_columns(text=pl.Series([line.decode(errors="replace") for line in lines]), damage=damage)


def delimited_frames(
    blocks: Iterable[tuple[int, list[bytes]]], separator: str, headers: list[str], columns: Columns
) -> Iterator[pl.DataFrame]:
    first, lines = 0, list[bytes]()
    for block in chain(blocks, [None]):
        if block:
            first, lines = block[0] - len(lines), lines + block[1]
        # A row that starts in the last lines may end in the next block.
        if (starts := len(lines) - (_MAX_LINES_IN_ROW if block else 0)) > 0:
            frame, used = _rows(first, lines, starts, separator, headers, columns)
            yield frame
            first, lines = first + used, lines[used:]


def _rows(
    first: int, lines: list[bytes], starts: int, separator: str, headers: list[str], columns: Columns
) -> tuple[pl.DataFrame, int]:
    """The rows that start in the first `starts` lines, and how many lines they take."""
    mark, text = rf"\x{ord(separator):02x}", pl.col("text")
    cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}\x00]*)'
    separator_count = text.str.replace_all('"[^"]*"', "").str.count_matches(separator, literal=True)
    frame = line_frame(first, lines[:starts]).filter(text.str.contains(rf'[^\s"{mark}]'))
    frame = frame.with_columns(
        regular=text.str.contains(f"^{cell}(?:{mark}{cell})*$") & (separator_count == len(headers) - 1)
    )

    width = max(at for at, header in enumerate(headers) if header) + 1
    irregular, continued, used = [], list[int](), 0
    for line in frame.filter(~pl.col("regular"))["line"]:
        if (start := line - first) >= used:
            cells, used = split_row(lines, start, separator)
            if used > start + 1 and not width <= len(cells) <= len(headers):
                cells, used = [], start + 1  # a stray quote, which must not swallow the rows up to the next one
            continued += range(line + 1, first + used)
            original = b"\n".join(lines[start:used])
            damage = _damage(original, cells, width, len(headers))
            # Even a broken row may show which auction it belongs to.
            cells = cells or lines[start].decode(errors="replace").replace('"', "").split(separator)
            irregular.append(
                (line, original, damage, *(cells[at] if at < len(cells) else None for at in columns.values()))
            )

    schema = pl.Schema({**ROW_SCHEMA, **dict.fromkeys(columns, pl.String)})
    parts = [pl.DataFrame(irregular, schema, orient="row")]
    if (regular := frame.filter("regular", ~pl.col("line").is_in(continued))).height:
        # Behind a line of ours, since Polars takes text that starts with "x^" for compressed data.
        content = "skipped\n" + regular["text"].str.join("\n").item() + "\n"
        cell_schema = {str(at): pl.String for at in range(len(headers))}
        table = pl.read_csv(content.encode(), has_header=False, skip_lines=1, separator=separator, schema=cell_schema)
        parts.append(regular.select(*ROW_SCHEMA, **{field: table[:, at] for field, at in columns.items()}))
    return pl.concat(parts).sort("line"), max(used, starts)


def split_row(lines: list[bytes], start: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts here, and the line after it. Quotes that do not pair up give no cells."""
    for escape in (None, "\\") if b'\\"' in lines[start] else (None,):  # Spark escapes a quote, and does not double it
        following = (lines[at].decode(errors="replace") + "\n" for at in range(start, len(lines)))
        some = islice(following, _MAX_LINES_IN_ROW)
        reader = csv.reader(some, delimiter=separator, skipinitialspace=True, strict=True, escapechar=escape)
        with suppress(csv.Error):
            return [cell.strip() for cell in next(reader)], start + reader.line_num
    if not lines[start].count(b'"') % 2:  # such as a space after a closing quote
        with suppress(csv.Error):
            reader = csv.reader([lines[start].decode(errors="replace")], delimiter=separator, skipinitialspace=True)
            return [cell.strip() for cell in next(reader)], start + 1
    return [], start + 1


def _damage(original: bytes, cells: list[str], named: int, width: int) -> str | None:
    if not is_utf8(original):
        return _NOT_UTF8
    if not cells:
        return "the row has a quote that is never closed, or a cell that is far too long"
    if len(cells) < named or any(cells[width:]):
        return f"the row has {len(cells)} cells, and the header has {named}"
    return None
