"""Finds single settlements: in an archive by its index or its typed columns, and elsewhere as they are read."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_app.books.archive.manifest import Archive, Part
from stream_app.books.audit.id_index import IdIndex, IdKeys, id_keys
from stream_app.books.settlements.columns import Batch, as_arrow
from stream_app.books.settlements.formulas import date_of, day_of
from stream_app.books.settlements.records import (
    AdjustmentEntry,
    AuctionEntry,
    AuditFailure,
    Correction,
    ReversalEntry,
    read_entry,
)
from stream_app.books.settlements.source import SettlementSource
from stream_app.support.compiled import Records
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.support.texts import Texts


class Found(NamedTuple):
    entry: AuctionEntry | Correction
    value: bytes


def keys_of(pairs: Sequence[tuple[str, str]]) -> IdKeys:
    """Of sellers and ids."""
    return id_keys(_hashes(seller for seller, _ in pairs), _hashes(id for _, id in pairs))


class IdSearch:
    """For the auctions and adjustments with these ids, by seller, and the reversals of those auctions."""

    def __init__(self, wanted: Mapping[str, Collection[str]]) -> None:
        pairs = [(seller, id) for seller, ids in wanted.items() for id in ids]
        self.found: dict[tuple[str, str], list[Found]] = {pair: [] for pair in pairs}
        self._keys = keys_of(pairs)

    def search_archive(self, archive: Archive, partition: int, index: IdIndex) -> None:
        offsets = sorted({offset for _, _, offset in index.find(self._keys)})
        rows = []
        for part in archive.parts if offsets else ():
            first, last = part.offsets or (0, offsets[-1])
            own = offsets[bisect_left(offsets, first) : bisect_left(offsets, last + 1)]
            if own and part.partition in (None, partition):
                offset = pl.col("kafka_offset")
                is_wanted = offset.is_between(own[0], own[-1]) & offset.is_in(own)
                rows += _rows(archive, part, is_wanted & (pl.col("kafka_partition") == partition))
        self._take(value for _, value in sorted(rows))

    def search_batch(self, batch: Batch) -> None:
        if self.found:
            keys = id_keys(batch.auctions.text("seller").hashes(), batch.auctions.text("id").hashes())
            self._take(_values(batch, np.isin(keys.hashes, self._keys.hashes)))

    def _take(self, values: Iterable[bytes]) -> None:
        for each in _read(values):
            id = each.entry.sale_id if isinstance(each.entry, ReversalEntry) else each.entry.id
            self.found.get((each.entry.seller, id), []).append(each)


class DaySearch:
    """For a seller's auctions and adjustments of one local day, and the reversals of those auctions."""

    def __init__(self, seller: str, day: date) -> None:
        self._seller, self._day, self._found = seller, day, list[Found]()
        midnight = datetime.combine(day, time(), UTC)
        self._span = midnight - timedelta(1), midnight + timedelta(2)  # which holds that day in every zone

    @property
    def found(self) -> list[Found]:
        return sorted(self._found, key=lambda each: each.entry.seq)

    def search_archive(self, archive: Archive) -> None:
        may_count = pl.col("ts").is_between(*self._span) | (pl.col("type") == "reversal")
        for part in archive.parts:
            self._take(value for _, value in _rows(archive, part, (pl.col("seller") == self._seller) & may_count))

    def search_batch(self, batch: Batch) -> None:
        start, end = (1000 * each.timestamp() for each in self._span)
        is_own, ts = batch.auctions.text("seller").hashes() == _hashes([self._seller])[0], batch.auctions["ts"]
        self._take(_values(batch, is_own & (start <= ts) & (ts < end)))

    def _take(self, values: Iterable[bytes]) -> None:
        for each in _read(values):
            ts = getattr(entry := each.entry, "sale_ts", None) or entry.ts
            if entry.seller == self._seller and date_of(day_of(ts, entry.time_zone)) == self._day:
                self._found.append(each)


def ids_matching(source: SettlementSource, sellers: Collection[str], pattern: str) -> dict[str, set[str]]:
    """By seller, the auctions' ids in which this regular expression is found. It reads every id."""
    found, is_wanted = defaultdict[str, set[str]](set), pl.col("seller").is_in(list(sellers))

    def take(rows: pl.LazyFrame) -> None:
        for seller, id in rows.filter(is_wanted & pl.col("id").str.contains(pattern)).collect().iter_rows():
            found[seller].add(id)

    def visit(batch: Batch) -> None:
        texts = {name: pl.Series(as_arrow(batch.auctions.text(name).packed)) for name in ("seller", "id")}
        take(pl.LazyFrame(texts).filter(batch.auctions.is_read).cast(pl.String))
        others = [each.entry for each in _read(_values(batch, np.zeros(len(batch), np.bool_)))]
        auctions = [(each.seller, each.id) for each in others if isinstance(each, AuctionEntry)]
        take(pl.LazyFrame(auctions, dict.fromkeys(texts, pl.String), orient="row"))

    if archive := source.archive():
        for part in archive.parts:
            take(_scan(archive, part).filter(type="auction").select("seller", "id"))
    source.read_after(archive, visit)
    return dict(found)


def _hashes(texts: Iterable[str]) -> Records:
    return Texts(pack([text.encode(errors="replace") for text in texts])).hashes()


def _scan(archive: Archive, part: Part) -> pl.LazyFrame:
    return pl.scan_parquet(archive.folder / part.file, glob=False, hive_partitioning=False)


def _rows(archive: Archive, part: Part, is_wanted: pl.Expr) -> list[tuple[int, bytes]]:
    try:
        return _scan(archive, part).filter(is_wanted).select("kafka_offset", "record").collect().rows()
    except pl.exceptions.PolarsError:
        raise RevshareError(f"cannot read {archive.folder / part.file}; see revshare audit --full") from None


def _values(batch: Batch, is_wanted: Records) -> list[bytes]:
    """With every record that the columns do not hold."""
    return batch.values.take(np.flatnonzero(is_wanted | ~batch.auctions.is_read)).unpacked()


def _read(values: Iterable[bytes]) -> Iterator[Found]:
    for value in values:
        with suppress(AuditFailure):  # the audit reports it
            if isinstance(entry := read_entry(value), AuctionEntry | AdjustmentEntry | ReversalEntry):
                yield Found(entry, value)
