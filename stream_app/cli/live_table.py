"""Follows the metrics topic, and shows the latest window of each currency."""

from collections.abc import AsyncIterator, Iterable
from datetime import timedelta

import msgspec
from rich.console import Group, RenderableType

from stream_app.cli.lift_table import lift_table
from stream_app.engine.outputs import Window
from stream_app.engine.periods import EPOCH
from stream_app.kafka.reading import follow
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import Topic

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
        return _stacked([lift_table(_title(window), window.policies) for window in self.by_currency.values()])

    def total_tables(self) -> RenderableType:
        totals = [(currency, window.total) for currency, window in self.by_currency.items() if window.total]
        return _stacked(
            [
                lift_table(f"Lift over naive: {t.auctions:,} auctions in {currency}", t.policies)
                for currency, t in totals
            ]
        )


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
        yield [_decode(record.value) for record in records if record.key == key]
