"""What every reader of rows and columns gives: cells as text, under the names of their fields."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from stream_app.logs.headers import EXTRA, HOLDERS, Columns, HeaderError, candidates, listed, locate, matching
from stream_app.logs.log_file import LogFile
from stream_app.logs.options import LogOptions
from stream_app.wire.input.records.names import plain

HEADER_SEARCH_ROWS = 50
BATCH_ROWS = 50_000
AMOUNT_FIELDS = ("cost", "reserve", "price", "top_bid", "second_bid", "offer", "cleared_price")
ROW_SCHEMA = {"line": pl.Int64, "original": pl.Binary, "damage": pl.String}
NO_TIMES = "the log has no times, which only backtest can do without (name a column with --column ts=HEADER)"


class Table(NamedTuple):
    """Each frame has `ROW_SCHEMA`'s columns and the fields. `damage` says why a row could not be split into cells."""

    headers: Mapping[str, str]  # by field
    frames: Iterator[pl.DataFrame]
    groups_rows: bool = True  # whether rows with the same seller and id are one auction
    trusts_points: bool = True  # whether 1.234 is a decimal when no other amount tells

    @property
    def holds_records(self) -> bool:
        """As an export of a topic does: each row is an envelope, and a cell has the record."""
        return "id" not in self.headers


def headers_by_field(headers: Sequence[str], columns: Columns) -> dict[str, str]:
    return {field: headers[at] for field, at in columns.items()}


def chosen_among(headers: Sequence[str], options: LogOptions) -> dict[str, str]:
    """`[fields]` is also for other logs and for the topic, so it applies only where it fits."""
    fitting = {field: path for field, path in options.fields.items() if not path or matching(headers, path)}
    return fitting | options.chosen


def locate_columns(file: LogFile, headers: Sequence[str]) -> Columns:
    file.sample.headers = list(headers)
    try:
        columns, notes = locate(headers, chosen_among(headers, file.options))
    except HeaderError as error:
        if any(map(may_hold_records, headers)) and not candidates(headers, {}).keys() & {"buyer", "price", "top_bid"}:
            return {f"{EXTRA}{at}": at for at, header in enumerate(headers) if header}
        raise file.error(str(error)) from None
    file.sample.found = headers_by_field(headers, columns)
    if "ts" not in columns and file.options.needs_times:
        raise file.error(f"{NO_TIMES}; {listed(headers)}")
    for note in notes:
        file.warn(note)
    return columns


def is_usable(headers: Sequence[str], options: LogOptions) -> bool:
    try:
        locate(headers, chosen_among(headers, options))
    except HeaderError:
        return False
    return True


def may_hold_records(header: str) -> bool:
    return plain(header) in HOLDERS


def unmistakable(numeral: pl.Expr) -> pl.Expr:
    """For a value that the file stores as a number. With an exponent, its point cannot be taken to mark thousands."""
    return numeral.str.replace(r"^([0-9]+\.[0-9]+)$", "${1}e0")


def warn_if_rounded(file: LogFile, header: str, floats: pl.Series) -> None:
    """For ids or sellers. Above this size a float skips whole numbers, as a spreadsheet does after 15 digits."""
    if (floats.fill_nan(None).abs() >= (2**24 if floats.dtype == pl.Float32 else 10**15)).any():
        file.warn(f"{header!r} holds numbers too long to be stored exactly, so several may be read as one")


def as_original(cells: pl.DataFrame) -> pl.Series:
    """A row that has no text of its own in the file, as a JSON object."""
    return cells.to_struct("original").struct.json_encode().cast(pl.Binary)
