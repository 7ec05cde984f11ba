"""Times as spreadsheets and databases write them."""

import functools
import re
from contextlib import suppress
from datetime import date, datetime

import polars as pl

from stream_app.engine.periods import DAY_MS
from stream_app.logs.cells.doubt import Doubt
from stream_app.wire.input.times import MAX_TS

_COMPACT = r"^((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})"
_COMPACT_CLOCK = _COMPACT + r"(?:[T _]?([0-9]{2})([0-9]{2})([0-9]{2})[.,]?([0-9]{3})?)(Z|[+-][0-9:]+)?$"
_CLOCK = r"[T\s,_]+(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9])(?:[.,](?<fraction>[0-9]*))?)?"
_ZONE = r"(?<zone>Z|UTC|GMT|(?:UTC|GMT)?(?<sign>[+-])(?<zone_hour>[01]?[0-9])(?::?(?<zone_minute>[0-5][0-9]))?)"
_PARTS = rf"^(?<day>[^:]{{6,40}}?)(?:{_CLOCK}\s*(?<half>[AP]M)?\s*{_ZONE}?)?$"
_NUMBER = r"^[0-9]+([.,][0-9]*)?$"
_DECORATION = re.compile(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|(?<=[0-9])(ST|ND|RD|TH)|[-/.,\s]")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_FORMATS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}
_SERIAL_OF_1970 = 25_569
_SERIALS = (36_526, 73_050)  # spreadsheets count days; these are the years 2000 to 2099


def survey_dates(doubt: Doubt, cells: pl.Series, lines: pl.Series) -> None:
    open_to_doubt = cells.str.contains(r"^[A-Za-z,\s]*[0-9]{1,2}[-/ ][0-9]{1,2}[-/ ]").fill_null(False)
    cells, lines = cells.filter(open_to_doubt), lines.filter(open_to_doubt)
    days = _parts(cells)["day"]
    doubt.survey({order: _read_days(days, order) for order in _FORMATS}, cells, lines)


def count_serials(cells: pl.Series) -> int:
    """How many more of the numbers are like a spreadsheet's count of days than are not."""
    is_serial = _numbers(cells).is_between(*_SERIALS)
    return int(is_serial.sum()) - int((~is_serial).sum())


def read_times(cells: pl.Series, order: str, has_serials: bool, zone: str) -> pl.DataFrame:
    """`ts` in epoch milliseconds, null where there is none, and whether the clocks showed that time `twice`."""
    if cells.str.contains("^[0-9]{13}$").all():
        return cells.cast(pl.Int64).to_frame("ts").with_columns(twice=False)
    cells = cells.str.to_uppercase().str.replace(_COMPACT_CLOCK, "${1}-${2}-${3} ${4}:${5}:${6}.${7}${8}")
    cells = cells.str.replace(_COMPACT + "$", "${1}-${2}-${3}")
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
    return parts.select(ts=pl.coalesce(epoch, first, written - _stated_offset()), twice=first != last)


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
    return cells.str.to_uppercase().str.extract_groups(_PARTS).struct.unnest()


def _read_days(days: pl.Series, order: str) -> pl.Series:
    """Days since 1970. A log has few different ones, so each is read in Python."""
    known = days.drop_nulls().unique()
    values = pl.Series([_read_day(day, order) for day in known], dtype=pl.Int64)
    return days.replace_strict(known, values, default=None, return_dtype=pl.Int64)


@functools.lru_cache(4096)
def _read_day(text: str, order: str) -> int | None:
    words = " ".join(_DECORATION.sub(" ", text).split()).replace("SEPT ", "SEP ")
    with_points = text.count(".") >= 2  # nobody puts the month first in 05.01.2026
    for pattern in ("%Y %m %d", *_FORMATS["dmy" if with_points else order], *_NAMED_MONTHS):
        with suppress(ValueError):
            return (datetime.strptime(words, pattern).date() - date(1970, 1, 1)).days
    return None
