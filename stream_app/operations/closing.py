"""Closing periods by hand, and telling beforehand whose an order would close."""

from collections.abc import Collection

from stream_app.books.settlements.accounts import stored_state
from stream_app.books.settlements.records import CloseEntry, read_entry
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic, provision
from stream_app.engine.inputs import Close
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from stream_app.kafka.clients import open_producer
from stream_app.operations.answers import answered
from stream_app.operations.sending import Sender


async def sellers_closed_by(deployment: Deployment, rules: Rules, order: Close) -> set[str]:
    """As the stored accounts stand now."""
    sellers: set[str] = set()
    for pieces in await stored_state(deployment):
        sellers.update(BookView.of_stored(rules, pieces).closed_by(order))
    return sellers


async def close_ended(deployment: Deployment, through: int, sellers: Collection[str]) -> list[CloseEntry] | None:
    """Of these sellers, or of all if there are none. Returns the closes, or None if no worker was seen to make them."""
    closes: list[CloseEntry] = []

    async def send() -> None:
        async with open_producer(deployment) as producer:
            sender, order = Sender(await provision(deployment, [Topic.AUCTIONS]), producer), Close(through=through)
            await (sender.send_for_sellers(order, sellers) if sellers else sender.send_to_every_partition(order))

    def take(value: bytes) -> None:
        entry = read_entry(value) if b'"close"' in value else None
        if isinstance(entry, CloseEntry) and entry.period_end <= through and (not sellers or entry.seller in sellers):
            closes.append(entry)

    return closes if await answered(deployment, send, Topic.SETTLEMENTS, take) else None
