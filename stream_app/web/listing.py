"""All workers' sellers in pages, in order of name. A page starts after a name, so new sellers shift nothing."""

import asyncio
import heapq
import re
from collections.abc import Mapping
from itertools import islice, repeat
from operator import attrgetter
from urllib.parse import urlencode

from aiohttp import web
from msgspec import Struct

from stream_app.engine.rejections import quoted
from stream_app.engine.views import SellerAccount, Snapshot
from stream_app.web.peers import Peers, unserved
from stream_app.web.replies import HttpError, json_reply, parameters
from stream_app.web.turns import Turns
from stream_app.worker.worker import Worker

_OWN_PAGE = "/private/sellers"
_USUAL_LIMIT, _MAX_LIMIT = 100, 1000
_ACCOUNTS_PER_TURN = 25  # between which the worker goes on settling


class OwnPage(Struct, frozen=True):
    """One account more than the limit, if there is one, tells that another page follows."""

    partitions: list[int]
    accounts: list[SellerAccount]


def listing_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    turns = Turns(worker.instruments)

    async def own_page(after: str, limit: int) -> OwnPage:
        async with turns.turn():
            snapshots, accounts = worker.snapshots, list[SellerAccount]()
            for snapshot, names in _first_names(snapshots, after, limit + 1):
                for start in range(0, len(names), _ACCOUNTS_PER_TURN):
                    accounts += snapshot.accounts(names[start : start + _ACCOUNTS_PER_TURN])
                    await asyncio.sleep(0)
        return OwnPage(list(snapshots), sorted(accounts, key=attrgetter("seller")))

    async def own(request: web.Request) -> web.Response:
        return json_reply(await own_page(*_position_in(request)))

    async def everyones(request: web.Request) -> web.Response:
        after, limit = _position_in(request)
        path = _path(_OWN_PAGE, after, limit)
        pages = [await own_page(after, limit)]  # first, so that a request which is turned away costs the others nothing
        pages += await asyncio.gather(*(peers.ask(url, path, OwnPage) for url in peers.urls()))
        served = [number for page in pages for number in page.partitions]
        for number in range(worker.topics.input_partitions):
            if served.count(number) != 1:
                raise unserved(number)
        accounts = list(heapq.merge(*(page.accounts for page in pages), key=attrgetter("seller")))
        following = _path("/sellers", accounts[limit - 1].seller, limit) if len(accounts) > limit else None
        return json_reply({"sellers": accounts[:limit], "next": following})

    return [web.get("/sellers", everyones), web.get(_OWN_PAGE, own)]


def _first_names(snapshots: Mapping[int, Snapshot], after: str, count: int) -> list[tuple[Snapshot, list[str]]]:
    """The first of all the snapshots' names, by snapshot."""
    first = list(
        islice(
            heapq.merge(*(zip(each.names_after(after), repeat(number)) for number, each in snapshots.items())), count
        )
    )
    return [(snapshot, [name for name, own in first if own == number]) for number, snapshot in snapshots.items()]


def _position_in(request: web.Request) -> tuple[str, int]:
    after, limit = parameters(request, "after", "limit")
    if limit is not None and not (re.fullmatch("[0-9]{1,9}", limit) and 1 <= int(limit) <= _MAX_LIMIT):
        raise HttpError(400, f"limit should be a whole number from 1 to {_MAX_LIMIT}, not {quoted(limit)}")
    return after or "", int(limit or _USUAL_LIMIT)


def _path(route: str, after: str, limit: int) -> str:
    return f"{route}?{urlencode({'after': after, 'limit': limit}, errors='replace')}"
