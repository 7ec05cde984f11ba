"""One file of a log, or standard input, as decompressed bytes."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from stream_app.logs.options import LogOptions
from stream_app.support.errors import RevshareError

PIECE_BYTES = 2**20
STANDARD_INPUT = "-"
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    b"\x50\x2a\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "zstd"),  # as pzstd starts a file
    b"\xfd7zXZ\x00": lzma.open,
}


class InMemory(NamedTuple):
    """In place of a file's path."""

    name: str
    content: bytes


@dataclass
class Sample:
    """What the start of a file looked like. With a `limit`, reading stops after so many rows or records."""

    limit: int | None = None
    headers: list[str] = field(default_factory=list)
    found: dict[str, str] = field(default_factory=dict)  # a table's headers by field
    records: list[bytes] = field(default_factory=list)


class LocalZone(tzinfo):
    """The zone of a file's times that state none. It notes that it was used, since the user may have to be told."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone, self.is_used = zone, False
        self.shift = timedelta()  # at the latest time asked for: above 0 if it came twice, and below if it never did

    def __str__(self) -> str:
        return str(self._zone)

    def utcoffset(self, moment: datetime | None) -> timedelta:
        assert moment is not None
        first, last = (self._zone.utcoffset(moment.replace(tzinfo=None, fold=fold)) or timedelta() for fold in (0, 1))
        self.is_used, self.shift = True, first - last
        return first

    def dst(self, _: datetime | None) -> None: ...

    def tzname(self, _: datetime | None) -> None: ...


@dataclass(frozen=True)
class LogFile:
    """`head` is the start of the content, and `pieces` all of it."""

    name: str
    options: LogOptions
    warnings: list[str]
    sample: Sample
    head: bytes
    pieces: Iterator[bytes]

    @cached_property
    def zone(self) -> LocalZone:
        return LocalZone(self.options.zone)

    def error(self, message: str, line: int | None = None) -> RevshareError:
        return RevshareError(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def warn(self, message: str) -> None:
        if (warning := f"{self.name}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def with_default_columns(self, defaults: Mapping[str, str]) -> "LogFile":
        return replace(self, options=replace(self.options, columns={**defaults, **self.options.chosen}))

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """For a format that keeps its index at the end, which may have come through a pipe or a decompressor."""
        with tempfile.TemporaryFile() as copy:
            copy.writelines(self.pieces)
            copy.seek(0)
            yield copy


@contextmanager
def open_file(
    path: Path | InMemory,
    options: LogOptions,
    warnings: list[str],
    sample: Sample,
    on_progress: Callable[[float], None],
) -> Iterator[LogFile]:
    if isinstance(path, InMemory):
        yield LogFile(path.name, options, warnings, sample, path.content[:PIECE_BYTES], iter([path.content]))
        return
    name = "standard input" if str(path) == STANDARD_INPUT else os.fsencode(path).decode(errors="replace")

    def read() -> bytes:
        with _naming_faults(name):
            piece: bytes = content.read(PIECE_BYTES)
            on_progress(min(raw.tell() / size, 1) if size else 0)
        return piece

    def pieces() -> Iterator[bytes]:
        yield head
        yield from iter(read, b"")

    with ExitStack() as stack:
        with _naming_faults(name):
            raw: IO[bytes] = sys.stdin.buffer if str(path) == STANDARD_INPUT else stack.enter_context(path.open("rb"))
            if not raw.seekable():
                piped, raw = raw, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(piped, raw)
                raw.seek(0)
            start, magic = raw.tell(), raw.read(8)
            size = raw.seek(0, io.SEEK_END)
            raw.seek(start)
            openers = [opener for mark, opener in _DECOMPRESSORS.items() if magic.startswith(mark)]
            content = stack.enter_context(openers[0](raw)) if openers else raw
        head = read()
        yield LogFile(name, options, warnings, sample, head, pieces())


def check_readable(path: Path | InMemory) -> None:
    """A wrong last name should not have to wait for the first file to be read."""
    if isinstance(path, Path) and str(path) != STANDARD_INPUT:
        with _naming_faults(str(path)):
            if stat.S_ISDIR(path.stat().st_mode):
                raise RevshareError(f"cannot read {path}: it is a folder; name the files in it")


@contextmanager
def _naming_faults(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged or cut short ({error})"
        raise RevshareError(f"cannot read {name}: {cause}") from None
