"""Posts settlements to the ledger, checking each against those before it.

A fault belongs to the period that it lies in. The record is posted all the same, and the next period starts clean.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from stream_app.books.audit import checks, facts
from stream_app.books.ledger import PAID_BY_THE_SALE, Fault, Ledger, PaymentTerms, PeriodBook, SellerBook
from stream_app.books.settlements.formulas import Broken, day_of, period_days, period_span, share_of
from stream_app.books.settlements.records import (
    AdjustmentEntry,
    AuctionEntry,
    AuditFailure,
    ClockResetEntry,
    CloseEntry,
    Correction,
    Entry,
    FinalizeEntry,
    ReversalEntry,
    Terms,
    read_entry,
)
from stream_app.market.denomination import Quoted

if TYPE_CHECKING:
    from stream_app.engine.views import SellerAccount

_KEPT_BYTES = 20_000  # of a faulty record: more than any true settlement has


class Line(NamedTuple):
    """What one record adds to the daily sums of the period that it is paid in. A reversal is on its sale's day."""

    period: int
    day: int
    buyer: int
    segment: str
    auctions: int = 0
    sales: int = 0
    unshown: int = 0
    revenue: int = 0
    payouts: int = 0
    reversals: int = 0
    reversed_revenue: int = 0
    taken_back: int = 0
    adjusted: int = 0


class Run(NamedTuple):
    """A seller's consecutive auctions on the same terms, each of which is right if the first starts from `bank`."""

    first_seq: int
    first_ts: int
    bank: int
    latest_ts: int
    earliest_on_time: int
    latest_late: int
    auctions: int
    sales: int
    unshown: int
    marked_assumed: int
    revenue: int
    payouts: int
    costs: int
    shares: int
    lowest_take: float
    highest_take: float


