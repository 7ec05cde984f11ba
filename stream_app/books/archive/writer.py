"""Copies the settlements topic into an archive, each record once, and audits them as it goes.

A step moves its parts into place, and then replaces the manifest, which also holds the topic's offsets. So a run that
is killed leaves at most the parts of one step that the manifest does not name, and the next step deletes those.
Writers that share an archive hold a lock for each of their partitions, and take turns at the manifest.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, aclosing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from stream_app.books.archive.checkpoints import BOOKS, Checkpoint
from stream_app.books.archive.disk import locked, move_into_place, written_whole
from stream_app.books.archive.manifest import Archive, Manifest, Part, sha256_of
from stream_app.books.archive.parts import ARCHIVE_FORMAT, as_tables, write_part
from stream_app.books.ledger import Fault
from stream_app.books.settlements.columns import Batch
from stream_app.books.settlements.formulas import Broken, period_days
from stream_app.books.settlements.source import MANIFEST, is_archive
from stream_app.books.settlements.topic import Mark, Reading, read_batches
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.reading import partitions_of
from stream_app.support.errors import RevshareError

STEP_BYTES = 64 * 2**20  # in memory, for the writer and for a reader
_CHECKPOINT_RECORDS = 2_000_000  # a reader audits at most about this many of a partition again
_LOCK, _MANIFEST_LOCK = "_lock", "_manifest.lock"
_NO_PERIOD = "unreadable"


class Share(NamedTuple):
    """Every `stride`-th partition, from `first` on."""

    first: int = 0
    stride: int = 1


class Round(NamedTuple):
    added: int
    total: int
    faults: list[Fault]  # those that were found in it


async def catch_up(writer: "ArchiveWriter", deployment: Deployment, share: Share, accept_lost: bool) -> Round:
    """With all that is committed now. It may be called again, also after Kafka has failed."""
    partitions = await partitions_of(deployment, Topic.SETTLEMENTS)  # a wrong address should leave no folder
    if not (own := range(share.first, len(partitions), share.stride)):
        raise RevshareError(f"the topic has only {len(partitions)} partitions, so this share has none")
    marks = writer.take_over(own)
    batches = read_batches(deployment, Topic.SETTLEMENTS, marks, Reading(own, accept_lost, STEP_BYTES))
    async with aclosing(batches):  # type: ignore[type-var]
        async for batch in batches:
            writer.add(batch, marks[batch.partition])
    return writer.finish({each: marks[each] for each in own})


class ArchiveWriter:
    """It holds the partitions that it has taken over until it is closed."""

    def __init__(self, folder: Path, topic: str) -> None:
        self._folder, self._topic = folder, topic
        self._checkpoints: dict[int, Checkpoint] = {}
        self._unsaved: dict[int, int] = {}  # records, by partition
        self._added, self._faults = 0, list[Fault]()
        self._locks = ExitStack()

    def close(self) -> None:
        self._locks.close()

    def take_over(self, partitions: Iterable[int]) -> dict[int, Mark]:
        """Returns how far each partition is archived."""
        if new := [each for each in partitions if each not in self._checkpoints]:
            self._lock(new)
            self._restore_books(new)
        return Archive.open(self._folder).manifest.marks

    def add(self, batch: Batch, mark: Mark) -> None:
        manifest = self._commit({batch.partition: mark}, self._write_parts(batch))
        self._save(manifest, but=batch.partition)
        self._post(batch, manifest)
        self._added += len(batch)

    def finish(self, marks: dict[int, Mark]) -> Round:
        self._save(manifest := self._commit(marks, {}))
        done = Round(self._added, manifest.records, self._faults)
        self._added, self._faults = 0, []
        return done

    def _lock(self, partitions: list[int]) -> None:
        folder = self._folder
        folder.mkdir(parents=True, exist_ok=True)
        names = {path.name for path in folder.iterdir()} - {_LOCK, _MANIFEST_LOCK, "_unfinished", "lost+found"}
        if names and not is_archive(folder):
            raise RevshareError(f"{folder} is neither empty nor an archive: it has no {MANIFEST}")
        with _alone(folder):  # an earlier release takes this lock for itself
            self._locks.enter_context(locked(folder / _LOCK, is_shared=True, waits=False))
        self._verify()
        for partition in partitions:
            (folder / BOOKS / str(partition)).mkdir(parents=True, exist_ok=True)
            with _alone(f"partition {partition} of {folder}"):
                self._locks.enter_context(locked(folder / BOOKS / str(partition) / _LOCK, waits=False))

    def _restore_books(self, partitions: list[int]) -> None:
        """And brings them up to the parts."""
        manifest = (archive := Archive.open(self._folder)).manifest
        self._checkpoints |= {each: Checkpoint(self._folder, each) for each in partitions}
        done = {each: self._checkpoints[each].steps for each in partitions}
        self._unsaved |= {each: 0 for each, steps in done.items() if steps < len(manifest.steps)}
        for step, batch in archive.batches(done):
            self._post(batch, msgspec.structs.replace(manifest, steps=manifest.steps[:step]))
        self._save(manifest)

    def _verify(self) -> None:
        folder, topic = self._folder, self._topic
        with locked(folder / _MANIFEST_LOCK):
            if not is_archive(folder):
                _write_manifest(folder, Manifest(ARCHIVE_FORMAT, topic, {}, []))
            (archive := Archive.open(folder)).manifest.require_topic(topic)
            archive.require_parts()
            found = {path for path in folder.glob("*/*.parquet") if re.fullmatch("[0-9]{6,}", path.stem)}
            unnamed = found - {folder / part.file for part in archive.parts}
            if strays := [path for path in unnamed if int(path.stem) != len(archive.manifest.steps) + 1]:
                raise RevshareError(f"{min(strays)} is not in {MANIFEST}, which may be an older copy")

    def _write_parts(self, batch: Batch) -> dict[Path, Part]:
        """Each is by the file that it is in for now, and names only its period's folder."""
        parts, span = {}, (int(batch.offsets[0]), int(batch.offsets[-1]))
        for index, (period, tables) in enumerate(_by_period(as_tables(batch)).items()):
            with (path := self._folder / BOOKS / str(batch.partition) / f"_part-{index}").open("wb") as file:
                write_part(tables, file)
            size = path.stat().st_size
            parts[path] = Part(period, sum(map(len, tables)), sha256_of(path), size, batch.partition, span)
        assert sum(part.records for part in parts.values()) == len(batch)
        return parts

    def _commit(self, marks: dict[int, Mark], parts: dict[Path, Part]) -> Manifest:
        with locked(self._folder / _MANIFEST_LOCK):
            manifest = Archive.open(self._folder).manifest
            name = f"{len(manifest.steps) + 1:06}.parquet"
            for leftover in self._folder.glob(f"*/{name}"):
                leftover.unlink()
            for path, part in parts.items():
                move_into_place(path, self._folder / part.file / name)
            if parts:
                manifest.steps.append([msgspec.structs.replace(it, file=f"{it.file}/{name}") for it in parts.values()])
            manifest.marks |= marks
            _write_manifest(self._folder, manifest)
        return manifest

    def _post(self, batch: Batch, manifest: Manifest) -> None:
        """The manifest ends with the batch's step."""
        checkpoint = self._checkpoints[partition := batch.partition]
        self._faults += checkpoint.books.post(batch)
        self._unsaved[partition] = self._unsaved.get(partition, 0) + len(batch)
        if self._unsaved[partition] >= _CHECKPOINT_RECORDS:
            checkpoint.save(manifest, goes_on=True)
            self._unsaved[partition] = 0

    def _save(self, manifest: Manifest, but: int | None = None) -> None:
        for partition in self._unsaved.keys() - {but}:
            self._checkpoints[partition].save(manifest)
            del self._unsaved[partition]


@contextmanager
def _alone(what: object) -> Iterator[None]:
    try:
        yield
    except BlockingIOError:
        raise RevshareError(f"another revshare archive is writing to {what}") from None


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    with written_whole(folder / MANIFEST) as file:
        file.write(msgspec.json.format(msgspec.json.encode(manifest), indent=1))


def _by_period(tables: list[pa.Table]) -> dict[str, list[pa.Table]]:
    """Only a true label becomes a folder's name."""
    by_period: dict[str, list[pa.Table]] = {}
    for table in tables:
        labels = table["period"].unique().to_pylist()
        for label in labels:
            folder = _NO_PERIOD
            with suppress(Broken):
                period_days(label or "")
                folder = label
            is_own = table["period"].is_null() if label is None else pc.equal(table["period"], label)
            by_period.setdefault(folder, []).append(table.filter(is_own) if len(labels) > 1 else table)
    return dict(sorted(by_period.items()))
