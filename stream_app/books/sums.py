"""Sums by period, buyer, day and segment, kept in memory and in Parquet files.

A period is its number in the ledger, which also tells its seller, and a buyer is its code there.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

import polars as pl

_KEYS = {"period": pl.Int64, "day": pl.Int64, "buyer": pl.Int64, "segment": pl.String}
_COUNTS = ("auctions", "sales", "unshown", "reversals")
_VALUES = (
    "auctions",
    "sales",
    "unshown",
    "revenue",
    "payouts",
    "reversals",
    "reversed_revenue",
    "taken_back",
    "adjusted",
)
DAILY = pl.Schema(_KEYS | {name: pl.Int64 if name in _COUNTS else pl.Int128 for name in _VALUES})
BY_BUYER = pl.Schema({name: DAILY[name] for name in ("period", "buyer", "sales", "revenue", "reversed_revenue")})
_FAN_IN = 8
_FULL_BYTES = 4 << 20  # a larger file is not merged again


def summed(rows: pl.DataFrame) -> pl.DataFrame:
    """With one row for each value of the keys that it has."""
    return rows.group_by(name for name in rows.columns if name in _KEYS).sum().select(rows.columns)


def by_buyer(daily: pl.DataFrame) -> pl.DataFrame:
    return summed(daily.filter((pl.col("sales") > 0) | (pl.col("reversals") > 0)).select(BY_BUYER.names()))


class Sums:
    """The same keys may have a row in several pieces."""

    def __init__(self, schema: pl.Schema, files: Sequence[Path] = ()) -> None:
        self.files, self._schema = list(files), schema
        self._unsaved: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        assert rows.schema == self._schema
        self._unsaved.append(rows)
        if len(self._unsaved) >= _FAN_IN and sum(map(len, self._unsaved[1:])) >= len(self._unsaved[0]):
            self._unsaved = [summed(pl.concat(self._unsaved))]

    def of(self, periods: Collection[int]) -> Iterator[pl.DataFrame]:
        """In pieces. Periods are numbered as they open, so the files of earlier months are passed over unread."""
        if not periods:
            return
        numbers = pl.col("period")
        is_wanted = numbers.is_between(min(periods), max(periods)) & numbers.is_in(pl.Series(list(periods)).implode())
        for piece in [
            *(pl.scan_parquet(each, glob=False) for each in self.files),
            *map(pl.DataFrame.lazy, self._unsaved),
        ]:
            yield piece.filter(is_wanted).collect()

    def save(self, new_file: Callable[[], Path]) -> None:
        """Files that are merged away leave `files`, and are the caller's to delete."""
        small = [each for each in self.files if each.stat().st_size < _FULL_BYTES]
        merged = small if len(small) >= _FAN_IN else []
        if pieces := [*(pl.read_parquet(each, glob=False) for each in merged), *filter(len, self._unsaved)]:
            rows = summed(pl.concat(pieces)) if merged else pl.concat(pieces)
            rows.write_parquet(path := new_file(), compression="zstd", compression_level=1)
            self.files = [*(each for each in self.files if each not in merged), path]
        self._unsaved = []
