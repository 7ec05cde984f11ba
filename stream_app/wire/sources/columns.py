"""What every format's decoder makes of a batch: a column of text for each path, in which empty means absent."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from stream_app.engine.rejections import Rejection
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack

Flags = NDArray[np.bool_]
Faults = dict[int, Rejection]  # by record; the first that was found


@dataclass
class Columns:
    """The bids' columns are laid end to end. A record that `only` skips is not rejected for its `faults`."""

    texts: dict[str, Packed]
    bid_counts: Ints
    unreadable: Faults = field(default_factory=dict)
    faults: Faults = field(default_factory=dict)
    time_unit: str | None = None  # of `ts`, where its type says


class Decoder(Protocol):
    def decode(self, values: Packed) -> Columns: ...


def blank(count: int) -> Packed:
    return repeated(b"", count)


def repeated(text: bytes, count: int) -> Packed:
    return pack([text]).take(np.zeros(count, np.int64))


def is_present(texts: Packed) -> Flags:
    return texts.ends > texts.starts


def masked(texts: Packed, keeps: Flags) -> Packed:
    """Empty wherever `keeps` is false."""
    return Packed(texts.data, texts.starts, np.where(keeps, texts.ends, texts.starts))


def replaced(texts: Packed, cells: dict[int, bytes]) -> Packed:
    if not cells:
        return texts
    new, rows, starts, ends = pack(list(cells.values())), list(cells), texts.starts.copy(), texts.ends.copy()
    starts[rows], ends[rows] = new.starts + len(texts.data), new.ends + len(texts.data)
    return Packed(np.concatenate([texts.data, new.data]), starts, ends)
