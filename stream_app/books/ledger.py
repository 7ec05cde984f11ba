"""Each seller's periods, added up from its settlements. The audit writes them, and every report reads them."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct, field

from stream_app.books.settlements.records import (
    NOTHING,
    AdjustmentEntry,
    AuditFailure,
    Correction,
    PaymentEntry,
    Terms,
)
from stream_app.market.denomination import Quoted

PAID_BY_THE_SALE = ("naive", "single", "fixed")  # policies that keep both promises on each sale
_LISTED_IDS = 3
Pace = Literal["on each sale", "at every moment", "by the close"]


class Fault(Struct, array_like=True, gc=False):
    """A broken rule. Input can cause one that `is_excusable`, and no worker can see it. `position` orders faults."""

    problem: str
    is_excusable: bool = False
    place: str = ""
    position: int = 2**63  # after every record
    record: bytes = b""

    def failure(self, seller: str | None = None) -> AuditFailure:
        return AuditFailure(self.problem, self.record, seller, self.place)


class Promise(NamedTuple):
    """That the seller is paid at least `amount` in all, at the pace that `when` gives."""

    when: Pace
    amount: Quoted
    delivered: Quoted
    state: Literal["kept", "broken", "due at the close"]


class ReversedSales(Struct, array_like=True, gc=False):
    """Those of one period that were reversed for one reason. `ids` has the first few."""

    sale_period: str
    reason: str
    count: int = 0
    had_paid: Quoted = NOTHING
    taken_back: Quoted = NOTHING
    ids: list[str] = field(default_factory=list)


class Adjustment(Struct, array_like=True, gc=False):
    id: str
    ts: int
    reason: str
    amount: Quoted


class Corrections(Struct, array_like=True, frozen=True, gc=False):
    reversals: int = 0
    reversed_revenue: Quoted = NOTHING
    taken_back: Quoted = NOTHING
    adjustments: int = 0
    adjusted: Quoted = NOTHING

    def plus(self, entry: Correction) -> "Corrections":
        if isinstance(entry, AdjustmentEntry):
            adjusted = Quoted(self.adjusted + entry.payout_micros)
            return msgspec.structs.replace(self, adjustments=self.adjustments + 1, adjusted=adjusted)
        revenue, taken = self.reversed_revenue - entry.price_micros, self.taken_back - entry.payout_micros
        return Corrections(self.reversals + 1, Quoted(revenue), Quoted(taken), self.adjustments, self.adjusted)


class PaymentTerms(Struct, array_like=True, frozen=True, gc=False):
    """Minimums are in micros of real money."""

    minimum: int = 0
    payee: str | None = None
    payee_minimum: int = 0
    payout_currency: str | None = None
    deployment_name: str = ""

    @classmethod
    def of(cls, entry: PaymentEntry) -> "PaymentTerms":
        payee = entry.payee, entry.payee_minimum_micros or 0
        return cls(entry.minimum_payout_micros, *payee, entry.payout_currency, entry.deployment_name)


class PeriodBook(Struct, array_like=True, gc=False):
    """One seller's period. Its `number` stands for it in the daily sums.

    `costs`, `shares` and `delivered` are for the promises: over the period's own sales, less those reversed in it.
    `booked` are the corrections among its records, and `counted` are those in its payment. They differ by `counts_in`.
    """

    number: int
    terms: Terms
    start: int
    end: int
    first_seq: int = 0  # stays 0 for a period that only later adjustments name
    first_ts: int = 0
    terms_seq: int = 0  # of the first record with these terms
    latest_ts: int = 0
    former_labels: tuple[str, ...] = ()

    auctions: int = 0
    sales: int = 0
    unshown: int = 0
    late_impressions: int = 0
    marked_assumed: int = 0
    sales_revenue: Quoted = NOTHING
    payouts: Quoted = NOTHING
    refund: Quoted = NOTHING
    costs: Quoted = NOTHING
    shares: Quoted = NOTHING
    delivered: Quoted = NOTHING
    lowest_take: float | None = None
    highest_take: float | None = None
    broke_cost: bool = False
    broke_share: bool = False

    booked: Corrections = Corrections()
    counted: Corrections = Corrections()
    reversed_sales: dict[str, ReversedSales] = field(default_factory=dict)
    adjustments: list[Adjustment] = field(default_factory=list)
    own_reversed_revenue: Quoted = NOTHING  # of the counted reversals, those of its own sales
    reversed_after_close: tuple[int, int, int] = (0, 0, 0)  # of those again: costs, shares, and what was taken back
    reverses_assumed: bool = False
    cost_released: int = 0  # by reversals after the close, less what those took back
    share_released: int = 0

    closed: bool = False
    awaits_finalize: bool = False
    payment: PaymentTerms = PaymentTerms()
    unexplained: Quoted = NOTHING  # what a faulty period's close states beyond the recount
    is_whole: bool = True  # none of its records is missing, repeated or on other terms
    faults: list[Fault] = field(default_factory=list)  # the first that is excusable, and the first that is not

    @property
    def label(self) -> str:
        return self.terms.period

    @property
    def bank(self) -> Quoted:
        return Quoted(self.delivered - self.shares)

    @property
    def revenue(self) -> Quoted:
        return Quoted(self.sales_revenue - self.counted.reversed_revenue)

    @property
    def earned(self) -> Quoted:
        corrections = self.counted.adjusted - self.counted.taken_back
        return Quoted(self.payouts + self.refund + corrections + self.unexplained)

    @property
    def fee(self) -> Quoted:
        return Quoted(self.revenue - self.earned)

    @property
    def booked_revenue(self) -> Quoted:
        return Quoted(self.sales_revenue - self.booked.reversed_revenue)

    @property
    def booked_payout(self) -> Quoted:
        return Quoted(self.payouts + self.refund + self.booked.adjusted - self.booked.taken_back)

    @property
    def is_final(self) -> bool:
        return self.closed and not self.awaits_finalize

    @property
    def unit_assumed(self) -> bool:
        """Its prices were per thousand by their format, under a contract that never stated a unit."""
        return bool(self.marked_assumed or self.reverses_assumed)

    @property
    def wins(self) -> int:
        """A late impression's win was counted when it expired."""
        return self.sales - self.late_impressions + self.unshown

    @property
    def takes(self) -> tuple[float, float, float] | None:
        """The lowest, the average and the highest part of a sale's price that the exchange kept."""
        if self.lowest_take is None or self.highest_take is None:
            return None
        return self.lowest_take, 1 - self.payouts / self.sales_revenue, self.highest_take

    @property
    def promised_revenue(self) -> Quoted:
        """Of its own sales that stand, on which the share is promised."""
        return Quoted(self.sales_revenue - self.own_reversed_revenue)

    @property
    def promises(self) -> tuple[Promise, Promise]:
        """Of the costs and of the share, for the sales that stand in its payment."""
        costs, shares, taken = self.reversed_after_close
        costs, shares, delivered = (
            Quoted(self.costs - costs),
            Quoted(self.shares - shares),
            Quoted(self.delivered - taken),
        )

        def promise(when: Pace, amount: Quoted, was_broken: bool) -> Promise:
            if self.terms.policy == "refund" and not self.closed:
                return Promise("by the close", amount, delivered, "due at the close")
            when = "by the close" if self.terms.policy == "refund" else when
            return Promise(when, amount, delivered, "broken" if was_broken or delivered < amount else "kept")

        share_pace: Pace = "on each sale" if self.terms.policy in PAID_BY_THE_SALE else "at every moment"
        return promise("on each sale", costs, self.broke_cost), promise(share_pace, shares, self.broke_share)

    def fault(self, is_excused: bool) -> Fault | None:
        return next((each for each in self.faults if not (is_excused and each.is_excusable)), None)

    def add_sales(self, count: int, revenue: int, payouts: int, costs: int, shares: int) -> None:
        self.sales += count
        self.sales_revenue, self.payouts = Quoted(self.sales_revenue + revenue), Quoted(self.payouts + payouts)
        self.add_promised(costs, shares, payouts)

    def add_promised(self, costs: int, shares: int, delivered: int) -> None:
        self.costs, self.shares = Quoted(self.costs + costs), Quoted(self.shares + shares)
        self.delivered = Quoted(self.delivered + delivered)

    def add_takes(self, lowest: float, highest: float) -> None:
        if self.lowest_take is None or lowest < self.lowest_take:
            self.lowest_take = lowest
        if self.highest_take is None or highest > self.highest_take:
            self.highest_take = highest

    def count(self, entry: Correction) -> None:
        """In this period's payment."""
        self.counted = self.counted.plus(entry)
        if isinstance(entry, AdjustmentEntry):
            self.adjustments.append(Adjustment(entry.id, entry.ts, entry.reason, entry.payout_micros))
            return
        empty = ReversedSales(entry.sale_period, entry.reason)
        group = self.reversed_sales.setdefault(f"{entry.sale_period} {entry.reason}", empty)
        group.count += 1
        group.had_paid = Quoted(group.had_paid + entry.sale_payout_micros)
        group.taken_back = Quoted(group.taken_back - entry.payout_micros)
        group.ids = [*group.ids, entry.sale_id][:_LISTED_IDS]


