"""A whole audit: reads the books, and holds them to the contracts and to the workers' stored accounts."""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_app.books.audit.contracts import AgreedOrder, Contracts
from stream_app.books.ledger import Fault, SellerBook
from stream_app.books.reading import Books, Watcher, read_books
from stream_app.books.settlements.files import file_batches
from stream_app.books.settlements.formulas import Broken
from stream_app.books.settlements.source import SettlementSource
from stream_app.engine.inputs import ContractOrder
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Contract, Rules
from stream_app.support.clock import now_ms

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.engine.views import SellerAccount

_NUMBERS = ("alpha", "holdout", "minimum_payout")


@dataclass(frozen=True)
class Audit:
    """The contracts in `rules`, if it states any, hold for periods that start within `filed_for`.

    `note` is told what could not be checked. With `is_full`, an archive's stored books are not trusted.
    """

    source: SettlementSource
    rules: Rules
    note: Callable[[str], None]
    filed_for: tuple[date, date] = (date.min, date.max)
    orders_file: Path | None = None
    excused: Collection[str] = ()
    is_full: bool = False

    def run(self) -> Books:
        """Raises the first fault."""
        books = self.read()
        if failure := next(iter(books.failures(self.excused)), None):
            raise failure
        return books

    def read(self, watch: Watcher | None = None) -> Books:
        """Each fault is in the book of the period that it belongs to."""
        deployment = self.source.deployment
        stored = self._stored_accounts(deployment) if deployment else None  # first, as a live worker moves on
        books = read_books(self.source, accounts=stored, is_full=self.is_full, watch=watch)
        if books.lacked_sums:
            self.note("the archive has no sums yet, so all of it was read; revshare archive adds them")
        if deployment and stored is not None:
            seqs = {book.seller: book.seq for book in books}
            problems = dict(_missing_tails(seqs, stored))
            if any(_beyond(seqs, stored)) and (later := self._stored_accounts(deployment)) is not None:
                problems |= _beyond(seqs, later)
            for seller, problem in problems.items():
                books.book_of(seller).loose_fault = Fault(f"seller {seller!r}: {problem}")
        if contracts := self._contracts(stored):
            for seller, faults in [(book.seller, found) for book in books if (found := _off_terms(book, contracts))]:
                for index, fault in faults.items():
                    books.book_of(seller).periods[index].faults.insert(0, fault)  # it lies at the period's start
            if count := len(contracts.not_compared):
                self.note(f"periods whose terms were not compared, as their contract orders are not known: {count:,}")
        return books

    def _stored_accounts(self, deployment: "Deployment") -> "dict[str, SellerAccount] | None":
        from stream_app.books.settlements.accounts import NoAccounts, stored_accounts

        try:
            return asyncio.run(stored_accounts(deployment, self.rules))
        except NoAccounts as error:
            self.note(f"the workers' accounts are not compared, so a missing tail would not be seen: {error}")
            return None

    def _contracts(self, stored: "Mapping[str, SellerAccount] | None") -> Contracts | None:
        rules, filed = self.rules, None
        if {"contract", "sellers"} & rules.model_fields_set:
            periods = {name: getattr(rules, name) for name in {"period", "time_zone"} & rules.model_fields_set}
            usual = periods | _as_stated(dict(rules.contract))

            def filed(seller: str) -> dict[str, Any]:
                return periods | _as_stated(dict(rules.sellers[seller])) if seller in rules.sellers else usual

        if self.orders_file:
            orders = _orders_in(self.orders_file, self.note)
            return Contracts(filed, self.filed_for, lambda seller, _: orders.get(seller, ()))
        if stored is None and filed is None:
            return None
        return Contracts(filed, self.filed_for, functools.partial(_stored_orders, stored or {}))


def _off_terms(book: SellerBook, contracts: Contracts) -> dict[int, Fault]:
    faults = {}
    for index, period in enumerate(book.periods):
        try:
            contracts.check(book.seller, period)
        except Broken as broken:
            faults[index] = Fault(f"seller {book.seller!r}, seq {period.terms_seq}: {broken}")
    return faults


def _missing_tails(seqs: Mapping[str, int], stored: "Mapping[str, SellerAccount]") -> Iterator[tuple[str, str]]:
    for name, account in stored.items():
        if (seq := seqs.get(name, 0)) < account.seq:
            yield name, f"a missing tail: the workers have stored seq {account.seq}, and the settlements end at {seq}"


def _beyond(seqs: Mapping[str, int], stored: "Mapping[str, SellerAccount]") -> Iterator[tuple[str, str]]:
    """Against accounts that were read after the settlements, these are records that no worker wrote."""
    for name, seq in seqs.items():
        if seq > (last := stored[name].seq if name in stored else 0):
            yield name, f"the settlements go on to seq {seq}, but the workers have stored only {last}"


def _stored_orders(stored: "Mapping[str, SellerAccount]", seller: str, seq: int) -> Sequence[AgreedOrder] | None:
    if seller not in stored or seq > stored[seller].seq:
        return None
    return [
        AgreedOrder(each.id, each.ts, each.starts, each.changes, each.after_seq, each.since)
        for each in stored[seller].contracts
    ]


def _orders_in(path: Path, note: Callable[[str], None]) -> defaultdict[str, list[AgreedOrder]]:
    """By seller. Other records are passed over, so the file may be a whole log."""
    from stream_app.wire.input.decode import read_record

    orders = defaultdict[str, list[AgreedOrder]](list)
    for batch in file_batches(path):
        for row, value in enumerate(batch.values.unpacked()):
            for read in read_record(value, now_ms()) if b"contract" in value.lower() else ():
                if isinstance(read, Rejection):
                    note(f"{batch.place(row)} is left out: {read.message}")
                elif isinstance(read, ContractOrder) and all(each.id != read.id for each in orders[read.seller]):
                    changes = _as_stated(Contract(**read.changes).model_dump(exclude_unset=True))
                    orders[read.seller].append(AgreedOrder(read.id, read.ts, read.starts, changes))
    if not orders:
        note(f"{path} has no contract orders")
    return orders


def _as_stated(terms: Mapping[str, Any]) -> dict[str, Any]:
    """With numbers as settlements have them."""
    return {name: float(value) if name in _NUMBERS else value for name, value in terms.items()}
