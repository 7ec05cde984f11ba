"""Steering periods by hand: closing, finalizing, and bringing a clock back."""

import re
from collections.abc import Callable, Collection

import msgspec
from msgspec import Struct

from stream_app.books.settlements.accounts import stored_state
from stream_app.cluster.deployment import Deployment
from stream_app.engine.inputs import Close
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from stream_app.operations.orders.delivery import Delivery, deliver, deliver_to_all
from stream_app.operations.orders.records import checked_order, new_id
from stream_app.support.clock import now_ms

_OF_A_PERIOD = re.compile(rb'"type":"(close|finalize|clock_reset)"')


class PeriodEvent(Struct, frozen=True):
    """A settlement that closes, finalizes or renames a period."""

    type: str
    seller: str
    period: str
    id: str = ""
    period_end: int = 0
    former_period: str = ""


async def sellers_closed_by(deployment: Deployment, rules: Rules, order: Close) -> set[str]:
    """As the stored accounts stand now."""
    sellers: set[str] = set()
    for pieces in await stored_state(deployment):
        sellers.update(BookView.of_stored(rules, pieces).closed_by(order))
    return sellers


async def close_ended(
    deployment: Deployment, through: int, sellers: Collection[str]
) -> tuple[Delivery, list[PeriodEvent]]:
    """Of these sellers, or of all if there are none."""
    delivery, events = await _order(deployment, "close", sellers, through=through)
    return delivery, [each for each in events if each.type == "close" and each.period_end <= through]


async def finalize_period(
    deployment: Deployment, period: str, sellers: Collection[str]
) -> tuple[Delivery, list[PeriodEvent]]:
    delivery, events = await _order(deployment, "finalize", sellers, period=period, ts=now_ms())
    return delivery, [each for each in events if each.period <= period]


async def reset_sellers_clock(
    deployment: Deployment, seller: str, ts: int, reason: str | None
) -> tuple[Delivery, list[PeriodEvent]]:
    id, events = new_id("k"), list[PeriodEvent]()
    order = checked_order("reset_clock", seller=seller, id=id, ts=ts, reason=reason)
    delivery = await deliver(deployment, [(seller, order)], _collector(events))
    return delivery, [each for each in events if each.id == id]


async def _order(
    deployment: Deployment, kind: str, sellers: Collection[str], **fields: object
) -> tuple[Delivery, list[PeriodEvent]]:
    events: list[PeriodEvent] = []
    if not sellers:
        return await deliver_to_all(deployment, checked_order(kind, **fields), _collector(events)), events
    orders = [(seller, checked_order(kind, sellers=[seller], **fields)) for seller in sorted(sellers)]
    return await deliver(deployment, orders, _collector(events)), [each for each in events if each.seller in sellers]


def _collector(events: list[PeriodEvent]) -> Callable[[bytes], None]:
    def collect(value: bytes) -> None:
        if _OF_A_PERIOD.search(value):  # far quicker than decoding every auction
            events.append(msgspec.json.decode(value, type=PeriodEvent))

    return collect
