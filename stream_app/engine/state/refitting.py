"""Fits sellers that were stored under other rules, or in an older format, to today's.

What it changes is stored with each seller's next change, so a restart alone writes nothing.
"""

import numpy as np

from stream_app.engine.rules import Contract
from stream_app.engine.state.ids import Keeping, repaged
from stream_app.engine.state.slots import Slots, ring_caps
from stream_app.engine.state.stores import CAP, ID_PAGES, IDS, PANES, STORES, TERMS, WRITTEN
from stream_app.engine.state.terms import stored_form
from stream_app.support.compiled import Ints


def refit(book: Slots, slots: Ints) -> None:
    accounts, rules = book.accounts, book.rules
    clocks = accounts["clock"][slots]
    for boundary, every in (("next_training", rules.retrain_every), ("pane_end", rules.metrics_step)):
        accounts[boundary][slots] = np.minimum(accounts[boundary][slots], clocks - clocks % every + every)
    for slot in slots[accounts["is_migrated"][slots] != 0].tolist():
        _page_a_ring_of_ids(book, slot)
    accounts["remembered_ids"][slots[accounts["id_marks"][slots, WRITTEN] == 0]] = rules.remembered_ids
    for slot in slots[accounts["remembered_ids"][slots] != rules.remembered_ids].tolist():
        account = accounts[slot]
        hashes, pages = repaged(account, book.store(slot, IDS), book.store(slot, ID_PAGES), Keeping.of(rules))
        book.replace(slot, IDS, hashes)
        book.replace(slot, ID_PAGES, pages)
        account["remembered_ids"] = rules.remembered_ids
    for ring, cap in ring_caps(rules).items():
        all_marks = accounts[STORES[ring].marks]
        all_marks[slots[all_marks[slots, WRITTEN] == 0], CAP] = cap
        for slot in slots[all_marks[slots, CAP] != cap].tolist():
            rows = _oldest_first(book, slot, ring)[-cap:]
            book.replace(slot, ring, rows.copy())
            all_marks[slot] = len(rows), cap


def state_the_unit(book: Slots, slots: Ints) -> None:
    """Older formats had no unit, so a period that they opened takes today's."""
    migrated = slots[book.accounts["is_migrated"][slots] != 0]
    for slot, seller in zip(migrated.tolist(), book.names(migrated), strict=True):
        book.replace(slot, TERMS, stored_form(Contract(unit=book.rules.contract_of(seller).unit), "UTC", None)[1])


def _page_a_ring_of_ids(book: Slots, slot: int) -> None:
    """Older formats kept no times. An id is no newer than the start of any pane that began after it."""
    account, hashes, panes = book.accounts[slot], _oldest_first(book, slot, IDS), _oldest_first(book, slot, PANES)
    if forgotten := account["id_marks"][WRITTEN] - len(hashes):
        later_starts = panes[panes[:, 1:2].sum(axis=1) >= forgotten, 0]  # by their auctions, unless all have none
        account["remembered_since"] = later_starts[0] if len(later_starts) else account["clock"] + 1
        account["forgotten_seq"] = account["seq"] - len(hashes)
    book.replace(slot, IDS, hashes)
    account["id_marks"], account["id_page"] = len(hashes), (0, len(hashes), 0, account["clock"], account["seq"])
    account["is_migrated"] = 0


def _oldest_first(book: Slots, slot: int, ring: int) -> Ints:
    written, cap = book.accounts[STORES[ring].marks][slot]
    return np.roll(book.store(slot, ring)[: min(written, cap)], -written if written > cap else 0, axis=0)
