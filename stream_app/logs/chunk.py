"""A stretch of a log: the engine's columns, with the way back to each auction's record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from stream_app.engine.inputs import AUCTION, TEXT_COLUMNS, Auctions, Batch
from stream_app.logs.arrow_texts import from_series
from stream_app.logs.scratch import Scratch
from stream_app.support.packed import Packed, pack, writable
from stream_app.wire.input.decode import decode
from stream_app.wire.input.times import MAX_TS
from stream_app.wire.output.rejections import FilePosition

FILE_SHIFT = 40  # a position is its file's index, above this many bits that count within the file
NUMBERS = AUCTION.names or ()


@dataclass(frozen=True)
class Originals:
    """The files' names, and the bytes of the records and originals that rows point to."""

    files: Sequence[str]
    scratch: Scratch

    def source(self, position: int, line: int, offset: int, size: int) -> tuple[FilePosition, bytes]:
        return FilePosition(self.files[position >> FILE_SHIFT], line), self.scratch.read(offset, size)


class Chunk:
    """Its rows are auctions and orders. `records` and `source` read from disk, so they work while the log is open."""

    def __init__(self, rows: pl.DataFrame, originals: Originals) -> None:
        self._rows, self._originals = rows, originals
        is_order = rows["is_order"].to_numpy()
        own = rows.filter(~is_order) if is_order.any() else rows
        numbers = np.empty(own.height, AUCTION)
        for name in NUMBERS:
            numbers[name] = own[name].to_numpy()
        self.auctions = Auctions(**{name: from_series(own[name]) for name in TEXT_COLUMNS}, numbers=numbers)
        orders = rows.filter(is_order).select("record_offset", "record_size").iter_rows()
        read = decode([originals.scratch.read(*each) for each in orders], MAX_TS).orders
        places = np.flatnonzero(is_order).tolist()
        self.batch = Batch(self.auctions, np.flatnonzero(~is_order), [(places[index], order) for index, order in read])
        self.sellers, self.times = from_series(rows["sellers"]), rows["ts"].to_numpy()

    def records(self) -> Packed:
        """Each auction or order as a record of the input topic."""
        offsets, sizes = (self._rows[name].to_numpy() for name in ("record_offset", "record_size"))
        start, end, read = int(offsets.min()), int((offsets + sizes).max()), self._originals.scratch.read
        if end - start <= 2 * sizes.sum():  # as in a log that was in order already
            return Packed(writable(read(start, end - start)), offsets - start, offsets - start + sizes)
        return pack(list(map(read, offsets.tolist(), sizes.tolist())))

    @property
    def lines(self) -> list[int]:
        return self._rows["line"].to_list()

    def source(self, row: int) -> tuple[FilePosition, bytes]:
        return self._originals.source(*(self._rows[name][row] for name in ("position", "line", "offset", "size")))
