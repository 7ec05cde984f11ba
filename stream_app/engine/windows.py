"""A seller's rolling window: its tally now, less its tally when the window's first pane began.

A late auction counts in the seller's current pane.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict

from stream_app.engine.outputs import Window
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import (
    CAP,
    MEASURED,
    PANES,
    Arrays,
    claim_row,
    kept_rows,
    needed_width,
    place,
    position_by_age,
    set_width,
)
from stream_app.market.performance import Totals, fallback_cautions, totals_of
from stream_app.market.sums import HIGH, LOW, add, exact
from stream_app.market.tally import FIRST_ACTUAL, FIRST_MEASURE, TALLY_SIZE, add_shadows, add_sums
from stream_app.support.compiled import Ints, Records, kernel


def start_panes(book: Book, slots: Ints, ts: Ints) -> None:
    starts = ts - ts % book.rules.metrics_step
    book.accounts["pane_end"][slots] = starts + book.rules.metrics_step
    note_tallies(book.accounts, book.ledgers, book.stores, slots, starts)


def open_windows(book: Book, sellers: Iterable[str]) -> list[Window]:
    """Of those who have an open period. A close publishes the last window itself."""
    slots = book.slots_for([seller for seller in sellers if seller in book.slots])
    return seller_windows(book, slots[book.accounts["is_open"][slots] != 0])


def seller_windows(book: Book, slots: Ints) -> list[Window]:
    """The window that ends with each seller's current pane."""
    ends = book.accounts["pane_end"][slots]
    kept_ms = book.accounts["pane_marks"][slots, CAP] * book.rules.metrics_step
    starts = ends - np.minimum(book.rules.metrics_window, kept_ms)
    since = np.maximum(starts, book.accounts["currency_since"][slots])
    tallies = exact(_tallies_since(book.accounts, book.ledgers, book.stores, slots, since))
    fallbacks = book.accounts["fallback"][slots].tolist()
    columns = zip(
        book.names(slots), book.terms_at(slots), starts.tolist(), ends.tolist(), tallies, fallbacks, strict=True
    )
    return [
        Window(
            scope="seller",
            seller=seller,
            currency=terms.contract.currency,
            window_start=start,
            window_end=end,
            **asdict(seller_totals(tally, fallback)),
        )
        for seller, terms, start, end, tally, fallback in columns
    ]


def seller_totals(tally: Sequence[int], fallback: int) -> Totals:
    totals = totals_of(tally)
    totals.warnings.extend(fallback_cautions(fallback))
    return totals


def totals_since_first(book: Book, seller: str) -> Totals:
    slots = book.slots_for([seller])
    return seller_totals(tallies_by_group(book, slots, np.array([0]), 1)[0], int(book.accounts["fallback"][slots[0]]))


def tallies_by_group(book: Book, slots: Ints, groups: Ints, group_count: int) -> Any:
    """Each group's tally since the first auction."""
    return exact(_tallies_by_group(book.accounts, book.ledgers, book.stores, slots, groups, group_count))


@kernel
def note_tallies(accounts: Records, ledgers: Records, stores: Arrays, slots: Ints, starts: Ints) -> None:
    tally, pane = np.empty((TALLY_SIZE, 2), np.int64), np.empty(1 + 2 * TALLY_SIZE, np.int64)
    for seller, slot in enumerate(slots):
        tally[:], pane[0], at = 0, starts[seller], place(slot, PANES)
        _add_seller(tally, accounts, ledgers, stores, slot)
        for entry in range(TALLY_SIZE):
            pane[1 + entry], pane[1 + TALLY_SIZE + entry] = tally[entry, LOW], tally[entry, HIGH]
        if needed_width(pane) > stores[at].shape[1]:
            set_width(stores, at, needed_width(pane))
        panes, row = claim_row(stores, at, accounts[slot].pane_marks)
        for column in range(panes.shape[1]):
            panes[row, column] = pane[column]


@kernel
def _tallies_since(accounts: Records, ledgers: Records, stores: Arrays, slots: Ints, starts: Ints) -> Ints:
    tallies = np.zeros((len(slots), TALLY_SIZE, 2), np.int64)
    for seller, slot in enumerate(slots):
        panes, marks, age = stores[place(slot, PANES)], accounts[slot].pane_marks, 0
        while age + 1 < kept_rows(marks) and panes[position_by_age(marks, age), 0] < starts[seller]:
            age += 1
        if age + 1 < kept_rows(marks) and panes[position_by_age(marks, age + 1), 0] == starts[seller]:
            age += 1  # the currency changed at the very start of a pane
        _add_seller(tallies[seller], accounts, ledgers, stores, slot)
        for word, then in enumerate(panes[position_by_age(marks, age)][1:]):
            is_high, entry = divmod(word, TALLY_SIZE)
            add(tallies[seller, entry], 0 if is_high else -then, -then if is_high else 0)
    return tallies


@kernel
def _tallies_by_group(
    accounts: Records, ledgers: Records, stores: Arrays, slots: Ints, groups: Ints, group_count: int
) -> Ints:
    tallies = np.zeros((group_count, TALLY_SIZE, 2), np.int64)
    for seller, slot in enumerate(slots):
        _add_seller(tallies[groups[seller]], accounts, ledgers, stores, slot)
    return tallies


@kernel
def _add_seller(tally: Ints, accounts: Records, ledgers: Records, stores: Arrays, slot: int) -> None:
    add_shadows(tally, ledgers[slot])
    add_sums(tally, FIRST_ACTUAL, accounts[slot].actuals)
    add_sums(tally, FIRST_MEASURE, stores[place(slot, MEASURED)])
