"""Reads each record once, and files it for sorting: as auctions and orders that the topic takes, or as rejections."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from stream_app.engine.inputs import TEXT_COLUMNS, ContractOrder, SellerOrder
from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.arrow_texts import to_series
from stream_app.logs.cells.grouping import ROW_COLUMNS, Grouper, as_fault, as_rejection
from stream_app.logs.chunk import FILE_SHIFT, NUMBERS
from stream_app.logs.readers.json_records import JsonRecords
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import pack
from stream_app.wire.input.auction import Auction, Event, Impression
from stream_app.wire.input.columns import to_columns
from stream_app.wire.input.decode import Decoded, with_times_checked
from stream_app.wire.input.fields import Document
from stream_app.wire.input.plain import decode_plain
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import AdSlot, LeftOut, ReadContext, Reading
from stream_app.wire.sources.reader import SourceReader

_IN_LIST = re.compile(r"^bids\[[0-9]+\]\.")
_UNTIMED = Rejection(Reason.INVALID_FIELD, "a close order has no place in time order, so a log cannot hold one")
_YEAR_1971_MS, _IN_1970 = 365 * 86_400_000, "records dated in 1970, unlike the others"
_MOST_NOTES = 20
_WHY = {
    LeftOut.BROKEN: "are broken",
    LeftOut.BLOCKED: "are blocked or refused",
    LeftOut.OTHER_REQUEST: "answer another request",
    LeftOut.BELOW_OWN_FLOOR: "are below their own floor",
    LeftOut.GROUP_LOST: "are in a group that lost",
}


class Places(NamedTuple):
    """Where records came from, and where their original bytes are kept."""

    position: Ints
    line: Ints
    offset: Ints
    size: Ints

    def of(self, rows: Ints) -> dict[str, Ints]:
        return {name: column[rows] for name, column in self._asdict().items()}


class _Part(NamedTuple):
    """An auction, or the stand-in for an order, which has only its seller and its time."""

    origin: int
    auction: Event
    record: bytes
    is_order: bool = False


class Collector:
    def __init__(self, scratch: Scratch, grouper: Grouper) -> None:
        self._scratch, self._grouper = scratch, grouper
        self.auctions, self.rejections = Sorter(scratch, "ts", "position", "part"), Sorter(scratch, "position")
        self._counts, self._firsts = Counter[str](), dict[str, tuple[int, int, str]]()  # by kind of warning
        self.undated_count = 0  # auctions that were given the time of reading
        self._read_at, self._has_later_times = now_ms(), False

    def warnings(self, files: Sequence[str]) -> list[str]:
        """One of each kind."""
        return [
            f"{kind}: {self._counts[kind]:,}, the first in {files[position >> FILE_SHIFT]}, line {line}{detail}"
            for kind, (position, line, detail) in self._firsts.items()
            if kind != _IN_1970 or self._has_later_times
        ]

    def add_records(self, records: JsonRecords, context: ReadContext, positions: Ints) -> None:
        places = Places(positions, records.lines, *self._keep(records.values))
        self._add(records.values, places, context, places.offset)

    def add_mapped(self, records: JsonRecords, source: SourceReader, positions: Ints) -> int:
        """Returns how many plain records came of them."""
        places = Places(positions, records.lines, *self._keep(records.values))
        mapped = source.read(pack(records.values), self._read_at)
        self._reject(mapped.rejections, places)
        plain = mapped.records.unpacked()
        self._add(plain, Places(**places.of(mapped.origins)), ReadContext(), self._keep(plain)[0])
        return len(plain)

    def add_gathered(self, auctions: pl.DataFrame) -> None:
        """Takes what `Grouper.auctions` gives."""
        kept = self._keep(auctions["original"].to_list())
        places = Places(auctions["position"].to_numpy(), auctions["line"].to_numpy(), *kept)
        is_faulty = auctions["fault"].is_not_null().to_numpy()
        faults = zip(np.flatnonzero(is_faulty).tolist(), auctions["fault"].drop_nulls(), strict=True)
        self._reject([(row, as_rejection(fault)) for row, fault in faults], places)
        values = auctions["record"].filter(~is_faulty).to_list()
        self._add(
            values, Places(**places.of(np.flatnonzero(~is_faulty))), ReadContext(), self._keep(values)[0], of_table=True
        )

    def _add(
        self, values: list[bytes], places: Places, context: ReadContext, offsets: Ints, of_table: bool = False
    ) -> None:
        """A plain record is kept as it is, at its offset. Any other is written anew, as the topic would read it."""
        reader, packed = Reader(context), pack([] if context.insists else values)
        plain = Decoded(*decode_plain(packed, reader.other_keys), [], [])
        self._add_rows(plain, places, offsets, packed.ends - packed.starts, np.zeros(len(values), np.bool_))
        parts, rejections, slots = [], [], []
        for index in np.delete(np.arange(len(values)), plain.origins).tolist():
            reading = reader.read(values[index], self._read_at)
            if isinstance(reading, Auction):
                self.undated_count += reading.revshare_untimed and reading.ts == self._read_at
                parts.append(_Part(index, reading, msgspec.json.encode(reading)))
                continue
            if of_table:
                _without_places_in_lists(reading)
            self._count_warnings(reading, int(places.position[index]), int(places.line[index]))
            place = {"position": places.position[index], "line": places.line[index], "original": values[index]}
            for part in reading.parts:
                self.undated_count += isinstance(part, Event) and part.revshare_untimed and part.ts == self._read_at
                if slot := _slot_of(part, reading):
                    slots.append(_as_row(part, slot) | place)
                elif isinstance(part, Event):
                    parts.append(_Part(index, part, msgspec.json.encode(part)))
                elif isinstance(part, SellerOrder):
                    parts.append(_Part(index, Auction("-", part.seller, part.ts, []), _as_record(part, reading), True))
                else:
                    rejections.append((index, part if isinstance(part, Rejection) else _UNTIMED))
        self._reject(rejections, places)
        if slots:  # whether an id has other slots shows only when the whole log is read
            self._grouper.add(pl.DataFrame(slots, ROW_COLUMNS), groups_rows=False)
        if parts:
            origins, auctions, records, are_orders = zip(*parts, strict=True)
            rewritten = Decoded(to_columns(auctions), np.arange(len(parts)), [], [])
            self._add_rows(
                rewritten, Places(**places.of(np.array(origins))), *self._keep(records), np.array(are_orders)
            )

    def _count_warnings(self, reading: Reading, position: int, line: int) -> None:
        notes = (f"records where {note}" for note in reading.notes)
        kinds = [(f"bids left out because they {_WHY[why]}", f": {detail}") for why, detail in reading.left_out]
        for kind, detail in kinds + [
            (note, "") for note in notes if note in self._counts or len(self._counts) < _MOST_NOTES
        ]:
            self._count(kind, (position, line, detail))

    def _count(self, kind: str, where: tuple[int, int, str], count: int = 1) -> None:
        self._counts[kind] += count
        self._firsts[kind] = min(self._firsts.get(kind, where), where, key=lambda each: each[0])

    def _add_rows(self, decoded: Decoded, places: Places, offsets: Ints, sizes: Ints, are_orders: Ints) -> None:
        decoded = with_times_checked(decoded, np.broadcast_to(self._read_at, len(places.line)))
        auctions, origins = decoded.auctions, decoded.origins
        positions = places.position[origins]
        columns = {
            **{name: to_series(getattr(auctions, name)) for name in TEXT_COLUMNS},
            **{name: np.ascontiguousarray(auctions.numbers[name]) for name in NUMBERS},
            **places.of(origins),
            **{"record_offset": offsets[origins], "record_size": sizes[origins], "is_order": are_orders[origins]},
            "part": np.cumsum(np.diff(positions, prepend=-1) == 0),  # keeps the order within a record
        }
        self.auctions.add(pl.DataFrame(columns))
        in_1970 = auctions.numbers["ts"] < _YEAR_1971_MS
        self._has_later_times |= not in_1970.all()
        if in_1970.any():
            first = origins[in_1970][0]
            self._count(_IN_1970, (int(places.position[first]), int(places.line[first]), ""), int(in_1970.sum()))
        once = {places.position[row]: (row, rejection) for row, rejection in decoded.rejections}
        self._reject(list(once.values()), places)

    def _reject(self, rejections: list[tuple[int, Rejection]], places: Places) -> None:
        if rejections:
            columns = places.of(np.array([row for row, _ in rejections]))
            reasons = [rejection.reason.value for _, rejection in rejections]
            messages = [rejection.message for _, rejection in rejections]
            self.rejections.add(pl.DataFrame({**columns, "reason": reasons, "message": messages}))

    def _keep(self, values: Sequence[bytes]) -> tuple[Ints, Ints]:
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        return self._scratch.append(b"".join(values)).offset + np.cumsum(sizes) - sizes, sizes


def _without_places_in_lists(reading: Reading) -> None:
    """A table's owner knows its columns, and not the list that its rows became."""
    reading.left_out = [(why, _IN_LIST.sub("", detail)) for why, detail in reading.left_out]
    for part in reading.parts:
        if isinstance(part, Rejection):
            part.message = _IN_LIST.sub("", part.message)


def _as_record(order: SellerOrder, reading: Reading) -> bytes:
    """The topic knows no time zone."""
    times = {"from": order.starts} if isinstance(order, ContractOrder) and isinstance(order.starts, int) else {}
    return json.dumps({**(reading.order or {}), "ts": order.ts, **times}).encode()


def _slot_of(part: object, reading: Reading) -> AdSlot | None:
    """One that is rejected counts too, so that the others' ids are the same when it is corrected."""
    if isinstance(part, Event):
        return reading.slots.get(part.id)
    return next(iter(reading.slots.values()), None) if len(reading.parts) == 1 else None


def _as_row(part: object, slot: AdSlot) -> Document:
    row = slot._asdict() | dict.fromkeys(("twice", "is_deal", "is_slot_in_doubt"), False)
    row["is_impression"] = isinstance(part, Impression)
    if isinstance(part, Rejection):
        return row | {"fault": as_fault(part)}
    terms = msgspec.to_builtins(part)
    own = {key: terms.pop(key, None) for key in ("id", "seller", "ts", "cost", "reserve", "type", "revshare_same_as")}
    return (
        own | row | {"bids": json.dumps(terms.pop("bids", []))[1:-1] or None, "terms": json.dumps(terms)[1:-1] or None}
    )
