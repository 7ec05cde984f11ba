"""Cuts JSON text into records: one a line, or the objects of an array."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.text import KEPT_LINE_BYTES, numbered_lines
from stream_app.logs.tables import Table, as_original
from stream_app.support.compiled import Ints

_VALUE_START = re.compile(r"[^\s,\[\]]", re.ASCII)
_LINE_BREAK = re.compile(r"\n\s*")
_NO_OBJECT = re.compile(r"[^{\n]+$", re.MULTILINE)
_find_end = json.JSONDecoder(parse_int=len, parse_float=len).raw_decode  # the values are of no use yet


class JsonRecords(NamedTuple):
    values: list[bytes]
    lines: Ints

    @property
    def height(self) -> int:
        return len(self.values)

    def head(self, count: int) -> "JsonRecords":
        return JsonRecords(self.values[:count], self.lines[:count])


def first_records(blocks: Iterator[JsonRecords], count: int) -> JsonRecords:
    """As many of the blocks as it takes to have `count` records, joined."""
    first = JsonRecords([], np.empty(0, np.int64))
    while first.height < count and (block := next(blocks, None)):
        first = JsonRecords(first.values + block.values, np.append(first.lines, block.lines))
    return first


def records_in_cells(table: Table) -> Iterator[JsonRecords]:
    """Each row as an object, which is the envelope of the record in one of its cells."""
    columns = {header: field for field, header in table.headers.items()}
    for frame in table.frames:
        objects = as_original(frame.select(pl.col(field).alias(header) for header, field in columns.items()))
        if frame.height:
            yield JsonRecords(
                objects.zip_with(frame["damage"].is_null(), frame["original"]).to_list(), frame["line"].to_numpy()
            )


def line_records(pieces: Iterable[bytes]) -> Iterator[JsonRecords]:
    for first, values in numbered_lines(pieces):
        lines = np.arange(first, first + len(values))
        if not all(values) or any(map(bytes.isspace, values)):
            filled = [row for row, value in enumerate(values) if value.strip()]
            values, lines = [values[row] for row in filled], lines[filled]
        if values:
            yield JsonRecords(values, lines)


def runs_together(sample: bytes) -> bool:
    """Whether the first line holds several objects, and so perhaps the whole file."""
    text = sample.decode(errors="replace").lstrip().partition("\n")[0]
    try:
        return text[0] == "{" and text[_find_end(text)[1] :].lstrip(" \t,").startswith("{")
    except (ValueError, IndexError, RecursionError):
        return False


def array_records(file: LogFile, pieces: Iterable[bytes]) -> Iterator[JsonRecords]:
    """Also reads objects that follow each other with no array around them. Each record is put on one line."""
    text, line = "\n", 0  # so that the first line starts as the others do
    for piece in chain(pieces, [None]):
        text += (piece or b"").decode(errors="surrogateescape")
        values, lines, done = [], [], 0
        while found := _VALUE_START.search(text, done):
            start = found.start()
            line_of_start = line + text.count("\n", done, start)
            try:
                end = _find_end(text, start)[1]
            except (ValueError, RecursionError) as error:
                if piece is not None and len(text) - start < KEPT_LINE_BYTES:
                    break  # the rest of it may be in the next piece
                if (next_start := _after_damage(text, done, start, piece is None)) is None:
                    cause = getattr(error, "msg", "nested too deeply")
                    raise file.error(f"the JSON is broken, and cannot be read on: {cause}", line_of_start) from None
                end = next_start
            values.append(_LINE_BREAK.sub(" ", text[start:end]).encode(errors="surrogateescape"))
            lines.append(line_of_start)
            line, done = line_of_start + text.count("\n", start, end), end
        text = text[done:]
        if values:
            yield JsonRecords(values, np.array(lines))


def _after_damage(text: str, previous_end: int, start: int, is_all: bool) -> int | None:
    """Where a broken record ends. Only the layout can tell: the next one starts a line at the same depth."""
    if stray_line := _NO_OBJECT.match(text, start):
        return stray_line.end()
    _, line_break, indent = text[previous_end:start].rpartition("\n")
    if not line_break or indent.strip():
        return None
    if (following := text.find(f"\n{indent}{{", start)) >= 0:
        return following
    shares_lines = re.search(rf"\n{indent}\}}\s*,?\s*\{{", text[start:])  # as in "}, {"
    return len(text) if is_all and not shares_lines else None
