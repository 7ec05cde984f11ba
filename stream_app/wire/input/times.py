"""Times as they are written, read to epoch milliseconds."""

import functools
import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from stream_app.engine.periods import DAY_MS, EPOCH
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.support.compiled import Ints, Records

MAX_TS = 2**62
_MILLISECOND = timedelta(milliseconds=1)
YEAR_2000_SECONDS = 946_684_800
YEAR_2100_SECONDS = 4_102_444_800
YEAR_9000_MS = 221_845_392_000_000
_DAYS = range(10_957, 36_526)  # since 1970, as Debezium and Avro count a date; above these lie a spreadsheet's
_DIGITS = re.compile(r"-?[0-9]{1,40}(\.[0-9]*)?")
_PER_SECOND = (1, 10**6, 10**9)  # the other units that an epoch is counted in

_COMPACT_DAY = r"^((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})"
_COMPACT_TIME = _COMPACT_DAY + r"(?:[T _]?([0-9]{2})([0-9]{2})([0-9]{2})[.,]?([0-9]{3})?)(Z|[+-][0-9:]+)?$"
_CLOCK = r"[T\s,_]+(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]*))?)?"
_ZONE = r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[+-])(?P<zone_hour>[01]?[0-9])(?::?(?P<zone_minute>[0-5][0-9]))?)"
_TIME_PARTS = rf"^(?P<day>[^:]{{6,40}}?)(?:{_CLOCK}\s*(?P<half>[AP]M)?\s*{_ZONE}?)?$"
DATE_ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}

_DECORATION = re.compile(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|(?<=[0-9])(ST|ND|RD|TH)|[-/.,\s]")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_NAME_AFTER_OFFSET = re.compile(r"(Z|[+-][0-9]{2}:?[0-9]{2})(\[.*\]| \(.*\)| [A-Z]{2,5}( m=\S+)?)$")  # Java, JS, Go
_PLACE = re.compile(r" ([A-Z][a-z]+(?:/[A-Za-z_-]+){1,2})$")
_ACCESS_LOG_DAY = re.compile(r"^([0-9]{2}/[A-Z]{3}/[0-9]{4}):")
_LONGEST_TIME = 100


def read_time(
    value: object, field: str = "ts", zone: tzinfo = UTC, in_any_unit: bool = False, order: str | None = None
) -> int:
    """From epoch milliseconds, or a date that can be read one way only or in `order`. One with no zone is in `zone`."""
    number = value
    if isinstance(value, str):
        text = value.strip()
        if _DIGITS.fullmatch(text) and not re.match(f"{_COMPACT_DAY}$|{_COMPACT_TIME}", text):
            number = float(text) if "." in text else int(text)
        else:
            try:
                text = re.sub(_COMPACT_TIME, r"\1-\2-\3 \4:\5:\6.\7\8", text)
                number = epoch_ms(datetime.fromisoformat(text.upper()), zone)
            except ValueError:
                number = written_time(text, order, zone) if order else _in_either_order(text, field, zone)
            in_any_unit = False
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 <= number < math.inf:
        message = f"{field} should be an ISO 8601 time or epoch milliseconds, from 1970 on, not {quoted(value)}"
        raise Rejection(Reason.INVALID_TIME, message + ", which is before 1970" * (type(number) is int))
    if number == 0 and (value not in (0, "0") or field != "ts"):
        raise Rejection(
            Reason.INVALID_TIME, f"{field} is {quoted(value)}, which is what a time that was never set shows"
        )
    if in_any_unit and field.lower().endswith("date") and type(number) is int and number in _DAYS:
        return epoch_ms(datetime(1970, 1, 1) + timedelta(number), zone)
    if in_any_unit and 10**13 < number < 10**17 and (compact := written_time(str(number), "dmy", zone)) is not None:
        return compact  # as 20260105100000
    for per_second in _PER_SECOND if in_any_unit else ():
        if YEAR_2000_SECONDS <= number // per_second < YEAR_2100_SECONDS:
            return round(number * 1000) // per_second
    return min(int(number), MAX_TS)


def _in_either_order(text: str, field: str, zone: tzinfo) -> int | None:
    times = {written_time(text, order, zone) for order in DATE_ORDERS} - {None}
    if len(times) > 1:
        raise Rejection(Reason.INVALID_TIME, f"{field} is {quoted(text)}, whose day and month can be read two ways")
    return next(iter(times), None)


def written_time(text: str, order: str, zone: tzinfo) -> int | None:
    """As spreadsheets, databases and loggers write one."""
    if len(text) > _LONGEST_TIME:
        return None
    with suppress(KeyError, ValueError, OSError):  # no such place, or no such hour
        if place := _PLACE.search(text := _NAME_AFTER_OFFSET.sub(r"\1", text)):
            text, zone = text[: place.start()], ZoneInfo(place[1])
        text = re.sub(_COMPACT_TIME, r"\1-\2-\3 \4:\5:\6.\7\8", _ACCESS_LOG_DAY.sub(r"\1 ", text.upper()))
        if (parts := re.match(_TIME_PARTS, text)) and (day := read_day(parts["day"], order)):
            hour, minute, second, zone_hour, zone_minute = (
                int(parts[name] or 0) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
            )
            if parts["half"]:
                hour = hour % 12 + 12 * (parts["half"] == "PM") if 1 <= hour <= 12 else -1
            if parts["zone"]:
                zone = timezone(timedelta(hours=zone_hour, minutes=zone_minute) * (-1 if parts["sign"] == "-" else 1))
            clock = time(hour, minute, second, int((parts["fraction"] or "").ljust(6, "0")[:6]))
            return epoch_ms(datetime.combine(day, clock), zone)
    return None


@functools.lru_cache(4096)
def read_day(text: str, order: str) -> date | None:
    words = " ".join(_DECORATION.sub(" ", text).split()).replace("SEPT ", "SEP ")
    with_points = text.count(".") >= 2  # nobody puts the month first in 05.01.2026
    for pattern in ("%Y %m %d", *DATE_ORDERS["dmy" if with_points else order], *_NAMED_MONTHS):
        with suppress(ValueError):
            return datetime.strptime(words, pattern).date()
    return None


def epoch_ms(moment: datetime, zone: tzinfo = UTC) -> int:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - EPOCH) // _MILLISECOND


def implausible(ts: Ints, received: Ints) -> Records:
    """One such time would close a period or empty a history, or is not in milliseconds at all."""
    in_seconds = (ts >= YEAR_2000_SECONDS) & (ts < YEAR_2100_SECONDS)
    return (ts < 0) | in_seconds | (ts - DAY_MS > received) | (ts >= YEAR_9000_MS)


def why_implausible(ts: int, field: str = "ts") -> Rejection:
    if ts < 0:
        return Rejection(Reason.INVALID_TIME, f"{field} is before 1970")
    if YEAR_2000_SECONDS <= ts < YEAR_2100_SECONDS:
        return Rejection(Reason.INVALID_TIME, f"{field} {ts} looks like epoch seconds; it should be in milliseconds")
    message = f"{field} {ts} is more than a day ahead of the time at which the record was received"
    for unit, per_second in (("microseconds", 10**6), ("nanoseconds", 10**9)):
        if YEAR_2000_SECONDS <= ts // per_second < YEAR_2100_SECONDS:
            message += f"; it looks like epoch {unit}, and should be in milliseconds"
    return Rejection(Reason.FUTURE_TIME, message)
