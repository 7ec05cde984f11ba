"""All workers' accounts or models in pages, by seller. A page starts after a name, so new sellers shift nothing."""

import asyncio
import heapq
import re
from collections.abc import Callable, Sequence
from itertools import islice
from operator import attrgetter
from urllib.parse import urlencode

import msgspec
from aiohttp import web
from msgspec import Raw, Struct

from stream_app.engine.outputs import SellerModel
from stream_app.engine.rejections import quoted
from stream_app.engine.views import BookView, SellerAccount
from stream_app.web.peers import Peers
from stream_app.web.reading import read_all, read_partition, unserved
from stream_app.web.replies import HttpError, json_reply, parameters
from stream_app.web.throttle import Throttle
from stream_app.worker.worker import Worker

_USUAL_LIMIT, _MAX_LIMIT = 100, 1000
_SELLERS_PER_READ = 50  # between which the worker goes on settling


class Row(Struct, frozen=True, array_like=True):
    seller: str
    value: Raw


class OwnPage(Struct, frozen=True):
    """One row more than the limit, if there is one, tells that another page follows."""

    partitions: list[int]
    rows: list[Row]


Lookup = Callable[[BookView, list[str]], Sequence[SellerAccount | SellerModel]]


def listing_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    throttle = Throttle(worker.instruments)

    async def rows_of(number: int, names: list[str], look_up: Lookup) -> list[Row]:
        async def read(some: list[str]) -> list[Row]:
            values = await read_partition(worker, number, lambda view: look_up(view, some))
            return [Row(value.seller, Raw(msgspec.json.encode(value))) for value in values]

        starts = range(0, len(names), _SELLERS_PER_READ)
        return [row for start in starts for row in await read(names[start : start + _SELLERS_PER_READ])]

    async def own_page(look_up: Lookup, after: str, limit: int) -> OwnPage:
        async with throttle.admit():
            names = await read_all(worker, lambda view: list(islice(view.names_after(after), limit + 1)))
            first = set(islice(heapq.merge(*names.values()), limit + 1))
            rows = await asyncio.gather(
                *(rows_of(number, [name for name in own if name in first], look_up) for number, own in names.items())
            )
        return OwnPage(list(names), list(heapq.merge(*rows, key=attrgetter("seller"))))

    def routes(name: str, look_up: Lookup) -> list[web.RouteDef]:
        async def own(request: web.Request) -> web.Response:
            return json_reply(await own_page(look_up, *_position_in(request)))

        async def everyones(request: web.Request) -> web.Response:
            after, limit = _position_in(request)
            path = _path(f"/private/{name}", after, limit)
            pages = [await own_page(look_up, after, limit)]  # first, so that a refusal costs the others nothing
            pages += await asyncio.gather(*(peers.ask(url, path, OwnPage) for url in peers.urls()))
            served = [number for page in pages for number in page.partitions]
            for number in range(worker.topics.input_partitions):
                if served.count(number) != 1:
                    raise unserved(number)
            rows = list(heapq.merge(*(page.rows for page in pages), key=attrgetter("seller")))
            following = _path(f"/{name}", rows[limit - 1].seller, limit) if len(rows) > limit else None
            return json_reply({name: [row.value for row in rows[:limit]], "next": following})

        return [web.get(f"/{name}", everyones), web.get(f"/private/{name}", own)]

    return [*routes("sellers", BookView.accounts), *routes("reserves", _models)]


def _models(view: BookView, sellers: list[str]) -> list[SellerModel]:
    return list(map(view.model, sellers))


def _position_in(request: web.Request) -> tuple[str, int]:
    after, limit = parameters(request, "after", "limit")
    if limit is not None and not (re.fullmatch("[0-9]{1,9}", limit) and 1 <= int(limit) <= _MAX_LIMIT):
        raise HttpError(400, f"limit should be a whole number from 1 to {_MAX_LIMIT}, not {quoted(limit)}")
    return after or "", int(limit or _USUAL_LIMIT)


def _path(route: str, after: str, limit: int) -> str:
    return f"{route}?{urlencode({'after': after, 'limit': limit}, errors='replace')}"
