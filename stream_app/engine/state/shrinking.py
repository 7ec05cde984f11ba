"""A seller that has long been quiet keeps its account, its terms and its guards, and nothing that it can relearn."""

from collections.abc import Iterable

import numpy as np

from stream_app.engine.state.ids import forget_all_ids
from stream_app.engine.state.slots import Slots
from stream_app.engine.state.stores import (
    HISTORY,
    ID_PAGES,
    IDS,
    MODEL_STORES,
    NO_ROWS,
    OUTCOMES,
    PANES,
    STORES,
    WRITTEN,
    Arrays,
    replace_store,
)
from stream_app.support.compiled import Ints, Records, kernel


def quiet_sellers(book: Slots, heard_before: int) -> list[str]:
    accounts = book.accounts
    can_shrink = (accounts["seq"] != 0) & (accounts["is_open"] == 0) & (accounts["is_shrunk"] == 0)
    return book.names(np.flatnonzero(can_shrink & (accounts["heard_at"] < heard_before)))


def shrink(book: Slots, sellers: Iterable[str]) -> Ints:
    """Returns the slots of those whose model it withdrew. Without the guard by time, a seller keeps its ids."""
    accounts, keeps_ids = book.accounts, book.rules.too_old == "settle"
    slots = book.slots_for([seller for seller in dict.fromkeys(sellers) if seller in book.slots])
    slots = slots[(accounts["seq"][slots] != 0) & (accounts["is_open"][slots] == 0)]
    for slot in () if keeps_ids else slots.tolist():
        forget_all_ids(accounts[slot], book.store(slot, ID_PAGES))
    for store in (PANES, HISTORY, OUTCOMES, *MODEL_STORES, *(() if keeps_ids else (IDS, ID_PAGES))):
        _empty_stores(book.stores, accounts, book.notes, slots, store, NO_ROWS[store])
        if marks := STORES[store].marks:
            accounts[marks][slots, WRITTEN] = 0
    trained = slots[accounts["samples"][slots] > 0]
    accounts["model"][trained] += 1
    accounts["samples"][slots] = accounts["next_training"][slots] = accounts["pane_end"][slots] = 0
    accounts["is_shrunk"][slots] = book.notes["is_changed"][slots] = 1
    return np.asarray(trained)


@kernel
def _empty_stores(stores: Arrays, accounts: Records, notes: Records, slots: Ints, store: int, no_rows: Ints) -> None:
    for slot in slots:
        replace_store(stores, accounts, notes, slot, store, no_rows)
