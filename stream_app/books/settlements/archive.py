"""An archive: a folder of Parquet parts by period, and the manifest that says which of them count."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from stream_app.books.settlements.parts import part_stretches, require_known_format
from stream_app.books.settlements.records import Stretch
from stream_app.books.settlements.topic import Mark
from stream_app.support.errors import RevshareError


class Part(Struct, frozen=True):
    file: Annotated[str, Meta(pattern=r"^[\w-]+/[0-9]+\.parquet$")]
    records: int
    sha256: str


class _Versioned(Struct):
    format: int


class Manifest(_Versioned):
    """A step is a run of the topic's records, with one part for each period among them."""

    topic: str
    marks: dict[int, Mark]
    steps: list[list[Part]]

    def require_topic(self, name: str) -> None:
        if name != self.topic:
            raise RevshareError(f"the archive is of the topic {self.topic}, and not of {name}; see --topic-prefix")


def read_manifest(path: Path) -> Manifest:
    try:
        text = path.read_bytes()
        require_known_format(path, msgspec.json.decode(text, type=_Versioned).format)
        return msgspec.json.decode(text, type=Manifest)
    except (msgspec.MsgspecError, UnicodeError) as error:
        raise RevshareError(f"{path} is damaged: {error}") from None


def archive_stretches(folder: Path, manifest: Manifest, on_progress: Callable[[float], None]) -> Iterator[Stretch]:
    for done, step in enumerate(manifest.steps, 1):
        for part in step:
            if sha256_of(folder / part.file) != part.sha256:
                raise RevshareError(f"{folder / part.file} has been changed since it was archived")
        yield from part_stretches([folder / part.file for part in step])
        on_progress(done / len(manifest.steps))


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
