"""What to pay each seller or payee for a period: whole coins of real money, with the rest carried to the next.

A seller's payment depends only on its own closed periods up to that one, so no later record changes it.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from stream_app.books.ledger import PaymentTerms, PeriodBook, SellerBook
from stream_app.books.reports.money import Units, Unpayable, exact, from_coins, from_micros, whole_coins, zero
from stream_app.books.settlements.formulas import period_days
from stream_app.market.denomination import Money

if TYPE_CHECKING:
    from stream_app.engine.rules import Rules
    from stream_app.engine.views import SellerAccount

COLUMNS = ("seller", "period", "currency", "earned", "carried_in", "amount_minor", "carried_out", "key")
Issued = Mapping[tuple[str, str, str], int]  # coins, by payee, period and currency
OpenTerms = Callable[[str, PaymentTerms], PaymentTerms]  # from a seller, and the terms of its last close


class Conversion(NamedTuple):
    rate: Decimal
    amount: Money


@dataclass(frozen=True, slots=True)
class Payout:
    """To a seller, or else to a payee. Without `is_entry`, it only shows what is still carried."""

    seller: str | None
    period: str
    earned: Money
    carried_in: Money
    amount: Money
    terms: PaymentTerms
    is_entry: bool = True
    is_final: bool = True
    sellers: tuple[tuple[str, Money], ...] = ()  # a payee's, with what each earned
    conversion: Conversion | None = None

    @property
    def name(self) -> str:
        return self.terms.payee or "" if self.seller is None else self.seller

    @property
    def currency(self) -> str:
        return self.amount.currency

    @property
    def minimum(self) -> Money:
        return from_micros(self.terms.payee_minimum if self.seller is None else self.terms.minimum, self.currency)

    @property
    def carried_out(self) -> Money:
        return self.carried_in + self.earned - self.amount

    @property
    def key(self) -> str | None:
        """A late auction can still give a quiet seller this period. That row must not be taken for one already seen.

        Such a seller can also join a payee's row, so a payee's key covers the amount.
        """
        if not self.is_final:
            return None
        party = ["payee", self.name, whole_coins(self.amount)] if self.seller is None else self.seller
        return key_of([party, self.period, self.currency, self.is_entry], self.terms.deployment_name)

    def row(self) -> dict[str, object]:
        row: dict[str, object] = {"seller": self.seller, "period": self.period, "currency": self.currency}
        row |= {"earned": exact(self.earned), "carried_in": exact(self.carried_in)}
        row |= {"amount_minor": whole_coins(self.amount), "carried_out": exact(self.carried_out)}
        row |= {"key": self.key} if self.is_final else {}
        if self.seller is None:
            row |= {"payee": self.name, "sellers": [{"seller": name, "earned": exact(it)} for name, it in self.sellers]}
        if self.conversion:
            rate, paid = self.conversion
            row |= {"payout_currency": paid.currency, "rate": rate, "payout_minor": whole_coins(paid)}
        return row


def key_of(identity: list[object], deployment_name: str) -> str:
    named = [*identity, deployment_name] if deployment_name else identity
    return hashlib.sha256(json.dumps(named).encode()).hexdigest()[:32]


def calendar_order(label: str) -> tuple[date, int]:
    """By their ends. Of two periods that end together, the shorter is first."""
    first_day, day_after = period_days(label)
    return day_after, (day_after - first_day).days


def not_final(period: PeriodBook) -> str | None:
    if not period.closed:
        return f"period {period.label} is open; revshare close ends it once its time is over"
    if period.awaits_finalize:
        return f"period {period.label} is not finalized; revshare finalize --period {period.label} does that"
    return None


def likely_terms(rules: "Rules", accounts: "Mapping[str, SellerAccount]") -> OpenTerms:
    """Only a close states who is paid. Until then the workers' account says, or the file, or else the last close."""

    def terms(seller: str, last: PaymentTerms) -> PaymentTerms:
        contract = rules.contract_of(seller)
        if account := accounts.get(seller):
            minimum, payee = account.minimum_payout_micros, account.payee
        else:
            is_filed = "minimum_payout" in contract.model_fields_set
            minimum, payee = (
                int(contract.minimum_payout * 10**6) if is_filed else last.minimum,
                contract.payee or last.payee,
            )
        filed = rules.payees.get(payee or "")
        payee_minimum = int(filed.minimum_payout * 10**6) if filed else last.payee_minimum
        return PaymentTerms(minimum, payee, payee_minimum, contract.payout_currency or last.payout_currency)

    return terms


