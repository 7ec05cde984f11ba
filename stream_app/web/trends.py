"""The exchange's recent windows, cut down to what the dashboard draws: they are sent every second."""

from itertools import groupby
from operator import attrgetter

import msgspec
from msgspec import Struct

from stream_app.engine.exchange import Exchange
from stream_app.market.performance import Lift, Totals

_WINDOWS = 96


class Standing(Struct, frozen=True):
    revenue_share: float | None
    lift: Lift


class Point(Struct, frozen=True):
    window_end: int
    policies: dict[str, Standing]


class Trend(Struct, frozen=True):
    currency: str
    window_ms: int
    total: Totals | None
    points: list[Point]


def trends_of(exchange: Exchange) -> list[Trend]:
    trends = []
    for currency, group in groupby(exchange.latest_windows(_WINDOWS), attrgetter("currency")):
        windows = list(group)
        points, latest = msgspec.convert(windows, list[Point], from_attributes=True), windows[-1]
        trends.append(Trend(currency, latest.window_end - latest.window_start, latest.total, points))
    return trends
