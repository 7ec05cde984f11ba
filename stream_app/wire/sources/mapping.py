"""Checks the columns that a source maps, and writes them as plain records, a column at a time.

A cell that the kernels do not read is read by itself, so an odd or a bad one costs its batch nothing.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, MICROS, as_micros
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, concatenated, pack
from stream_app.support.texts import Texts
from stream_app.wire.input.fields import read_currency
from stream_app.wire.input.limits import MAX_BIDS, MAX_RECORD_BYTES, MAX_TEXT_LENGTH
from stream_app.wire.input.records.signals import Signal, read_pricing, signal_of
from stream_app.wire.input.times import implausible, read_time, why_implausible
from stream_app.wire.sources.columns import Columns, Faults, Flags, blank, is_present, masked, repeated, replaced
from stream_app.wire.sources.numerals import EMPTY, UNREAD, numerals_of, scaled, utc_times
from stream_app.wire.sources.paths import path_of
from stream_app.wire.sources.settings import AMOUNT_UNITS, ONLY, TIME_UNITS, Source

_MICRO_PLACES, _MS_PLACES = 6, 3
_STANDING = (None, Signal.OUTBID, Signal.UNCLEAR)
_NEEDS_ESCAPE = np.array([byte < 32 or byte in b'"\\' for byte in range(256)])
_Part = bytes | Packed


class Mapped(NamedTuple):
    """Plain records, and the number of the record that each came of. One that gave nothing at all was skipped."""

    records: Packed
    sellers: Packed
    ts: Ints
    origins: Ints
    rejections: list[tuple[int, Rejection]]

    @classmethod
    def joined(cls, parts: Sequence[tuple["Mapped", Ints]]) -> "Mapped":
        """Each part with the numbers that its records have in the whole."""
        nothing = np.empty(0, np.int64)
        origins = np.concatenate([nothing, *(rows[part.origins] for part, rows in parts)])
        order = np.argsort(origins, kind="stable")
        rejections = [(int(rows[row]), why) for part, rows in parts for row, why in part.rejections]
        return cls(
            concatenated([part.records for part, _ in parts]).take(order),
            concatenated([part.sellers for part, _ in parts]).take(order),
            np.concatenate([nothing, *(part.ts for part, _ in parts)])[order],
            origins[order],
            sorted(rejections, key=lambda each: each[0]),
        )

    def part(self, start: int, end: int) -> "Mapped":
        """What came of those records, which are numbered anew."""
        rows = slice(*self.origins.searchsorted([start, end]))
        rejections = [(row - start, why) for row, why in self.rejections if start <= row < end]
        records, sellers = self.records.take(rows), self.sellers.take(rows)
        return Mapped(records, sellers, self.ts[rows], self.origins[rows] - start, rejections)

    @classmethod
    def rejecting(cls, faults: Faults) -> "Mapped":
        return cls(blank(0), blank(0), np.empty(0, np.int64), np.empty(0, np.int64), sorted(faults.items()))


def selected(source: Source, columns: Columns) -> Flags:
    """Which records `only` lets through."""
    passes = np.ones(len(columns.bid_counts), np.bool_)
    for path, wanted in source.only.items():
        values, indexes = Texts(columns.texts[ONLY + path]).distinct
        passes &= np.array([value in wanted for value in values], np.bool_)[indexes]
    return passes


def plain_records(source: Source, columns: Columns, received: Ints) -> Mapped:
    fields = _Fields(source, columns)
    ids, sellers, ts = fields.name("id", True), fields.name("seller", True), fields.times(received)
    same_as: list[_Part] = []
    if "slot" in source.fields:  # a sale that also comes under its bare id is paid once
        slots = fields.name("slot")
        same_as = _if_present(b',"revshare_same_as":"', _escaped(masked(ids, is_present(slots))), b'"')
        ids = fields.within_length("id", joined(ids, *_if_present(b":", slots, b"")))
    parts: list[_Part] = [b'{"type":"impression",' if source.records == "impression" else b"{"]
    parts += [b'"id":"', _escaped(ids), b'","seller":"', _escaped(sellers), b'","ts":', numerals_of(ts, 0)]
    if source.records == "auction":
        parts += [b',"bids":[', _bid_lists(fields), b"]", *_terms(fields), *same_as]
    records = joined(*parts, b"}")
    for row in np.flatnonzero(records.ends - records.starts > MAX_RECORD_BYTES - 1000).tolist():
        fields.faults.setdefault(row, Rejection(Reason.TOO_LARGE, "the record has too many or too long bids"))

    passes = selected(source, columns)
    faults = {row: why for row, why in fields.faults.items() if passes[row]} | columns.unreadable
    passes[list(faults)] = False
    rows = np.flatnonzero(passes)
    return Mapped(records.take(rows), sellers.take(rows), ts[rows], rows, sorted(faults.items()))


def joined(*parts: _Part) -> Packed:
    """Each row's parts end to end. Bytes go in every row."""
    columns = [part for part in parts if isinstance(part, Packed)]
    starts, ends = np.empty((2, columns[0].size, len(parts)), np.int64)
    buffers, size = [], 0
    for place, part in enumerate(parts):
        own = part if isinstance(part, Packed) else pack([part])
        starts[:, place], ends[:, place] = own.starts + size, own.ends + size
        buffers.append(own.data)
        size += len(own.data)
    data, starts, ends = Packed(np.concatenate(buffers), starts.ravel(), ends.ravel()).compacted()
    return Packed(data, starts[:: len(parts)].copy(), ends[len(parts) - 1 :: len(parts)].copy())