@dataclass(frozen=True)
class Approval:
    """Who may be paid. The `excused` pass with the faults that input can cause, and the `accepted` with any."""

    excused: Collection[str] = ()
    accepted: Collection[str] = ()
    is_preview: bool = False
    has_archive: bool = False  # then no other source has more of a seller's history

    def objection(self, book: SellerBook, label: str) -> str | None:
        """A fault stops the payment of its own period, and of no other."""
        if book.seller in self.accepted:
            return None
        faults = [each.fault(book.seller in self.excused) for each in book.periods if each.label == label]
        if fault := next(filter(None, [*faults, book.loose_fault]), None):
            return f"it fails the audit: {fault.failure()}"
        if book.lacks_head and not self.has_archive:
            return "it fails the audit: its first periods are missing, and with them its carry; name the archive"
        return None


@dataclass
class _PayeePeriod:
    """Of one payee and currency. `brought` is what sellers carried on their own before they joined."""

    earned: Money
    brought: Money
    terms: list[PaymentTerms] = field(default_factory=list)  # the different ones
    sellers: dict[str, Money] = field(default_factory=dict)  # only in the period that is paid
    joined: int = 0  # less those that left


class PayoutRun:
    """The rows of one period, or with no `label` what is carried after the last. `refused` is by seller or payee.

    `open_terms` gives those that an open period is likely to close with. `issued` are payments that have to stand.
    """

    def __init__(
        self,
        books: Iterable[SellerBook],
        label: str | None,
        units: Units,
        approval: Approval,
        open_terms: OpenTerms = lambda _, last: last,
        issued: Issued | None = None,
    ) -> None:
        self._label, self._units, self._approval = label or "", units, approval
        self._until = calendar_order(label) if label else (date.max, 0)
        self._open_terms, self._issued = open_terms, issued or {}
        self._payees = defaultdict[tuple[str, str], dict[str, _PayeePeriod]](dict)
        self._waiting_payees: dict[str, str] = {}  # payees, and why their payment is not final
        self.payouts: list[Payout] = []
        self.refused: dict[str, str] = {}
        self.refused_payees: dict[str, str] = {}
        self.waiting: dict[str, str] = {}  # sellers, and why their payment is not final
        self.labels: set[str] = set()
        self.out_of_step: list[str] = []  # sellers whose periods then had another length
        self.once_faulty: list[str] = []  # sellers with a fault in an earlier period
        for book in books:
            self._add_seller(book)
        for (payee, _), periods in self._payees.items():
            self._add_payee(payee, periods)
        self.payouts.sort(key=lambda each: (each.name, each.seller is None, each.currency))

    def _add_seller(self, book: SellerBook) -> None:
        labels, seller = [each.label for each in book.periods], book.seller
        self.labels.update(labels)
        count = max((at for at, label in enumerate(labels, 1) if calendar_order(label) <= self._until), default=0)
        periods, why = book.periods[:count], self._approval.objection(book, self._label)
        if waiting := next(filter(None, map(not_final, periods)), None):
            self.waiting[seller] = waiting
        try:
            rows = self._walk(book, periods)
        except Unpayable as unknown:
            rows, why = [], why or str(unknown)
            for payee in filter(None, (each.payment.payee for each in periods)):  # their carries depend on it
                self.refused_payees.setdefault(payee, f"{seller!r}: {why}")
        is_in_step = not self._label or self._label in labels or not any(map(self._overlaps, labels))
        if not is_in_step and not why:
            self.out_of_step.append(seller)
        elif why or (waiting and not self._approval.is_preview):
            self.refused[seller] = why or waiting or ""
        else:
            self.payouts += [replace(each, is_final=False) for each in rows] if waiting else rows
            if seller not in self._approval.accepted and any(
                it.fault(seller in self._approval.excused) for it in periods
            ):
                self.once_faulty.append(seller)
        if why or waiting:
            last = next((each.payment for each in reversed(periods) if each.closed), PaymentTerms())
            unpaid = [each.payment for each in periods if each.awaits_finalize or each.label == self._label]
            for payee in {each.payee for each in (last, self._open_terms(seller, last), *unpaid) if each.payee}:
                (self.refused_payees if why else self._waiting_payees).setdefault(
                    payee, f"{seller!r}: {why or waiting}"
                )

    def _overlaps(self, label: str) -> bool:
        (first_day, day_after), own = period_days(self._label), period_days(label)
        return first_day < own[1] and own[0] < day_after

    def _walk(self, book: SellerBook, periods: list[PeriodBook]) -> list[Payout]:
        """Pays each period in turn, or passes it to its payee. Returns the seller's own rows for the run's period."""
        carries: dict[str, Money] = {}
        account: tuple[str, str] | None = None  # the payee and currency that the seller's money goes to
        rows, terms, seen = None, PaymentTerms(), set()
        for period, earned in [(each, self._units.real(book, each, each.earned)) for each in periods]:
            label, currency = period.label, earned.currency
            terms = period.payment if period.closed else self._open_terms(book.seller, terms)
            carried = carries.pop(currency, None) or zero(currency)
            if label in seen:  # a fault: it was reopened. Its key is used, so the money waits for the next period.
                carries[currency] = carried + earned
                continue
            seen.add(label)
            own = [_rest_of(book.seller, label, each, terms) for each in carries.values()]
            former, account = account, (terms.payee, currency) if terms.payee else None
            if former and former != account:
                self._payee_period(former, label).joined -= 1
            if account:
                self._pass_on(book.seller, self._payee_period(account, label), earned, carried, terms, label)
                self._payees[account][label].joined += former != account
            else:
                amount = _payable(carried + earned, from_micros(terms.minimum, currency))
                own.append(Payout(book.seller, label, earned, carried, amount, terms))
            carries = {each.currency: rest for each in own if (rest := each.carried_out).nanos}
            rows = own if label == self._label else rows
        return [_carry(book.seller, self._label, each, terms) for each in carries.values()] if rows is None else rows

    def _payee_period(self, account: tuple[str, str], label: str) -> _PayeePeriod:
        if label not in self._payees[account]:
            self._payees[account][label] = _PayeePeriod(zero(account[1]), zero(account[1]))
        return self._payees[account][label]

    def _pass_on(
        self, seller: str, period: _PayeePeriod, earned: Money, carried: Money, terms: PaymentTerms, label: str
    ) -> None:
        period.earned, period.brought = period.earned + earned, period.brought + carried
        if terms not in period.terms:
            period.terms.append(terms)
        if label == self._label:
            period.sellers[seller] = earned

    def _add_payee(self, payee: str, periods: Mapping[str, _PayeePeriod]) -> None:
        labels = sorted((each for each in periods if calendar_order(each) <= self._until), key=calendar_order)
        carried, terms, members, row = zero(next(iter(periods.values())).earned.currency), PaymentTerms(), 0, None
        for label in labels:
            period = periods[label]
            members, carried = members + period.joined, carried + period.brought
            terms = _joint_terms(period.terms) if period.terms else terms
            if period.terms:
                amount = _payable(carried + period.earned, from_micros(terms.payee_minimum, carried.currency))
                row = Payout(
                    None, label, period.earned, carried, amount, terms, sellers=(*sorted(period.sellers.items()),)
                )
            else:
                row = (_carry if members else _rest_of)(None, label, carried, terms)
            if (coins := self._issued.get((payee, label, carried.currency))) is not None:
                row = replace(row, amount=from_coins(coins, carried.currency))
            carried = row.carried_out
        if row is None or row.period != self._label:
            row = _carry(None, self._label, carried, terms)
        if (row.is_entry or carried.nanos) and payee not in self.refused_payees:
            if payee in self._waiting_payees and not self._approval.is_preview:
                self.refused_payees[payee] = self._waiting_payees[payee]
            else:
                self.payouts.append(replace(row, is_final=payee not in self._waiting_payees))


def _payable(balance: Money, minimum: Money) -> Money:
    coins = from_coins(whole_coins(balance), balance.currency)
    return coins if coins.nanos >= minimum.nanos else zero(balance.currency)


def _carry(seller: str | None, label: str, carried: Money, terms: PaymentTerms) -> Payout:
    nothing = zero(carried.currency)
    return Payout(seller, label, nothing, carried, nothing, terms, is_entry=False)


def _rest_of(seller: str | None, label: str, carried: Money, terms: PaymentTerms) -> Payout:
    """A balance that nothing adds to any more would never reach a minimum, so its whole coins are paid."""
    amount = _payable(carried, zero(carried.currency))
    return replace(_carry(seller, label, carried, terms), amount=amount, is_entry=bool(amount.nanos))


def _joint_terms(terms: list[PaymentTerms]) -> PaymentTerms:
    """They differ only if the file changed while the period was being closed, or if contracts name currencies."""
    currencies = sorted({each.payout_currency for each in terms if each.payout_currency})
    minimum, name = max(each.payee_minimum for each in terms), max(each.deployment_name for each in terms)
    return PaymentTerms(0, terms[0].payee, minimum, " and ".join(currencies) or None, name)
