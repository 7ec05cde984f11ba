"""The demo's auction server: it follows the reserves, quotes, asks synthetic buyers and sends the outcomes."""

import asyncio
import time

import msgspec

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Close
from stream_app.engine.models import as_published, first_model
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import follow
from stream_app.logs.synthetic import Market, lots
from stream_app.market.money import MICROS
from stream_app.market.quotes import Published, Quote, quote_for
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

    def quote(seller: str, id: str, cost: float, segment: str | None) -> Quote:
        if seller not in models:
            models[seller] = as_published(first_model(seller, rules.contract_of(seller)))
        return quote_for(models[seller], id, round(cost * MICROS), segment)

    async with open_sender(deployment) as sender, asyncio.TaskGroup() as tasks:
        following = tasks.create_task(follow_models())
        for lot in lots(market, max(1, round(min(rate / _LOTS_A_SECOND, 500)))):
            due = time.monotonic() + len(lot.requests) / rate
            quotes = [quote(*request) for request in lot.requests]
            outcomes = lot.outcomes([each["reserve_micros"] for each in quotes], [each["arm"] for each in quotes])
            await sender.send(Texts.of(each["seller"] for each in outcomes), pack_json(outcomes))
            await asyncio.sleep(due - time.monotonic())
        await sender.send_to_every_partition(Close())
        following.cancel()
