"""Reads a file of JSON Lines, however it was saved."""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from stream_app.books.settlements.columns import Batch
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack

_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK_CHARACTERS = 2**25
_SAMPLE_BYTES = 500
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x1a]|^\s*[^\s{\[].*\ufffd.")


def file_batches(path: Path, on_progress: Callable[[float], None] = lambda _: None) -> Iterator[Batch]:
    """Plain or gzipped, as UTF-8. Bytes that are not valid pass through, so that their record is the one to fail."""
    try:
        with path.open("rb") as file:
            size, first = os.fstat(file.fileno()).st_size if file.seekable() else 0, 1
            text = _as_text(path, file)
            while block := text.read(_BLOCK_CHARACTERS) + text.readline():
                block = block.removeprefix("\ufeff").replace("\n\ufeff", "\n")
                lines = list(map(bytes.strip, block.encode(errors="surrogateescape").split(b"\n")))
                numbers = first + np.flatnonzero(np.fromiter(map(bool, lines), np.bool_, len(lines)))
                if len(numbers):
                    yield Batch(pack(list(filter(None, lines))), None, numbers, f"{path}, line")
                first += len(lines) - 1
                if size:
                    on_progress(file.tell() / size)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise RevshareError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _as_text(path: Path, file: io.BufferedReader) -> io.TextIOWrapper:
    data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
    head = data.peek(_SAMPLE_BYTES)[:_SAMPLE_BYTES]
    encoding = json.detect_encoding(head[:4])
    if _NOT_TEXT.search(head.decode(encoding, "replace")):
        raise RevshareError(f"{path} is not text; it should be JSON Lines, plain or gzipped")
    return io.TextIOWrapper(data, encoding, "surrogateescape")
