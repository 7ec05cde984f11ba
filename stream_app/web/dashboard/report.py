"""What one worker tells the dashboard."""

import asyncio
import heapq
from collections.abc import Iterable

from msgspec import Struct

from stream_app.engine.views import Snapshot
from stream_app.web.dashboard.seller import Balance, balance_of
from stream_app.web.dashboard.trends import Trend, trends_of
from stream_app.worker.worker import Worker

LISTED_SELLERS = 8


class Served(Struct, frozen=True):
    """A partition that its worker can answer for."""

    worker: str
    lag: int
    oldest_age_seconds: float


class Report(Struct, frozen=True):
    """`served` and `stalls` are by partition. Only one worker has the exchange's `trends`."""

    url: str
    served: dict[int, Served]
    stalls: dict[int, str]
    trouble: str | None
    auctions_settled: int
    sellers: int
    largest: list[Balance]
    fallen_back: int
    some_fallen_back: list[str]
    trends: list[Trend] | None


async def own_report(worker: Worker) -> Report:
    # In a thread, as a window may have a thousand panes.
    exchange = worker.exchange
    trends = await asyncio.to_thread(trends_of, exchange) if exchange else None
    snapshots, trouble = worker.snapshots, worker.watch.trouble
    progress = {number: worker.partitions[number].progress for number in snapshots}
    fallen_back = [name for snapshot in snapshots.values() for name in snapshot.fallen_back()]
    return Report(
        url=worker.url,
        served={number: Served(worker.url, own.lag, own.oldest_age_seconds) for number, own in progress.items()},
        stalls={number: cause.message for number, cause in worker.watch.stalls().items()},
        trouble=trouble.message if trouble else None,
        auctions_settled=worker.instruments.auctions_settled,
        sellers=sum(map(len, snapshots.values())),
        largest=_largest(snapshots.values()),
        fallen_back=len(fallen_back),
        some_fallen_back=heapq.nsmallest(LISTED_SELLERS, fallen_back),
        trends=trends,
    )


def _largest(snapshots: Iterable[Snapshot]) -> list[Balance]:
    ranked = [(-auctions, name, each) for each in snapshots for auctions, name in each.largest(LISTED_SELLERS)]
    return [balance_of(snapshot, name) for _, name, snapshot in heapq.nsmallest(LISTED_SELLERS, ranked)]
