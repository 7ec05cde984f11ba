"""How one file writes its numbers and dates. That takes a pass over all of it, since any row may be the one to tell."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from stream_app.logs.cells.amounts import survey_amounts
from stream_app.logs.cells.dates import count_serials, survey_dates
from stream_app.logs.cells.doubt import Doubt
from stream_app.logs.scratch import Scratch
from stream_app.logs.source import Source
from stream_app.logs.tables import AMOUNT_FIELDS, Table
from stream_app.wire.input.records.bid_lists import is_flag
from stream_app.wire.input.records.lookup import NULLS
from stream_app.wire.input.records.names import plain

_FEW = 10


@dataclass(frozen=True)
class Conventions:
    decimal: str
    date_order: str
    has_serials: bool
    timezone: str


def surveyed(source: Source, table: Table, scratch: Scratch) -> tuple[Conventions, Iterator[pl.DataFrame]]:
    """The conventions, and the table's frames again, with cells trimmed and empty ones null."""
    options, amounts = source.options, [field for field in table.headers if field in AMOUNT_FIELDS]
    decimal, date_order, serials, kept = Doubt("--decimal"), Doubt("--date-order"), 0, []
    has_winners, winners = (
        plain(table.headers.get("buyer", "")) == "winner" and "buyer" not in options.chosen,
        set[str](),
    )
    for frame in table.frames:
        frame = frame.with_columns(pl.col(list(table.headers)).str.strip_chars().replace("", None))
        frame = frame.with_columns(pl.col(amounts).replace(NULLS, None))
        whole = frame.filter(pl.col("damage").is_null())
        for field in [] if options.decimal else amounts:
            survey_amounts(decimal, whole[field], whole["line"])
        if "ts" in table.headers:
            survey_dates(date_order, whole["ts"], whole["line"])
            serials += count_serials(whole["ts"])
        if has_winners:
            winners.update(whole["buyer"].drop_nulls().unique().head(_FEW))
        if frame.height:
            kept.append(scratch.append_frame(frame))
    if winners and all(map(is_flag, winners)):
        flags = f"the column {table.headers['buyer']!r} holds flags, such as {min(winners)!r}, and not buyers"
        raise source.error(f"{flags}; name theirs with --column buyer=HEADER")
    if table.trusts_points and not decimal.has_commas and "comma" not in decimal.shown:
        decimal.shown.add("point")
    conventions = Conventions(
        options.decimal or decimal.settle(source, "point"),
        options.date_order or date_order.settle(source, "dmy"),
        serials > 0,
        options.timezone,
    )
    return conventions, map(scratch.read_frame, kept)
