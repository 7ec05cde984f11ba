"""The one way to settlements: a file, an archive, the topic, or an archive and then the topic."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_app.books.archive.manifest import Archive
    from stream_app.books.settlements.columns import Batch
    from stream_app.cluster.deployment import Deployment

MANIFEST = "_manifest.json"  # query engines pass over a name that starts so
_PARQUET_MAGIC = b"PAR1"
Visitor = Callable[["Batch"], None]


def is_archive(path: Path) -> bool:
    return (path / MANIFEST).is_file()


@dataclass(frozen=True)
class SettlementSource:
    """With both a `path` and a `deployment`, the path is an archive. Progress is the fraction of the path read."""

    path: Path | None = None
    deployment: "Deployment | None" = None
    on_progress: Callable[[float], None] = lambda _: None

    def archive(self) -> "Archive | None":
        """As it is now."""
        from stream_app.books.archive.manifest import Archive

        return Archive.open(self.path) if self.path and is_archive(self.path) else None

    def read(self, visit: Visitor) -> None:
        """Each seller's records come in their order. Of the topic, at least all that is committed now."""
        if archive := self.archive():
            for _, batch in archive.batches(on_progress=self.on_progress):
                visit(batch)
        self.read_after(archive, visit)

    def read_after(self, archive: "Archive | None", visit: Visitor) -> None:
        """All that the archive does not hold."""
        from stream_app.books.archive.parts import part_batches
        from stream_app.books.settlements.files import file_batches

        if (path := self.path) and not archive:
            file = path / "settlements.jsonl" if path.is_dir() else path
            for batch in part_batches([file]) if _is_parquet(file) else file_batches(file, self.on_progress):
                visit(batch)
        if self.deployment:
            asyncio.run(_read_topic(self.deployment, archive, visit))


async def _read_topic(deployment: "Deployment", after: "Archive | None", visit: Visitor) -> None:
    from stream_app.books.settlements.topic import Reading, read_batches
    from stream_app.cluster.topics import Topic

    if after:
        after.manifest.require_topic(deployment.topic(Topic.SETTLEMENTS))
    marks = dict(after.manifest.marks) if after else {}
    batches = read_batches(deployment, Topic.SETTLEMENTS, marks, Reading(accept_lost=not after))
    async with aclosing(batches):  # type: ignore[type-var]
        async for batch in batches:
            visit(batch)


def _is_parquet(path: Path) -> bool:
    """A pipe is not looked into, as that would use up its start."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC
