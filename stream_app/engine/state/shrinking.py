"""A seller that has long been quiet keeps its account, its terms and its guards, and nothing that it can relearn."""

import numpy as np

from stream_app.engine.state.ids import NO_INDEX, forget_all_ids
from stream_app.engine.state.queue import CHUNK_BYTES, clear
from stream_app.engine.state.stores import CAP, HISTORIES, ID_PAGES, IDS, MODEL_STORES, PANES, STORES, fill_arrays
from stream_app.engine.state.working_set import WorkingSet
from stream_app.support.compiled import Ints

_IDS_A_CHUNK = STORES[IDS].chunk_rows


def removed_chunks(book: WorkingSet, handles: Ints) -> Ints:
    """How many stored records a shrink of each seller would remove."""
    accounts = book.accounts
    chunks = len(MODEL_STORES) + (accounts["queue_tail"][handles] - accounts["queue_head"][handles]) // CHUNK_BYTES + 1
    for ring in (PANES, *HISTORIES, *(() if _keeps_ids(book) else (IDS,))):
        chunks += -(-accounts[STORES[ring].cursor][handles].min(axis=1) // STORES[ring].chunk_rows)
    return np.asarray(chunks)


def drop_some_ids(book: WorkingSet, handle: int, chunks: int) -> bool:
    """A part of a shrink that is too large for one transaction. Returns whether there were that many chunks to drop."""
    account = book.accounts[handle]
    kept = -(-int(account["id_cursor"].min()) // _IDS_A_CHUNK) - chunks
    if _keeps_ids(book) or kept <= 0:
        return False
    _forget_ids(book, np.array([handle]))
    account["id_cursor"][CAP] = kept * _IDS_A_CHUNK
    return True


def shrink(book: WorkingSet, handles: Ints) -> Ints:
    """Returns the handles of those whose model it withdrew."""
    accounts = book.accounts
    assert not (accounts["is_open"][handles] | accounts["pending_wins"][handles]).any()
    if not _keeps_ids(book):
        _forget_ids(book, handles)
        book.fill(handles, IDS)
        accounts["id_cursor"][handles] = accounts["id_page"][handles] = 0
    for store in (PANES, *HISTORIES, *MODEL_STORES):
        book.fill(handles, store)
    for handle in handles[accounts["queue_tail"][handles] > accounts["queue_head"][handles]].tolist():
        clear(accounts[handle])
    trained = handles[accounts["samples"][handles] > 0]
    accounts["model"][trained] += 1
    for field in ("samples", "next_training", "install_at", "pane_end"):
        accounts[field][handles] = 0
    accounts["is_shrunk"][handles] = 1
    return np.asarray(trained)


def _keeps_ids(book: WorkingSet) -> bool:
    """Without the guard by time, its ids are a seller's only guard."""
    return book.rules.too_old == "settle"


def _forget_ids(book: WorkingSet, handles: Ints) -> None:
    for handle in handles.tolist():
        forget_all_ids(book.accounts[handle], book.store(handle, ID_PAGES))
    book.fill(handles, ID_PAGES)
    fill_arrays(book.id_indexes, handles, (NO_INDEX,))
