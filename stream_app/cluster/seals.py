"""Under `orders_topic`, an order on the input topic counts only if its Kafka key is a worker's seal.

A seal says where the order lay on the orders topic, and signs that and the order's bytes. The secret is in a private
topic, so the workers share it and need no setting for it.
"""

import hmac
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from stream_app.cluster.restore import latest_values
from stream_app.cluster.topics import Topic, Topics
from stream_app.support.errors import UnusableState

RELAY_KEY = b"relay"
RELAY_FORMAT = 1


@dataclass(frozen=True)
class Seals:
    secret: bytes = field(repr=False)

    def of(self, value: bytes, place: bytes = b"") -> bytes:
        """`place` is PARTITION:OFFSET, or empty for an order that a worker gave by itself."""
        return b"%s/%s" % (place, hmac.digest(self.secret, b"%s/%s" % (place, value), "sha256").hex().encode())

    def place_in(self, key: bytes, value: bytes) -> bytes | None:
        """None unless the key is this value's seal."""
        place = key.partition(b"/")[0]
        return place if hmac.compare_digest(key, self.of(value, place)) else None


class RelayState(Struct, frozen=True):
    """The one record of the orders' changelog. `next_offsets` is by partition of the orders topic."""

    format: int
    secret: bytes
    topic_id: int
    next_offsets: dict[int, int]


async def stored_relay(topics: Topics) -> RelayState | None:
    changelog = topics.partition(Topic.ORDERS_CHANGELOG, 0)
    if not (stored := (await latest_values(topics.cluster, [changelog])).get(RELAY_KEY)):
        return None
    try:
        state = msgspec.json.decode(stored, type=RelayState)
    except msgspec.MsgspecError as error:
        raise UnusableState(f"{changelog.topic} is damaged, or from a later release: {error}") from None
    if state.format != RELAY_FORMAT:
        raise UnusableState(f"{changelog.topic} has format {state.format}, which is from a later release")
    return state


async def stored_seals(topics: Topics) -> Seals | None:
    """None without `orders_topic`, and until the first relay has stored the secret."""
    state = await stored_relay(topics) if topics.cluster.orders_topic else None
    return Seals(state.secret) if state else None
