"""Files that appear whole or not at all, and locks that the system lets go of however a process ends."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def locked(path: Path, *, is_shared: bool = False, waits: bool = True) -> Iterator[None]:
    """Unless it `waits`, it raises BlockingIOError if the lock is taken."""
    with path.open("a+b") as file:
        fcntl.flock(file, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | (0 if waits else fcntl.LOCK_NB))
        yield


@contextmanager
def written_whole(path: Path) -> Iterator[IO[bytes]]:
    """The caller holds a lock on the folder. The file is on the disk before anything later is."""
    with (unfinished := path.with_name("_unfinished")).open("wb") as file:
        yield file
    move_into_place(unfinished, path)


def move_into_place(unfinished: Path, path: Path) -> None:
    sync(unfinished)
    if not path.parent.is_dir():
        path.parent.mkdir()
        sync(path.parent.parent)
    unfinished.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
