"""The exchange's latest windows, cut down to what the dashboard shows: they are sent every second."""

import functools
from itertools import groupby
from operator import attrgetter

import msgspec
from msgspec import Struct

from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.outputs import Window
from stream_app.market.outcomes.measured import Measured
from stream_app.market.performance import Actual, Lift

_WINDOWS = 96


class Shadow(Struct, frozen=True):
    match_rate: float | None
    revenue_share: float | None
    lift: Lift


class Point(Struct, frozen=True):
    window_end: int
    actual: Actual | None
    measured: Measured | None
    policies: dict[str, Shadow]


class Trend(Struct, frozen=True):
    """Of one currency. `latest` has the total since the first auction."""

    latest: Window
    points: list[Point]


@functools.lru_cache(1)  # a committed exchange is replaced, never changed
def trends_of(exchange: Exchange) -> list[Trend]:
    by_currency = (list(group) for _, group in groupby(exchange.latest_windows(_WINDOWS), attrgetter("currency")))
    return [Trend(windows[-1], msgspec.convert(windows, list[Point], from_attributes=True)) for windows in by_currency]
