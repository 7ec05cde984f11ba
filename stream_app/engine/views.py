"""What may be asked about sellers."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from stream_app.engine.billing import periods_to_close, shown_sums, shown_terms
from stream_app.engine.contracts import Dated, orders_of
from stream_app.engine.inputs import Close
from stream_app.engine.learning.models import model_of
from stream_app.engine.metrics.windows import totals_since_first
from stream_app.engine.outputs import SellerModel
from stream_app.engine.periods import PERIODS, period_label
from stream_app.engine.rules import Contract, Learning, Rules
from stream_app.engine.state.accounts import NEVER
from stream_app.engine.state.book import Book
from stream_app.engine.state.chunks import ChunkBatch
from stream_app.engine.state.directory import UNKNOWN
from stream_app.engine.state.stores import UNFINALIZED, WRITTEN
from stream_app.engine.state.terms import denomination_of
from stream_app.market.denomination import Unit
from stream_app.market.money import MICROS, MU_ONE
from stream_app.market.outcomes.measured import Measured
from stream_app.market.performance import Caution, Performance, Totals
from stream_app.market.policies import FIXED, NAIVE, SINGLE, PolicyName
from stream_app.market.sums import exact

_WOKEN_AT_ONCE = 4096


class ContractView(Struct, frozen=True, rename={"starts": "from"}):
    """A contract order, and all the terms once it applies. It came after the settlement `after_seq`."""

    id: str
    ts: int
    starts: int
    after_seq: int
    state: Literal["past", "current", "coming"]
    since: str | None  # the first period that it applied to
    changes: dict[str, Any]
    terms: dict[str, Any]


class SellerAccount(Struct, frozen=True):
    """The figures from `auctions` to `share_deficit_micros` are for `period`, the seller's open or last one."""

    seller: str
    policy: PolicyName
    alpha: float
    currency: str
    default_cost_micros: int
    period: str
    period_start: int
    period_end: int
    open: bool
    seq: int
    model: int
    mu: float | None
    auctions: int
    sales: int
    revenue_micros: int
    payout_micros: int
    fee_micros: int
    bank_micros: int
    floor_deficit_micros: int
    share_deficit_micros: int
    all_time_auctions: int
    all_time_policies: dict[str, Performance]
    measured: Measured | None
    warnings: list[Caution]
    reversals: int
    reversed_revenue_micros: int
    reversed_payout_micros: int
    adjustments: int
    adjusted_micros: int
    minimum_payout_micros: int
    contracts: list[ContractView]
    unit: Unit
    learning: Learning = "bids"
    holdout: float | None = None
    time_zone: str = "UTC"
    contract: str | None = None
    bill_on: str = "win"
    offers: str = "fixed"
    payee: str | None = None
    paused: bool = False
    pending_wins: int = 0
    pending_micros: int = 0  # their prices
    unshown: int = 0  # in the period
    unfinalized: list[str] = []
    last_close: "LastClose | None" = None
    fallback: "Fallback | None" = None


class LastClose(Struct, frozen=True):
    """The period that was closed last, which is the one being paid."""

    period: str
    currency: str
    unit: Unit
    revenue_micros: int
    payout_micros: int


class Fallback(Struct, frozen=True):
    """When learning was last found to lose against the holdout, and its recent lift in profit then."""

    since: int
    lift: float


class SellerHistory(Struct, frozen=True):
    kept: int
    cap: int
    mean_cost_micros: int


class TermsInForce(Struct, frozen=True):
    """Of the sellers with an open period. Those `waiting` get another policy or α from the file in their next."""

    policy: str
    alpha: float
    sellers: int
    waiting: int


