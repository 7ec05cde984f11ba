"""Every id that a partition has settled, with its fact and its offset: sorted runs, merged as in an LSM tree.

A run has three rows of 64 bits: the hash of seller and id, in order; the fact; and the offset above 24 more bits of
the seller's hash. So two sellers' ids share 88 bits by chance, and two ids of one seller 64.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_app.books.audit.facts import MOST_EARLIER
from stream_app.support.compiled import Ints, Records, inlined, kernel

_HASH, _FACT, _PLACE = range(3)
_CHECK_BITS = 24
_CHECK = 2**_CHECK_BITS - 1
_FAN_IN = 4
_SLICE_IDS = 2**17  # merged at a time


class IdKeys(NamedTuple):
    hashes: Records
    checks: Records


def id_keys(seller_hashes: Ints, id_hashes: Ints) -> IdKeys:
    sellers = seller_hashes.view(np.uint64)
    return IdKeys(id_hashes.view(np.uint64) + sellers * 0x9E3779B97F4A7C15, sellers >> 64 - _CHECK_BITS)


class IdIndex:
    """`files` are stored runs, oldest first. They are mapped only while in use, so they take no lasting memory."""

    def __init__(self, files: Sequence[Path] = ()) -> None:
        self.files = list(files)
        self._unsaved: list[Records] = []

    def add(self, keys: IdKeys, facts: Records, offsets: Ints) -> dict[int, list[int]]:
        """Returns, by position, the earlier facts of each id that is not new."""
        order = np.argsort(keys.hashes)
        run = np.stack(
            [keys.hashes[order], facts[order], (offsets.view(np.uint64) << _CHECK_BITS | keys.checks)[order]]
        )
        earlier, hashes = defaultdict[int, list[int]](list), run[_HASH]
        for at, found in self._matches(hashes, run[_PLACE] & _CHECK, MOST_EARLIER):
            earlier[int(order[at])] += found[_FACT].tolist()
        repeated = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])
        for start, end in zip(hashes.searchsorted(repeated), hashes.searchsorted(repeated, "right"), strict=True):
            by_check = defaultdict[int, list[int]](list)
            for position in sorted(order[start:end].tolist()):
                if before := by_check[int(keys.checks[position])]:
                    earlier[position] += before[:MOST_EARLIER]
                before.append(int(facts[position]))
        self._unsaved.append(run)
        while count := _due_for_merging([each.shape[1] for each in self._unsaved]):
            self._unsaved[-count:] = [np.concatenate(list(_merged(self._unsaved[-count:])), axis=1)]
        return earlier

    def find(self, keys: IdKeys) -> Iterator[tuple[int, int, int]]:
        """For each record with one of these ids: the id's position, the fact, and the offset."""
        order = np.argsort(keys.hashes)
        for at, found in self._matches(keys.hashes[order], keys.checks[order], None):
            yield from ((int(order[at]), fact, place >> _CHECK_BITS) for _, fact, place in found.T.tolist())

    def save(self, new_file: Callable[[], Path]) -> None:
        """Files that are merged away leave `files`, and are the caller's to delete."""
        if any(each.size for each in self._unsaved):
            self.files.append(_written(new_file(), self._unsaved))
        self._unsaved = []
        while count := _due_for_merging([each.stat().st_size for each in self.files]):
            self.files[-count:] = [_written(new_file(), list(map(_mapped, self.files[-count:])))]

    def _matches(self, hashes: Records, checks: Records, most: int | None) -> Iterator[tuple[int, Records]]:
        for run in chain(map(_mapped, self.files), self._unsaved) if len(hashes) else ():
            for at, start, end in _equal_ranges(run[_HASH], hashes).tolist():
                found = run[:, start:end][:, :most]
                if (found := found[:, found[_PLACE] & _CHECK == checks[at]]).size:
                    yield at, found


def _due_for_merging(sizes: Sequence[int]) -> int:
    """How many of the newest runs to merge: the most whose oldest is at most a quarter of them all."""
    due = (count for count in range(len(sizes), 1, -1) if _FAN_IN * sizes[-count] <= 1.1 * sum(sizes[-count:]))
    return next(due, 0)


def _merged(runs: Sequence[Records]) -> Iterator[Records]:
    """In slices. Hashes are spread evenly, so equal ranges of them hold about as many ids."""
    count = sum(run.shape[1] for run in runs) // _SLICE_IDS + 1
    limits = np.array([2**64 * index // count for index in range(count)], np.uint64)
    bounds = [pairwise([*run[_HASH].searchsorted(limits), run.shape[1]]) for run in runs]
    for ranges in zip(*bounds, strict=True):
        joined = np.concatenate([run[:, start:end] for run, (start, end) in zip(runs, ranges, strict=True)], axis=1)
        yield joined.take(np.argsort(joined[_HASH], kind="stable"), axis=1)


def _written(path: Path, runs: Sequence[Records]) -> Path:
    total, done = sum(run.shape[1] for run in runs), 0
    with path.open("wb") as file:
        for piece in _merged(runs):
            for row, words in enumerate(piece):
                file.seek(8 * (row * total + done))
                file.write(words.astype("<u8", copy=False).data)
            done += piece.shape[1]
    assert done == total
    return path


def _mapped(path: Path) -> Records:
    """Copy-on-write, only because a kernel is compiled for writable arrays."""
    return np.asarray(np.memmap(path, "<u8", "c")).reshape(3, -1)


@kernel
def _equal_ranges(known: Records, wanted: Records) -> Ints:
    """Rows of a wanted hash's index, and its range among the known. Both are in order, so it gallops from the last."""
    ranges, count, low = np.empty((len(wanted), 3), np.int64), 0, 0
    for index, hashed in enumerate(wanted):
        step = len(known) // len(wanted) + 1
        while low + step < len(known) and known[low + step] < hashed:
            low, step = low + step, 2 * step
        low = _bisect(known, low, min(low + step, len(known)), hashed, False)
        if low < len(known) and known[low] == hashed:
            ranges[count, 0], ranges[count, 1] = index, low
            ranges[count, 2] = _bisect(known, low, len(known), hashed, True)
            count += 1
    return ranges[:count]


@inlined
def _bisect(known: Records, low: int, high: int, hashed: int, passes_equals: bool) -> int:
    while low < high:
        middle = (low + high) >> 1
        is_below = (known[middle] < hashed) | (passes_equals & (known[middle] == hashed))
        low, high = middle + 1 if is_below else low, high if is_below else middle
    return low
