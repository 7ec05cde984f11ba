"""Shares and periods, worked out from the manual's definitions and not by the engine's code."""

import functools
import re
from datetime import date, datetime, timedelta
from fractions import Fraction
from zoneinfo import ZoneInfo

from stream_app.market.denomination import Quoted

_EPOCH = date(1970, 1, 1)
DAY_STEP_MS = 900_000  # in every zone of today, a day starts on a quarter of an hour


class Broken(Exception):
    """A rule that the record in hand breaks."""


def share_of(price: int, alpha: float) -> Quoted:
    """The seller's share of one sale, rounded up."""
    kept, whole = exact_ratio(alpha)
    return Quoted(price - price * kept // whole)


def blend_of(cost: int, share: int, mu: float) -> int:
    """The point at μ on the way from the cost to the share, rounded up."""
    part, whole = exact_ratio(mu)
    return cost - (cost - share) * part // whole


@functools.lru_cache(4096)
def period_days(label: str) -> tuple[date, date]:
    """The first day of 2026-01-05, 2026-W02 or 2026-01, and the day after its last."""
    try:
        if re.fullmatch("[0-9]{4}-[0-9]{2}", label):
            first = date.fromisoformat(f"{label}-01")
            return first, (first + timedelta(31)).replace(day=1)
        if re.fullmatch("[0-9]{4}-(W|[0-9]{2}-)[0-9]{2}", label):
            first = date.fromisoformat(label)
            return first, first + timedelta(7 if "W" in label else 1)
    except (ValueError, OverflowError):
        pass
    raise Broken(f"period {label!r} is not a day, a week or a month, such as 2026-01-05, 2026-W02 or 2026-01")


@functools.lru_cache(4096)
def period_span(label: str, zone: str) -> tuple[int, int]:
    first_day, day_after = period_days(label)
    return day_start(first_day, zone), day_start(day_after, zone)


def day_of(ts: int, zone: str) -> int:
    """The local date, counted from 1970."""
    return _day_of_step(ts // DAY_STEP_MS, zone)


@functools.lru_cache(2**14)
def _day_of_step(step: int, zone: str) -> int:
    return (datetime.fromtimestamp(step * DAY_STEP_MS // 1000, ZoneInfo(zone)).date() - _EPOCH).days


def date_of(day: int) -> date:
    return _EPOCH + timedelta(day)


def label_range(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def day_start(day: date, zone: str) -> int:
    """In epoch milliseconds."""
    try:
        return 1000 * int(datetime(day.year, day.month, day.day, tzinfo=ZoneInfo(zone)).timestamp())
    except (KeyError, ValueError, OSError):
        raise Broken(f"time_zone {zone!r} is not a known zone") from None


@functools.lru_cache(4096)
def exact_ratio(number: float) -> tuple[int, int]:
    """From its decimal digits."""
    return Fraction(repr(number)).as_integer_ratio()
