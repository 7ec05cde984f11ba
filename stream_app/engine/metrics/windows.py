"""A seller's rolling window: its tally now, less its tally when the window's first pane began.

A late auction counts in the seller's current pane. A seller under `window_min_auctions` has no panes, and no window.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from stream_app.engine.outputs import Window
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import (
    CAP,
    MEASURED,
    PANES,
    WRITTEN,
    Arrays,
    claim_row,
    kept_rows,
    needed_width,
    position_by_age,
    set_width,
    store_index,
)
from stream_app.market.performance import Totals, fallback_cautions, totals_fields, totals_of
from stream_app.market.policies import NAIVE, POLICY_COUNT
from stream_app.market.sums import HIGH, LOW, add, exact
from stream_app.market.tally import FIRST_ACTUAL, FIRST_MEASURE, TALLY_SIZE, add_shadow, add_sums
from stream_app.support.compiled import Ints, Record, Records, kernel


def has_panes(book: Book, handles: Ints) -> Records:
    return np.asarray(book.accounts["pane_cursor"][handles, WRITTEN] != 0)


def start_panes(book: Book, handles: Ints, ts: Ints) -> None:
    accounts, starts = book.accounts, ts - ts % book.rules.metrics_step
    accounts["pane_end"][handles] = starts + book.rules.metrics_step
    if book.rules.window_min_auctions:
        is_large, had_panes = accounts["volume"][handles] >= book.rules.window_min_auctions, has_panes(book, handles)
        book.fill(handles[had_panes & ~is_large], PANES)
        accounts["panes_since"][handles[is_large & ~had_panes]] = starts[is_large & ~had_panes]
        handles, starts = handles[is_large], starts[is_large]
    note_tallies(book, handles, starts)


def note_tallies(book: Book, handles: Ints, starts: Ints) -> None:
    _note_tallies(book.accounts, book.runtimes, book.learners, book.stores, handles, starts)


def open_windows(book: Book, sellers: Iterable[str]) -> list[Window]:
    """Of those who have an open period. A close publishes the last window itself."""
    handles = book.for_reading([seller for seller in sellers if seller in book])
    return seller_windows(book, handles[(book.accounts["is_open"][handles] != 0) & has_panes(book, handles)])


def seller_windows(book: Book, handles: Ints) -> list[Window]:
    """The window that ends with each seller's current pane."""
    accounts, rules = book.accounts, book.rules
    assert has_panes(book, handles).all()
    ends, kept_ms = accounts["pane_end"][handles], accounts["pane_cursor"][handles, CAP] * rules.metrics_step
    starts, panes_since = ends - np.minimum(rules.metrics_window, kept_ms), accounts["panes_since"][handles]
    starts = np.where(panes_since, np.maximum(starts, panes_since), starts)
    since = np.maximum(starts, accounts["currency_since"][handles])
    tallies = exact(_tallies_since(accounts, book.runtimes, book.learners, book.stores, handles, since))
    fallbacks = accounts["fallback"][handles].tolist()
    columns = book.names(handles), book.terms_at(handles), starts.tolist(), ends.tolist(), tallies, fallbacks
    return [
        _window(seller, terms.contract.currency, start, end, tally, fallback)
        for seller, terms, start, end, tally, fallback in zip(*columns, strict=True)
    ]


def _window(seller: str, currency: str, start: int, end: int, tally: Sequence[int], fallback: int) -> Window:
    auctions, policies, actual, measured, warnings = totals_fields(tally)
    return Window(
        scope="seller",
        seller=seller,
        currency=currency,
        window_start=start,
        window_end=end,
        auctions=auctions,
        policies=policies,
        actual=actual,
        measured=measured,
        warnings=warnings + fallback_cautions(fallback),
    )


def totals_since_first(book: Book, seller: str) -> Totals:
    (handle,), tally = book.for_reading([seller]), np.zeros((TALLY_SIZE, 2), np.int64)
    account, learner = book.accounts[handle], book.learners[book.runtimes["learner"][handle]]
    add_seller(tally, account, learner, book.store(handle, MEASURED), 1)
    totals = totals_of(exact(tally))
    totals.warnings.extend(fallback_cautions(int(account["fallback"])))
    return totals


@kernel
def add_seller(tally: Ints, account: Record, learner: Record, measures: Ints, sign: int) -> None:
    """The payouts of its shadows include the refunds accrued so far, which are not profit."""
    auctions = account.baseline.auctions + learner.shadows[NAIVE].auctions
    if auctions:
        add(tally[0], sign * auctions)
        for policy in range(POLICY_COUNT):
            add_shadow(tally, policy, learner.shadows[policy] if account.has_learner else account.baseline, sign)
    add_sums(tally, FIRST_ACTUAL, account.actuals, sign)
    add_sums(tally, FIRST_MEASURE, measures, sign)


@kernel
def _note_tallies(
    accounts: Records, runtimes: Records, learners: Records, stores: Arrays, handles: Ints, starts: Ints
) -> None:
    tally, pane = np.empty((TALLY_SIZE, 2), np.int64), np.empty(1 + 2 * TALLY_SIZE, np.int64)
    for seller, handle in enumerate(handles):
        tally[:], pane[0], at = 0, starts[seller], store_index(handle, PANES)
        add_seller(
            tally, accounts[handle], learners[runtimes[handle].learner], stores[store_index(handle, MEASURED)], 1
        )
        for entry in range(TALLY_SIZE):
            pane[1 + entry], pane[1 + TALLY_SIZE + entry] = tally[entry, LOW], tally[entry, HIGH]
        width = needed_width(pane)
        if width > stores[at].shape[1]:
            set_width(stores, at, width)
        panes, row = claim_row(stores, at, accounts[handle].pane_cursor)
        for column in range(panes.shape[1]):
            panes[row, column] = pane[column]


@kernel
def _tallies_since(
    accounts: Records, runtimes: Records, learners: Records, stores: Arrays, handles: Ints, starts: Ints
) -> Ints:
    tallies = np.zeros((len(handles), TALLY_SIZE, 2), np.int64)
    for seller, handle in enumerate(handles):
        account, panes, age = accounts[handle], stores[store_index(handle, PANES)], 0
        cursor = account.pane_cursor
        while age + 1 < kept_rows(cursor) and panes[position_by_age(cursor, age), 0] < starts[seller]:
            age += 1
        if age + 1 < kept_rows(cursor) and panes[position_by_age(cursor, age + 1), 0] == starts[seller]:
            age += 1  # the currency changed at the very start of a pane
        add_seller(
            tallies[seller], account, learners[runtimes[handle].learner], stores[store_index(handle, MEASURED)], 1
        )
        for word, then in enumerate(panes[position_by_age(cursor, age)][1:]):
            is_high, entry = divmod(word, TALLY_SIZE)
            add(tallies[seller, entry], 0 if is_high else -then, -then if is_high else 0)
    return tallies
