"""Stores each partition's audited books in the archive, with the step that they reach.

They are made from the parts alone. So books that are absent, behind, damaged or of another format are made again from
there, which is also how an archive of an earlier release gains them.
"""

import fcntl
import hashlib
import os
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from stream_app.books.archive.disk import locked, sync, written_whole
from stream_app.books.archive.manifest import Archive, Manifest
from stream_app.books.audit.id_index import IdIndex
from stream_app.books.ledger import Ledger
from stream_app.books.partition import PartitionBooks
from stream_app.books.sums import BY_BUYER, DAILY, Sums

BOOKS = "_books"
_BOOKS_FORMAT = 1
_CHECKPOINT, _READERS = "checkpoint", "_readers"
_IDS, _DAILY, _BY_BUYER = ".ids", ".daily", ".buyers"


class _Stored(Struct):
    """`files` has each one's size. The last part's hash tells this archive from another, or from an older copy."""

    format: int
    steps: int
    last_sha256: str
    files_made: int
    files: dict[str, int]
    ledger: Ledger


class Checkpoint:
    """`books` hold the partition's records in the manifest's first `steps` steps."""

    def __init__(self, archive: Path, partition: int) -> None:
        self._folder = archive / BOOKS / str(partition)
        self.books, self.steps, self._files_made = PartitionBooks(), 0, 0
        with suppress(OSError, msgspec.MsgspecError):
            self._load(archive)

    def save(self, manifest: Manifest, goes_on: bool = False) -> None:
        books = self.books
        self._folder.mkdir(parents=True, exist_ok=True)
        books.ids.save(lambda: self._new_file(_IDS))
        books.daily.save(lambda: self._new_file(_DAILY))
        books.by_buyer.save(lambda: self._new_file(_BY_BUYER))
        ledger = books.ledger.all_packed()
        books.ledger = books.ledger if goes_on else ledger  # which takes a third of the memory
        files = [*books.ids.files, *books.daily.files, *books.by_buyer.files]
        for path in files:
            sync(path)
        sizes, self.steps = {path.name: path.stat().st_size for path in files}, len(manifest.steps)
        last = _last_sha256(manifest, self.steps)
        text = msgspec.json.encode(_Stored(_BOOKS_FORMAT, self.steps, last, self._files_made, sizes, ledger))
        with written_whole(self._folder / _CHECKPOINT) as file:
            file.writelines([hashlib.sha256(text).hexdigest().encode(), b"\n", text])
        with suppress(BlockingIOError), locked(self._folder.with_name(_READERS), waits=False):
            for path in set(self._folder.glob("[0-9]*.*")).difference(files):
                path.unlink()

    def _load(self, archive: Path) -> None:
        checksum, _, text = (self._folder / _CHECKPOINT).read_bytes().partition(b"\n")
        if hashlib.sha256(text).hexdigest().encode() != checksum:
            return
        stored = msgspec.json.decode(text, type=_Stored)
        manifest = Archive.open(archive).manifest  # afterwards, since a writer saves the manifest first
        self._files_made, files = stored.files_made, [self._folder / name for name in stored.files]
        is_of_archive = stored.steps <= len(manifest.steps) and stored.last_sha256 == _last_sha256(
            manifest, stored.steps
        )
        is_whole = all(path.stat().st_size == stored.files[path.name] for path in files)
        if stored.format == _BOOKS_FORMAT and is_of_archive and is_whole:
            ids, daily, by_buyer = (
                [path for path in files if path.suffix == kind] for kind in (_IDS, _DAILY, _BY_BUYER)
            )
            self.books = PartitionBooks(stored.ledger, IdIndex(ids), Sums(DAILY, daily), Sums(BY_BUYER, by_buyer))
            self.steps = stored.steps

    def _new_file(self, suffix: str) -> Path:
        self._files_made += 1
        return self._folder / f"{self._files_made:06}{suffix}"


def _last_sha256(manifest: Manifest, steps: int) -> str:
    return manifest.steps[steps - 1][-1].sha256 if steps else ""


def hold_files(archive: Path) -> int | None:
    """Until the descriptor is closed, no writer deletes a file that a checkpoint has named."""
    try:
        descriptor = os.open(archive / BOOKS / _READERS, os.O_RDONLY)
    except FileNotFoundError:
        return None
    fcntl.flock(descriptor, fcntl.LOCK_SH)
    return descriptor
