"""Compares the terms that a period was settled on with those that were agreed: the file's, amended by orders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from stream_app.books.ledger import PeriodBook
from stream_app.books.settlements.formulas import Broken, day_start, period_days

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

    def check(self, seller: str, period: PeriodBook) -> None:
        if period.former_labels or not period.first_seq:
            return  # its terms were chosen for another date
        orders = self.orders(seller, period.terms_seq)
        if period.terms.contract is not None and (orders is None or _may_be_merged(period, orders)):
            self.not_compared.add((seller, period.label))
            return
        first_day, (since, until) = period_days(period.label)[0], self.filed_for
        filed = self.filed(seller) if self.filed and since <= first_day <= until else {}
        if not (filed or orders or period.terms.contract):
            return
        # By term: the values that it may have, and the order that set the first of them.
        agreed: dict[str, tuple[list[Any], str | None]] = {name: ([value], None) for name, value in filed.items()}
        for order, is_certain in _in_force(period, orders or ()):
            for name, value in order.changes.items():
                if is_certain:
                    agreed[name] = [value], order.id
                elif name in agreed:
                    agreed[name][0].append(value)
        for name, stated in _stated_terms(period).items():
            values, order_id = agreed.get(name, ([stated], None))
            if stated not in values:
                hint = "; if the file has changed since, see --terms-since"
                source = f"the order {order_id!r} has {values[0]}" if order_id else f"the file has {values[0]}{hint}"
                raise Broken(f"period {period.label} is settled with {name} = {stated}, but {source}")


def _in_force(period: PeriodBook, orders: Sequence[AgreedOrder]) -> list[tuple[AgreedOrder, bool]]:
    """By date, up to the one that the record names. Each comes with whether it had to apply, or only could."""
    dated = [
        (each.starts if isinstance(each.starts, int) else day_start(each.starts, period.terms.time_zone), each)
        for each in orders
    ]
    in_force, is_past_named = [], period.terms.contract is None
    for starts, order in sorted(dated, key=lambda pair: pair[0]):
        if order.after_seq is None:
            came_first, has_come = order.ts < min(period.start, period.first_ts), True
        else:
            came_first, has_come = order.after_seq < period.first_seq, order.after_seq < period.terms_seq
        is_due, is_named = came_first and starts <= period.start, order.id == period.terms.contract
        if is_past_named and is_due:
            raise Broken(f"period {period.label} is settled without the contract order {order.id!r}, which was due")
        if not is_past_named and has_come and starts < period.end:
            in_force.append((order, is_due or is_named))
            is_past_named = is_named
    if not is_past_named:
        raise Broken(f"no contract order {period.terms.contract!r} could apply to period {period.label}")
    return in_force


def _may_be_merged(period: PeriodBook, orders: Sequence[AgreedOrder]) -> bool:
    """An account with thousands of orders folds its oldest into the next, and so loses their ids."""
    if not orders or not orders[0].since or any(order.id == period.terms.contract for order in orders):
        return False
    return period_days(period.label) < period_days(orders[0].since)


def _stated_terms(period: PeriodBook) -> dict[str, Any]:
    first_day, day_after = period_days(period.label)
    own = period.terms
    terms: dict[str, Any] = {"policy": own.policy, "alpha": own.alpha, "currency": own.currency}
    terms["period"] = _PERIOD_OF_DAYS.get((day_after - first_day).days, "month")
    if own.unit is None:  # an older release knew no other terms
        return terms
    terms |= {"time_zone": own.time_zone, "bill_on": own.bill_on, "offers": own.offers}
    terms |= {} if period.unit_assumed else {"unit": own.unit}  # stating it afterwards is the remedy
    terms |= {"learning": own.learning} if own.policy == "adaptive" else {}
    terms |= {} if own.holdout is None else {"holdout": own.holdout}
    return terms | ({"minimum_payout": period.payment.minimum / 10**6} if period.closed else {})
