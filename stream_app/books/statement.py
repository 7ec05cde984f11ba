"""A seller's periods, added up from its settlements."""

import functools
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal, NamedTuple

from stream_app.books.settlements.formulas import share_of
from stream_app.books.settlements.records import (
    AdjustmentEntry,
    AuctionEntry,
    AuditFailure,
    CloseEntry,
    Entry,
    ReversalEntry,
    Unit,
)
from stream_app.support.errors import RevshareError


class Terms(NamedTuple):
    """As a record states them."""

    period: str
    policy: str
    alpha: float
    currency: str
    unit: Unit | None
    learning: str
    holdout: float | None
    time_zone: str
    contract: str | None


terms_of = attrgetter(*Terms._fields)
_shared_terms = functools.lru_cache(1024)(Terms)  # each record is compared with them, so they should stay in the cache


class Promise(NamedTuple):
    """That the seller is paid at least `micros` in all, at the pace that `when` gives."""

    when: Literal["on each sale", "at every moment", "by the close"]
    micros: int
    state: Literal["kept", "broken", "due at the close"]


@dataclass(slots=True)
class Statement:
    """Amounts are micros of the quoted unit.

    `costs`, `shares` and `delivered` are for the promises: over the period's own sales, less those reversed in it.
    """

    seller: str
    terms: Terms
    last_seq: int = 0
    closed: bool = False
    minimum_payout: int = 0  # micros of real money
    auctions: int = 0
    sales: int = 0
    sales_revenue: int = 0
    payouts: int = 0
    refund: int = 0
    reversals: int = 0
    reversed_revenue: int = 0
    taken_back: int = 0
    adjustments: int = 0
    adjusted: int = 0
    costs: int = 0
    shares: int = 0
    delivered: int = 0
    a_cost_was_short: bool = False
    a_share_was_short: bool = False
    fell_behind_shares: bool = False
    corrections: list[ReversalEntry | AdjustmentEntry] = field(default_factory=list)

    @classmethod
    def opened_by(cls, entry: Entry) -> "Statement":
        return cls(entry.seller, _shared_terms(*terms_of(entry)))

    @property
    def period(self) -> str:
        return self.terms.period

    @property
    def revenue(self) -> int:
        return self.sales_revenue - self.reversed_revenue

    @property
    def paid(self) -> int:
        return self.payouts + self.refund - self.taken_back + self.adjusted

    @property
    def fee(self) -> int:
        return self.revenue - self.paid

    @property
    def cost_promise(self) -> Promise:
        if self.terms.policy == "refund":
            return self._by_the_close(self.costs)
        return Promise("on each sale", self.costs, "broken" if self.a_cost_was_short else "kept")

    @property
    def share_promise(self) -> Promise:
        if self.terms.policy == "refund":
            return self._by_the_close(self.shares)
        if self.terms.policy in ("naive", "single"):
            return Promise("on each sale", self.shares, "broken" if self.a_share_was_short else "kept")
        return Promise("at every moment", self.shares, "broken" if self.fell_behind_shares else "kept")

    def may_change_to(self, terms: Terms) -> bool:
        """A contract order can apply until money moves. And a period that an older release opened gains its unit."""
        if self.terms == terms._replace(unit=None):
            return True
        has_moved = self.sales or self.reversals or self.adjustments
        return bool(terms.contract and terms.unit and terms.time_zone == self.terms.time_zone and not has_moved)

    def add(self, entry: Entry) -> None:
        self.last_seq = entry.seq
        if isinstance(entry, AuctionEntry):
            self.auctions += 1
            if entry.sold:
                self._add_sale(entry)
        elif isinstance(entry, CloseEntry):
            self.closed, self.refund, self.minimum_payout = True, entry.payout_micros, entry.minimum_payout_micros
            self.delivered += self.refund
        else:
            self._add_correction(entry)

    def _add_sale(self, sale: AuctionEntry) -> None:
        payout, share = sale.payout_micros, share_of(sale.price_micros, sale.alpha)
        self.sales += 1
        self.sales_revenue += sale.price_micros
        self.payouts += payout
        self.costs += sale.cost_micros
        self.shares += share
        self.delivered += payout
        self.a_cost_was_short |= payout < sale.cost_micros
        if payout < share:
            self.a_share_was_short = True
            self.fell_behind_shares |= self.delivered < self.shares

    def _add_correction(self, entry: ReversalEntry | AdjustmentEntry) -> None:
        self.corrections.append(entry)
        if isinstance(entry, AdjustmentEntry):
            self.adjustments += 1
            self.adjusted += entry.payout_micros
            return
        self.reversals += 1
        self.reversed_revenue -= entry.price_micros
        self.taken_back -= entry.payout_micros
        if entry.sale_period == self.period:
            self.costs -= entry.sale_cost_micros
            self.shares -= entry.sale_share_micros
            self.delivered += entry.payout_micros
            self.a_cost_was_short |= self.delivered < self.costs
            self.a_share_was_short |= self.delivered < self.shares
            self.fell_behind_shares |= self.delivered < self.shares

    def _by_the_close(self, promised: int) -> Promise:
        if not self.closed:
            return Promise("by the close", promised, "due at the close")
        return Promise("by the close", promised, "kept" if self.delivered >= promised else "broken")


class StatementReader:
    """Feed it settlements in order. It keeps one seller's, and unlike the audit needs none of an earlier period."""

    def __init__(self, seller: str) -> None:
        self._seller, self._seq = seller, 0
        self._periods: dict[str, Statement] = {}
        self._headless: set[str] = set()
        self._disordered: set[str] = set()

    def take(self, entry: Entry, value: bytes) -> None:
        if entry.seller != self._seller:
            return
        follows, self._seq = entry.seq == self._seq + 1, entry.seq
        if not (statement := self._periods.get(entry.period)):
            self._periods[entry.period] = statement = Statement.opened_by(entry)
            self._headless |= set() if follows else {entry.period}
        elif not follows or statement.closed:
            self._disordered.add(entry.period)
        if terms_of(entry) != statement.terms:
            if not statement.may_change_to(terms := Terms(*terms_of(entry))):
                raise AuditFailure(f"the policy, alpha, unit or currency changes inside period {entry.period}", value)
            statement.terms = terms
        statement.add(entry)
        if isinstance(entry, CloseEntry):  # it vouches for a period whose predecessors are no longer kept
            counts = attrgetter("auctions", "reversals", "adjustments")
            (self._headless.discard if counts(entry) == counts(statement) else self._headless.add)(entry.period)

    def statements(self, period: str | None = None) -> list[Statement]:
        """Never one that would leave money out."""
        wanted = chosen(self._seller, list(self._periods.values()), period)
        for statement in wanted:
            if statement.period in self._headless | self._disordered:
                problem = f"settlements of period {statement.period} are missing or repeated"
                raise RevshareError(f"{problem}; choose another with --period, or run revshare audit")
        return wanted


def chosen(seller: str, statements: list[Statement], period: str | None) -> list[Statement]:
    """One period's statement, or every period's."""
    if not statements:
        raise RevshareError(f"there are no settlements for seller {seller!r}")
    if not (wanted := [statement for statement in statements if period in (None, statement.period)]):
        known = label_range(statements[0].period, statements[-1].period)
        raise RevshareError(f"seller {seller!r} has no period {period!r}; its settlements cover {known}")
    return wanted


def label_range(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"
