"""Which terms a seller's period has: the file's, amended by the contract orders that are in force."""

from bisect import insort
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from stream_app.engine.inputs import ContractOrder
from stream_app.engine.periods import PERIODS, Period, midnight, period_at, period_of_day
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.accounts import NO_TERMS
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import ORDERS, text_of, text_rows
from stream_app.engine.state.terms import Terms

_MOST_BYTES = 400_000  # of a seller's orders, which are stored as one record


class Dated(Struct, gc=False):
    """A contract order as a seller keeps it. It came after the settlement `after_seq`, and first applied in `since`."""

    id: str
    ts: int
    starts: int
    changes: dict[str, Any]
    after_seq: int
    since: str | None = None


_decode = msgspec.json.Decoder(list[Dated]).decode


def orders_of(book: Book, handle: int) -> list[Dated]:
    """By their dates, and then as they came."""
    return _decode(text_of(book.store(handle, ORDERS))) if book.accounts["present_stores"][handle] >> ORDERS & 1 else []


def contract_under(rules: Rules, seller: str, orders: Iterable[Dated]) -> Contract:
    contract = rules.contract_of(seller)
    for order in orders:
        contract = contract.amended(Contract(**order.changes))
    # Orders are checked as they come, but the file may have changed since.
    if contract.learning == "outcomes" and contract.policy != "adaptive":
        contract = contract.model_copy(update={"learning": "bids"})
    try:
        contract.require_consistent(seller)
    except ValueError:
        contract = contract.model_copy(update={"offers": "fixed"})
    return contract


def add_order(book: Book, handle: int, order: ContractOrder) -> None:
    """Raises a rejection, having changed nothing, if the terms from any date on would not hold together."""
    rules, orders = book.rules, orders_of(book, handle)
    if any(each.id == order.id for each in orders):
        raise Rejection(Reason.DUPLICATE, f"the contract order {quoted(order.id)} is already in the seller's terms")
    starts = order.starts if isinstance(order.starts, int) else midnight(order.starts, rules.time_zone)
    insort(
        orders,
        Dated(order.id, order.ts, starts, order.changes, int(book.accounts["seq"][handle])),
        key=attrgetter("starts"),
    )
    contract = rules.contract_of(order.seller)
    for dated, same_date in groupby(orders, attrgetter("starts")):
        for each in same_date:
            contract = contract.amended(Contract(**each.changes))
        try:
            if dated >= starts:
                contract.require_consistent("with this order, the contract")
        except ValueError as error:
            raise Rejection(Reason.INVALID_FIELD, str(error)) from None
    while len(msgspec.json.encode(orders)) > _MOST_BYTES:
        if len(orders) < 2 or not (orders[0].since and orders[1].since):
            raise Rejection(Reason.TOO_LARGE, f"the seller's coming contract orders pass {_MOST_BYTES:,} bytes")
        oldest = orders.pop(0)  # it becomes one with the next
        orders[0].changes = oldest.changes | orders[0].changes
    _keep(book, handle, orders)


def next_period(book: Book, handle: int, ts: int) -> Period:
    """The one that a record at `ts` would open. It is not finalized, and overlaps none that the seller has had."""
    account = book.accounts[handle]
    if not account["first_seq"]:
        return period_at(book.rules.period, book.rules.time_zone, ts, book.partition.finalized_until)
    last_end = int(account["period_end"])
    day_after = period_of_day(PERIODS[account["period_kind"]], "UTC", int(account["period_day"])).day_after
    period = unused_period(book, handle, book.rules.time_zone, max(ts, last_end), day_after)
    return period._replace(start=last_end if period.first_day <= day_after else period.start)


def unused_period(book: Book, handle: int, zone: str, ts: int, not_before_day: int) -> Period:
    rules, day = book.rules, max(not_before_day, book.partition.finalized_until)
    period = period_at(rules.period, zone, ts, day)
    for first_day, day_after in book.accounts["used_days"][handle].tolist():
        if first_day < period.day_after and max(period.first_day, day) < day_after:
            period = period_at(rules.period, zone, ts, day := day_after)
    return period


def terms_date(book: Book, handle: int, period_start: int, ts: int) -> int:
    """Orders dated up to this apply to a period that opens at `ts`. A new seller's need not wait for the next."""
    account = book.accounts[handle]
    return max(period_start, min(ts, int(account["terms_as_of"])) if account["first_seq"] else ts)


def put_in_force(book: Book, handle: int, dated: int, period: str | None) -> tuple[Contract, str | None]:
    """The contract under the orders up to `dated`, and the last one's id. They are noted as applying since `period`."""
    orders, (seller,) = orders_of(book, handle), book.names(np.array([handle]))
    in_force = [order for order in orders if order.starts <= dated or order.since]
    if period and any(not order.since for order in in_force):
        for order in in_force:
            order.since = order.since or period
        _keep(book, handle, orders)
    if orders:
        book.runtimes["next_until"][handle] = 0
    return contract_under(book.rules, seller, in_force), in_force[-1].id if in_force else None


def next_contract(book: Book, handle: int, ts: int) -> Contract | None:
    """Of the period that a record at `ts` would open, or None if the seller needs a contract and has none.

    It is noted for the kernel's guards, with the times for which it holds.
    """
    (seller,), period, rules = book.names(np.array([handle])), next_period(book, handle, ts), book.rules
    contract, order = put_in_force(book, handle, terms_date(book, handle, period.start, ts), None)
    has_none = rules.require_contract and order is None and seller not in rules.sellers
    if starts := [each.starts for each in orders_of(book, handle)]:
        runtime, dates = book.runtimes[handle], [min(period.start, ts), period.end, *starts]
        runtime["next_terms"] = NO_TERMS if has_none else book.terms.index_of(Terms(contract, rules.time_zone, order))
        runtime["next_from"] = max(each for each in dates if each <= ts)
        runtime["next_until"] = min(each for each in dates if each > ts)
    return None if has_none else contract


def _keep(book: Book, handle: int, orders: list[Dated]) -> None:
    book.replace(handle, ORDERS, text_rows(msgspec.json.encode(orders)))
    book.runtimes["next_until"][handle] = 0
