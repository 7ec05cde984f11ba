"""A stretch of a log: the engine's columns, with the way back to each auction's record."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo

import msgspec
import numpy as np
import polars as pl

from stream_app.engine.inputs import AUCTION, TEXT_COLUMNS, Auctions, Batch
from stream_app.logs.arrow_texts import from_series
from stream_app.logs.scratch import Scratch
from stream_app.support.packed import Packed, pack, writable
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.decode import auctions_in, decode, parse_json
from stream_app.wire.input.fields import read_object
from stream_app.wire.input.times import MAX_TS
from stream_app.wire.output.rejections import FilePosition

FILE_SHIFT = 40  # a position is its file's index, above this many bits that count within the file
VERBATIM = -1  # as `part`: the record can be sent as it is. Other values number the auctions read from it.
ORDER = -2  # as `part`: it is an order for one seller
NUMBERS = AUCTION.names or ()


@dataclass(frozen=True)
class Originals:
    """The files' names, and the bytes of the records and originals that rows point to."""

    files: Sequence[str]
    scratch: Scratch
    zone: tzinfo

    def source(self, position: int, line: int, offset: int, size: int) -> tuple[FilePosition, bytes]:
        return FilePosition(self.files[position >> FILE_SHIFT], line), self.scratch.read(offset, size)


class Chunk:
    """Its rows are auctions and orders. `records` and `source` read from disk, so they work while the log is open."""

    def __init__(self, rows: pl.DataFrame, originals: Originals) -> None:
        self._rows, self._originals = rows, originals
        is_order = rows["part"].to_numpy() == ORDER
        own = rows.filter(~is_order) if is_order.any() else rows
        numbers = np.empty(own.height, AUCTION)
        for name in NUMBERS:
            numbers[name] = own[name].to_numpy()
        self.auctions = Auctions(**{name: from_series(own[name]) for name in TEXT_COLUMNS}, numbers=numbers)
        orders = rows.filter(is_order).select("record_offset", "record_size").iter_rows()
        read = decode([originals.scratch.read(*each) for each in orders], MAX_TS, originals.zone).orders
        places = np.flatnonzero(is_order).tolist()
        self.batch = Batch(self.auctions, np.flatnonzero(~is_order), [(places[index], order) for index, order in read])
        self.sellers, self.times = from_series(rows["sellers"]), rows["ts"].to_numpy()

    def records(self) -> Packed:
        """Each auction or order as a record of the input topic."""
        offsets, sizes, parts = (self._rows[name].to_numpy() for name in ("record_offset", "record_size", "part"))
        start, end = int(offsets.min()), int((offsets + sizes).max())
        if end - start <= 2 * sizes.sum() and (parts == VERBATIM).all():  # as in a log that was in order already
            return Packed(
                writable(self._originals.scratch.read(start, end - start)), offsets - start, offsets - start + sizes
            )
        return pack(list(self._each_record()))

    def source(self, row: int) -> tuple[FilePosition, bytes]:
        return self._originals.source(*(self._rows[name][row] for name in ("position", "line", "offset", "size")))

    def _each_record(self) -> Iterator[bytes]:
        read_at, auctions = -1, list[Auction]()
        for offset, size, part, ts in self._rows.select("record_offset", "record_size", "part", "ts").iter_rows():
            if part == VERBATIM:
                yield self._originals.scratch.read(offset, size)
                continue
            if part == ORDER:
                document = parse_json(self._originals.scratch.read(offset, size))
                yield json.dumps(read_object(document, "the order") | {"ts": ts}).encode()
                continue
            if offset != read_at:
                read_at, auctions = (
                    offset,
                    auctions_in(self._originals.scratch.read(offset, size), ts, self._originals.zone),
                )
            yield msgspec.json.encode(msgspec.structs.replace(auctions[part], ts=ts))
