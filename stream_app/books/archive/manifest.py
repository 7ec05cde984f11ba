"""An archive as its readers see it: Parquet parts by period, and the manifest that says which of them count."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from stream_app.books.archive.parts import part_batches, require_known_format
from stream_app.books.settlements.columns import Batch
from stream_app.books.settlements.source import MANIFEST
from stream_app.books.settlements.topic import Mark
from stream_app.support.errors import RevshareError


class Part(Struct, frozen=True, omit_defaults=True):
    file: Annotated[str, Meta(pattern=r"^[\w-]+/[0-9]+\.parquet$")]
    records: int
    sha256: str
    size: int | None = None  # older parts lack this and all that follows, and may hold several partitions
    partition: int | None = None
    offsets: tuple[int, int] | None = None  # none of its records lies outside


class _Versioned(Struct):
    format: int


class Manifest(_Versioned):
    """A step is a run of the topic's records, with one part for each period among them."""

    topic: str
    marks: dict[int, Mark]
    steps: list[list[Part]]

    @property
    def records(self) -> int:
        return sum(part.records for step in self.steps for part in step)

    def require_topic(self, name: str) -> None:
        if name != self.topic:
            raise RevshareError(f"the archive is of the topic {self.topic}, and not of {name}; see --topic-prefix")


@dataclass(frozen=True)
class Archive:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path) -> "Archive":
        path = folder / MANIFEST
        try:
            text = path.read_bytes()
            require_known_format(path, msgspec.json.decode(text, type=_Versioned).format)
            return cls(folder, msgspec.json.decode(text, type=Manifest))
        except (msgspec.MsgspecError, UnicodeError) as error:
            raise RevshareError(f"{path} is damaged: {error}") from None

    @property
    def parts(self) -> list[Part]:
        return [part for step in self.manifest.steps for part in step]

    def batches(
        self, done: Mapping[int, int] | None = None, on_progress: Callable[[float], None] = lambda _: None
    ) -> Iterator[tuple[int, Batch]]:
        """Each with the number of its step. With `done`, only of these partitions, and after that many steps."""
        steps = self.manifest.steps
        for number, step in enumerate(steps, 1):
            due = None if done is None else {partition for partition, count in done.items() if count < number}
            if due is None or (due and step[0].partition in (None, *due)):
                for part in step:
                    self._require_unchanged(part)
                batches = part_batches([self.folder / part.file for part in step])
                yield from ((number, each) for each in batches if due is None or each.partition in due)
                on_progress(number / len(steps))

    def require_parts(self) -> None:
        """Without reading them all: only one of another size, or newer than the manifest, is hashed."""
        written = (self.folder / MANIFEST).stat().st_mtime_ns
        for part in self.parts:
            if not (path := self.folder / part.file).is_file():
                raise RevshareError(f"{path} is missing from the archive")
            if part.size not in (None, (status := path.stat()).st_size) or status.st_mtime_ns > written:
                self._require_unchanged(part)

    def _require_unchanged(self, part: Part) -> None:
        if sha256_of(self.folder / part.file) != part.sha256:
            raise RevshareError(f"{self.folder / part.file} has been changed since it was archived")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