class _Fields:
    """Reads a source's fields, and notes each record's first fault. A field that is not mapped is absent."""

    def __init__(self, source: Source, columns: Columns) -> None:
        self.source, self.columns, self.faults = source, columns, dict(columns.faults)
        self.count = len(columns.bid_counts)
        self.bid_owners = np.repeat(np.arange(self.count), columns.bid_counts)
        self._labels = {name: path_of(steps) for name, steps in source.paths.whole()}

    def texts(self, name: str) -> Packed:
        if name in self.columns.texts:
            return self.columns.texts[name]
        value = self.source.fields[name].value if name in self.source.fields else ""
        return repeated(str(value).encode(), len(self.bid_owners) if self._is_of_bid(name) else self.count)

    def name(self, name: str, is_needed: bool | Flags = False) -> Packed:
        texts = self.texts(name)
        self.require(name, is_needed & ~is_present(texts))
        return self.within_length(name, texts)

    def require(self, name: str, is_missing: Flags) -> None:
        def missing(label: str, _: str) -> None:
            raise Rejection(Reason.MISSING_FIELD, f"{label} is missing" + f"; it is the {name}" * (label != name))

        self._one_by_one(name, self.texts(name), is_missing, missing)

    def within_length(self, name: str, texts: Packed) -> Packed:
        def check(label: str, text: str) -> None:
            if len(text) > MAX_TEXT_LENGTH:
                message = f"{label} has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}"
                raise Rejection(Reason.TOO_LARGE, message)

        self._one_by_one(name, texts, texts.ends - texts.starts > MAX_TEXT_LENGTH, check)
        return texts

    def amounts(self, name: str, counts: bool | Flags = True) -> Ints:
        """In micros, or EMPTY."""
        unit = self.source.fields[name].unit if name in self.source.fields else None
        texts, places = masked(self.texts(name), np.asarray(counts)), AMOUNT_UNITS[unit] if unit else 0
        micros = scaled(texts, _MICRO_PLACES - places, True)

        def read(label: str, text: str) -> int:
            with suppress(ArithmeticError):
                if (amount := as_micros(str(Decimal(text).scaleb(-places)) if places else text)) is not None:
                    return amount
            limit = f"{MAX_AMOUNT * 10**places:,}"
            raise Rejection(Reason.INVALID_AMOUNT, f"{label} should be a number from 0 to {limit}, not {quoted(text)}")

        is_odd = (micros == UNREAD) | (micros > MAX_AMOUNT * MICROS)
        micros[is_odd] = EMPTY
        for row, amount in self._one_by_one(name, texts, is_odd, read).items():
            micros[row] = amount
        return micros

    def times(self, received: Ints) -> Ints:
        texts, unit = self.texts("ts"), self.columns.time_unit or self.source.fields["ts"].unit or "ms"
        ts = scaled(texts, _MS_PLACES - TIME_UNITS[unit], False)
        rows = np.flatnonzero(ts == UNREAD)
        ts[rows] = utc_times(texts.take(rows))
        self.require("ts", (ts == EMPTY) | (ts == 0))  # Protobuf and Go write 0 for a time that was not set
        for row, time in self._one_by_one(
            "ts", texts, ts == UNREAD, lambda label, text: read_time(text, label)
        ).items():
            ts[row] = time
        for row in np.flatnonzero(implausible(ts, received)).tolist():
            why = why_implausible(int(ts[row]), self._labels["ts"])
            advice = why.message.replace("should be in milliseconds", f'is read as unit = "{unit}"')
            self.faults.setdefault(row, Rejection(why.reason, advice))
        return ts

    def words(self, name: str, read: Callable[[str, str], str | None]) -> Packed:
        """For a field with few different values, each of which is read once."""
        values, indexes = Texts(self.texts(name)).distinct
        words = []
        for index, value in enumerate(values):
            try:
                words.append((value and read(value, self._labels.get(name, name))) or "")
            except Rejection as rejection:
                words.append("")
                for row in np.flatnonzero(indexes == index).tolist():
                    self.faults.setdefault(row, rejection)
        return Texts.of(words).packed.take(indexes)

    def _is_of_bid(self, name: str) -> bool:
        return name in ("buyer", "price", "status") and "bids" in self.source.fields

    def _one_by_one(
        self, name: str, texts: Packed, which: Flags, read: Callable[[str, str], int | None]
    ) -> dict[int, int]:
        results = {}
        for row in np.flatnonzero(which).tolist():
            try:
                results[row] = read(self._labels.get(name, name), texts.at(row).decode()) or 0
            except Rejection as rejection:
                self.faults.setdefault(int(self.bid_owners[row]) if self._is_of_bid(name) else row, rejection)
        return results


