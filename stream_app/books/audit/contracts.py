"""Compares the terms that a period was settled on with those that were agreed: the file's, amended by orders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from stream_app.books.audit.period import PeriodAudit
from stream_app.books.settlements.formulas import day_start, period_days
from stream_app.books.settlements.records import Broken, CloseEntry, Entry

_PERIOD_OF_DAYS = {1: "day", 7: "week"}


class AgreedOrder(NamedTuple):
    """`after_seq` is the settlement that it came after, and `since` its first period. A file of orders has neither."""

    id: str
    ts: int
    starts: int | date
    changes: Mapping[str, Any]
    after_seq: int | None = None
    since: str | None = None


@dataclass
class Contracts:
    """`filed` gives a seller's terms in the file, which hold for periods that start within `filed_for`.

    `orders` gives all the orders that a seller had by a `seq`, or None if those are not known.
    """

    filed: Callable[[str], Mapping[str, Any]] | None
    filed_for: tuple[date, date]
    orders: Callable[[str, int], Sequence[AgreedOrder] | None]
    not_compared: set[tuple[str, str]] = field(default_factory=set)  # periods, by seller, that name an unknown order

    def check(self, entry: Entry, period: PeriodAudit) -> None:
        orders = self.orders(entry.seller, entry.seq)
        if entry.contract is not None and (orders is None or _may_be_merged(entry, orders)):
            self.not_compared.add((entry.seller, entry.period))
            return
        first_day, (since, until) = period_days(entry.period)[0], self.filed_for
        filed = self.filed(entry.seller) if self.filed and since <= first_day <= until else {}
        # By term: the values that it may have, and the order that set the first of them.
        agreed: dict[str, tuple[list[Any], str | None]] = {name: ([value], None) for name, value in filed.items()}
        for order, is_certain in _in_force(entry, period, orders or ()):
            for name, value in order.changes.items():
                if is_certain:
                    agreed[name] = [value], order.id
                elif name in agreed:
                    agreed[name][0].append(value)
        for name, stated in _stated_terms(entry).items():
            values, order_id = agreed.get(name, ([stated], None))
            if stated not in values:
                hint = "; if the file has changed since, see --terms-since"
                source = f"the order {order_id!r} has {values[0]}" if order_id else f"the file has {values[0]}{hint}"
                raise Broken(f"period {entry.period} is settled with {name} = {stated}, but {source}")


def _in_force(entry: Entry, period: PeriodAudit, orders: Sequence[AgreedOrder]) -> list[tuple[AgreedOrder, bool]]:
    """By date, up to the one that the record names. Each comes with whether it had to apply, or only could."""
    dated = [
        (each.starts if isinstance(each.starts, int) else day_start(each.starts, entry.time_zone), each)
        for each in orders
    ]
    in_force, is_past_named = [], entry.contract is None
    for starts, order in sorted(dated, key=lambda pair: pair[0]):
        if order.after_seq is None:
            came_first, has_come = order.ts < min(period.start, period.first_ts), True
        else:
            came_first, has_come = order.after_seq < period.first_seq, order.after_seq < entry.seq
        is_due, is_named = came_first and starts <= period.start, order.id == entry.contract
        if is_past_named and is_due:
            raise Broken(f"period {entry.period} is settled without the contract order {order.id!r}, which was due")
        if not is_past_named and has_come and starts < period.end:
            in_force.append((order, is_due or is_named))
            is_past_named = is_named
    if not is_past_named:
        raise Broken(f"no contract order {entry.contract!r} could apply to period {entry.period}")
    return in_force


def _may_be_merged(entry: Entry, orders: Sequence[AgreedOrder]) -> bool:
    """An account with thousands of orders folds its oldest into the next, and so loses their ids."""
    if not orders or not orders[0].since or any(order.id == entry.contract for order in orders):
        return False
    return period_days(entry.period) < period_days(orders[0].since)


def _stated_terms(entry: Entry) -> dict[str, Any]:
    first_day, day_after = period_days(entry.period)
    terms: dict[str, Any] = {"policy": entry.policy, "alpha": entry.alpha, "currency": entry.currency}
    terms["period"] = _PERIOD_OF_DAYS.get((day_after - first_day).days, "month")
    if entry.unit is None:  # an older release knew no other terms
        return terms
    terms |= {"unit": entry.unit, "time_zone": entry.time_zone}
    terms |= {"learning": entry.learning} if entry.policy == "adaptive" else {}
    terms |= {"holdout": entry.holdout} if entry.learning == "outcomes" else {}
    return terms | ({"minimum_payout": entry.minimum_payout_micros / 10**6} if isinstance(entry, CloseEntry) else {})
