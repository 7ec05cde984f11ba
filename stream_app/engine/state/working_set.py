"""The sellers that are awake, as the engine works on them: arrays that are indexed by each seller's *handle*.

A seller that has been idle is packed into a few bytes and leaves the arrays. Asking for its handle wakes it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import ACCOUNT, LEARNER, NEVER, NO_TERMS, RUNTIME
from stream_app.engine.state.directory import ASLEEP, SUMMARY, UNKNOWN, Directory
from stream_app.engine.state.ids import NO_INDEX
from stream_app.engine.state.queue import NO_QUEUE_INDEX, trim
from stream_app.engine.state.stores import (
    CAP,
    HISTORIES,
    MARKED_IDS,
    NO_ROWS,
    ORDERS,
    PANES,
    REVERSED,
    STORE_COUNT,
    STORES,
    TERMS,
    UNFINALIZED,
    WRITTEN,
    Arrays,
    append_word,
    arrays_at,
    copy_words,
    fill_arrays,
    fill_stores,
    new_arrays,
    replace_store,
    store_index,
    store_lengths,
    stores_of,
)
from stream_app.engine.state.terms import Terms, TermsTable
from stream_app.market.money import MU_ONE
from stream_app.market.policies import NAIVE
from stream_app.market.sums import LOW
from stream_app.market.tally import UNSHADOWED
from stream_app.support.compiled import Ints, Records, kernel
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.support.varints import packed_varints, unpacked_varints

FREE = -1  # in place of the number of a handle's seller
_FEWEST_ROWS = 2  # numba would compile anew for an array of one
_SWEEP_AFTER_CHECKPOINTS, _SWEEP_AFTER_WAKES = 64, 4096
# Packing costs by size, so a seller sleeps only after it has been idle for one sweep for each so many words.
_WORDS_A_SWEEP = 512


class WorkingSet:
    """Handles hold until the next `sweep`. Whoever changes a seller gets its handle through `for_writing`."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.terms = rules, TermsTable(rules)
        self.accounts: Records = np.zeros(0, ACCOUNT)
        self.runtimes: Records = np.zeros(0, RUNTIME)
        self.learners: Records = np.zeros(_FEWEST_ROWS, LEARNER)
        self.learners["shadows"]["mu"] = MU_ONE
        self.stores = new_arrays(NO_ROWS[0])
        self.id_indexes, self.queue_indexes = new_arrays(NO_INDEX), new_arrays(NO_QUEUE_INDEX)
        self.fits: dict[int, Any] = {}  # by a seller's number, the training that runs for it
        self._directory = Directory()
        self._free: list[int] = []
        self._free_learners = [1]
        self._dirty: list[Ints] = []
        self._unsummarised: list[Ints] = []
        self._corrected: dict[int, set[int]] = {}  # by a seller's number, an index of its store REVERSED
        self._sweeps = self._checkpoints = self._wakes = 0
        self._grow(_FEWEST_ROWS)

    def __len__(self) -> int:
        return len(self._directory.numbers)

    def __contains__(self, seller: object) -> bool:
        return seller in self._directory.numbers

    @property
    def directory(self) -> Directory:
        """Up to date."""
        if self._unsummarised:
            handles, self._unsummarised = distinct(*self._unsummarised), []
            summaries = np.zeros(len(handles), SUMMARY)
            _summarise(self.accounts, self.runtimes, self.learners, self.stores, handles, summaries)
            self._directory.update(self.runtimes["number"][handles], summaries)
        return self._directory

    def for_reading(self, sellers: list[str]) -> Ints:
        """Each seller's handle. One that is new gets an empty account, which `end_step` drops if it stays empty."""
        directory = self._directory
        numbers = directory.find(sellers)
        if len(new := np.flatnonzero(numbers == UNKNOWN)):
            names = [sellers[index] for index in new.tolist()]
            assert len(set(names)) == len(names)
            numbers[new] = directory.add(names)
            self._open_accounts(self._take_handles(numbers[new]), names)
        if len(asleep := numbers[directory.rows["handle"][numbers] == ASLEEP]):
            self._wake(distinct(asleep))
        handles: Ints = directory.rows["handle"][numbers]
        self.runtimes["used_in_sweep"][handles] = self._sweeps
        return handles

    def for_writing(self, sellers: list[str]) -> Ints:
        return self.touch(self.for_reading(sellers))

    def touch(self, handles: Ints) -> Ints:
        """Put these sellers in the dirty set, before or after changing them."""
        is_dirty = self.runtimes["is_dirty"]
        if len(newly := handles[is_dirty[handles] == 0]):
            is_dirty[newly] = 1
            self._dirty.append(newly)
        self._unsummarised.append(handles)
        return handles

    @property
    def dirty(self) -> Ints:
        """The sellers that have changed since the last export."""
        handles = distinct(*self._dirty)
        self._dirty = [handles[self.runtimes["is_dirty"][handles] != 0]]
        return self._dirty[0]

    def end_step(self, handles: Ints) -> None:
        """Of the step's sellers: forget those that had nothing accepted, and trim the others' queues."""
        trim(self.stores, self.queue_indexes, self.accounts, self.runtimes, handles)
        directory = self.directory
        if len(empty := handles[self.runtimes["terms"][handles] == NO_TERMS]):
            directory.remove(self.runtimes["number"][empty])
            self._release(empty)

    def sweep(self, is_checkpoint: bool = False) -> None:
        """Now and then, put idle sellers to sleep and drop unused terms. It changes handles, so never within a step."""
        self._checkpoints += is_checkpoint
        if self._checkpoints >= _SWEEP_AFTER_CHECKPOINTS or self._wakes >= _SWEEP_AFTER_WAKES:
            self.put_to_sleep(_idle(self.runtimes, self.stores, self._sweeps))
            if self._wakes < _SWEEP_AFTER_WAKES and len(self._free) > max(3 * len(self.runtimes) // 4, 1000):
                self._compact()
            self._sweeps, self._checkpoints, self._wakes = self._sweeps + 1, 0, 0
        if self.terms.needs_sweep:
            self.terms.sweep(np.append(self.directory.rows["terms"], self.runtimes["next_terms"]))

    def put_all_to_sleep(self) -> None:
        """Put every seller that is not dirty to sleep now. It changes no result, and serves warm-up and tests."""
        self.put_to_sleep(_idle(self.runtimes, self.stores, self._sweeps + 2**40))
        self._compact()

    def put_to_sleep(self, handles: Ints) -> None:
        directory, runtimes = self.directory, self.runtimes
        assert not runtimes["is_dirty"][handles].any()
        runtimes["next_until"][handles[self.has(handles, ORDERS)]] = 0  # those terms may be swept meanwhile
        rows = as_words(self.accounts), as_words(runtimes), as_words(self.learners)
        values = packed_varints(*_pack(*rows, self.stores, handles, runtimes["learner"][handles]), 0).unpacked()
        numbers = runtimes["number"][handles]
        for number, value in zip(numbers.tolist(), values, strict=True):
            directory.packed[number] = value
        for by_number in (self.fits, self._corrected):
            for number in by_number.keys() & numbers.tolist():
                del by_number[number]
        directory.rows["handle"][numbers] = ASLEEP
        self._release(handles)

    def names(self, handles: Ints) -> list[str]:
        return self._directory.names(self.runtimes["number"][handles])

    def terms_at(self, handles: Ints) -> Iterable[Terms]:
        return map(self.terms.__getitem__, self.runtimes["terms"][handles].tolist())

    def terms_rows(self, handles: Ints, field: str) -> Ints:
        return np.asarray(self.terms.rows[field][self.runtimes["terms"][handles]])

    def has(self, handles: Ints, store: int) -> Records:
        return np.asarray(self.accounts["present_stores"][handles] >> store & 1 != 0)

    def lengths(self, handles: Ints, store: int) -> Ints:
        return store_lengths(self.stores, handles, store)

    def store(self, handle: int, store: int) -> Ints:
        return stores_of(self.stores, np.array([handle]), store)[0]

    def replace(self, handle: int, store: int, rows: Ints) -> None:
        replace_store(self.stores, self.accounts[handle], self.runtimes[handle], store, rows)

    def fill(self, handles: Ints, store: int, rows: Ints | None = None) -> None:
        """Without `rows` the stores are emptied."""
        fill_stores(self.stores, self.accounts, self.runtimes, handles, store, NO_ROWS[store] if rows is None else rows)
        if cursor := STORES[store].cursor:
            assert rows is None
            self.accounts[cursor][handles, WRITTEN] = 0

    def give_learners(self, handles: Ints) -> None:
        """Each of the six shadows goes on from the one that they have shared so far."""
        handles = handles[self.accounts["has_learner"][handles] == 0]
        learners = self.take_learners(handles)
        self.learners["shadows"][learners] = self.accounts["baseline"][handles, np.newaxis]
        self.accounts["baseline"][handles], self.accounts["has_learner"][handles] = 0, 1

    def take_learners(self, handles: Ints) -> Ints:
        """Blank ones."""
        if (lacking := len(handles) - len(self._free_learners)) > 0:
            count = len(self.learners)
            self.learners = _resized(self.learners, count + lacking + count // 4)
            self._free_learners += range(count, len(self.learners))
        learners = _popped(self._free_learners, len(handles))
        as_words(self.learners)[learners], self.runtimes["learner"][handles] = 0, learners
        return learners

    def is_corrected(self, handle: int, seq: int) -> bool:
        """Whether `note_corrected` has had this number."""
        number = int(self.runtimes["number"][handle])
        if number not in self._corrected:
            rows = self.store(handle, REVERSED)[: self.accounts["reversed_cursor"][handle, WRITTEN], 0]
            self._corrected[number] = set(rows.tolist())
        return seq in self._corrected[number]

    def note_corrected(self, handle: int, seq: int) -> None:
        assert not self.is_corrected(handle, seq)
        self._corrected[int(self.runtimes["number"][handle])].add(seq)
        append_word(self.stores, handle * STORE_COUNT + REVERSED, self.accounts["reversed_cursor"][handle], seq)

    def _open_accounts(self, handles: Ints, sellers: list[str]) -> None:
        accounts, runtimes = self.accounts, self.runtimes
        accounts["live"]["mu"][handles] = accounts["baseline"]["mu"][handles] = MU_ONE
        accounts["remembered_ids"][handles] = self.rules.remembered_ids
        for ring, cap in ring_caps(self.rules).items():
            accounts[STORES[ring].cursor][handles, CAP] = cap
        runtimes["terms"][handles], runtimes["next_until"][handles] = NO_TERMS, NEVER
        names = Texts.of(sellers)
        runtimes["name_hash"][handles], runtimes["name_bytes"][handles] = (
            names.hashes(),
            names.packed.ends - names.packed.starts,
        )
        runtimes["next_terms"][handles] = self.terms.of_file(sellers, or_none=True)

    def _wake(self, numbers: Ints) -> None:
        directory, handles = self._directory, self._take_handles(numbers)
        learners = np.zeros_like(handles)
        has_learner = directory.rows["has_learner"][numbers] != 0
        learners[has_learner] = self.take_learners(handles[has_learner])
        values: list[Any] = []
        for number in numbers.tolist():
            values.append(directory.packed[number])
            directory.packed[number] = None
        rows = as_words(self.accounts), as_words(self.runtimes), as_words(self.learners)
        _unpack(*rows, self.stores, handles, learners, *unpacked_varints(pack(values)))
        self.runtimes["handle"][handles], self.runtimes["learner"][handles] = handles, learners
        share_terms(self.stores, self.terms.texts, handles, self.runtimes["terms"][handles])

    def _take_handles(self, numbers: Ints) -> Ints:
        if (lacking := len(numbers) - len(self._free)) > 0:
            self._grow(lacking + len(self.runtimes) // 2)
        handles = _popped(self._free, len(numbers))
        self.runtimes["handle"][handles], self.runtimes["number"][handles] = handles, numbers
        self._directory.rows["handle"][numbers] = handles
        self._wakes += len(handles)
        return handles

    def _grow(self, more: int) -> None:
        count = len(self.runtimes)
        self.accounts, self.runtimes = _resized(self.accounts, count + more), _resized(self.runtimes, count + more)
        self._offer(np.arange(count, count + more))

    def _release(self, handles: Ints) -> None:
        learners = self.runtimes["learner"][handles]
        self._free_learners += learners[learners != 0].tolist()
        as_words(self.accounts)[handles] = as_words(self.runtimes)[handles] = 0
        self._offer(handles)

    def _offer(self, handles: Ints) -> None:
        """Make handles free whose rows are blank."""
        self.runtimes["number"][handles] = FREE
        fill_arrays(self.stores, handles, NO_ROWS)
        fill_arrays(self.id_indexes, handles, (NO_INDEX,))
        fill_arrays(self.queue_indexes, handles, (NO_QUEUE_INDEX,))
        self._free += handles[::-1].tolist()

    def _compact(self) -> None:
        """Give back the memory of the free handles."""
        kept = np.flatnonzero(self.runtimes["number"] != FREE)
        self.accounts, self.runtimes, self._free = rows_of(self.accounts, kept), rows_of(self.runtimes, kept), []
        self.stores = arrays_at(self.stores, kept, STORE_COUNT)
        self.id_indexes, self.queue_indexes = (
            arrays_at(self.id_indexes, kept, 1),
            arrays_at(self.queue_indexes, kept, 1),
        )
        self.runtimes["handle"] = self._directory.rows["handle"][self.runtimes["number"]] = np.arange(len(kept))
        self._dirty = [np.flatnonzero(self.runtimes["is_dirty"])]
        self._grow(_FEWEST_ROWS)


def ring_caps(rules: Rules) -> dict[int, int]:
    histories = dict.fromkeys(HISTORIES, rules.history_cap + rules.spare_rows)
    return {PANES: rules.metrics_window // rules.metrics_step, **histories, REVERSED: NEVER, MARKED_IDS: NEVER}


def as_words(records: Records) -> Ints:
    """The same memory, as a row of words for each record. numpy copies records field by field, and words at once."""
    return records.view(np.int64).reshape(len(records), records.itemsize // 8)


def rows_of(records: Records, rows: Ints) -> Records:
    return as_words(records)[rows].ravel().view(records.dtype)


@kernel
def share_terms(stores: Arrays, texts: Arrays, handles: Ints, terms: Ints) -> None:
    for seller, handle in enumerate(handles):
        stores[store_index(handle, TERMS)] = texts[terms[seller]]


def _resized(records: Records, count: int) -> Records:
    new = np.zeros(count, records.dtype)
    as_words(new)[: len(records)] = as_words(records)
    return new


def _popped(free: list[int], count: int) -> Ints:
    taken = np.array(free[len(free) - count :][::-1], np.int64)
    del free[len(free) - count :]
    return taken


def distinct(*parts: Ints) -> Ints:
    """Rising. `np.unique` hashes whole numbers, which takes many times as long."""
    numbers = np.sort(np.concatenate([np.zeros(0, np.int64), *parts]))
    return numbers[np.append(True, numbers[1:] != numbers[:-1])] if len(numbers) else numbers


@kernel
def _summarise(
    accounts: Records, runtimes: Records, learners: Records, stores: Arrays, handles: Ints, summaries: Records
) -> None:
    for seller, handle in enumerate(handles):
        account, runtime, summary = accounts[handle], runtimes[handle], summaries[seller]
        waits, unfinalized = account.pending_wins + account.early_impressions, stores[store_index(handle, UNFINALIZED)]
        can_shrink = account.first_seq and not (account.is_open or account.is_shrunk or waits)
        summary.handle, summary.terms, summary.has_learner = handle, runtime.terms, account.has_learner
        summary.closes_at = account.period_end if account.is_open else NEVER
        summary.expires_at = account.queue_deadline if waits else NEVER
        summary.queue_deadline = account.queue_deadline if account.queue_head < account.queue_tail else NEVER
        summary.quiet_since = account.heard_at if can_shrink else NEVER
        summary.period_start, summary.clock, summary.fallback = account.period_start, account.clock, account.fallback
        summary.first_unfinalized = unfinalized[:, 0].min() if len(unfinalized) else NEVER
        summary.is_paused, summary.paused_at = account.is_paused, account.paused_at
        summary.pending_wins = account.pending_wins
        shadowed = account.baseline.auctions + learners[runtime.learner].shadows[NAIVE].auctions
        summary.auctions = shadowed + account.actuals[UNSHADOWED, LOW]


@kernel
def _idle(runtimes: Records, stores: Arrays, sweeps: int) -> Ints:
    is_idle = np.zeros(len(runtimes), np.bool_)
    for handle, runtime in enumerate(runtimes):
        if runtime.number != FREE and not runtime.is_dirty and runtime.used_in_sweep < sweeps:
            is_idle[handle] = _stored_words(stores, handle) <= _WORDS_A_SWEEP * (sweeps - runtime.used_in_sweep)
    return np.flatnonzero(is_idle)


@kernel
def _stored_words(stores: Arrays, handle: int) -> int:
    words = 0
    for store in range(STORE_COUNT):
        words += stores[store_index(handle, store)].size
    return words


@kernel
def _pack(
    accounts: Ints, runtimes: Ints, learners: Ints, stores: Arrays, handles: Ints, own_learners: Ints
) -> tuple[Ints, Ints]:
    """Each seller's size and words: its rows, and then each store that has any, after its number and its shape."""
    room = len(handles) * (accounts.shape[1] + runtimes.shape[1] + learners.shape[1] + 3 * STORE_COUNT)
    for handle in handles:
        room += _stored_words(stores, handle)
    sizes, words, count = np.empty(len(handles), np.int64), np.empty(room, np.int64), 0
    for seller, handle in enumerate(handles):
        start, count = count, copy_words(runtimes[handle], words, copy_words(accounts[handle], words, count))
        if own_learners[seller]:
            count = copy_words(learners[own_learners[seller]], words, count)
        for store in range(STORE_COUNT):
            rows = stores[store_index(handle, store)]
            if len(rows) and store != TERMS:
                words[count], words[count + 1], words[count + 2] = store, rows.shape[0], rows.shape[1]
                count = copy_words(rows.ravel(), words, count + 3)
        sizes[seller] = count - start
    return sizes, words[:count]


@kernel
def _unpack(
    accounts: Ints,
    runtimes: Ints,
    learners: Ints,
    stores: Arrays,
    handles: Ints,
    own_learners: Ints,
    words: Ints,
    sizes: Ints,
) -> None:
    at = 0
    for seller, handle in enumerate(handles):
        end = at + sizes[seller]
        at += copy_words(words[at : at + accounts.shape[1]], accounts[handle], 0)
        at += copy_words(words[at : at + runtimes.shape[1]], runtimes[handle], 0)
        if own_learners[seller]:
            at += copy_words(words[at : at + learners.shape[1]], learners[own_learners[seller]], 0)
        while at < end:
            stores[store_index(handle, words[at])] = rows = np.empty((words[at + 1], words[at + 2]), np.int64)
            at += 3 + copy_words(words[at + 3 : at + 3 + rows.size], rows.ravel(), 0)