class BookView:
    """Ask it only between steps. An unknown seller is a KeyError."""

    def __init__(self, book: Book) -> None:
        self._book = book

    @classmethod
    def of_stored(cls, rules: Rules, chunk_batches: Iterable[ChunkBatch]) -> "BookView":
        """For tools that read the accounts' changelog. It shows accounts and no models, so it needs only that one."""
        (book := Book(rules)).adopt(chunk_batches, to_read=True)
        return cls(book)

    def __len__(self) -> int:
        return len(self._book)

    def __contains__(self, seller: object) -> bool:
        return seller in self._book

    def __bool__(self) -> bool:
        """Also while it is empty, so that it is not taken for None."""
        return True

    def closed_by(self, order: Close) -> list[str]:
        return periods_to_close(self._book, order)

    def names_after(self, start: str) -> Iterator[str]:
        """In order. Read them before the next step."""
        return self._book.directory.names_after(start)

    @property
    def is_all_paused(self) -> bool:
        return bool(self._book.partition.is_paused)

    def paused(self) -> list[str]:
        """The sellers that were paused by name. There are none to tell apart while all are paused."""
        directory = self._book.directory
        return [] if self.is_all_paused else directory.names(np.flatnonzero(directory.rows["is_paused"]))

    def pending_wins(self) -> int:
        return self._book.directory.pending_wins

    def largest(self, count: int) -> list[tuple[int, str]]:
        """Sellers with their auctions since the first, which unlike revenue compare across currencies."""
        directory = self._book.directory
        auctions = directory.rows["auctions"]
        count = min(count, int(np.count_nonzero(auctions)))
        numbers = np.argpartition(-auctions, count - 1)[:count]
        return list(zip(auctions[numbers].tolist(), directory.names(numbers), strict=True))

    def fallen_back(self) -> list[str]:
        """The sellers whose floors and offers have been drawn back towards the holdout's."""
        directory = self._book.directory
        return directory.names(np.flatnonzero(directory.rows["fallback"]))

    def terms_in_force(self) -> list[TermsInForce]:
        book, rows = self._book, self._book.directory.rows
        counts = np.bincount(rows["terms"][rows["closes_at"] != NEVER]).tolist()
        groups = Counter({(index, ""): count for index, count in enumerate(counts) if count})
        for seller, number in zip(book.rules.sellers, book.directory.find(list(book.rules.sellers)), strict=True):
            if number != UNKNOWN and rows["closes_at"][number] != NEVER:
                groups.update({(int(rows["terms"][number]), ""): -1, (int(rows["terms"][number]), seller): 1})
        sellers, waiting = Counter[tuple[str, float]](), Counter[tuple[str, float]]()
        for (index, seller), count in (+groups).items():
            terms, coming = book.terms[index], book.rules.contract_of(seller)
            sellers[key := (terms.contract.policy, float(terms.contract.alpha))] += count
            waiting[key] += count * (terms.order is None and key != (coming.policy, float(coming.alpha)))
        return [TermsInForce(*key, count, waiting[key]) for key, count in sellers.most_common()]

    def totals(self, seller: str) -> Totals:
        """Since its first auction in its present currency."""
        self._handle(seller)
        return totals_since_first(self._book, seller)

    def refund_due(self, seller: str) -> int:
        """What a close would pay now."""
        handle = self._handle(seller)
        live = self._book.accounts["live"][handle]
        return int(max(0, -exact(live["bank"]), -exact(live["floor_deficit"])))

    def model(self, seller: str) -> SellerModel:
        self._handle(seller)
        return model_of(self._book, seller)

    def model_or_first(self, seller: str) -> SellerModel:
        """Also of a seller that has not been seen."""
        self._book.sweep()
        return model_of(self._book, seller)

    def history(self, seller: str) -> SellerHistory:
        book, handle = self._book, self._handle(seller)
        account, cap = book.accounts[handle], book.rules.history_cap
        from_outcomes = book.terms_rows(np.array([handle]), "learns_from_outcomes")[0]
        written = int(account["outcome_cursor" if from_outcomes else "history_cursor"][WRITTEN])
        return SellerHistory(kept=min(written, cap), cap=cap, mean_cost_micros=round(account["mean_cost"]))

    def accounts(self, sellers: list[str]) -> list[SellerAccount]:
        """Those that sleep are woken together."""
        accounts: list[SellerAccount] = []
        for first in range(0, len(sellers), _WOKEN_AT_ONCE):
            self._book.for_reading(list(filter(self.__contains__, sellers[first : first + _WOKEN_AT_ONCE])))
            accounts += map(self.account, sellers[first : first + _WOKEN_AT_ONCE])
        return accounts

    def account(self, seller: str) -> SellerAccount:
        book, handle = self._book, self._handle(seller)
        account, runtime = book.accounts[handle], book.runtimes[handle]
        ledger, learner, terms = account["live"], book.learners[runtime["learner"]], book.terms[int(runtime["terms"])]
        revenue, payout, bank = (exact(ledger[name]) for name in ("revenue", "payout", "bank"))
        totals, fallback = (
            totals_since_first(book, seller),
            Fallback(*learner[["fell_back_at", "lift_at_fallback"]].item()),
        )
        return SellerAccount(
            seller=seller,
            **shown_terms(book, handle),
            default_cost_micros=int(account["default_cost"]),
            period_start=int(account["period_start"]),
            period_end=int(account["period_end"]),
            open=bool(account["is_open"]),
            seq=int(account["seq"]),
            model=int(account["model"]),
            mu=None if account["policy"] in (NAIVE, SINGLE, FIXED) else int(ledger["mu"]) / MU_ONE,
            auctions=int(ledger["auctions"]),
            sales=int(ledger["sold"]),
            revenue_micros=revenue,
            payout_micros=payout,
            fee_micros=revenue - payout,
            bank_micros=bank,
            floor_deficit_micros=exact(ledger["floor_deficit"]),
            share_deficit_micros=bank,
            all_time_auctions=totals.auctions,
            all_time_policies=totals.policies,
            measured=totals.measured,
            warnings=totals.warnings,
            **shown_sums(exact(account["period_sums"])),
            minimum_payout_micros=int(terms.contract.minimum_payout * MICROS),
            contracts=_contract_views(book.rules, seller, orders_of(book, handle), terms.order),
            payee=terms.contract.payee,
            paused=bool(account["is_paused"]),
            pending_wins=int(account["pending_wins"]),
            pending_micros=exact(account["pending_micros"]),
            unshown=int(account["unshown"]),
            unfinalized=[
                period_label(PERIODS[row[1]], row[2]) for row in sorted(book.store(handle, UNFINALIZED).tolist())
            ],
            last_close=_last_close(account) if account["closed_denomination"] else None,
            fallback=fallback if account["fallback"] and fallback.since else None,
        )

    def _handle(self, seller: str) -> int:
        """One that sleeps is woken, and goes back to sleep as any idle seller does."""
        if seller not in self._book:
            raise KeyError(seller)
        self._book.sweep()
        return int(self._book.for_reading([seller])[0])


def _last_close(account: Any) -> LastClose:
    label = period_label(PERIODS[account["closed_kind"]], int(account["closed_day"]))
    totals = exact(account["closed_revenue"]), exact(account["closed_payout"])
    return LastClose(label, *denomination_of(int(account["closed_denomination"])), *totals)


def _contract_views(rules: Rules, seller: str, orders: list[Dated], current: str | None) -> list[ContractView]:
    views, contract = [], rules.contract_of(seller)
    for order in orders:
        contract = contract.amended(Contract(**order.changes))
        state: Any = "current" if order.id == current else "past" if order.since else "coming"
        changes, terms = (
            _plain(Contract(**order.changes).model_dump(exclude_unset=True)),
            _plain(contract.model_dump(exclude={"salt"})),
        )
        changes.pop("salt", None)
        views.append(
            ContractView(order.id, order.ts, order.starts, order.after_seq, state, order.since, changes, terms)
        )
    return views


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    """With numbers as JSON has them."""
    plain: dict[str, Any] = json.loads(json.dumps(settings, default=float))
    return plain
