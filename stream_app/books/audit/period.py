"""Holds each record of one seller's billing period to the recount of those before it."""

from stream_app.books.settlements.formulas import blend_of, day_start, period_days, share_of
from stream_app.books.settlements.records import AuctionEntry, Broken, CloseEntry, Entry, ReversalEntry
from stream_app.books.statement import Statement, Terms, terms_of


class PeriodAudit:
    __slots__ = ("_cost_released", "_share_released", "end", "first_seq", "first_ts", "start", "statement")

    def __init__(self, first: Entry, last: "PeriodAudit | None") -> None:
        self.statement, self.first_seq, self.first_ts = Statement.opened_by(first), first.seq, first.ts
        first_day, day_after = period_days(first.period)
        self.start, self.end = day_start(first_day, first.time_zone), day_start(day_after, first.time_zone)
        if last:
            closed_until = period_days(last.statement.period)[1]
            if day_after <= closed_until or self.end <= last.end:
                raise Broken(f"period {first.period} is reopened after a close")
            if first_day <= closed_until:  # it differs after a change of zone, or in the length of periods
                self.start = last.end
        self._cost_released = self._share_released = 0  # by reversals after the close, less what those took back

    def change_terms(self, entry: Entry) -> None:
        statement, terms = self.statement, Terms(*terms_of(entry))
        if terms.period != statement.period:
            raise Broken(f"the record is in period {terms.period}, but {statement.period} has not been closed")
        if not statement.may_change_to(terms):
            pairs = zip(Terms._fields, statement.terms, terms, strict=True)
            changes = ", ".join(f"{name} from {old} to {new}" for name, old, new in pairs if old != new)
            raise Broken(f"the contract changed inside period {terms.period}: {changes}")
        statement.terms = terms

    def check_time(self, ts: int, late: bool, early: bool) -> None:
        label = self.statement.period
        if early != (ts >= self.end):
            raise Broken(f"early is set inside period {label}" if early else f"ts is after the end of period {label}")
        if late != (ts < self.start):
            raise Broken(f"late should be {str(not late).lower()} for this ts in period {label}")

    def check_sale(self, sale: AuctionEntry) -> None:
        price, payout = sale.price_micros, sale.payout_micros
        if sale.winner is None:
            raise Broken("a sale has no winner")
        if price < sale.reserve_micros:
            raise Broken(f"the price {price} is below the reserve {sale.reserve_micros}")
        least, most = _payout_range(sale, self.statement.delivered - self.statement.shares)
        if payout < least:
            raise Broken(f"short payout: {sale.policy} owes at least {least} on this sale, and paid {payout}")
        if payout > most:
            raise Broken(f"excess payout: {sale.policy} pays at most {most} on this sale, and paid {payout}")

    def check_reversal(self, reversal: ReversalEntry) -> None:
        """Of one of this period's sales, whose cost, price and payout the reversal is known to state truly."""
        own, terms = self.statement, self.statement.terms
        cost, payout, taken = reversal.sale_cost_micros, reversal.sale_payout_micros, -reversal.payout_micros
        share = share_of(-reversal.price_micros, terms.alpha)
        if (reversal.sale_period, reversal.sale_share_micros) != (terms.period, share):
            raise Broken(f"the reversed sale is of period {terms.period}, and its share is {share}")
        if reversal.currency != terms.currency or terms.unit not in (None, reversal.unit):
            raise Broken(f"the reversed sale is in another currency or unit, as it is of period {terms.period}")
        # What the period's other sales are promised, and what it has paid.
        others = max(own.costs - self._cost_released - cost, own.shares - self._share_released - share)
        due = payout if terms.policy == "refund" and not own.closed else max(0, min(payout, own.delivered - others))
        if taken != due and not (own.closed and taken == _surely_spare(terms.policy, payout, cost, share)):
            raise Broken(f"the reversal takes back {taken}, but the records of period {terms.period} give {due}")

    def note_reversal(self, reversal: ReversalEntry) -> None:
        """A closed period's statement stays as it was, but the next reversal has to know of this one."""
        if self.statement.closed:
            self._cost_released += reversal.sale_cost_micros + reversal.payout_micros
            self._share_released += reversal.sale_share_micros + reversal.payout_micros

    def check_close(self, close: CloseEntry) -> None:
        own = self.statement
        refund = max(own.costs, own.shares, own.delivered) - own.delivered
        recount = {
            "ts": self.end,
            "period_start": self.start,
            "period_end": self.end,
            "auctions": own.auctions,
            "sales": own.sales,
            "price_micros": 0,
            "payout_micros": refund,
            "total_revenue_micros": own.revenue,
            "total_cost_micros": own.costs,
            "total_share_micros": own.shares,
            "total_payout_micros": own.paid + refund,
            "total_fee_micros": own.fee - refund,
            "floor_deficit_micros": own.delivered - own.costs,
            "share_deficit_micros": own.delivered - own.shares,
            "reversals": own.reversals,
            "reversed_revenue_micros": own.reversed_revenue,
            "reversed_payout_micros": own.taken_back,
            "adjustments": own.adjustments,
            "adjusted_micros": own.adjusted,
        }
        for field, expected in recount.items():
            if (stated := getattr(close, field)) != expected:
                name = "the refund" if field == "payout_micros" else field
                raise Broken(f"{name} is {stated}, but the period's records give {expected}")


def _payout_range(sale: AuctionEntry, bank: int) -> tuple[int, int]:
    """It is one amount, except for the two policies that need μ, in older records that lack it."""
    policy, cost, share = sale.policy, sale.cost_micros, share_of(sale.price_micros, sale.alpha)
    if policy in ("naive", "single") or (sale.arm == "holdout" and sale.learning == "outcomes"):
        return max(cost, share), max(cost, share)
    least = min(cost, share) if policy == "refund" else max(cost, share - bank)
    if policy not in ("refund", "prefix"):
        return least, least
    if sale.mu is not None:
        return (exact := max(least, blend_of(cost, share, sale.mu))), exact
    if sale.unit is not None:
        raise Broken(f"mu is missing, and the payout under {policy} depends on it")
    return least, max(cost, share)


def _surely_spare(policy: str, payout: int, cost: int, share: int) -> int:
    """What a closed period can give back of one sale's payout, whatever its other sales were."""
    if policy in ("naive", "single"):
        return payout
    return min(payout, share, cost) if policy == "refund" else min(payout, share)
