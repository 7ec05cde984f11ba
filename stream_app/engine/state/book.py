"""The one way to sellers' state from outside the engine: a book adopts what was stored, and exports changes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import ACCOUNT, CONTRACT_FIELDS, SELLER
from stream_app.engine.state.chunks import (
    ACCOUNTS,
    CHUNK_NUMBERS,
    PARTITION,
    ChunkBatch,
    changed_chunks,
    changed_queue_chunks,
    cut_words,
    joined_rows,
    paste_words,
)
from stream_app.engine.state.queue import CHUNK_BYTES
from stream_app.engine.state.refitting import refit, state_the_unit
from stream_app.engine.state.stores import (
    MODEL_STORES,
    ORDERS,
    QUEUE,
    RING_COUNT,
    STORE_COUNT,
    STORES,
    TERMS,
    Store,
    narrow_panes,
    stores_of,
    text_of,
)
from stream_app.engine.state.terms import salt_of
from stream_app.engine.state.working_set import WorkingSet, as_words, share_terms
from stream_app.support.compiled import Ints, Records
from stream_app.support.errors import UnusableState
from stream_app.support.packed import pack
from stream_app.support.texts import Texts

_ACCOUNT_WORDS, _SELLER_WORDS = ACCOUNT.itemsize // 8, SELLER.itemsize // 8
_ADOPTED_AT_ONCE = 20_000


class PartitionState(NamedTuple):
    """What the orders for all sellers have left, which also holds for sellers that have not been seen."""

    paused_at: int = 0
    is_paused: int = 0
    finalized_until: int = 0  # a day

    def chunk_batch(self) -> ChunkBatch:
        return ChunkBatch(PARTITION, pack([b""]), np.array([0]), np.array([len(self)]), np.array(self))

    def merged(self, other: "PartitionState") -> "PartitionState":
        return max(self, other)._replace(finalized_until=max(self.finalized_until, other.finalized_until))


class Book(WorkingSet):
    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self.partition = self._saved_partition = PartitionState()

    def __iter__(self) -> Iterator[str]:
        return iter(self._directory.numbers)

    def export_changes(self) -> list[ChunkBatch]:
        """The chunks that have changed since the last call, or since their sellers were adopted."""
        chunk_batches = self._chunk_batches(self.dirty)
        if self.partition != self._saved_partition:
            chunk_batches.append(self.partition.chunk_batch())
        self.discard_changes()
        return chunk_batches

    def discard_changes(self) -> None:
        """For a book that is never stored, so that its idle sellers sleep too."""
        self._note_saved(self.dirty)
        self._saved_partition = self.partition
        self.sweep(is_checkpoint=True)

    def adopt(self, chunk_batches: Iterable[ChunkBatch], *, to_read: bool = False) -> None:
        """Take whole sellers, and prove that no part of them is missing. A book `to_read` takes only the accounts."""
        by_part = {chunk_batch.part: chunk_batch for chunk_batch in chunk_batches}
        if shared := by_part.pop(PARTITION, None):
            self.partition = self._saved_partition = PartitionState(*shared.words.tolist())
        require_stored(ACCOUNTS in by_part or not by_part, ACCOUNTS)
        names = list(Texts(by_part[ACCOUNTS].sellers)) if by_part else []
        places = dict(zip(names, range(len(names)), strict=True))
        owners = {part: _owners(chunk_batch, places) for part, chunk_batch in by_part.items()}
        for first in range(0, len(names), _ADOPTED_AT_ONCE):  # so that few are awake at a time
            handles, portion = self.for_reading(names[first : first + _ADOPTED_AT_ONCE]), {}
            for part, chunk_batch in by_part.items():
                is_taken = (first <= owners[part]) & (owners[part] < first + len(handles))
                portion[part] = chunk_batch.take(is_taken), owners[part][is_taken] - first
            self._take(handles, portion, to_read)
            if len(names) > _ADOPTED_AT_ONCE:
                self.put_to_sleep(handles)

    def _take(self, handles: Ints, portion: dict[str, tuple[ChunkBatch, Ints]], to_read: bool) -> None:
        self._take_accounts(handles, portion[ACCOUNTS][0])
        for index, store in enumerate(STORES):
            if not to_read or (index > QUEUE and index not in MODEL_STORES):
                none = ChunkBatch(store.name, pack([]), handles[:0], handles[:0], handles[:0]), handles[:0]
                self._take_store(handles, index, store, *portion.get(store.name, none))
        narrow_panes(self.stores, handles)
        self._note_saved(handles)
        texts = map(text_of, stores_of(self.stores, handles, TERMS))
        stored = zip(self.accounts[list(CONTRACT_FIELDS)][handles].tolist(), texts, strict=True)
        terms = np.array([self.terms.index_of_stored(*each) for each in stored], np.int64)
        self.set_terms(handles, state_the_unit(self, handles, terms), was=terms)
        if not to_read:
            refit(self, handles)
        self._unsummarised.append(handles)

    def set_terms(self, handles: Ints, terms: Ints, was: Ints) -> None:
        """`terms` and `was` are indexes."""
        accounts, runtimes, rows = self.accounts, self.runtimes, self.terms.rows
        runtimes["terms"][handles] = terms
        for field in CONTRACT_FIELDS:
            accounts[field][handles] = rows[field][terms]
        share_terms(self.stores, self.terms.texts, handles, terms)
        accounts["present_stores"][handles] &= ~(1 << TERMS)
        accounts["present_stores"][handles] |= rows["has_text"][terms] << TERMS
        runtimes["dirty_stores"][handles[terms != was]] |= 1 << TERMS
        measured = handles[rows["is_measured"][terms] != 0]
        contracts = [each.contract for each in self.terms_at(measured)]
        runtimes["salt"][measured] = list(map(salt_of, self.names(measured), contracts))

    def _take_accounts(self, handles: Ints, chunk_batch: ChunkBatch) -> None:
        accounts, runtimes = self.accounts, self.runtimes
        starts, has_learner = np.cumsum(chunk_batch.sizes) - chunk_batch.sizes, chunk_batch.sizes == _SELLER_WORDS
        require_stored((has_learner | (chunk_batch.sizes == _ACCOUNT_WORDS)).all(), ACCOUNTS)
        as_words(accounts)[handles] = chunk_batch.words[starts[:, np.newaxis] + np.arange(_ACCOUNT_WORDS)]
        require_stored((has_learner >= accounts["has_learner"][handles]).all(), ACCOUNTS)
        has_learner = accounts["has_learner"][handles] != 0
        learners, words = self.take_learners(handles[has_learner]), np.arange(_ACCOUNT_WORDS, _SELLER_WORDS)
        as_words(self.learners)[learners] = chunk_batch.words[starts[has_learner, np.newaxis] + words]
        runtimes["announced_mu"][handles] = accounts["live"]["mu"][handles]
        runtimes["next_until"][handles[self.has(handles, ORDERS)]] = 0
        runtimes["queue_base"][handles] = accounts["queue_head"][handles] // CHUNK_BYTES * CHUNK_BYTES

    def _take_store(self, handles: Ints, index: int, store: Store, chunk_batch: ChunkBatch, owners: Ints) -> None:
        """`owners` has each chunk's seller, as an index into `handles`."""
        width, chunks = len(store.columns), chunk_batch.chunks
        chunk_rows, odd_words = np.divmod(chunk_batch.sizes, width)
        rows = np.bincount(owners, chunk_rows, len(handles)).astype(np.int64)
        if store.cursor:
            is_whole = rows == self.accounts[store.cursor][handles].min(axis=1)
        elif index == QUEUE:
            bases = self.runtimes["queue_base"][handles]
            is_whole = rows == -((bases - self.accounts["queue_tail"][handles]) // 8)
            chunks = (chunks - bases[owners] // CHUNK_BYTES) % CHUNK_NUMBERS
        else:
            is_whole = (np.bincount(owners, minlength=len(handles)) > 0) == self.has(handles, index)
        starts = chunks * store.chunk_rows
        fits = (odd_words == 0) & (starts + chunk_rows <= rows[owners])
        require_stored(is_whole.all() and fits.all(), store.name.replace("_", " "))
        paste_words(
            self.stores,
            handles[owners] * STORE_COUNT + index,
            starts,
            rows[owners],
            chunk_batch.sizes,
            chunk_batch.words,
            width,
        )

    def _chunk_batches(self, handles: Ints) -> list[ChunkBatch]:
        if not len(handles):
            return []
        accounts, runtimes, names = self.accounts, self.runtimes, Texts.of(self.names(handles)).packed
        rows = joined_rows(as_words(accounts), as_words(self.learners), handles, runtimes["learner"][handles])
        chunk_batches = [ChunkBatch(ACCOUNTS, names, np.zeros_like(handles), *rows)]
        present = accounts["present_stores"][handles]
        replaced = runtimes["dirty_stores"][handles] & (runtimes["saved_stores"][handles] | present)
        for index, store in enumerate(STORES):
            if store.cursor:
                cursors = accounts[store.cursor][handles]
                found = changed_chunks(self.stores, accounts, runtimes, handles, cursors, index, store.chunk_rows)
                (sellers, chunks, ends), starts = found, found[1] * store.chunk_rows
            elif index == QUEUE:
                sellers, chunks, ends = changed_queue_chunks(accounts, runtimes, handles)
                starts = np.maximum(chunks * CHUNK_BYTES - runtimes["queue_base"][handles[sellers]], 0) // 8
                chunks %= CHUNK_NUMBERS
            else:
                sellers = np.flatnonzero(replaced >> index & 1)
                starts = chunks = np.zeros_like(sellers)
                ends = (present[sellers] >> index & 1) * store.chunk_rows
            if len(sellers):
                cut = cut_words(self.stores, handles[sellers] * STORE_COUNT + index, starts, ends, len(store.columns))
                chunk_batches.append(ChunkBatch(store.name, names.take(sellers), chunks, *cut))
        return chunk_batches

    def _note_saved(self, handles: Ints) -> None:
        accounts, runtimes = self.accounts, self.runtimes
        runtimes["is_dirty"][handles] = runtimes["dirty_stores"][handles] = 0
        for saved, field in (
            ("saved_stores", "present_stores"),
            ("saved_head", "queue_head"),
            ("saved_tail", "queue_tail"),
        ):
            runtimes[saved][handles] = accounts[field][handles]
        for index, store in enumerate(STORES[:RING_COUNT]):
            written, cap = accounts[store.cursor][handles].T
            runtimes["saved_written"][handles, index] = written
            runtimes["saved_rows"][handles, index] = np.minimum(written, cap)


def require_stored(is_there: bool | np.bool_, what: str) -> None:
    if not is_there:
        raise UnusableState(f"the stored state lacks some of {what}; a changelog was deleted, cut short or changed")


def _owners(chunk_batch: ChunkBatch, places: dict[str, int]) -> Records:
    sellers, seller_of_chunk = Texts(chunk_batch.sellers).distinct
    require_stored(all(map(places.__contains__, sellers)), ACCOUNTS)
    return np.array([places[seller] for seller in sellers], np.int64)[seller_of_chunk]
