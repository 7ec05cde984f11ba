"""What one worker tells the dashboard."""

import asyncio
import heapq

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from stream_app.engine.book import Book
from stream_app.engine.models import reserve_micros, seller_models
from stream_app.engine.rejections import Reason
from stream_app.engine.snapshots import SellerAccount, seller_account
from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.market.policies import NAIVE
from stream_app.web.holdings import held_books, held_exchange
from stream_app.web.trends import Trend, trends_of
from stream_app.wire.output.rejections import TopicPosition
from stream_app.worker.worker import Worker

LARGEST_SELLERS = 8
_CURVE_POINTS = 41
_CURVE_SPAN = 2.5  # times the seller's mean cost
_PREVIEW_CHARACTERS = 160


class LargeSeller(Struct, frozen=True):
    """For each of the costs, the reserve under the seller's model and the one with no model, c / (1 − α)."""

    account: SellerAccount
    costs_micros: list[int]
    reserves_micros: list[int]
    untrained_reserves_micros: list[int]


class RecentRejection(Struct, frozen=True):
    reason: Reason
    message: str
    partition: int
    offset: int
    original: str


class Report(Struct, frozen=True):
    """`lags` has the partitions that the worker serves. Only one worker has the exchange's `trends`."""

    url: str
    lags: dict[int, int]
    auctions_settled: int
    sellers: int
    largest: list[LargeSeller]
    rejections: list[RecentRejection]
    trends: list[Trend] | None


async def own_report(worker: Worker) -> Report:
    # In a thread, as a window may have a thousand panes. A committed exchange is replaced, never changed.
    exchange = held_exchange(worker)
    trends = await asyncio.to_thread(trends_of, exchange) if exchange else None
    books = held_books(worker)
    return Report(
        url=worker.url,
        lags={number: worker.partitions[number].lag for number in books},
        auctions_settled=worker.instruments.auctions_settled,
        sellers=sum(int(np.count_nonzero(book.accounts["seq"])) for book in books.values()),
        largest=[_large_seller(book, slot) for book, slot in _largest(list(books.values()))],
        rejections=[
            RecentRejection(each.reason, each.message, at.partition, at.offset, each.original[:_PREVIEW_CHARACTERS])
            for each in reversed(worker.instruments.recent_rejections)
            if isinstance(at := each.source, TopicPosition)
        ],
        trends=trends,
    )


def _largest(books: list[Book]) -> list[tuple[Book, int]]:
    """By auctions since the first, which unlike revenue compares across currencies."""
    candidates = []
    for book in books:
        auctions = np.ascontiguousarray(book.ledgers["auctions"][:, NAIVE])
        count = min(LARGEST_SELLERS, int(np.count_nonzero(auctions)))
        for slot in np.argpartition(-auctions, count - 1)[:count].tolist() if count else ():
            candidates.append((-int(auctions[slot]), book.sellers[slot], book, slot))
    return [(book, slot) for *_, book, slot in heapq.nsmallest(LARGEST_SELLERS, candidates)]


def _large_seller(book: Book, slot: int) -> LargeSeller:
    (model,) = seller_models(book, np.array([slot]))
    untrained = replace(model, curve_costs_micros=[], curve_reserves_micros=[], naive_reserves_micros=[])
    usual_cost = book.accounts["mean_cost"][slot] or model.default_cost_micros or MICROS
    highest = min(float(f"{_CURVE_SPAN * usual_cost:.1g}"), MAX_AMOUNT * MICROS)  # round, so that the axis holds still
    costs = np.linspace(0, highest, _CURVE_POINTS).astype(np.int64).tolist()
    reserves, untrained_reserves = ([reserve_micros(each, cost) for cost in costs] for each in (model, untrained))
    return LargeSeller(seller_account(book, slot), costs, reserves, untrained_reserves)
