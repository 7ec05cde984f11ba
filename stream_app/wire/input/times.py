"""Times as they are written, read to epoch milliseconds."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo

from stream_app.engine.periods import DAY_MS, EPOCH
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.support.compiled import Ints, Records

MAX_TS = 2**62
_MILLISECOND = timedelta(milliseconds=1)
_YEAR_2000_SECONDS = 946_684_800
_YEAR_2100_SECONDS = 4_102_444_800
YEAR_9000_MS = 221_845_392_000_000
_DIGITS = re.compile(r"-?[0-9]{1,25}(\.[0-9]*)?")


def read_time(value: object, field: str = "ts", zone: tzinfo = UTC) -> int:
    """From epoch milliseconds or ISO 8601. A time without a zone is in `zone`."""
    number = value
    if isinstance(value, str):
        text = value.strip()
        if _DIGITS.fullmatch(text) and len(text) != len("YYYYMMDD"):
            number = int(text.partition(".")[0])
        else:
            try:
                number = epoch_ms(datetime.fromisoformat(text.upper()), zone)
            except ValueError:
                number = None
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 <= number < math.inf:
        message = f"{field} should be an ISO 8601 time or epoch milliseconds, from 1970 on, not {quoted(value)}"
        raise Rejection(Reason.INVALID_TIME, message)
    return min(int(number), MAX_TS)


def epoch_ms(moment: datetime, zone: tzinfo = UTC) -> int:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - EPOCH) // _MILLISECOND


def implausible(ts: Ints, received: Ints) -> Records:
    """One such time would close a period or empty a history, or is not in milliseconds at all."""
    in_seconds = (ts >= _YEAR_2000_SECONDS) & (ts < _YEAR_2100_SECONDS)
    return (ts < 0) | in_seconds | (ts - DAY_MS > received) | (ts >= YEAR_9000_MS)


def why_implausible(ts: int, field: str = "ts") -> Rejection:
    if ts < 0:
        return Rejection(Reason.INVALID_TIME, f"{field} is before 1970")
    if _YEAR_2000_SECONDS <= ts < _YEAR_2100_SECONDS:
        return Rejection(Reason.INVALID_TIME, f"{field} {ts} looks like epoch seconds; it should be in milliseconds")
    message = f"{field} {ts} is more than a day ahead of the time at which the record was received"
    for unit, per_second in (("microseconds", 10**6), ("nanoseconds", 10**9)):
        if _YEAR_2000_SECONDS <= ts // per_second < _YEAR_2100_SECONDS:
            message += f"; it looks like epoch {unit}, and should be in milliseconds"
    return Rejection(Reason.FUTURE_TIME, message)
