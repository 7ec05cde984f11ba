"""What one worker tells the dashboard."""

import asyncio
import heapq
from typing import NamedTuple

from msgspec import Struct

from stream_app.engine.views import BookView
from stream_app.web.dashboard.seller import Balance, balance_of
from stream_app.web.dashboard.trends import Trend, trends_of
from stream_app.web.reading import read_all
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
    books, trouble = await read_all(worker, _summary_of), worker.watch.trouble
    progress = {number: partition.progress for number, partition in worker.serving.items() if number in books}
    fallen_back = [name for book in books.values() for name in book.fallen_back]
    largest = (balance for book in books.values() for balance in book.largest)
    return Report(
        url=worker.url,
        served={number: Served(worker.url, own.lag, own.oldest_age_seconds) for number, own in progress.items()},
        stalls={number: cause.message for number, cause in worker.watch.stalls().items()},
        trouble=trouble.message if trouble else None,
        auctions_settled=worker.instruments.auctions_settled,
        sellers=sum(book.sellers for book in books.values()),
        largest=heapq.nsmallest(LISTED_SELLERS, largest, rank),
        fallen_back=len(fallen_back),
        some_fallen_back=heapq.nsmallest(LISTED_SELLERS, fallen_back),
        trends=trends,
    )


def rank(seller: Balance) -> tuple[int, str]:
    return -seller.account.all_time_auctions, seller.account.seller


class _BookSummary(NamedTuple):
    sellers: int
    largest: list[Balance]
    fallen_back: list[str]


def _summary_of(view: BookView) -> _BookSummary:
    largest = [balance_of(view, name) for _, name in view.largest(LISTED_SELLERS)]
    return _BookSummary(len(view), largest, view.fallen_back())
