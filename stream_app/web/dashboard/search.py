"""Finds sellers on all workers by any part of the name, in any case."""

import asyncio
import heapq
from functools import partial
from itertools import chain
from urllib.parse import urlencode

from aiohttp import web
from msgspec import Struct

from stream_app.web.dashboard.seller import Balance, balance_of
from stream_app.web.peers import Peers
from stream_app.web.reading import read_all
from stream_app.web.replies import json_reply, parameters
from stream_app.web.throttle import Throttle
from stream_app.worker.worker import Worker

_OWN_MATCHES = "/private/matches"
_SHOWN = 20
_NAMES_PER_TURN = 5000  # between which the worker goes on settling


class Matches(Struct, frozen=True):
    """The best of the `count` sellers that match in these partitions."""

    partitions: list[int]
    count: int
    best: list[Balance]


def search_routes(worker: Worker, peers: Peers, throttle: Throttle) -> list[web.RouteDef]:
    async def own_matches(text: str) -> Matches:
        async with throttle.admit():
            names = await read_all(worker, lambda view: list(view.names_after("")))
            count, best = 0, list[str]()
            for own in names.values():
                for start in range(0, len(own), _NAMES_PER_TURN):
                    found, first = _matching(own[start : start + _NAMES_PER_TURN], text)
                    count, best = count + found, heapq.nsmallest(_SHOWN, best + first, partial(_rank, text))
                    await asyncio.sleep(0)
            balances = await read_all(worker, lambda view: [balance_of(view, name) for name in best if name in view])
            return Matches(list(names.keys() & balances.keys()), count, list(chain(*balances.values())))

    async def own(request: web.Request) -> web.Response:
        return json_reply(await own_matches(_text_in(request)))

    async def everyones(request: web.Request) -> web.Response:
        text = _text_in(request)
        ours = await own_matches(text)  # first, so that a request which is turned away costs the others nothing
        others, _ = await peers.ask_all(f"{_OWN_MATCHES}?{urlencode({'find': text})}", Matches)
        answers = [ours, *others]
        best = (balance for answer in answers for balance in answer.best)
        searched = {number for answer in answers for number in answer.partitions}
        return json_reply(
            {
                "count": sum(answer.count for answer in answers),
                "best": heapq.nsmallest(_SHOWN, best, lambda balance: _rank(text, balance.account.seller)),
                "is_complete": len(searched) == worker.topics.input_partitions,
            }
        )

    return [web.get("/private/search", everyones), web.get(_OWN_MATCHES, own)]


def _text_in(request: web.Request) -> str:
    return parameters(request, "find")[0] or ""


def _folded(text: str) -> str:
    """A name that was pasted often brings a space along."""
    return (text.strip() or text).casefold()


def _matching(names: list[str], text: str) -> tuple[int, list[str]]:
    """How many of these sorted names match, and some among which are the best. Ranking them all would be slow."""
    wanted = _folded(text)
    found = [name for name in names if wanted in name.casefold()]
    starting = [name for name in found if name.casefold().startswith(wanted)]
    whole = [name for name in starting if name.casefold() == wanted]
    return len(found), list({*whole, *starting[:_SHOWN], *found[:_SHOWN]})


def _rank(text: str, name: str) -> tuple[bool, bool, bool, str]:
    """The name itself, in any case; those that start with it; the rest."""
    folded, wanted = name.casefold(), _folded(text)
    return name != text, folded != wanted, not folded.startswith(wanted), name
