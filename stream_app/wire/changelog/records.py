"""A book's chunks as changelog records, and back.

A key is a letter, a chunk number and a seller. A value is the format version and varints. A ring's chunks are keyed by
their place in it, so a commit rewrites only those it touched, and compaction keeps a changelog as small as the state.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from stream_app.engine.state.book import PartitionState, require_stored
from stream_app.engine.state.chunks import ACCOUNTS, PARTITION, ChunkBatch
from stream_app.support.compiled import Ints, kernel
from stream_app.support.packed import Packed, pack, put
from stream_app.support.varints import packed_varints, unpacked_varints
from stream_app.wire.changelog.formats import FORMATS, STATE_FORMAT, migrated, require_known_format

KEY_HEAD = struct.Struct(">cI")
CHECKPOINT_KEY = KEY_HEAD.pack(b"k", 0)
PARTITION_KEY = KEY_HEAD.pack(b"z", 0)
_KEY_HEAD_BYTES = KEY_HEAD.size
_FORMS = FORMATS[STATE_FORMAT]


class Checkpoint(NamedTuple):
    next_offset: int
    partition_count: int
    seller_count: int
    first_partition_count: int = 0  # a seller's outputs stay where they went under this count
    moving_to: int = 0  # the count that `repartition` is on its way to
    input_id: int = 0  # of the topics, or 0 if unknown
    settlements_id: int = 0
    waiting_end: int = -1  # of the input that `repartition` has to place anew, once it has begun to

    def chunk_batch(self) -> ChunkBatch:
        return ChunkBatch("checkpoint", pack([b""]), np.array([0]), np.array([len(self)]), np.array(self))


def changelog_records(chunk_batch: ChunkBatch) -> tuple[Packed, Packed]:
    """Keys and values. A chunk that was removed gets an empty value."""
    return _keys(ord(_FORMS[chunk_batch.part].letter), chunk_batch.chunks, chunk_batch.sellers), packed_varints(
        chunk_batch.sizes, chunk_batch.words, STATE_FORMAT
    )


def stored_chunk_batches(latest: Mapping[bytes, bytes]) -> tuple[list[ChunkBatch], Checkpoint | None]:
    """From the latest value of each key. A record keeps its old format until it is rewritten, so formats can mix."""
    if not latest:
        return [], None
    groups = defaultdict(list)
    for key, value in latest.items():
        groups[key[:1], value[0]].append(key)
    for _, version in groups:
        require_known_format(version)
    chunk_batches = {}
    for part, form in _FORMS.items():
        if own := {version: groups[form.letter, version] for version in FORMATS if (form.letter, version) in groups}:
            chunk_batches[part] = _chunk_batch(part, own, latest)
    require_stored("checkpoint" in chunk_batches, "its checkpoint")
    checkpoint = Checkpoint(*chunk_batches.pop("checkpoint").words.tolist())
    require_stored(
        checkpoint.seller_count == (len(chunk_batches[ACCOUNTS].chunks) if ACCOUNTS in chunk_batches else 0), ACCOUNTS
    )
    return list(chunk_batches.values()), checkpoint


def sellers_in(keys: Iterable[bytes]) -> Iterator[str]:
    """Those whose account is among these keys."""
    return (key[_KEY_HEAD_BYTES:].decode() for key in keys if key.startswith(_FORMS[ACCOUNTS].letter))


def stored_checkpoint(latest: Mapping[bytes, bytes]) -> Checkpoint | None:
    """Without reading the rest, which may not be whole."""
    if not (value := latest.get(CHECKPOINT_KEY)):
        return None
    require_known_format(value[0])
    return Checkpoint(*_chunk_batch("checkpoint", {value[0]: [CHECKPOINT_KEY]}, latest).words.tolist())


def stored_partition_state(latest: Mapping[bytes, bytes]) -> PartitionState:
    if not (value := latest.get(PARTITION_KEY)):
        return PartitionState()
    require_known_format(value[0])
    return PartitionState(*_chunk_batch(PARTITION, {value[0]: [PARTITION_KEY]}, latest).words.tolist())


def _chunk_batch(part: str, keys_by_version: Mapping[int, list[bytes]], latest: Mapping[bytes, bytes]) -> ChunkBatch:
    all_words, all_sizes = [], []
    for version, keys in keys_by_version.items():
        require_stored(part in FORMATS[version], part)
        layout, (words, sizes) = FORMATS[version][part].row, unpacked_varints(pack([latest[key] for key in keys]))
        if part == ACCOUNTS and version == STATE_FORMAT:  # of either length, which the book checks
            all_words.append(words)
            all_sizes.append(sizes)
            continue
        rows, odd_words = np.divmod(sizes, layout.itemsize // 8)
        require_stored(not odd_words.any() and (part not in (ACCOUNTS, "checkpoint") or (rows == 1).all()), part)
        all_words.append(migrated(part, version, words.view(layout)).view(np.int64))
        all_sizes.append(rows * _FORMS[part].row.itemsize // 8)
    data, starts, ends = pack(list(chain.from_iterable(keys_by_version.values())))
    chunks = data[starts[:, np.newaxis] + np.arange(1, _KEY_HEAD_BYTES)].view(">u4")[:, 0].astype(np.int64)
    sellers = Packed(data, starts + _KEY_HEAD_BYTES, ends)
    return ChunkBatch(part, sellers, chunks, np.concatenate(all_sizes), np.concatenate(all_words))


@kernel
def _keys(letter: int, chunks: Ints, names: Packed) -> Packed:
    size = 0
    for row in range(len(chunks)):
        size += _KEY_HEAD_BYTES + names.ends[row] - names.starts[row]
    out, bounds = np.empty(size, np.uint8), np.zeros(len(chunks) + 1, np.int64)
    for row, chunk in enumerate(chunks):
        out[bounds[row]] = letter
        for byte in range(1, _KEY_HEAD_BYTES):
            out[bounds[row] + byte] = chunk >> 8 * (_KEY_HEAD_BYTES - 1 - byte)
        bounds[row + 1] = put(out, bounds[row] + _KEY_HEAD_BYTES, names, row)
    return Packed(out, bounds[:-1], bounds[1:])
