"""iPinYou's impression logs: 24 tab-separated columns, alone or behind `click, weekday, hour`."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from stream_app.logs.cells.rows import amounts_in
from stream_app.logs.headers import Columns
from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.delimited import delimited_frames, line_frame, split_row
from stream_app.logs.readers.text import numbered_lines
from stream_app.logs.tables import HEADER_SEARCH_ROWS, Table, headers_by_field, locate_columns

_HEADERS = [
    *("bidid", "timestamp", "logtype", "ipinyouid", "useragent", "ip", "region", "city", "adexchange", "domain"),
    *("url", "urlid", "slotid", "slotwidth", "slotheight", "slotvisibility", "slotformat", "slotprice", "creative"),
    *("bidprice", "payprice", "keypage", "advertiser", "usertag"),
]
_COLUMNS = {
    "id": "bidid",
    "slot": "",
    "ts": "timestamp",
    "seller": "domain",
    "cost": "slotprice",
    "buyer": "advertiser",
    "top_bid": "bidprice",
    "second_bid": "payprice",
}
_TIME = re.compile(r'"?20[0-9]{15}"?')


class Layout(NamedTuple):
    separator: str = "\t"
    headers: list[str] = _HEADERS


def ipinyou_layout(sample: bytes) -> Layout | None:
    """From the first row that has iPinYou's shape. A table that has a header of its own is not taken for one."""
    lines = sample.split(b"\n")[:HEADER_SEARCH_ROWS]
    for start, line in enumerate(lines):
        for separator in "\t,;":  # a spreadsheet may have saved it
            cells = (
                line.decode(errors="replace").split("\t")
                if separator == "\t"
                else split_row(lines, start, separator)[0]
            )
            for headers in (_HEADERS, ["click", "weekday", "hour", *_HEADERS]):
                if abs(len(cells) - len(headers)) <= 1:
                    ts, paid = (cells[headers.index(name)].strip(' "').lower() for name in ("timestamp", "payprice"))
                    if _TIME.fullmatch(ts) or (ts, paid) == ("timestamp", "payprice"):
                        return Layout(separator, headers)
                    if all(cells) and not any(map(str.isdigit, cells)):
                        return None
    return None


def read_ipinyou(file: LogFile, layout: Layout, pieces: Iterable[bytes]) -> Table:
    columns, blocks = locate_columns(file.with_default_columns(_COLUMNS), layout.headers), numbered_lines(pieces)
    if layout.separator == "\t":
        frames = _split_at_tabs(blocks, len(layout.headers), columns)
    else:
        frames = delimited_frames(blocks, layout.separator, layout.headers, columns)
    frames = (_as_top_two(frame, file.options.decimal or "point") for frame in frames)
    return Table(
        headers_by_field(layout.headers, columns) | {"second_buyer": "market"},
        frames,
        groups_rows=False,
        trusts_points=layout.separator != ";",
    )


def _split_at_tabs(blocks: Iterable[tuple[int, list[bytes]]], width: int, columns: Columns) -> Iterator[pl.DataFrame]:
    """Quotes mean nothing here, and user agents have stray ones."""
    cells, count = pl.col("cells"), pl.col("cells").list.len()
    # Editors trim an empty last field together with its tab.
    fits = count.is_between(width - 1, width) | ((count == width + 1) & (cells.list.last() == ""))
    misfit = pl.when(~fits).then(pl.format(f"the row has {{}} cells, and iPinYou's layout has {width}", count))
    fields = {field: cells.list.get(at, null_on_oob=True).str.strip_chars(' "') for field, at in columns.items()}
    for first, lines in blocks:
        rows = line_frame(first, lines).filter(pl.col("text").str.contains(r"\S"))
        rows = rows.with_columns(cells=pl.col("text").str.split("\t"))
        yield rows.select("line", "original", damage=pl.coalesce("damage", misfit), **fields)


def _as_top_two(rows: pl.DataFrame, decimal: str) -> pl.DataFrame:
    rows = rows.filter(pl.col("ts").str.strip_chars().str.to_lowercase().ne_missing("timestamp"))
    paid, floor = (amounts_in(rows[field], field, decimal).to_series() for field in ("second_bid", "cost"))
    had_rival = (paid > floor).fill_null(True)  # an unreadable price stays, to be rejected
    return rows.with_columns(
        seller=pl.col("seller").str.strip_chars().fill_null("").replace(["null", ""], "unknown"),
        second_bid=pl.when(had_rival).then("second_bid"),
        second_buyer=pl.when(had_rival).then(pl.lit("market")),
    )
