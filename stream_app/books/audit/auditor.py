"""Takes the settlements one at a time, and keeps each seller's sequence of periods."""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from operator import attrgetter
from typing import TYPE_CHECKING

from stream_app.books.audit.contracts import Contracts
from stream_app.books.audit.memory import Ids, Sales
from stream_app.books.audit.period import PeriodAudit
from stream_app.books.settlements.records import (
    AdjustmentEntry,
    AuctionEntry,
    AuditFailure,
    Broken,
    CloseEntry,
    Entry,
    ReversalEntry,
    read_entry,
)
from stream_app.books.statement import Statement, terms_of

if TYPE_CHECKING:
    from stream_app.engine.views import SellerAccount

_ADJUSTMENT = "\udcff"  # starts no auction's id, so an adjustment may have the same


class _Seller:
    __slots__ = ("has_failed", "ids", "open", "periods", "sales", "seq", "stored")

    def __init__(self, stored: "SellerAccount | None") -> None:
        self.seq, self.has_failed, self.stored = 0, False, stored
        self.ids, self.sales = Ids(), Sales()
        self.periods: list[PeriodAudit] = []
        self.open: PeriodAudit | None = None


class Auditor:
    """Feed it each seller's records in order, from `seq` 1. Sellers may interleave.

    `stored` are the workers' accounts, from before the records were read. After a seller's first failure, its other
    records are passed over. With `only`, so are those of all other sellers. Those who are `excused` pass with the two
    faults that input can cause and no worker can see: an id that it has forgotten, and a reversal of an untrue sale.
    """

    def __init__(
        self,
        contracts: Contracts | None = None,
        stored: "Mapping[str, SellerAccount] | None" = None,
        *,
        excused: Collection[str] = (),
        only: str | None = None,
    ) -> None:
        self._contracts, self._stored = contracts, stored or {}
        self._excused, self._only = excused, only
        self._sellers: dict[str, _Seller] = {}

    @property
    def sellers(self) -> int:
        return len(self._sellers)

    @property
    def records(self) -> int:
        return sum(self.seqs().values())

    @property
    def auctions(self) -> int:
        return self.total("auctions")

    @property
    def sales(self) -> int:
        return self.total("sales")

    @property
    def closes(self) -> int:
        return self.total("closed")

    @property
    def open_periods(self) -> int:
        return sum(seller.open is not None for seller in self._sellers.values())

    def total(self, field: str) -> int:
        return sum(getattr(each, field) for own in self.statements().values() for each in own)

    def seqs(self) -> dict[str, int]:
        """Each seller's last."""
        return {name: seller.seq for name, seller in self._sellers.items()}

    def statements(self) -> dict[str, list[Statement]]:
        """By seller, oldest first."""
        return {name: [period.statement for period in seller.periods] for name, seller in self._sellers.items()}

    def check(self, value: bytes, key: bytes | None = None) -> None:
        """Raises `AuditFailure` if this record breaks a rule. `key` is its Kafka key, if it is from the topic."""
        entry = read_entry(value)
        if not (seller := self._sellers.get(entry.seller)):
            if self._only not in (None, entry.seller):
                return
            self._sellers[entry.seller] = seller = _Seller(self._stored.get(entry.seller))
        if seller.has_failed:
            return
        try:
            if key is not None and key != entry.seller.encode():
                raise Broken(f"the Kafka key is {key.decode(errors='replace')!r}, and should be the seller")
            self._check(seller, entry)
        except Broken as broken:
            seller.has_failed = True
            raise AuditFailure(f"seller {entry.seller!r}, seq {entry.seq}: {broken}", value, entry.seller) from None

    def missing_tails(self) -> Iterator[AuditFailure]:
        """Once all records are read: the sellers whose stored accounts have gone further."""
        seqs = self.seqs()
        for name, account in self._stored.items():
            if (seq := seqs.get(name, 0)) < account.seq and self._only in (None, name):
                problem = f"a missing tail: the workers have stored seq {account.seq}, and the settlements end at {seq}"
                yield AuditFailure(f"seller {name!r}: {problem}", seller=name)

    def _check(self, seller: _Seller, entry: Entry) -> None:
        seller.seq += 1
        if entry.seq != seller.seq:
            raise Broken(f"a {'gap' if entry.seq > seller.seq else 'repeat'} in seq: {seller.seq} should come next")
        if entry.price_micros != entry.payout_micros + entry.fee_micros:
            raise Broken("the price is not the payout plus the fee")
        period = seller.open
        if period is None or terms_of(entry) != period.statement.terms or isinstance(entry, CloseEntry):
            period = self._check_terms(seller, entry)
        if isinstance(entry, CloseEntry):
            period.check_close(entry)
            seller.sales.add_other()
            seller.open = None
        else:
            period.check_time(entry.ts, entry.late, entry.early)
            if isinstance(entry, AuctionEntry):
                self._check_auction(seller, period, entry)
            else:
                self._check_correction(seller, entry)
        (statement := period.statement).add(entry)
        if entry.bank_micros != (bank := statement.delivered - statement.shares):
            raise Broken(f"bank_micros is {entry.bank_micros}, but the period's records give {bank}")
        if seller.stored and seller.stored.seq == entry.seq:
            _check_account(seller.stored, statement)

    def _check_terms(self, seller: _Seller, entry: Entry) -> PeriodAudit:
        if seller.open is None:
            if isinstance(entry, CloseEntry):
                raise Broken(f"period {entry.period} is closed, but no period is open")
            seller.open = PeriodAudit(entry, seller.periods[-1] if seller.periods else None)
            seller.periods.append(seller.open)
        elif terms_of(entry) != seller.open.statement.terms:
            seller.open.change_terms(entry)
        if entry.learning == "outcomes" and entry.policy != "adaptive":
            raise Broken(f"learning is outcomes, which {entry.policy} cannot do")
        if self._contracts:
            self._contracts.check(entry, seller.open)
        return seller.open

    def _check_auction(self, seller: _Seller, period: PeriodAudit, auction: AuctionEntry) -> None:
        if not seller.ids.add(auction.id) and auction.seller not in self._excused:
            raise Broken(f"id {auction.id!r} is settled twice")
        if auction.sold:
            period.check_sale(auction)
            seller.sales.add_sale(auction)
        elif auction.price_micros or auction.payout_micros or auction.winner is not None:
            raise Broken("an unsold auction has a price, a payout or a winner")
        else:
            seller.sales.add_other()

    def _check_correction(self, seller: _Seller, entry: ReversalEntry | AdjustmentEntry) -> None:
        if isinstance(entry, ReversalEntry):
            own = seller.periods[bisect_right(seller.periods, entry.sale_seq, key=attrgetter("first_seq")) - 1]
            with suppress(Broken) if entry.seller in self._excused else nullcontext():
                seller.sales.reverse(entry)
                own.check_reversal(entry)
            own.note_reversal(entry)
        elif entry.price_micros or not entry.reason:
            raise Broken("an adjustment has a price, or no reason")
        elif not seller.ids.add(_ADJUSTMENT + entry.id) and entry.seller not in self._excused:
            raise Broken(f"the adjustment {entry.id!r} is settled twice")
        seller.sales.add_other()


def _check_account(account: "SellerAccount", own: Statement) -> None:
    recount = {name: getattr(own.terms, name) for name in ("period", "currency")} | {
        "open": not own.closed,
        "auctions": own.auctions,
        "sales": own.sales,
        "revenue_micros": own.revenue,
        "payout_micros": own.paid,
        "bank_micros": own.delivered - own.shares,
        "floor_deficit_micros": own.delivered - own.costs,
    }
    if not own.closed and not (own.sales or own.corrections):
        del recount["currency"]  # a contract order may have changed it since
    for field, expected in recount.items():
        if (stored := getattr(account, field)) != expected:
            raise Broken(f"the workers have stored {field} = {stored}, but the period's records give {expected}")
