"""Decodes each record once, and files it for sorting: as auctions, or as rejections."""

from collections.abc import Sequence
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_app.engine.inputs import AUCTION, TEXT_COLUMNS, Auctions, Order, SellerOrder
from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.arrow_texts import to_series
from stream_app.logs.cells.faults import as_rejection
from stream_app.logs.chunk import FILE_SHIFT, NUMBERS, ORDER, VERBATIM
from stream_app.logs.readers.json_records import JsonRecords
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.texts import Texts
from stream_app.wire.input.decode import Decoded, decode

_UNTIMED = Rejection(Reason.INVALID_FIELD, "a close order has no place in time order, so a log cannot hold one")


class Places(NamedTuple):
    """Where records came from, and where their original bytes are kept."""

    position: Ints
    line: Ints
    offset: Ints
    size: Ints

    def of(self, rows: Ints) -> dict[str, Ints]:
        return {name: column[rows] for name, column in self._asdict().items()}


class Intake:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._next_position = 0
        self.auctions, self.rejections = Sorter(scratch, "ts", "position"), Sorter(scratch, "position")
        self.undated_count = 0  # OpenRTB records that were given the time of reading
        self._read_at = now_ms()

    def start_file(self, index: int) -> None:
        self._next_position = index << FILE_SHIFT

    def positions(self, count: int) -> Ints:
        self._next_position += count
        return np.arange(self._next_position - count, self._next_position)

    def add_records(self, records: JsonRecords, zone: tzinfo) -> None:
        decoded = decode(records.values, self._read_at, zone)
        places = Places(self.positions(len(records.values)), records.lines, *self._keep(records.values))
        origins = decoded.origins
        irregular = np.isin(origins, decoded.irregular)
        self.undated_count += int((decoded.auctions.numbers["ts"][irregular] == self._read_at).sum())
        # The topic knows no time zone, and takes one auction a record.
        rewritten = irregular | (zone is not UTC)
        parts = np.where(rewritten, np.arange(len(origins)) - np.searchsorted(origins, origins), VERBATIM)
        ranks = np.argsort(np.argsort(np.append(origins, [index for index, _ in decoded.orders]), kind="stable"))
        positions = self.positions(len(ranks))[ranks]
        self._add(decoded, places, positions[: len(origins)], places.offset, places.size, parts)
        self._add_orders(decoded.orders, places, positions[len(origins) :])

    def add_gathered(self, auctions: pl.DataFrame) -> None:
        """Takes what `Grouper.auctions` gives."""
        kept = self._keep(auctions["original"].to_list())
        places = Places(auctions["position"].to_numpy(), auctions["line"].to_numpy(), *kept)
        is_faulty = auctions["fault"].is_not_null().to_numpy()
        faults = zip(np.flatnonzero(is_faulty).tolist(), auctions["fault"].drop_nulls(), strict=True)
        self._reject([(row, as_rejection(**fault)) for row, fault in faults], places)

        values, places = (
            auctions["record"].filter(~is_faulty).to_list(),
            Places(**places.of(np.flatnonzero(~is_faulty))),
        )
        decoded = decode(values, self._read_at)
        positions = places.position[decoded.origins]
        self._add(decoded, places, positions, *self._keep(values), np.full(len(positions), VERBATIM))

    def _add(self, decoded: Decoded, places: Places, positions: Ints, offsets: Ints, sizes: Ints, parts: Ints) -> None:
        self._add_rows(decoded.auctions, decoded.origins, places, positions, offsets, sizes, parts)
        self._reject(decoded.rejections, places)

    def _add_orders(self, orders: list[tuple[int, Order]], places: Places, positions: Ints) -> None:
        """Each takes a row that has only its seller and its time, and is read again from its bytes."""
        self._reject([(index, _UNTIMED) for index, order in orders if not isinstance(order, SellerOrder)], places)
        timed = [(row, index, order) for row, (index, order) in enumerate(orders) if isinstance(order, SellerOrder)]
        if timed:
            rows, origins = np.array([each[:2] for each in timed]).T
            numbers, blank = np.zeros(len(timed), AUCTION), Texts.blank(len(timed))
            numbers["ts"] = [order.ts for *_, order in timed]
            stand_ins = Auctions(blank, Texts.of(order.seller for *_, order in timed), blank, blank, blank, numbers)
            self._add_rows(
                stand_ins, origins, places, positions[rows], places.offset, places.size, np.full(len(rows), ORDER)
            )

    def _add_rows(
        self,
        auctions: Auctions,
        origins: Ints,
        places: Places,
        positions: Ints,
        offsets: Ints,
        sizes: Ints,
        parts: Ints,
    ) -> None:
        columns = {
            **{name: to_series(getattr(auctions, name)) for name in TEXT_COLUMNS},
            **{name: np.ascontiguousarray(auctions.numbers[name]) for name in NUMBERS},
            **places.of(origins),
            **{"position": positions, "record_offset": offsets[origins], "record_size": sizes[origins], "part": parts},
        }
        self.auctions.add(pl.DataFrame(columns))

    def _reject(self, rejections: list[tuple[int, Rejection]], places: Places) -> None:
        if rejections:
            columns = places.of(np.array([row for row, _ in rejections]))
            reasons = [rejection.reason.value for _, rejection in rejections]
            messages = [rejection.message for _, rejection in rejections]
            self.rejections.add(pl.DataFrame({**columns, "reason": reasons, "message": messages}))

    def _keep(self, values: Sequence[bytes]) -> tuple[Ints, Ints]:
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        return self._scratch.append(b"".join(values)).offset + np.cumsum(sizes) - sizes, sizes
