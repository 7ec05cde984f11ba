"""Times as spreadsheets and databases write them."""

from datetime import date
from zoneinfo import ZoneInfo

import polars as pl

from stream_app.engine.periods import DAY_MS
from stream_app.logs.cells.doubt import Doubt
from stream_app.wire.input.times import (
    COMPACT_DAY,
    COMPACT_TIME,
    DATE_ORDERS,
    MAX_TS,
    PER_SECOND,
    TIME_PARTS,
    YEAR_2000_SECONDS,
    YEAR_2100_SECONDS,
    read_day,
    written_time,
)

_NUMBER = r"^[0-9]+([.,][0-9]*)?$"
_SERIAL_OF_1970 = 25_569
_SERIALS = (36_526, 73_050)  # spreadsheets count days; these are the years 2000 to 2099


def survey_dates(doubt: Doubt, cells: pl.Series, lines: pl.Series) -> None:
    open_to_doubt = cells.str.contains(r"^[A-Za-z,\s]*[0-9]{1,2}[-/ ][0-9]{1,2}[-/ ]").fill_null(False)
    cells, lines = cells.filter(open_to_doubt), lines.filter(open_to_doubt)
    days = _parts(cells)["day"]
    doubt.survey({order: _read_days(days, order) for order in DATE_ORDERS}, cells, lines)


def count_serials(cells: pl.Series) -> int:
    """How many more of the numbers are like a spreadsheet's count of days than are not."""
    is_serial = _numbers(cells).is_between(*_SERIALS)
    return int(is_serial.sum()) - int((~is_serial).sum())


def read_times(cells: pl.Series, order: str, has_serials: bool, zone: str) -> pl.DataFrame:
    """`ts` in epoch milliseconds, null where there is none, and whether the clocks showed that time `twice`."""
    if cells.str.contains("^[0-9]{13}$").all():
        return cells.cast(pl.Int64).to_frame("ts").with_columns(twice=False)
    as_written, cells = (
        cells,
        cells.str.to_uppercase().str.replace(COMPACT_TIME, "${1}-${2}-${3} ${4}:${5}:${6}.${7}${8}"),
    )
    cells = cells.str.replace(COMPACT_DAY + "$", "${1}-${2}-${3}")
    numbers = _numbers(cells)
    parts = _parts(cells.set(numbers.is_not_null(), None))
    parts = parts.with_columns(day=_read_days(parts["day"], order), number=numbers)
    number = pl.col("number")
    serial = ((number - _SERIAL_OF_1970) * DAY_MS).round().cast(pl.Int64, strict=False)
    is_serial = number.is_between(*_SERIALS) & has_serials
    written = pl.when(is_serial).then(serial).otherwise(pl.col("day") * DAY_MS + _time_of_day())
    local = pl.when(pl.col("zone").is_null()).then(written).cast(pl.Datetime("ms"))
    first, last = (
        local.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.epoch("ms")
        for which in ("earliest", "latest")
    )
    epoch = pl.when(~is_serial).then(number.clip(upper_bound=MAX_TS).floor().cast(pl.Int64))
    # What has no such parts, as a time with the name of its zone, is rare enough to be read one by one.
    others = as_written.filter(parts["day"].is_null() & numbers.is_null()).drop_nulls().unique()
    times = pl.Series([written_time(text, order, ZoneInfo(zone)) for text in others], dtype=pl.Int64)
    other = as_written.replace_strict(others, times, default=None, return_dtype=pl.Int64)
    return parts.select(ts=pl.coalesce(epoch, first, written - _stated_offset(), other), twice=first != last)


def in_milliseconds(cells: pl.Series) -> pl.Series:
    """The cells, with any epoch in another unit converted."""
    numbers, converted = cells.str.extract(r"^([0-9]{9,19})(?:\.[0-9]*)?$").cast(pl.Int64, strict=False), pl.lit(cells)
    milliseconds = cells.str.extract(r"\.([0-9]*)$").fill_null("").str.pad_end(3, "0").str.head(3).cast(pl.Int64)
    for per_second in PER_SECOND:
        fits = (numbers // per_second).is_between(YEAR_2000_SECONDS, YEAR_2100_SECONDS)
        exact = numbers * 1000 + milliseconds if per_second == 1 else numbers // (per_second // 1000)
        converted = pl.when(fits).then(exact.cast(pl.String)).otherwise(converted)
    return pl.select(converted).to_series()


def _time_of_day() -> pl.Expr:
    hour, half = _part("hour"), pl.col("half")
    of_twelve = pl.when(hour.is_between(1, 12)).then(hour % 12 + (half == "PM") * 12)
    hour = pl.when(half.is_not_null()).then(of_twelve).when(hour < 24).then(hour)
    milliseconds = pl.col("fraction").fill_null("").str.pad_end(3, "0").str.head(3).cast(pl.Int64)
    return ((hour * 60 + _part("minute")) * 60 + _part("second")) * 1000 + milliseconds


def _stated_offset() -> pl.Expr:
    size = (_part("zone_hour") * 60 + _part("zone_minute")) * 60_000
    return pl.when(pl.col("sign") == "-").then(-size).when(pl.col("zone").is_not_null()).then(size)


def _part(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)


def _numbers(cells: pl.Series) -> pl.Series:
    numerals = cells.set(~cells.str.contains(_NUMBER).fill_null(False), None)
    return numerals.str.replace(",", ".", literal=True).cast(pl.Float64)


def _parts(cells: pl.Series) -> pl.DataFrame:
    return cells.str.to_uppercase().str.extract_groups(TIME_PARTS).struct.unnest()


def _read_days(days: pl.Series, order: str) -> pl.Series:
    """Days since 1970. A log has few different ones, so each is read in Python."""
    known = days.drop_nulls().unique()
    values = pl.Series(
        [(day := read_day(text, order)) and (day - date(1970, 1, 1)).days for text in known], dtype=pl.Int64
    )
    return days.replace_strict(known, values, default=None, return_dtype=pl.Int64)
