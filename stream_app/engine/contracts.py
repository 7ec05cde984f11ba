"""Which terms a seller's period has: the file's, amended by the contract orders that are in force."""

from bisect import insort
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from stream_app.engine.inputs import ContractOrder, currency_code
from stream_app.engine.periods import PERIODS, Period, midnight, period_at, period_of_day
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.book import Book
from stream_app.engine.state.slots import NO_CURRENCY
from stream_app.engine.state.stores import ORDERS, text_of, text_rows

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


def orders_of(book: Book, slot: int) -> list[Dated]:
    """By their dates, and then as they came."""
    return _decode(text_of(book.store(slot, ORDERS))) if book.accounts["holds"][slot] >> ORDERS & 1 else []


def contract_under(rules: Rules, seller: str, orders: Iterable[Dated]) -> Contract:
    contract = rules.contract_of(seller)
    for order in orders:
        contract = contract.amended(Contract(**order.changes))
    # Orders are checked as they come, but the file may have changed since.
    return (
        contract
        if contract.policy == "adaptive" or contract.learning == "bids"
        else contract.model_copy(update={"learning": "bids"})
    )


def add_order(book: Book, slot: int, order: ContractOrder) -> None:
    """Raises a rejection, having changed nothing, if the terms from any date on would not hold together."""
    rules, orders = book.rules, orders_of(book, slot)
    if any(each.id == order.id for each in orders):
        raise Rejection(Reason.DUPLICATE, f"the contract order {quoted(order.id)} is already in the seller's terms")
    starts = order.starts if isinstance(order.starts, int) else midnight(order.starts, rules.time_zone)
    insort(
        orders,
        Dated(order.id, order.ts, starts, order.changes, int(book.accounts["seq"][slot])),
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
    _keep(book, slot, orders)


def next_period(book: Book, slot: int, ts: int) -> Period:
    """The one that an auction at `ts` would open. It never overlaps the last."""
    rules, account = book.rules, book.accounts[slot]
    if not account["seq"]:
        return period_at(rules.period, rules.time_zone, ts)
    last_end = int(account["period_end"])
    day_after = period_of_day(PERIODS[account["period_kind"]], "UTC", int(account["period_day"])).day_after
    period = period_at(rules.period, rules.time_zone, max(ts, last_end), day_after)
    return period._replace(start=last_end if period.first_day <= day_after else period.start)


def terms_date(book: Book, slot: int, period: Period, ts: int) -> int:
    """Orders dated up to this apply to a period that opens at `ts`. A new seller's need not wait for the next."""
    account = book.accounts[slot]
    return max(period.start, min(ts, int(account["terms_as_of"])) if account["seq"] else ts)


def put_in_force(book: Book, slot: int, seller: str, dated: int, period: str | None) -> tuple[Contract, str | None]:
    """The contract under the orders up to `dated`, and the last one's id. They are noted as applying since `period`."""
    orders = orders_of(book, slot)
    in_force = [order for order in orders if order.starts <= dated or order.since]
    if period and any(not order.since for order in in_force):
        for order in in_force:
            order.since = order.since or period
        _keep(book, slot, orders)
    if orders:
        book.notes["next_until"][slot] = 0
    return contract_under(book.rules, seller, in_force), in_force[-1].id if in_force else None


def next_contract(book: Book, slot: int, ts: int) -> Contract | None:
    """Of the period that a record at `ts` would open, or None if the seller needs a contract and has none.

    It is noted for the kernel's guards, with the times for which it holds.
    """
    (seller,), period, note = book.names(np.array([slot])), next_period(book, slot, ts), book.notes[slot]
    contract, order = put_in_force(book, slot, seller, terms_date(book, slot, period, ts), None)
    has_none = book.rules.require_contract and order is None and seller not in book.rules.sellers
    dates = [min(period.start, ts), period.end, *(each.starts for each in orders_of(book, slot))]
    if len(dates) > 2:
        note["next_currency"] = NO_CURRENCY if has_none else currency_code(contract.currency)
        note["next_from"], note["next_until"] = (
            max(each for each in dates if each <= ts),
            min(each for each in dates if each > ts),
        )
    return None if has_none else contract


def _keep(book: Book, slot: int, orders: list[Dated]) -> None:
    book.replace(slot, ORDERS, text_rows(msgspec.json.encode(orders)))
    book.notes["next_until"][slot] = 0
