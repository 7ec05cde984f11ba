"""Billing periods: days, ISO weeks and calendar months, in a time zone."""

import functools
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal, NamedTuple, get_args
from zoneinfo import ZoneInfo

PeriodName = Literal["day", "week", "month"]
PERIODS: tuple[PeriodName, ...] = get_args(PeriodName)
DAY_MS = 86_400_000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_LABELS: dict[PeriodName, str] = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}


class Period(NamedTuple):
    """Days are local dates, counted from 1970."""

    first_day: int
    day_after: int
    start: int
    end: int


def period_at(kind: PeriodName, zone: str, ts: int, not_before_day: int = -1) -> Period:
    """The one that holds `ts`. After a change of zone that one may have been closed already, hence `not_before_day`."""
    day = (
        ts // DAY_MS
        if zone == "UTC"
        else (datetime.fromtimestamp(ts // 1000, ZoneInfo(zone)).date() - EPOCH.date()).days
    )
    period = period_of_day(kind, zone, max(day, not_before_day))
    return period if ts < period.end else period_of_day(kind, zone, period.day_after)  # clocks went back over midnight


@functools.lru_cache(1024)
def period_of_day(kind: PeriodName, zone: str, day: int) -> Period:
    first = _date(day)
    if kind == "month":
        first = first.replace(day=1)
        following = (first + timedelta(31)).replace(day=1)
    else:
        first -= timedelta(first.weekday() if kind == "week" else 0)
        following = first + timedelta(7 if kind == "week" else 1)
    days = ((each - EPOCH.date()).days for each in (first, following))
    return Period(next(days), next(days), midnight(first, zone), midnight(following, zone))


def midnight(day: date, zone: str) -> int:
    return int(datetime.combine(day, time(), ZoneInfo(zone)).timestamp()) * 1000


@functools.lru_cache(1024)
def period_label(kind: PeriodName, day: int) -> str:
    return _date(day).strftime(_LABELS[kind])


def labelled_period(label: str) -> tuple[PeriodName, int] | None:
    """Its kind and its first day, or None if no period has that label."""
    for kind, form in _LABELS.items():
        with suppress(ValueError):
            first = datetime.strptime(*((f"{label} 1", f"{form} %u") if kind == "week" else (label, form))).date()
            if first.strftime(form) == label:
                return kind, (first - EPOCH.date()).days
    return None


def _date(day: int) -> date:
    return EPOCH.date() + timedelta(day)
