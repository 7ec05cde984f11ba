"""What may be asked about sellers, answered from a copy of their state that holds only what has been committed."""

import json
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from stream_app.engine.billing import periods_to_close, shown_sums
from stream_app.engine.contracts import Dated, orders_of
from stream_app.engine.inputs import Close
from stream_app.engine.models import model_of, seller_models
from stream_app.engine.outputs import SellerModel
from stream_app.engine.rules import Contract, Learning, Rules
from stream_app.engine.state.accounts import LIVE
from stream_app.engine.state.book import Book
from stream_app.engine.state.pieces import Piece
from stream_app.engine.state.stores import CAP
from stream_app.engine.windows import totals_since_first
from stream_app.market.denomination import Unit
from stream_app.market.ledger import refund_due
from stream_app.market.money import MICROS, MU_ONE
from stream_app.market.outcomes.measured import Measured
from stream_app.market.performance import Caution, Performance, Totals
from stream_app.market.policies import NAIVE, SINGLE, PolicyName
from stream_app.market.sums import BASE, LOW, exact
from stream_app.market.tally import UNSHADOWED
from stream_app.support.compiled import interpreted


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


class BookView:
    """Ask it only between steps. An unknown seller is a KeyError."""

    def __init__(self, book: Book) -> None:
        self._book = book

    @classmethod
    def of_stored(cls, rules: Rules, pieces: Iterable[Piece]) -> "BookView":
        """For tools that read a changelog. The pieces need not hold the rings."""
        (book := Book(rules)).mirror(pieces)
        return cls(book)

    def __len__(self) -> int:
        return len(self._book)

    def __contains__(self, seller: object) -> bool:
        return seller in self._book

    def closed_by(self, order: Close) -> list[str]:
        return periods_to_close(self._book, order)

    def __bool__(self) -> bool:
        """Also while it is empty, so that it is not taken for None."""
        return True

    def names_after(self, start: str) -> Iterator[str]:
        """In order. Read them before the next step."""
        names = sorted(self._book)
        return iter(names[bisect_right(names, start) :])

    def model_or_first(self, seller: str) -> SellerModel:
        """Also of a seller that has not been seen."""
        return model_of(self._book, seller)

    @property
    def is_all_paused(self) -> bool:
        return False

    def paused(self) -> list[str]:
        """The sellers that were paused by name."""
        return []

    def pending_wins(self) -> int:
        return 0

    def largest(self, count: int) -> list[tuple[int, str]]:
        """Sellers with their auctions since the first, which unlike revenue compare across currencies."""
        auctions = self._book.ledgers["auctions"][:, NAIVE] + self._book.accounts["actuals"][:, UNSHADOWED, LOW]
        count = min(count, int(np.count_nonzero(auctions)))
        slots = np.argpartition(-auctions, count - 1)[:count]
        return list(zip(auctions[slots].tolist(), self._book.names(slots), strict=True))

    def fallen_back(self) -> list[str]:
        """The sellers whose floors have been drawn back towards cost-plus, but for those that rest."""
        return self._book.names(np.flatnonzero(self._book.accounts["fallback"]))

    def totals(self, seller: str) -> Totals:
        """Since its first auction in its present currency."""
        self._slot(seller)
        return totals_since_first(self._book, seller)

    def refund_due(self, seller: str) -> int:
        """What a close would pay now."""
        slot = self._slot(seller)
        low, high = interpreted(refund_due)(self._book.ledgers[slot].view(np.recarray)[LIVE])
        return int(high) * BASE + int(low)

    def model(self, seller: str) -> SellerModel:
        return seller_models(self._book, np.array([self._slot(seller)]))[0]

    def history(self, seller: str) -> SellerHistory:
        slot = self._slot(seller)
        account = self._book.accounts[slot]
        marks = account["outcome_marks" if self._book.notes["learns_from_outcomes"][slot] else "history_marks"]
        return SellerHistory(kept=int(marks.min()), cap=int(marks[CAP]), mean_cost_micros=round(account["mean_cost"]))

    def accounts(self, sellers: list[str]) -> list[SellerAccount]:
        """Those that rest are woken together, and go back to rest."""
        self._book.slots_for(sellers)
        return list(map(self.account, sellers))

    def account(self, seller: str) -> SellerAccount:
        book, slot = self._book, self._slot(seller)
        account, ledger = book.accounts[slot], book.ledgers[slot, LIVE]
        revenue, payout, bank = (exact(ledger[name]) for name in ("revenue", "payout", "bank"))
        totals, terms = totals_since_first(book, seller), book.terms[book.notes["terms"][slot]]
        return SellerAccount(
            seller=seller,
            **terms.shown,
            default_cost_micros=int(account["default_cost"]),
            period_start=int(account["period_start"]),
            period_end=int(account["period_end"]),
            open=bool(account["is_open"]),
            seq=int(account["seq"]),
            model=int(account["model"]),
            mu=None if account["policy"] in (NAIVE, SINGLE) else int(ledger["mu"]) / MU_ONE,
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
            contracts=_contract_views(book.rules, seller, orders_of(book, slot), terms.order),
        )

    def _slot(self, seller: str) -> int:
        """One that rests is woken, until the next update."""
        if seller not in self._book:
            raise KeyError(seller)
        return int(self._book.slots_for([seller])[0])


class Snapshot(BookView):
    """It follows a book's exports, so it can answer while that book changes."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(Book(rules))

    def update(self, pieces: Iterable[Piece]) -> None:
        self._book.mirror(pieces)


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
