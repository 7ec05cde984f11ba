"""A second book that holds only what has been committed, for answering questions while the first one changes."""

import numpy as np
from msgspec import Struct

from stream_app.engine.accounts import LIVE
from stream_app.engine.book import Book, as_words
from stream_app.engine.exchange import tallies_by_group
from stream_app.engine.rings import CAP, Tables
from stream_app.market.money import MU_ONE
from stream_app.market.performance import Performance, performance_by_policy
from stream_app.market.policies import NAIVE, SINGLE, PolicyName
from stream_app.market.sums import exact
from stream_app.support.compiled import Ints, kernel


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


def copy_sellers(book: Book, snapshot: Book, slots: Ints) -> None:
    """Copy accounts, ledgers and models. The snapshot has the same sellers in the same slots, and no rings."""
    snapshot.terms = book.terms
    snapshot.terms_of_slot[slots] = book.terms_of_slot[slots]
    retrained = slots[snapshot.accounts["model"][slots] != book.accounts["model"][slots]]
    as_words(snapshot.accounts)[slots] = as_words(book.accounts)[slots]
    as_words(snapshot.ledgers)[slots] = as_words(book.ledgers)[slots]
    if len(retrained):
        _share(book.stores.curves, snapshot.stores.curves, retrained)
        _share(book.stores.revenue_peaks, snapshot.stores.revenue_peaks, retrained)


def seller_account(book: Book, slot: int) -> SellerAccount:
    account, ledger = book.accounts[slot], book.ledgers[slot, LIVE]
    revenue, payout, bank = (exact(ledger[name]) for name in ("revenue", "payout", "bank"))
    (tally,) = exact(tallies_by_group(book.ledgers, np.array([slot]), np.array([0]), 1))
    return SellerAccount(
        seller=book.sellers[slot],
        **book.terms[book.terms_of_slot[slot]]._asdict(),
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


def seller_history(book: Book, slot: int) -> SellerHistory:
    marks = book.accounts["history_marks"][slot]
    return SellerHistory(kept=int(marks.min()), cap=int(marks[CAP]))


@kernel
def _share(source: Tables, target: Tables, slots: Ints) -> None:
    """A model is replaced and never changed in place, so both books can hold the same array."""
    for slot in slots:
        target[slot] = source[slot]
