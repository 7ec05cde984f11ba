"""The off switch: sends orders to pause or resume, and reads back what stands."""

from collections.abc import Collection
from typing import NamedTuple

from stream_app.books.settlements.accounts import stored_state
from stream_app.cluster.deployment import Deployment
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from stream_app.operations.orders.delivery import Delivery, deliver, deliver_to_all
from stream_app.operations.orders.records import checked_order, new_id
from stream_app.support.clock import now_ms


class PauseState(NamedTuple):
    """`is_paused` has each state that occurs among the sellers, or among the partitions if no seller is named."""

    is_paused: set[bool]
    unseen: list[str]


async def send_pause(deployment: Deployment, is_paused: bool, sellers: Collection[str]) -> Delivery:
    """For these sellers, or for all if there are none."""
    kind, ts = "pause" if is_paused else "resume", now_ms()
    if not sellers:
        return await deliver_to_all(deployment, checked_order(kind, all=True, ts=ts))
    id = new_id("p")
    return await deliver(deployment, [(each, checked_order(kind, seller=each, id=id, ts=ts)) for each in set(sellers)])


async def pause_state(deployment: Deployment, rules: Rules, sellers: Collection[str]) -> PauseState:
    views = [BookView.of_stored(rules, pieces) for pieces in await stored_state(deployment)]
    if not sellers:
        return PauseState({view.is_all_paused for view in views}, [])
    accounts = [view.account(seller) for view in views for seller in sellers if seller in view]
    seen = {account.seller for account in accounts if account.seq or account.auctions or account.pending_wins}
    return PauseState({account.paused for account in accounts}, sorted(set(sellers) - seen))
