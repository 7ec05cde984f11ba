"""The demo's auction server: it follows the reserves, runs synthetic auctions, and sends their outcomes."""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Close
from stream_app.engine.learning.models import as_published, first_model
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import follow
from stream_app.logs.synthetic.lines import Market, lots
from stream_app.logs.synthetic.rivals import WrapperMarket
from stream_app.market.money import MICROS
from stream_app.market.quotes import Published, offer_for, quote_for
from stream_app.operations.sending import open_sender
from stream_app.support.packed import pack_json
from stream_app.support.texts import Texts

_LOTS_A_SECOND = 20


async def serve_auctions(deployment: Deployment, rules: Rules, market: Market, rate: float) -> None:
    """At most `rate` auctions a second. Then it closes the periods."""
    models = dict[str, Published]()

    async def follow_models() -> None:
        async for records in follow(deployment, Topic.RESERVES, backlog=2**62):
            models.update((record.key.decode(), msgspec.json.decode(record.value)) for record in records)

    def model(seller: str) -> Published:
        if seller not in models:
            models[seller] = as_published(first_model(seller, rules.contract_of(seller)))
        return models[seller]

    size = max(1, round(min(rate / _LOTS_A_SECOND, 500)))
    run_lots = _offered_lots if market.buyers == "wrapper" else _quoted_lots
    async with open_sender(deployment) as sender, asyncio.TaskGroup() as tasks:
        following, started = tasks.create_task(follow_models()), time.monotonic()
        for records in run_lots(market, size, model):
            await sender.send(Texts.of(each["seller"] for each in records), pack_json(records))
            await asyncio.sleep(started + size / rate - time.monotonic())
            started = time.monotonic()
        await sender.send_to_every_partition(Close(expire=True))
        following.cancel()


def _quoted_lots(market: Market, size: int, model: Callable[[str], Published]) -> Iterator[list[dict[str, Any]]]:
    for lot in lots(market, size):
        quotes = [
            quote_for(model(seller), id, round(cost * MICROS), segment) for seller, id, cost, segment in lot.requests
        ]
        yield lot.outcomes([each["reserve_micros"] for each in quotes], [each["arm"] for each in quotes])


def _offered_lots(market: Market, size: int, model: Callable[[str], Published]) -> Iterator[list[dict[str, Any]]]:
    wrapper = WrapperMarket.of(market)
    for wins in wrapper.lots(size):
        offers = [
            offer_for(model(seller), id, round(price * MICROS), None, segment)
            for seller, id, price, segment in wrapper.requests(wins)
        ]
        yield wrapper.records(wins, offers)