class Auditor:
    """Feed it each seller's records in order, from `seq` 1 or from where `ledger` ends. Sellers may interleave.

    `accounts` are the workers' stored ones. Whoever feeds it takes `lines`, and says where `new_faults` were read.
    """

    def __init__(self, ledger: Ledger | None = None, accounts: "Mapping[str, SellerAccount] | None" = None) -> None:
        self.ledger, self.accounts = Ledger() if ledger is None else ledger, accounts or {}
        self.lines: list[Line] = []
        self.new_faults: list[Fault] = []
        self._earlier: dict[tuple[str, str], list[int]] = {}
        self._seller, self._seq = "", 0  # of the record in hand

    @property
    def auctions(self) -> int:
        return sum(period.auctions for book in self.ledger for period in book.periods)

    @property
    def open_periods(self) -> int:
        return sum(book.open is not None for book in self.ledger)

    def check(self, value: bytes, key: bytes | None = None) -> None:
        """Posts one record, and raises `AuditFailure` if it brings a fault. It remembers ids in plain memory."""
        try:
            entry = read_entry(value)
        except AuditFailure as failure:
            self.post_unreadable(failure, key)
            self.place_faults("", 0, value)
            raise
        earlier = []
        if known := facts.id_and_fact(entry, self.ledger):
            all_facts = self._earlier.setdefault((entry.seller, known[0]), [])
            earlier = all_facts[: facts.MOST_EARLIER]
            all_facts.append(known[1])
        self.post(entry, earlier, key)
        if faults := self.place_faults("", 0, value):
            raise min(faults, key=lambda each: each.is_excusable).failure(entry.seller)

    def place_faults(self, place: str, position: int, record: bytes) -> list[Fault]:
        faults, self.new_faults = self.new_faults, []
        for fault in faults:
            fault.place, fault.position, fault.record = place, position, record[:_KEPT_BYTES]
        return faults

    def post_unreadable(self, failure: AuditFailure, key: bytes | None) -> None:
        fault, ledger = Fault(failure.problem), self.ledger
        if seller := failure.seller or (key.decode(errors="replace") if key else None):
            self._keep(fault, (book := ledger.book_of(seller)), book.open)
        elif ledger.strays.setdefault(ledger.latest_label, fault) is fault:
            self.new_faults.append(fault)

    def post(self, entry: Entry, earlier: list[int], key: bytes | None) -> None:
        """`earlier` has the facts of the seller's records with the same id. `key` is Kafka's, if it is from there."""
        book = self.ledger.book_of(entry.seller)
        self.compare_account(book)
        self._seller, self._seq = entry.seller, entry.seq
        if not self._follow(book, entry):
            return None
        if key is not None and key != entry.seller.encode():
            self._blame(book, book.open, f"the Kafka key is {key.decode(errors='replace')!r}, and should be the seller")
        if isinstance(entry, FinalizeEntry | ClockResetEntry):
            if entry.price_micros or entry.payout_micros or entry.fee_micros:
                self._blame(book, book.open, "a marker moves money")
            return self._finalize(book, entry) if isinstance(entry, FinalizeEntry) else self._reset_clock(book, entry)
        period = self._enter(book, entry.terms, entry.ts)
        if entry.price_micros != entry.payout_micros + entry.fee_micros:
            self._blame(book, period, "the price is not the payout plus the fee")
        if isinstance(entry, CloseEntry):
            return self._close(book, period, entry)
        self._hold(book, period, checks.check_time, period, entry)
        if not entry.early:
            period.latest_ts = max(period.latest_ts, entry.ts)
        if isinstance(entry, AuctionEntry):
            self._post_auction(book, period, entry, earlier)
        elif isinstance(entry, ReversalEntry):
            self._post_reversal(book, period, entry, earlier)
        else:
            self._post_adjustment(book, period, entry, earlier)
        return self._hold(book, period, checks.check_bank, period, entry.bank_micros)

    def post_run(self, seller: str, terms: Terms, run: Run) -> int | None:
        """Returns the number of its period. None means that its records have to be posted one by one."""
        book = self.ledger.book_of(seller)
        account = self.accounts.get(seller)
        if run.first_seq != book.seq + 1 or (account and book.seq <= account.seq < book.seq + run.auctions):
            return None
        if (period := book.open) is None or period.terms != terms:
            self._seller, self._seq = seller, run.first_seq
            period = self._enter(book, terms, run.first_ts)
        is_in_period = run.latest_late < period.start <= run.earliest_on_time and run.latest_ts < period.end
        if not (is_in_period and run.bank == period.delivered - period.shares) and not period.fault(is_excused=True):
            return None
        book.seq += run.auctions
        period.auctions += run.auctions
        period.latest_ts = max(period.latest_ts, run.latest_ts)
        period.unshown += run.unshown
        period.marked_assumed += run.marked_assumed
        if run.sales:
            period.add_sales(run.sales, run.revenue, run.payouts, run.costs, run.shares)
        if run.revenue:
            period.add_takes(run.lowest_take, run.highest_take)
        return period.number

    def compare_account(self, book: SellerBook) -> None:
        """If the seller's records have just reached its stored account."""
        if (account := self.accounts.get(book.seller)) and 0 < account.seq == book.seq:
            self._seller, self._seq = book.seller, book.seq
            if (period := book.period_at(book.seq)) is None or period.is_whole:
                self._hold(book, period, checks.check_account, book, account)

    def _follow(self, book: SellerBook, entry: Entry) -> bool:
        """Moves the seller's `seq` on. Returns False for a repeat, which is not posted."""
        if entry.seq != book.seq + 1:
            is_ahead, before = entry.seq > book.seq, book.seq_before_gap
            resumes = before is not None and before < entry.seq <= before + 2 and entry.seq < book.seq
            period = book.open if is_ahead else book.open or book.period(entry.period)
            self._blame(book, period, f"a {'gap' if is_ahead else 'repeat'} in seq: {book.seq + 1} should come next")
            book.has_gap = True
            if period:
                period.is_whole = False
            if not (is_ahead or resumes):  # it resumes after a single record with a wild `seq`
                return False
            book.lacks_head |= not book.seq
            book.seq_before_gap = book.seq if is_ahead and entry.seq > book.seq + 2 else None
            if period and period.label != entry.period and not isinstance(entry, FinalizeEntry | ClockResetEntry):
                period.closed, period.payment = True, _last_payment_terms(book)  # its close is lost
        book.seq = entry.seq
        return True

    def _enter(self, book: SellerBook, terms: Terms, ts: int) -> PeriodBook:
        """The period that a record on these terms is posted to."""
        if (period := book.open) is None:
            last = book.period_at(self._seq)
            period = self._open(book, terms, ts)
            if last:
                first_day, day_after = period_days(terms.period)
                closed_until = period_days(last.label)[1]
                if day_after <= closed_until or period.end <= last.end:
                    self._blame(book, period, f"period {terms.period} is reopened after a close")
                if first_day <= closed_until:  # it differs after a change of zone, or in the length of periods
                    period.start = last.end
        elif terms == period.terms:
            return period
        elif self._hold_terms(book, period, terms):
            period.terms, period.terms_seq = terms, self._seq
        if terms.learning == "outcomes" and terms.policy != "adaptive":
            self._blame(book, period, f"learning is outcomes, which {terms.policy} cannot do")
        if terms.offers == "learned" and (terms.policy, terms.bill_on) != ("adaptive", "impression"):
            self._blame(book, period, "offers are learned, which needs the policy adaptive and billing on impressions")
        return period

    def _hold_terms(self, book: SellerBook, period: PeriodBook, terms: Terms) -> bool:
        try:
            checks.check_new_terms(period, terms)
        except Broken as broken:
            self._blame(book, period, str(broken))
            period.is_whole = False
            return False
        return True

    def _open(self, book: SellerBook, terms: Terms, ts: int) -> PeriodBook:
        period, ledger = self._new_period(terms), self.ledger
        period.first_seq = period.terms_seq = self._seq
        period.first_ts, ledger.latest_label = ts, terms.period
        if book.loose_fault:
            period.faults, period.is_whole, book.loose_fault = [book.loose_fault], False, None
        if book.period(terms.period):
            self._blame(book, period, f"period {terms.period} is reopened after a close")
        book.periods.append(period)
        return period

    def _new_period(self, terms: Terms) -> PeriodBook:
        self.ledger.period_count += 1
        return PeriodBook(self.ledger.period_count, terms, *period_span(terms.period, terms.time_zone))

    def _post_auction(self, book: SellerBook, period: PeriodBook, entry: AuctionEntry, earlier: list[int]) -> None:
        if earlier or entry.unshown_seq is not None:
            self._hold(book, period, checks.check_id, entry, earlier, self.ledger)
        self._hold(book, period, checks.check_auction, period.bank, entry)
        period.auctions += 1
        period.unshown += entry.unshown
        period.marked_assumed += entry.unit_assumed
        where = (
            period.number,
            day_of(entry.ts, entry.time_zone),
            self.ledger.buyer_code(entry.winner),
            entry.segment or "",
        )
        if not entry.sold:
            self.lines.append(Line(*where, auctions=1, unshown=int(entry.unshown)))
            return
        price, payout, share = entry.price_micros, entry.payout_micros, share_of(entry.price_micros, entry.alpha)
        period.add_sales(1, price, payout, entry.cost_micros, share)
        period.late_impressions += entry.unshown_seq is not None
        period.broke_cost |= payout < entry.cost_micros and entry.policy != "refund"
        if payout < share and entry.policy != "refund":
            period.broke_share |= entry.policy in PAID_BY_THE_SALE or period.bank < 0
        if price:
            period.add_takes(take := (price - payout) / price, take)
        self.lines.append(Line(*where, auctions=1, sales=1, revenue=price, payouts=payout))

    def _post_reversal(self, book: SellerBook, period: PeriodBook, entry: ReversalEntry, earlier: list[int]) -> None:
        own = book.period_at(entry.sale_seq)
        self._hold(book, period, checks.check_reversal, entry, own, earlier, self.ledger)
        cost, share, taken = entry.sale_cost_micros, entry.sale_share_micros, -entry.payout_micros
        if own is period:
            period.add_promised(-cost, -share, -taken)
            period.broke_cost |= period.delivered < period.costs and entry.policy != "refund"
            period.broke_share |= period.bank < 0 and entry.policy != "refund"
        elif own:
            own.cost_released, own.share_released = own.cost_released + cost - taken, own.share_released + share - taken
        if entry.counts_in != (due := own.label if own and own.awaits_finalize else None):
            self._blame(book, period, f"counts_in is {entry.counts_in or 'missing'}, and should be {due or 'absent'}")
        paid_in = self._count(book, period, entry)
        if paid_in is own:
            own.own_reversed_revenue = Quoted(own.own_reversed_revenue - entry.price_micros)
            if own.closed:
                costs, shares, takings = own.reversed_after_close
                own.reversed_after_close = costs + cost, shares + share, takings + taken
        paid_in.reverses_assumed |= bool(own and own.marked_assumed)
        sale = facts.sale_among(earlier, entry)  # it has the buyer that an older reversal does not state
        buyer = self.ledger.buyer_code(entry.winner) if sale is None else facts.buyer_of(sale)
        day = day_of(entry.ts if entry.sale_ts is None else entry.sale_ts, entry.time_zone)
        amounts = {"reversals": 1, "reversed_revenue": -entry.price_micros, "taken_back": taken}
        self.lines.append(Line(paid_in.number, day, buyer, entry.segment or "", **amounts))

    def _post_adjustment(self, book: SellerBook, period: PeriodBook, entry: AdjustmentEntry, ids: list[int]) -> None:
        if entry.price_micros or not entry.reason:
            self._blame(book, period, "an adjustment has a price, or no reason")
        self._hold(book, period, checks.check_id, entry, ids, self.ledger)
        if (label := entry.counts_in) and not book.period(label) and label not in book.finalized_unopened:
            self._hold(book, period, self._add_unopened, book, entry.terms._replace(period=label))
        number, day = self._count(book, period, entry).number, day_of(entry.ts, entry.time_zone)
        self.lines.append(Line(number, day, self.ledger.buyer_code(None), "", adjusted=entry.payout_micros))

    def _add_unopened(self, book: SellerBook, terms: Terms) -> None:
        """An adjustment may name the period just before the open one, although the seller never had it."""
        period = self._new_period(terms)
        period.closed, period.awaits_finalize, period.payment = True, True, _last_payment_terms(book)
        book.periods.insert(-1, period)

    def _count(self, book: SellerBook, period: PeriodBook, entry: Correction) -> PeriodBook:
        """Books it in the open period, and returns the period whose payment it is in."""
        period.booked, paid_in = period.booked.plus(entry), period
        if entry.counts_in is not None:
            try:
                checks.check_counts_in(entry, named := book.period(entry.counts_in))
                paid_in = named or period
            except Broken as broken:
                self._blame(book, period, str(broken))
            for fault in list(self.new_faults):
                self._keep(fault, book, paid_in)
        paid_in.count(entry)
        return paid_in

    def _close(self, book: SellerBook, period: PeriodBook, close: CloseEntry) -> None:
        self._hold(book, period, checks.check_close, period, close)
        stated = close.auctions - close.unsold_counted, close.reversals, close.adjustments
        counted = period.auctions, period.booked.reversals, period.booked.adjustments
        if stated != counted:
            period.is_whole = False
        elif period is book.periods[0] and book.lacks_head and close.seq - period.first_seq == sum(counted):
            period.is_whole = True  # the close vouches for a period whose predecessors are no longer kept
        book.lacks_head &= close.seq != sum(stated) + 1
        period.auctions += close.unsold_counted
        period.refund, period.delivered = close.payout_micros, Quoted(period.delivered + close.payout_micros)
        period.unexplained = Quoted(close.total_payout_micros - period.booked_payout)
        period.closed, period.awaits_finalize, period.payment = True, close.final == "manual", PaymentTerms.of(close)
        book.seq_before_gap = None

    def _finalize(self, book: SellerBook, marker: FinalizeEntry) -> None:
        period = book.period(marker.period)
        if period is None and marker.period not in book.finalized_unopened:
            book.finalized_unopened += (marker.period,)
        elif period is None or not period.awaits_finalize:
            self._blame(book, book.open, f"period {marker.period} is finalized, but is open or was final already")
        else:
            period.awaits_finalize = False
            if not period.first_seq:
                period.payment = PaymentTerms.of(marker)

    def _reset_clock(self, book: SellerBook, marker: ClockResetEntry) -> None:
        if (period := book.open) is None:
            period = self._open(book, marker.terms, marker.ts)
        else:
            if marker.former_period != period.label:
                self._blame(book, period, f"former_period is {marker.former_period}, but {period.label} is open")
            if book.period(marker.period) not in (None, period):
                self._blame(book, period, f"period {marker.period} is reopened after a close")
            period.terms = period.terms._replace(period=marker.period, time_zone=marker.time_zone)
        period.former_labels += (marker.former_period,)
        (period.start, period.end), period.latest_ts = period_span(marker.period, marker.time_zone), 0
        self._enter(book, marker.terms, marker.ts)

    def _hold(self, book: SellerBook, period: PeriodBook | None, check: Callable[..., None], *to: Any) -> None:
        try:
            check(*to)
        except Broken as broken:
            self._blame(book, period, str(broken), isinstance(broken, checks.Excusable))

    def _blame(self, book: SellerBook, period: PeriodBook | None, problem: str, is_excusable: bool = False) -> None:
        self._keep(Fault(f"seller {self._seller!r}, seq {self._seq}: {problem}", is_excusable), book, period)

    def _keep(self, fault: Fault, book: SellerBook, period: PeriodBook | None) -> None:
        """Only a period's first faults are kept, since the later ones mostly follow from them."""
        if period is None and book.loose_fault is None:
            book.loose_fault = fault
        elif period is not None and period.fault(is_excused=not fault.is_excusable) is None:
            period.faults.append(fault)
        else:
            return
        if fault not in self.new_faults:
            self.new_faults.append(fault)


def _last_payment_terms(book: SellerBook) -> PaymentTerms:
    return next((each.payment for each in reversed(book.periods) if each.closed), PaymentTerms())
