"""Shares and periods, worked out from the manual's definitions and not by the engine's code."""

import functools
import re
from datetime import date, datetime, timedelta
from fractions import Fraction
from zoneinfo import ZoneInfo

from stream_app.books.settlements.records import Broken


def share_of(price: int, alpha: float) -> int:
    """The seller's share of one sale, rounded up."""
    kept, whole = _ratio(alpha)
    return price - price * kept // whole


def blend_of(cost: int, share: int, mu: float) -> int:
    """The point at μ on the way from the cost to the share, rounded up."""
    part, whole = _ratio(mu)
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


def day_start(day: date, zone: str) -> int:
    """In epoch milliseconds."""
    try:
        return 1000 * int(datetime(day.year, day.month, day.day, tzinfo=ZoneInfo(zone)).timestamp())
    except (KeyError, ValueError, OSError):
        raise Broken(f"time_zone {zone!r} is not a known zone") from None


@functools.lru_cache(4096)
def _ratio(number: float) -> tuple[int, int]:
    """From its decimal digits."""
    return Fraction(repr(number)).as_integer_ratio()
