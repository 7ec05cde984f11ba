"""The one way to settlements: a file, an archive, the topic, or an archive and then the topic."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_app.books.settlements.files import file_stretches
from stream_app.books.settlements.records import AuditFailure, Entry, Stretch, read_entry

if TYPE_CHECKING:
    from stream_app.books.settlements.archive import Manifest
    from stream_app.cluster.deployment import Deployment

MANIFEST = "_manifest.json"  # query engines pass over a name that starts so
_PARQUET_MAGIC = b"PAR1"
Visitor = Callable[[Stretch], None]


def is_archive(path: Path) -> bool:
    return (path / MANIFEST).is_file()


@dataclass(frozen=True)
class Source:
    """With both a `path` and a `deployment`, the path is an archive. Progress is the fraction of the path read."""

    path: Path | None = None
    deployment: "Deployment | None" = None
    on_progress: Callable[[float], None] = lambda _: None

    def read(self, visit: Visitor) -> None:
        """Each seller's records come in their order. Of the topic, at least all that is committed now."""
        manifest = self._read_path(self.path, visit) if self.path else None
        if self.deployment:
            asyncio.run(_read_topic(self.deployment, manifest, visit))

    def each_entry(self, take: Callable[[Entry, bytes], None]) -> None:
        """With its bytes. A failure ends the reading, and is told where its record lies."""

        def visit(stretch: Stretch) -> None:
            for row, value in enumerate(stretch.values):
                try:
                    take(read_entry(value), value)
                except AuditFailure as failure:
                    failure.place = stretch.place(row)
                    raise

        self.read(visit)

    def _read_path(self, path: Path, visit: Visitor) -> "Manifest | None":
        manifest = None
        if is_archive(path):
            from stream_app.books.settlements.archive import archive_stretches, read_manifest

            stretches = archive_stretches(path, manifest := read_manifest(path / MANIFEST), self.on_progress)
        elif _is_parquet(path):
            from stream_app.books.settlements.parts import part_stretches

            stretches = part_stretches([path])
        else:
            stretches = file_stretches(path / "settlements.jsonl" if path.is_dir() else path, self.on_progress)
        for stretch in stretches:
            visit(stretch)
        return manifest


async def _read_topic(deployment: "Deployment", after: "Manifest | None", visit: Visitor) -> None:
    from stream_app.books.settlements.topic import read_on
    from stream_app.cluster.topics import Topic
    from stream_app.kafka.reading import read_to_end

    batches: AsyncIterator[list[Any]]
    if after:
        after.require_topic(deployment.topic(Topic.SETTLEMENTS))
        batches = read_on(deployment, Topic.SETTLEMENTS, after.marks)
    else:
        batches = read_to_end(deployment, Topic.SETTLEMENTS)
    async with aclosing(batches):  # type: ignore[type-var]
        async for records in batches:
            values, keys = [each.value or b"" for each in records], [each.key or b"" for each in records]
            visit(Stretch(values, keys, partial(_place, records)))


def _place(records: list[Any], row: int) -> str:
    return f"{records[row].topic}, partition {records[row].partition}, offset {records[row].offset}"


def _is_parquet(path: Path) -> bool:
    """A pipe is not looked into, as that would use up its start."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC
