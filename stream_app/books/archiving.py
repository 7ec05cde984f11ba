"""Copies the settlements topic into an archive, each record once.

A step writes its parts, and then replaces the manifest, which also holds the topic's offsets. So a run that is killed
leaves at most the parts of one step that the manifest does not name, and the next run deletes those and does it again.
"""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import aclosing, contextmanager, suppress
from pathlib import Path
from typing import IO

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from stream_app.books.settlements.archive import Manifest, Part, read_manifest, sha256_of
from stream_app.books.settlements.formulas import period_days
from stream_app.books.settlements.parts import ARCHIVE_FORMAT, as_table, write_part
from stream_app.books.settlements.records import Broken
from stream_app.books.settlements.source import MANIFEST, is_archive
from stream_app.books.settlements.topic import read_on
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.reading import partitions_of
from stream_app.support.errors import RevshareError

STEP_BYTES = 64 * 2**20  # in memory, for the writer and for a reader
_LOCK, _UNFINISHED = "_lock", "_unfinished"
_NO_PERIOD = "unreadable"


async def archive_settlements(deployment: Deployment, folder: Path, accept_lost: bool) -> tuple[int, Manifest]:
    """All that is committed now. Returns how many records are new, and the manifest."""
    await partitions_of(deployment, Topic.SETTLEMENTS)  # a wrong address or prefix should leave no folder
    with _only_writer(folder):
        manifest = _opened(folder, deployment.topic(Topic.SETTLEMENTS))
        before, tables, size = record_count(manifest), list[pa.Table](), 0
        batches = read_on(deployment, Topic.SETTLEMENTS, manifest.marks, accept_lost)
        async with aclosing(batches):  # type: ignore[type-var]
            async for records in batches:
                tables.append(as_table(records))
                if (size := size + tables[-1].nbytes) >= STEP_BYTES:
                    _commit(folder, manifest, tables)
                    tables, size = [], 0
        _commit(folder, manifest, tables)
    return record_count(manifest) - before, manifest


def record_count(manifest: Manifest) -> int:
    return sum(part.records for step in manifest.steps for part in step)


@contextmanager
def _only_writer(folder: Path) -> Iterator[None]:
    """The system lets go of the lock when the process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    if {path.name for path in folder.iterdir()} - {_LOCK, _UNFINISHED, "lost+found"} and not is_archive(folder):
        raise RevshareError(f"{folder} is neither empty nor an archive: it has no {MANIFEST}")
    with (folder / _LOCK).open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RevshareError(f"another revshare archive is writing to {folder}") from None
        yield


def _opened(folder: Path, topic: str) -> Manifest:
    """With what a killed run has left removed."""
    if not is_archive(folder):
        _commit(folder, Manifest(ARCHIVE_FORMAT, topic, {}, []), [])
    (manifest := read_manifest(folder / MANIFEST)).require_topic(topic)
    named = {folder / part.file for step in manifest.steps for part in step}
    found = {path for path in folder.glob("*/*.parquet") if re.fullmatch("[0-9]{6,}", path.stem)}
    if missing := named - found:
        raise RevshareError(f"{min(missing)} is missing from the archive")
    if strays := [path for path in found - named if int(path.stem) != len(manifest.steps) + 1]:
        raise RevshareError(f"{min(strays)} is not in {MANIFEST}, which may be an older copy")
    for path in found - named:
        path.unlink()
    return manifest


def _commit(folder: Path, manifest: Manifest, tables: list[pa.Table]) -> None:
    if tables:
        parts = []
        for period, rows in _by_period(pa.concat_tables(tables)):
            name = f"{period}/{len(manifest.steps) + 1:06}.parquet"
            with _written_whole(folder, name) as file:
                write_part(rows, file)
            parts.append(Part(name, len(rows), sha256_of(folder / name)))
        manifest.steps.append(parts)
    with _written_whole(folder, MANIFEST) as file:
        file.write(msgspec.json.format(msgspec.json.encode(manifest), indent=1))


def _by_period(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Only a true label becomes a folder's name."""
    labels = []
    for label in rows["period"].unique().drop_null().to_pylist():
        with suppress(Broken):
            period_days(label)
            labels.append(label)
    for label in sorted(labels):
        yield label, rows.filter(pc.equal(rows["period"], label))
    if len(others := rows.filter(pc.invert(pc.is_in(rows["period"], pa.array(labels, pa.string()))))):
        yield _NO_PERIOD, others


@contextmanager
def _written_whole(folder: Path, name: str) -> Iterator[IO[bytes]]:
    """The file appears at once or not at all, and is on the disk before anything later is."""
    path = folder / name
    with (folder / _UNFINISHED).open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    path.parent.mkdir(exist_ok=True)
    (folder / _UNFINISHED).replace(path)
    for directory in {path.parent, folder}:
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
