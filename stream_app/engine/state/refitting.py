"""Fits sellers that were stored under other rules, or in an older format, to today's.

What it changes is stored with each seller's next change, so a restart alone writes nothing.
"""

from dataclasses import replace

import numpy as np

from stream_app.engine.state.ids import Retention, repaged
from stream_app.engine.state.stores import CAP, HISTORIES, ID_PAGES, IDS, PANES, STORES, WRITTEN
from stream_app.engine.state.working_set import WorkingSet, ring_caps
from stream_app.support.compiled import Ints


def refit(book: WorkingSet, handles: Ints) -> None:
    accounts, rules = book.accounts, book.rules
    clocks = accounts["clock"][handles]
    # A training time that is spread may lie anywhere within one interval from the clock.
    soonest = {
        "next_training": clocks + rules.retrain_every - (0 if rules.training_delay else clocks % rules.retrain_every),
        "pane_end": clocks + rules.metrics_step - clocks % rules.metrics_step,
    }
    for boundary, times in soonest.items():
        accounts[boundary][handles] = np.minimum(accounts[boundary][handles], times)
    for handle in handles[accounts["is_migrated"][handles] != 0].tolist():
        _page_a_ring_of_ids(book, handle)
    accounts["remembered_ids"][handles[accounts["id_cursor"][handles, WRITTEN] == 0]] = rules.remembered_ids
    for handle in handles[accounts["remembered_ids"][handles] != rules.remembered_ids].tolist():
        account = accounts[handle]
        hashes, pages = repaged(account, book.store(handle, IDS), book.store(handle, ID_PAGES), Retention.of(rules))
        book.replace(handle, IDS, hashes)
        book.replace(handle, ID_PAGES, pages)
        account["remembered_ids"] = rules.remembered_ids
    for ring, cap in ring_caps(rules).items():
        cursors = accounts[STORES[ring].cursor]
        if ring in HISTORIES:  # a fit that was under way has lost its sample, so it starts again
            lost = handles[(cursors[handles, CAP] != cap) & (accounts["install_at"][handles] != 0)]
            accounts["install_at"][lost] = accounts["next_training"][lost] = 0
        cursors[handles[cursors[handles, WRITTEN] == 0], CAP] = cap
        for handle in handles[cursors[handles, CAP] != cap].tolist():
            rows = _oldest_first(book, handle, ring)[-cap:]
            book.replace(handle, ring, rows.copy())
            cursors[handle] = len(rows), cap


def state_the_unit(book: WorkingSet, handles: Ints, terms: Ints) -> Ints:
    """The indexes of the terms, with the file's unit where they state none and it can apply at once.

    That is so for `each`, which changes no money, and for a period that was opened by a format that had no unit.
    """
    table, of_file, terms = book.terms, book.terms.of_file(book.names(handles)), terms.copy()
    applies = (table.rows["is_per_thousand"][of_file] == 0) | (book.accounts["is_migrated"][handles] != 0)
    lacking = applies & (table.rows["states_unit"][of_file] > table.rows["states_unit"][terms])
    for stored, stating in set(zip(terms[lacking].tolist(), of_file[lacking].tolist(), strict=True)):
        contract = table[stored].contract.model_copy(update={"unit": table[stating].contract.unit})
        terms[lacking & (terms == stored) & (of_file == stating)] = table.index_of(
            replace(table[stored], contract=contract)
        )
    return terms


def _page_a_ring_of_ids(book: WorkingSet, handle: int) -> None:
    """Older formats kept no times. An id is no newer than the start of any pane that began after it."""
    account, hashes, panes = book.accounts[handle], _oldest_first(book, handle, IDS), _oldest_first(book, handle, PANES)
    if forgotten := account["id_cursor"][WRITTEN] - len(hashes):
        later_starts = panes[panes[:, 1:2].sum(axis=1) >= forgotten, 0]  # by their auctions, unless all have none
        account["remembered_since"] = later_starts[0] if len(later_starts) else account["clock"] + 1
        account["forgotten_seq"] = account["seq"] - len(hashes)
    book.replace(handle, IDS, hashes)
    account["id_cursor"], account["id_page"] = len(hashes), (0, len(hashes), 0, account["clock"], account["seq"])
    account["is_migrated"] = 0


def _oldest_first(book: WorkingSet, handle: int, ring: int) -> Ints:
    written, cap = book.accounts[STORES[ring].cursor][handle]
    return np.roll(book.store(handle, ring)[: min(written, cap)], -written if written > cap else 0, axis=0)
