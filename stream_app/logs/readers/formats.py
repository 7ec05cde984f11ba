"""Tells a file's format from its content, and hands it to that format's reader."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.delimited import read_delimited
from stream_app.logs.readers.ipinyou import Layout, ipinyou_layout, read_ipinyou
from stream_app.logs.readers.json_records import JsonRecords, array_records, line_records, runs_together
from stream_app.logs.readers.parquet import read_parquet
from stream_app.logs.readers.text import text_pieces
from stream_app.logs.readers.workbook import read_workbook
from stream_app.logs.tables import Table
from stream_app.wire.input.records.envelopes import FRAME, LOG_LINE

AVRO_MAGIC = b"Obj\x01"
_BINARY = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xlsx"}
_SAMPLE_BYTES = 2**16
# An array or an indented object may come after a comment or a code fence.
_SPREAD_JSON = re.compile(rb"(?:\s*(?://|#|```).*\n)*\s*(?:\[\s*[{\]]|\{[ \t]*\n\s*\")")
_OBJECT_LINE = re.compile(rb'\A\s*\{|^\{\s*".*\}[\s,]*?$', re.MULTILINE)
# In a logger's line, or in a string.
_RECORD_FIRST = re.compile(rf'\s*(?:{LOG_LINE}|"\{{\s*\\")'.encode())
_CONTROLS = re.compile(rb"\0\0|[\x01-\x08]")

Content = Table | Iterator[JsonRecords]


@contextmanager
def read_content(file: LogFile) -> Iterator[Content]:
    if file.head.startswith(AVRO_MAGIC):
        raise file.error("an Avro container needs --source NAME; revshare inspect prints a source for it")
    stated = file.options.format
    name = stated or next((name for magic, name in _BINARY.items() if file.head.startswith(magic)), None)
    if name == "parquet":
        with file.seekable() as content:
            yield read_parquet(file, content)
    else:
        is_framed = stated in (None, "jsonl", "json") and FRAME.match(file.head)
        yield (
            read_workbook(file)
            if name == "xlsx"
            else line_records(_unframed(file))
            if is_framed
            else _read_text(file, stated)
        )


def _unframed(file: LogFile) -> Iterator[bytes]:
    """A schema registry's frame may hold any byte, so a record ends at a brace and a line break."""
    rest = b""
    for piece in chain(file.pieces, [b"\n"]):
        *records, rest = re.split(rb"(?<=\})\r?\n", rest + piece)
        yield b"".join(record[frame.end() if (frame := FRAME.match(record)) else 0 :] + b"\n" for record in records)
    yield rest


def _read_text(file: LogFile, stated: str | None) -> Content:
    rest, start = text_pieces(file), b""
    while len(start) < _SAMPLE_BYTES and (piece := next(rest, None)) is not None:
        start += piece
    pieces, sample = chain([start], rest), start[:_SAMPLE_BYTES]
    if not start.strip() and len(start) < _SAMPLE_BYTES:
        return iter(())
    if stated in (None, "json", "openrtb") and (_SPREAD_JSON.match(sample) or runs_together(sample)):
        return array_records(file, pieces)
    if stated in ("jsonl", "json", "openrtb") or (
        not stated and (_OBJECT_LINE.search(sample) or _RECORD_FIRST.match(sample))
    ):
        return line_records(pieces)
    if stated == "ipinyou":
        return read_ipinyou(file, ipinyou_layout(sample) or Layout(), pieces)
    if not stated and (layout := ipinyou_layout(sample)):
        return read_ipinyou(file, layout, pieces)
    if not stated and _CONTROLS.search(sample[:100]):
        raise file.error(
            "this is not text, Parquet or an Excel workbook, plain or compressed with gzip, bzip2, xz or zstd"
        )
    return read_delimited(file, pieces)