def _bid_lists(fields: _Fields) -> Packed:
    """What goes between each record's brackets. An entry with no price is a buyer who did not bid."""
    if "bids" in fields.source.fields:
        owners, prices = fields.bid_owners, fields.amounts("price", _standing(fields))
        buyers = fields.name("buyer", prices >= 0)
    elif "top_bid" in fields.source.fields:
        top, second = fields.amounts("top_bid"), fields.amounts("second_bid")
        is_named = is_present(winners := fields.name("buyer", top > 0))  # Protobuf writes 0 for no bid
        others = fields.name("second_buyer")
        is_unnamed = ~is_present(others)
        others = joined(others, masked(repeated(b"(second bid)", fields.count), is_unnamed))
        fields.require("top_bid", (second > 0) & (top < 0))
        prices = np.column_stack([np.where(is_named, top, EMPTY), np.where(second > 0, second, EMPTY)]).ravel()
        owners = np.repeat(np.arange(fields.count), 2)
        buyers = concatenated([winners, others]).take(owners + np.tile([0, fields.count], fields.count))
    else:
        return blank(fields.count)
    rows = np.flatnonzero(prices >= 0)
    counts = np.bincount(owners[rows], minlength=fields.count)
    for row in np.flatnonzero(counts > MAX_BIDS).tolist():
        fields.faults.setdefault(row, Rejection(Reason.TOO_LARGE, f"the record has over {MAX_BIDS:,} bids"))
    numerals = numerals_of(prices[rows], _MICRO_PLACES)
    bids = joined(b'{"buyer":"', _escaped(buyers.take(rows)), b'","price":', numerals, b"},")
    bounds, last = np.append(0, bids.ends), np.cumsum(counts)
    return Packed(bids.data, bounds[last - counts], bounds[last] - (counts > 0))  # without the last comma


def _standing(fields: _Fields) -> bool | Flags:
    """Which bids count by their status."""
    if not (status := fields.source.fields.get("status")):
        return True
    values, indexes = Texts(fields.texts("status")).distinct
    counts = [value in status.counts if status.counts else signal_of("status", value) in _STANDING for value in values]
    return np.array(counts, np.bool_)[indexes]


def _terms(fields: _Fields) -> list[_Part]:
    parts, mapped = list[_Part](), fields.source.fields
    for name in ("cost", "reserve", "offer"):
        if name in mapped:
            parts += _if_present(f',"{name}":'.encode(), numerals_of(fields.amounts(name), _MICRO_PLACES), b"")
    if "cleared_price" in mapped:
        prices = fields.amounts("cleared_price")
        is_cleared = is_present(buyers := fields.name("cleared_buyer", prices > 0))  # Protobuf writes 0 for no sale
        if mapped["cleared_buyer"].path:
            fields.require("cleared_price", is_cleared & (prices < 0))
        numerals = masked(numerals_of(prices, _MICRO_PLACES), is_cleared)
        parts += _if_present(b',"cleared":{"buyer":"', _escaped(masked(buyers, is_present(numerals))), b'","price":')
        parts += _if_present(b"", numerals, b"}")
    for name, read in (("pricing", read_pricing), ("currency", read_currency), ("unit", _read_unit)):
        if name in mapped:
            parts += _if_present(f',"{name}":"'.encode(), fields.words(name, read), b'"')
    for name in ("segment", "arm"):
        if name in mapped:
            parts += _if_present(f',"{name}":"'.encode(), _escaped(fields.name(name)), b'"')
    return parts


def _read_unit(value: str, field: str) -> str:
    if value.lower() not in ("each", "cpm"):
        raise Rejection(Reason.INVALID_FIELD, f'{field} should be "each" or "cpm", not {quoted(value)}')
    return value.lower()


def _if_present(before: bytes, texts: Packed, after: bytes) -> list[_Part]:
    present = is_present(texts)

    def beside(part: bytes) -> list[_Part]:
        return [] if not part else [part] if present.all() else [masked(repeated(part, texts.size), present)]

    return [*beside(before), texts, *beside(after)]


def _escaped(texts: Packed) -> Packed:
    """As they stand between the quotes of JSON."""
    texts = texts.compacted()
    rows = np.unique(texts.ends.searchsorted(np.flatnonzero(_NEEDS_ESCAPE.take(texts.data)), "right"))
    return replaced(texts, {row: msgspec.json.encode(texts.at(row).decode())[1:-1] for row in rows.tolist()})
