"""Follows the metrics topic, and shows the latest window of each currency."""

from collections.abc import AsyncIterator, Iterable
from datetime import timedelta

import msgspec
from rich.console import Group, RenderableType

from stream_app.cli.lift_table import since_first_view, totals_view
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.outputs import Window
from stream_app.engine.periods import EPOCH
from stream_app.kafka.reading import follow

_decode = msgspec.json.Decoder(Window).decode


class LatestWindows:
    def __init__(self) -> None:
        self.by_currency: dict[str, Window] = {}

    def update(self, windows: Iterable[Window]) -> None:
        for window in windows:
            if window.window_end >= self.by_currency.get(window.currency, window).window_end:
                self.by_currency = self.by_currency | {window.currency: window}  # Rich reads it from its own thread

    @property
    def auctions_in_all(self) -> int:
        return sum(window.total.auctions for window in self.by_currency.values() if window.total)

    def window_tables(self) -> RenderableType:
        return _stacked([totals_view(_title(window), window) for window in self.by_currency.values()])

    def total_tables(self) -> RenderableType:
        return _stacked([since_first_view(own, each.total) for own, each in self.by_currency.items() if each.total])


def _stacked(tables: list[RenderableType]) -> RenderableType:
    return Group(*tables) if tables else "No auction has been settled yet"


def _title(window: Window) -> str:
    start, end = (EPOCH + timedelta(milliseconds=edge) for edge in (window.window_start, window.window_end))
    span = f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
    return f"{window.seller or 'Exchange'}: {window.auctions:,} auctions in {window.currency}, {span}"


async def follow_windows(deployment: Deployment, seller: str | None, backlog: int) -> AsyncIterator[list[Window]]:
    """Yields an empty list when there is nothing new."""
    key = (seller or "").encode(errors="replace")
    async for records in follow(deployment, Topic.METRICS, backlog):
        yield [_decode(record.value) for record in records if (record.key or b"") == key]
