"""How one file writes its numbers and dates. That takes a pass over all of it, since any row may be the one to tell."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from stream_app.engine.rejections import quoted
from stream_app.logs.headers import listed
from stream_app.logs.log_file import LogFile
from stream_app.logs.scratch import Scratch
from stream_app.logs.tables import AMOUNT_FIELDS, Table
from stream_app.wire.input.amounts import readings_of
from stream_app.wire.input.records.bid_lists import is_flag
from stream_app.wire.input.records.lookup import NULLS
from stream_app.wire.input.records.names import plain
from stream_app.wire.input.times import DATE_ORDERS, read_day

SERIALS = (36_526, 73_050)  # spreadsheets count days; these are the years 2000 to 2099
_DAY_OR_MONTH_FIRST = r"^([A-Za-z,\s]*[0-9]{1,2}[-/ ][0-9]{1,2}[-/ ][0-9]{2,4})"
BID_COLUMNS = {"bids", "price", "top_bid", "cleared_buyer"}
_FEW = 10


class Notation(NamedTuple):
    decimal: str
    date_order: str
    has_serials: bool
    has_impressions: bool  # if a row with a bid has that `type`, the word is the producer's own


@dataclass
class _Ambiguity:
    """Settles, from the rest of a file, how to take a value such as 1,234 or 01/02/2026."""

    flag: str
    ways: tuple[str, str]
    read: Callable[[str], Mapping[str, object]]  # a value under each way in which it can be read
    shown: set[str] = field(default_factory=set)  # the ways in which some value, and in no other, can be read
    example: tuple[int, str] | None = None  # the first line and value that can be read both ways
    has_commas: bool = False

    def survey(self, cells: pl.Series, lines: pl.Series) -> None:
        is_new = cells.is_not_null() & cells.is_first_distinct()
        for line, cell in zip(lines.filter(is_new), cells.filter(is_new), strict=True):
            if len(readings := self.read(cell)) == 1:
                self.shown.update(readings)
            elif len(set(readings.values())) > 1:
                self.example = min(self.example or (line, cell), (line, cell))
                self.has_commas |= "," in cell

    def settle(self, file: LogFile, default: str) -> str:
        """`default` is for when it makes no difference."""
        if len(self.shown) != 1 and self.example:
            choices = " or ".join(f"{self.flag} {way}" for way in self.ways)
            line, value = self.example
            raise file.error(f"{quoted(value)} can be read two ways; settle it with {choices}", line)
        return min(self.shown) if len(self.shown) == 1 else default


def surveyed(file: LogFile, table: Table, scratch: Scratch) -> tuple[Notation, Iterator[pl.DataFrame]]:
    """The notation, and the table's frames again, with cells trimmed and empty ones null."""
    options, amounts = file.options, [field for field in table.headers if field in AMOUNT_FIELDS]
    decimal = _Ambiguity("--decimal", ("point", "comma"), _amounts_in)
    date_order = _Ambiguity("--date-order", ("dmy", "mdy"), _days_in)
    has_winners = plain(table.headers.get("buyer", "")) == "winner" and "buyer" not in options.chosen
    serials, has_impressions, says_any, winners, kept = 0, True, False, set[str](), []
    for frame in table.frames:
        frame = frame.with_columns(pl.col(list(table.headers)).str.strip_chars().replace("", None))
        frame = frame.with_columns(pl.col(amounts).replace(NULLS, None))
        whole = frame.filter(pl.col("damage").is_null())
        for cells in [] if options.decimal else whole.select(amounts):
            is_clear = cells.str.contains(r"^[0-9]+\.([0-9]{1,2}|[0-9]{4,})$")  # one tells as much as all of them
            tells = (~is_clear | is_clear.is_first_distinct()) & ~cells.str.contains(r"^[0-9]+(\.[0-9]+e0)?$")
            decimal.survey(cells.filter(tells), whole["line"].filter(tells))
        if "ts" in table.headers:
            date_order.survey(whole["ts"].str.extract(_DAY_OR_MONTH_FIRST), whole["line"])
            is_serial = whole["ts"].str.replace(",", ".").cast(pl.Float64, strict=False).is_between(*SERIALS)
            serials += int(is_serial.sum()) - int((~is_serial).sum())
        if has_winners:
            winners.update(whole["buyer"].drop_nulls().unique().head(_FEW))
        has_impressions &= not whole.select((says_impression(table.headers) & _has_bids(table.headers)).any()).item()
        says_any |= whole.select(says_impression(table.headers).any()).item()
        if frame.height:
            kept.append(scratch.append_frame(frame))
    if kept and not says_any and BID_COLUMNS.isdisjoint(table.headers):
        raise file.error(
            f"no column for buyer, price (name one with --column buyer=HEADER); {listed(file.sample.headers)}"
        )
    if winners and all(map(is_flag, winners)):
        flags = f"the column {table.headers['buyer']!r} holds flags, such as {min(winners)!r}, and not buyers"
        raise file.error(f"{flags}; name theirs with --column buyer=HEADER")
    if table.trusts_points and not decimal.has_commas and "comma" not in decimal.shown:
        decimal.shown.add("point")
    mark, order = options.decimal or decimal.settle(file, "point"), options.date_order or date_order.settle(file, "dmy")
    return Notation(mark, order, serials > 0, has_impressions), map(scratch.read_frame, kept)


def says_impression(headers: Mapping[str, str]) -> pl.Expr:
    types = (
        pl.col(field).str.to_lowercase().eq_missing("impression")
        for field, header in headers.items()
        if plain(header) == "type"
    )
    return pl.any_horizontal(False, *types)


def _has_bids(headers: Mapping[str, str]) -> pl.Expr:
    return pl.any_horizontal(False, *(pl.col(name).is_not_null() for name in BID_COLUMNS & {*headers}))


def _amounts_in(cell: str) -> dict[str, str]:
    return {} if re.search("[0-9.,][eE][+-]?[0-9]", cell) else readings_of(cell)[0]


def _days_in(cell: str) -> dict[str, object]:
    return {order: day for order in DATE_ORDERS if (day := read_day(cell.upper(), order))}
