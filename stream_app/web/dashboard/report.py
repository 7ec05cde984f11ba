"""What one worker tells the dashboard."""

import asyncio
import heapq
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from msgspec import Struct

from stream_app.engine.views import BookView, Fallback, TermsInForce
from stream_app.web.dashboard.seller import Balance, balance_of
from stream_app.web.dashboard.trends import Trend, trends_of
from stream_app.web.reading import read_all
from stream_app.worker.worker import Worker

_LISTED_SELLERS = 8
_LEFT_OUT = "revshare_bids_left_out_total"


class Served(Struct, frozen=True):
    """A partition that its worker can answer for."""

    worker: str
    lag: int
    oldest_age_seconds: float


class Sellers(Struct, frozen=True):
    """Of some partitions. The lists hold only the first few, and `some_fallen_back` says when and by how much."""

    count: int
    largest: list[Balance]
    terms: list[TermsInForce]
    fallen_back: int
    some_fallen_back: list[tuple[str, Fallback | None]]
    is_all_paused: bool
    paused: int
    some_paused: list[str]


class Report(Struct, frozen=True):
    """`served` and `stalls` are by partition. Only one worker has the exchange's `trends`."""

    url: str
    served: dict[int, Served]
    stalls: dict[int, str]
    trouble: str | None
    auctions_settled: int
    bids_left_out: dict[str, int]
    sellers: Sellers
    trends: list[Trend] | None


async def own_report(worker: Worker, latest: dict[int, Sellers]) -> Report:
    """`latest` keeps each partition's last answer, which stands while a slow batch holds its book."""
    # In a thread, as a window may have a thousand panes.
    exchange = worker.exchange
    trends = await asyncio.to_thread(trends_of, exchange) if exchange else None
    latest |= await read_all(worker, _sellers_in)
    trouble = worker.watch.trouble
    progress = {number: partition.progress for number, partition in worker.serving.items() if number in latest}
    left_out = worker.instruments.registry.restricted_registry([_LEFT_OUT]).collect()
    return Report(
        url=worker.url,
        served={number: Served(worker.url, own.lag, own.oldest_age_seconds) for number, own in progress.items()},
        stalls={number: cause.message for number, cause in worker.watch.stalls().items()},
        trouble=trouble.message if trouble else None,
        auctions_settled=worker.instruments.auctions_settled,
        bids_left_out={each.labels["reason"]: int(each.value) for metric in left_out for each in metric.samples},
        sellers=together([latest[number] for number in progress]),
        trends=trends,
    )


def together(parts: Sequence[Sellers]) -> Sellers:
    sellers, waiting = Counter[tuple[str, float]](), Counter[tuple[str, float]]()
    for terms in chain.from_iterable(part.terms for part in parts):
        sellers[terms.policy, terms.alpha] += terms.sellers
        waiting[terms.policy, terms.alpha] += terms.waiting
    commonest = sorted(sellers, key=lambda key: (-sellers[key], key))
    fallen_back = chain.from_iterable(part.some_fallen_back for part in parts)
    return Sellers(
        count=sum(part.count for part in parts),
        largest=heapq.nsmallest(_LISTED_SELLERS, chain.from_iterable(part.largest for part in parts), _rank),
        terms=[TermsInForce(*key, sellers[key], waiting[key]) for key in commonest],
        fallen_back=sum(part.fallen_back for part in parts),
        some_fallen_back=heapq.nsmallest(_LISTED_SELLERS, fallen_back, lambda each: each[0]),
        is_all_paused=any(part.is_all_paused for part in parts),
        paused=sum(part.paused for part in parts),
        some_paused=heapq.nsmallest(_LISTED_SELLERS, chain.from_iterable(part.some_paused for part in parts)),
    )


def _sellers_in(view: BookView) -> Sellers:
    fallen_back, paused = view.fallen_back(), view.paused()
    some_fallen_back = view.accounts(heapq.nsmallest(_LISTED_SELLERS, fallen_back))
    return Sellers(
        count=len(view),
        largest=[balance_of(view, name) for _, name in view.largest(_LISTED_SELLERS)],
        terms=view.terms_in_force(),
        fallen_back=len(fallen_back),
        some_fallen_back=[(account.seller, account.fallback) for account in some_fallen_back],
        is_all_paused=view.is_all_paused,
        paused=len(paused),
        some_paused=heapq.nsmallest(_LISTED_SELLERS, paused),
    )


def _rank(seller: Balance) -> tuple[int, str]:
    return -seller.account.all_time_auctions, seller.account.seller
