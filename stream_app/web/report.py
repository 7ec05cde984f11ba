"""What one worker tells the dashboard."""

import asyncio
import heapq
from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from stream_app.engine.models import as_published
from stream_app.engine.rejections import Reason
from stream_app.engine.views import SellerAccount, Snapshot
from stream_app.market.money import ALPHA_ONE, MAX_AMOUNT, MICROS, grossed_up
from stream_app.market.quotes import reserve_of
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
    exchange = worker.exchange
    trends = await asyncio.to_thread(trends_of, exchange) if exchange else None
    snapshots = worker.snapshots
    return Report(
        url=worker.url,
        lags={number: worker.partitions[number].progress.lag for number in snapshots},
        auctions_settled=worker.instruments.auctions_settled,
        sellers=sum(map(len, snapshots.values())),
        largest=_largest(snapshots.values()),
        rejections=[
            RecentRejection(each.reason, each.message, at.partition, at.offset, each.original[:_PREVIEW_CHARACTERS])
            for each in reversed(worker.instruments.recent_rejections)
            if isinstance(at := each.source, TopicPosition)
        ],
        trends=trends,
    )


def _largest(snapshots: Iterable[Snapshot]) -> list[LargeSeller]:
    ranked = [(-auctions, name, each) for each in snapshots for auctions, name in each.largest(LARGEST_SELLERS)]
    return [_large_seller(snapshot, name) for _, name, snapshot in heapq.nsmallest(LARGEST_SELLERS, ranked)]


def _large_seller(snapshot: Snapshot, seller: str) -> LargeSeller:
    model = snapshot.model(seller)
    record = as_published(model)
    usual_cost = snapshot.history(seller).mean_cost_micros or model.default_cost_micros or MICROS
    highest = min(float(f"{_CURVE_SPAN * usual_cost:.1g}"), MAX_AMOUNT * MICROS)  # round, so that the axis holds still
    costs = np.linspace(0, highest, _CURVE_POINTS).astype(np.int64).tolist()
    reserves = [reserve_of(record, cost) for cost in costs]
    untrained_reserves = [grossed_up(cost, round(model.alpha * ALPHA_ONE)) for cost in costs]
    return LargeSeller(snapshot.account(seller), costs, reserves, untrained_reserves)
