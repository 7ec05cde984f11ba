"""A whole audit: gathers the contracts and the stored accounts, reads the source, and checks where it ends."""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_app.books.audit.auditor import Auditor
from stream_app.books.audit.contracts import AgreedOrder, Contracts
from stream_app.books.settlements.files import file_stretches
from stream_app.books.settlements.records import AuditFailure, Stretch
from stream_app.books.settlements.source import Source
from stream_app.engine.inputs import ContractOrder
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Contract, Rules
from stream_app.support.clock import now_ms

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.engine.views import SellerAccount

_NUMBERS = ("alpha", "holdout", "minimum_payout")


def _stop(failure: AuditFailure) -> None:
    raise failure


@dataclass(frozen=True)
class Audit:
    """The contracts in `rules`, if it states any, hold for periods that start within `filed_for`.

    `note` is told what could not be checked.
    """

    source: Source
    rules: Rules
    note: Callable[[str], None]
    filed_for: tuple[date, date] = (date.min, date.max)
    orders_file: Path | None = None
    excused: Collection[str] = ()
    only: str | None = None

    def run(self, on_failure: Callable[[AuditFailure], None] = _stop) -> Auditor:
        """It goes on for as long as `on_failure` returns."""
        deployment = self.source.deployment
        stored = self._stored_accounts(deployment) if deployment else None  # first, as a live worker moves on
        contracts = self._contracts(stored)
        auditor = Auditor(contracts, stored, excused=self.excused, only=self.only)

        def visit(stretch: Stretch) -> None:
            for row, (value, key) in enumerate(zip(stretch.values, stretch.keys or repeat(None), strict=False)):
                try:
                    auditor.check(value, key)
                except AuditFailure as failure:
                    failure.place = stretch.place(row)
                    failure.seller = failure.seller or (key.decode(errors="replace") if key else None)
                    on_failure(failure)

        self.source.read(visit)
        for failure in auditor.missing_tails():
            on_failure(failure)
        if deployment and stored is not None and any(_beyond(auditor, stored)):
            later = self._stored_accounts(deployment)
            for failure in () if later is None else _beyond(auditor, later):
                on_failure(failure)
        if contracts and (count := len(contracts.not_compared)):
            self.note(f"periods whose terms were not compared, as their contract orders are not known: {count:,}")
        return auditor

    def _stored_accounts(self, deployment: "Deployment") -> "dict[str, SellerAccount] | None":
        from stream_app.books.settlements.accounts import NoAccounts, stored_accounts

        try:
            return asyncio.run(stored_accounts(deployment, self.rules))
        except NoAccounts as error:
            self.note(f"the workers' accounts are not compared, so a missing tail would not be seen: {error}")
            return None

    def _contracts(self, stored: "Mapping[str, SellerAccount] | None") -> Contracts | None:
        filed = (
            functools.partial(_filed_terms, self.rules)
            if {"contract", "sellers"} & self.rules.model_fields_set
            else None
        )
        if self.orders_file:
            orders = _orders_in(self.orders_file, self.note)
            return Contracts(filed, self.filed_for, lambda seller, _: orders[seller])
        if stored is None and not filed:
            return None
        return Contracts(filed, self.filed_for, functools.partial(_stored_orders, stored or {}))


def _beyond(auditor: Auditor, stored: "Mapping[str, SellerAccount]") -> Iterator[AuditFailure]:
    """Against accounts that were read after the settlements, these are records that no worker wrote."""
    for name, seq in auditor.seqs().items():
        if seq > (last := stored[name].seq if name in stored else 0):
            problem = f"the settlements go on to seq {seq}, but the workers have stored only {last}"
            yield AuditFailure(f"seller {name!r}: {problem}", seller=name)


def _filed_terms(rules: Rules, seller: str) -> dict[str, Any]:
    periods = {name: getattr(rules, name) for name in {"period", "time_zone"} & rules.model_fields_set}
    return periods | _as_stated(dict(rules.contract_of(seller)))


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
    for stretch in file_stretches(path):
        for row, value in enumerate(stretch.values):
            for read in read_record(value, now_ms()) if b"contract" in value.lower() else ():
                if isinstance(read, Rejection):
                    note(f"{stretch.place(row)} is left out: {read.message}")
                elif isinstance(read, ContractOrder) and all(each.id != read.id for each in orders[read.seller]):
                    changes = _as_stated(Contract(**read.changes).model_dump(exclude_unset=True))
                    orders[read.seller].append(AgreedOrder(read.id, read.ts, read.starts, changes))
    if not orders:
        note(f"{path} has no contract orders")
    return orders


def _as_stated(terms: Mapping[str, Any]) -> dict[str, Any]:
    """With numbers as settlements have them."""
    return {name: float(value) if name in _NUMBERS else value for name, value in terms.items()}
