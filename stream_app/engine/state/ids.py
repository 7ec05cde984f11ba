"""A seller's latest auction ids, as 64-bit hashes in a ring, with an index that is rebuilt and never stored.

The index is an open-address table of ring positions plus one. An entry whose row has been overwritten is harmless,
since a match compares the ring itself. The last cell counts the entries.
"""

import numpy as np
from numpy.typing import NDArray

from stream_app.engine.state.stores import IDS, Arrays, claim_row, kept_rows, place
from stream_app.support.compiled import Ints, inlined, kernel

Index = NDArray[np.int32]
NO_INDEX: Index = np.zeros(1, np.int32)


@inlined
def remembers(stores: Arrays, indexes: Arrays, slot: int, marks: Ints, id_hash: int) -> bool:
    ring, index = stores[place(slot, IDS)], indexes[slot]
    if 4 * index[-1] >= 3 * (len(index) - 1):
        indexes[slot] = index = _built_index(ring, kept_rows(marks))
    mask = len(index) - 2
    cell = id_hash & mask
    while index[cell] and ring[index[cell] - 1, 0] != id_hash:
        cell = (cell + 1) & mask
    return bool(index[cell])


@inlined
def remember(stores: Arrays, indexes: Arrays, slot: int, marks: Ints, id_hash: int) -> None:
    """Call `remembers` first: it makes room in the index."""
    ring, position = claim_row(stores, place(slot, IDS), marks)
    ring[position, 0] = id_hash
    _enter(indexes[slot], id_hash, position)


@kernel
def _built_index(ring: Ints, rows: int) -> Index:
    cells = 8
    while cells < 2 * rows:
        cells *= 2
    index = np.zeros(cells + 1, np.int32)
    for position in range(rows):
        _enter(index, ring[position, 0], position)
    return index


@inlined
def _enter(index: Index, id_hash: int, position: int) -> None:
    mask = len(index) - 2
    cell = id_hash & mask
    while index[cell]:
        cell = (cell + 1) & mask
    index[cell] = position + 1
    index[-1] += 1
