"""Hands each settlement of a file or of the topic to a visitor, and says where a record that fails it lies."""

import gzip
import io
import json
import os
import zlib
from collections.abc import Callable, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import TYPE_CHECKING

from stream_app.analysis.audit_records import AuditFailure
from stream_app.support.errors import RevshareError

if TYPE_CHECKING:
    from stream_app.worker.deployment import Deployment

Visitor = Callable[[bytes], None]
_GZIP_MAGIC = b"\x1f\x8b"
_LINES_PER_REPORT = 10_000


def visit_file(path: Path, visit: Visitor, on_progress: Callable[[float], None] = lambda _: None) -> None:
    """JSON Lines, plain or gzipped, or a folder that holds settlements.jsonl. Progress is the fraction read."""
    path = path / "settlements.jsonl" if path.is_dir() else path
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            for number, line in enumerate(_lines(file), 1):
                if value := line.strip():
                    visit(value)
                if size and number % _LINES_PER_REPORT == 0:
                    on_progress(file.tell() / size)
    except AuditFailure as failure:
        failure.place = f"{path}, line {number}"
        raise
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise RevshareError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


async def visit_topic(deployment: "Deployment", visit: Visitor) -> None:
    """All that is committed now."""
    from stream_app.kafka.reading import read_to_end
    from stream_app.worker.topics import Topic

    async with aclosing(read_to_end(deployment, Topic.SETTLEMENTS)) as batches:  # type: ignore[type-var]
        async for records in batches:
            for record in records:
                try:
                    visit(record.value or b"")
                except AuditFailure as failure:
                    failure.place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
                    raise


def _lines(file: io.BufferedReader) -> Iterable[bytes]:
    """As UTF-8. Bytes that are not valid pass through, so that the record that holds them is the one to fail."""
    data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
    text = io.TextIOWrapper(data, json.detect_encoding(data.peek(4)[:4]), "surrogateescape")
    for line in text:
        yield line.removeprefix("\ufeff").encode(errors="surrogateescape")