class SellerBook(Struct, array_like=True, gc=False):
    """`periods` are in the order that the seller had them. `loose_fault` waits for a period to belong to."""

    seller: str
    seq: int = 0
    periods: list[PeriodBook] = field(default_factory=list)
    has_gap: bool = False
    seq_before_gap: int | None = None
    lacks_head: bool = False  # whole periods may be missing before the first, and with them its carry
    finalized_unopened: tuple[str, ...] = ()
    loose_fault: Fault | None = None

    @property
    def open(self) -> PeriodBook | None:
        return self.periods[-1] if self.periods and not self.periods[-1].closed else None

    def period(self, label: str) -> PeriodBook | None:
        return next((each for each in self.periods if each.label == label), None)

    def period_at(self, seq: int) -> PeriodBook | None:
        return next((each for each in reversed(self.periods) if 0 < each.first_seq <= seq), None)

    def faults(self, is_excused: bool) -> list[Fault]:
        return list(filter(None, [*(each.fault(is_excused) for each in self.periods), self.loose_fault]))


class Ledger(Struct, gc=False):
    """The books of one partition, or of one file. A stored book stays packed until it is asked for.

    `strays` are records of no known seller: the first that came in each period, by that period's label.
    """

    packed: dict[str, msgspec.Raw] = field(default_factory=dict)
    in_use: dict[str, SellerBook] = field(default_factory=dict)
    buyers: dict[str, int] = field(default_factory=dict)
    period_count: int = 0
    latest_label: str = ""
    strays: dict[str, Fault] = field(default_factory=dict)

    def names(self) -> list[str]:
        return [*self.packed, *self.in_use]

    def __iter__(self) -> Iterator[SellerBook]:
        yield from map(_unpack, self.packed.values())
        yield from self.in_use.values()

    def get(self, seller: str) -> SellerBook | None:
        """To read."""
        return _unpack(self.packed[seller]) if seller in self.packed else self.in_use.get(seller)

    def book_of(self, seller: str) -> SellerBook:
        """To write."""
        if (book := self.in_use.get(seller)) is None:
            packed = self.packed.pop(seller, None)
            book = self.in_use[seller] = SellerBook(seller) if packed is None else _unpack(packed)
        return book

    def buyer_code(self, buyer: str | None) -> int:
        return self.buyers.setdefault(buyer or "", len(self.buyers))

    def all_packed(self) -> "Ledger":
        """As JSON, since that holds integers of any size."""
        packed = self.packed | {seller: msgspec.Raw(_encode(book)) for seller, book in self.in_use.items()}
        return msgspec.structs.replace(self, packed=packed, in_use={})


_encode, _unpack = msgspec.json.Encoder().encode, msgspec.json.Decoder(SellerBook).decode
