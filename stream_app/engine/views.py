"""What may be asked about sellers, answered from a copy of their state that holds only what has been committed."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from msgspec import Struct

from stream_app.engine.exchange import tallies_by_group
from stream_app.engine.models import seller_models
from stream_app.engine.outputs import SellerModel
from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import LIVE
from stream_app.engine.state.book import Book
from stream_app.engine.state.pieces import Piece
from stream_app.engine.state.stores import CAP
from stream_app.market.money import MU_ONE
from stream_app.market.performance import Performance, performance_by_policy
from stream_app.market.policies import NAIVE, SINGLE, PolicyName
from stream_app.market.sums import exact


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


class SellerHistory(Struct, frozen=True):
    kept: int
    cap: int
    mean_cost_micros: int


class Snapshot:
    """It follows a book's exports, so it can answer while that book changes. An unknown seller is a KeyError."""

    def __init__(self, rules: Rules) -> None:
        self._book = Book(rules)
        self._sorted_names: list[str] = []

    def __len__(self) -> int:
        return len(self._book)

    def __bool__(self) -> bool:
        """Also while it is empty, so that it is not taken for None."""
        return True

    def update(self, pieces: Iterable[Piece]) -> None:
        self._book.mirror(pieces)

    def names_after(self, start: str) -> Iterator[str]:
        """In order. Read them before the next update."""
        names = self._sorted_names
        if len(names) < len(self):  # sellers only join, so the list is mostly sorted already
            names += islice(self._book.slots, len(names), None)
            names.sort()
        return map(names.__getitem__, range(bisect_right(names, start), len(names)))

    def largest(self, count: int) -> list[tuple[int, str]]:
        """Sellers with their auctions since the first, which unlike revenue compare across currencies."""
        auctions = np.ascontiguousarray(self._book.ledgers["auctions"][:, NAIVE])
        count = min(count, int(np.count_nonzero(auctions)))
        slots = np.argpartition(-auctions, count - 1)[:count]
        return list(zip(auctions[slots].tolist(), self._book.names(slots), strict=True))

    def model(self, seller: str) -> SellerModel:
        return seller_models(self._book, np.array([self._book.slots[seller]]))[0]

    def history(self, seller: str) -> SellerHistory:
        account = self._book.accounts[self._book.slots[seller]]
        marks = account["history_marks"]
        return SellerHistory(kept=int(marks.min()), cap=int(marks[CAP]), mean_cost_micros=round(account["mean_cost"]))

    def account(self, seller: str) -> SellerAccount:
        book, slot = self._book, self._book.slots[seller]
        account, ledger = book.accounts[slot], book.ledgers[slot, LIVE]
        revenue, payout, bank = (exact(ledger[name]) for name in ("revenue", "payout", "bank"))
        (tally,) = exact(tallies_by_group(book.ledgers, np.array([slot]), np.array([0]), 1))
        return SellerAccount(
            seller=seller,
            **book.terms[book.notes["terms"][slot]]._asdict(),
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
            all_time_auctions=tally[0],
            all_time_policies=performance_by_policy(tally),
        )
