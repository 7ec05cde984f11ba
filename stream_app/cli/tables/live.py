"""Follows the metrics topic, the pauses and the sources, and shows the latest window of each currency."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Iterable
from datetime import timedelta

import msgspec
from rich.console import Group, RenderableType

from stream_app.cli.tables.lift import since_first_view, totals_view
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.source_progress import SourceStatus, read_status
from stream_app.cluster.topics import Topic
from stream_app.engine.outputs import Window
from stream_app.engine.periods import EPOCH
from stream_app.kafka.reading import follow

_decode = msgspec.json.Decoder(Window).decode
_NAMED_SELLERS, _SOURCES_SECONDS = 5, 5


class PausedSellers:
    """As the reserves topic has them."""

    def __init__(self) -> None:
        self._names = set[str]()

    async def follow(self, deployment: Deployment, seller: str | None) -> None:
        async for records in follow(deployment, Topic.RESERVES, backlog=2**62):
            for record in records:
                if seller in (None, name := (record.key or b"").decode(errors="replace")):
                    is_paused = b'"paused":true' in (record.value or b"")  # far quicker than decoding every model
                    (self._names.add if is_paused else self._names.discard)(name)

    def lines(self) -> list[str]:
        some = heapq.nsmallest(_NAMED_SELLERS, self._names)
        others = f" and {len(self._names) - len(some):,} more" if len(self._names) > len(some) else ""
        return [f"Paused: {', '.join(some)}{others}"] if some else []


class Sources:
    def __init__(self) -> None:
        self._statuses: list[SourceStatus] = []

    async def follow(self, deployment: Deployment) -> None:
        while True:
            self._statuses = await read_status(deployment)
            await asyncio.sleep(_SOURCES_SECONDS)

    def lines(self) -> list[str]:
        return [
            f"Source {each.name}: lag {each.lag:,}, read {each.read:,}, skipped {each.skipped:,}, "
            f"rejected {each.rejected:,}" + (f", watermark {_time(each.watermark)} UTC" if each.watermark else "")
            for each in self._statuses
        ]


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

    def pending_lines(self) -> list[str]:
        totals = {currency: each.total and each.total.actual for currency, each in self.by_currency.items()}
        return [f"Pending wins in {own}: {total.pending:,}" for own, total in totals.items() if total and total.pending]

    def total_tables(self) -> RenderableType:
        return _stacked([since_first_view(own, each.total) for own, each in self.by_currency.items() if each.total])


def _stacked(tables: list[RenderableType]) -> RenderableType:
    return Group(*tables) if tables else "No auction has been settled yet"


def _title(window: Window) -> str:
    span = f"{_time(window.window_start)} to {_time(window.window_end)} UTC"
    return f"{window.seller or 'Exchange'}: {window.auctions:,} auctions in {window.currency}, {span}"


def _time(ms: int) -> str:
    return f"{EPOCH + timedelta(milliseconds=ms):%Y-%m-%d %H:%M}"


async def follow_windows(deployment: Deployment, seller: str | None, backlog: int) -> AsyncIterator[list[Window]]:
    """Yields an empty list when there is nothing new."""
    key = (seller or "").encode(errors="replace")
    async for records in follow(deployment, Topic.METRICS, backlog):
        yield [_decode(record.value) for record in records if (record.key or b"") == key]
