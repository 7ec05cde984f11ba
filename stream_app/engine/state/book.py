"""The state of a set of sellers, in arrays indexed by each seller's slot."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stream_app.engine.inputs import currency_code
from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import LIVE, SELLER, TERMS_FIELDS
from stream_app.engine.state.ids import NO_INDEX
from stream_app.engine.state.pieces import ACCOUNTS, Piece, cut_words, paste_words, written_chunks
from stream_app.engine.state.stores import (
    CAP,
    NO_ROWS,
    RING_COUNT,
    STORE_COUNT,
    STORES,
    TERMS,
    WRITTEN,
    Store,
    fill_arrays,
    new_arrays,
    replace_store,
    stores_of,
    text_of,
)
from stream_app.engine.state.terms import Terms, salt_of, segment_costs
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.support.compiled import Ints, Records
from stream_app.support.errors import UnusableState
from stream_app.support.packed import pack
from stream_app.support.texts import Texts

# What a book knows of a seller and does not store.
_NOTES = np.dtype(
    [
        ("terms", np.int64),  # an index into the book's
        # From those terms, for kernels:
        ("learns_from_outcomes", np.int64),
        ("holdout", np.int64),
        ("is_first_price", np.int64),
        ("salt", np.int64),
        ("next_currency", np.int64),  # of the period that would open next
        ("announced_mu", np.int64),  # of the last model that was published
        # Since the last export:
        ("is_changed", np.int64),
        ("replaced", np.int64),  # a bit for each store
        ("held", np.int64),  # the account's `holds` at that time
        ("written", np.int64, (RING_COUNT,)),
    ]
)


class Book:
    """Outside the engine, use only `export`, `export_changes`, `adopt`, `release`, `len` and `in`."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.slots: dict[str, int] = {}
        self.terms: list[Terms] = []
        self.segment_costs = new_arrays(NO_ROWS[0])  # for each of the terms
        self.stores, self.id_indexes = new_arrays(NO_ROWS[0]), new_arrays(NO_INDEX)
        self._names: list[str] = []
        self._free: list[int] = []
        self._terms_index: dict[tuple[Any, ...], int] = {}
        self._use(np.zeros(2, SELLER), np.zeros(2, _NOTES))  # numba would compile anew for an array of one

    def __len__(self) -> int:
        return len(self.slots)

    def __contains__(self, seller: object) -> bool:
        return seller in self.slots

    def export(self, sellers: Iterable[str]) -> list[Piece]:
        slots = np.array([self.slots[seller] for seller in sellers], np.int64)
        nothing_saved = np.zeros(len(slots), _NOTES)
        nothing_saved["replaced"] = -1
        return self._pieces(slots, nothing_saved)

    def export_changes(self) -> list[Piece]:
        """The chunks that have changed since the last call, or since their sellers were adopted."""
        slots = np.flatnonzero(self.notes["is_changed"])
        pieces = self._pieces(slots, self.notes[slots])
        self._note_saved(slots)
        return pieces

    def adopt(self, pieces: Iterable[Piece]) -> None:
        """Take whole sellers, and prove that no part of them is missing."""
        by_part = {piece.part: piece for piece in pieces}
        slots = self._adopt_accounts(by_part.get(ACCOUNTS))
        for index, store in enumerate(STORES):
            piece = by_part.get(store.name, Piece(store.name, pack([]), slots[:0], slots[:0], slots[:0]))
            owners, rows = self._owners_and_rows(piece, store)
            if store.marks:
                is_whole = rows[slots] == self.accounts[store.marks][slots].min(axis=1)
            else:
                is_whole = np.isin(slots, owners) == self.accounts["holds"][slots] >> index & 1
            whole_rows, odd_words = np.divmod(piece.sizes, len(store.columns))
            fits = (odd_words == 0) & (piece.chunks * store.chunk_rows + whole_rows <= rows[owners])
            require_stored(is_whole.all() and fits.all(), store.name.replace("_", " "))
            self._paste(index, piece, owners, rows)
        self.refresh_terms(slots)
        self._note_saved(slots)

    def release(self, sellers: Iterable[str]) -> None:
        slots = np.array([self.slots.pop(seller) for seller in sellers], np.int64)
        self._clear(slots)
        self._free += slots.tolist()

    def mirror(self, pieces: Iterable[Piece]) -> None:
        """Follow another book's exports, all but its rings. That is enough to answer questions, and not to settle."""
        by_part = {piece.part: piece for piece in pieces}
        slots = self._adopt_accounts(by_part.get(ACCOUNTS))
        for index, store in enumerate(STORES):
            if not store.marks and (piece := by_part.get(store.name)):
                self._paste(index, piece, *self._owners_and_rows(piece, store))
        self.refresh_terms(slots)

    def slots_for(self, sellers: list[str]) -> Ints:
        """Each seller's slot. One that is new gets an empty account."""
        try:
            return np.fromiter(map(self.slots.__getitem__, sellers), np.int64, len(sellers))
        except KeyError:
            self._add([seller for seller in dict.fromkeys(sellers) if seller not in self.slots])
            return self.slots_for(sellers)

    def names(self, slots: Ints) -> list[str]:
        return list(map(self._names.__getitem__, slots.tolist()))

    def terms_at(self, slots: Ints) -> Iterable[Terms]:
        return map(self.terms.__getitem__, self.notes["terms"][slots].tolist())

    def refresh_terms(self, slots: Ints) -> None:
        """Derive what kernels need from the terms that these sellers have stored."""
        texts = (
            map(text_of, stores_of(self.stores, slots, TERMS))
            if (self.accounts["holds"][slots] >> TERMS & 1).any()
            else [b""] * len(slots)
        )
        keys = list(zip(self.accounts[TERMS_FIELDS][slots].tolist(), texts, strict=True))
        indexes = np.array(
            [self._terms_index[key] if key in self._terms_index else self._new_terms(key) for key in keys], np.int64
        )
        is_new = self.notes["terms"][slots] != indexes
        for slot, index in zip(slots[is_new].tolist(), indexes[is_new].tolist(), strict=True):
            terms = self.terms[index]
            salt = salt_of(self._names[slot], terms.contract) if terms.learns_from_outcomes else 0
            holdout, is_first_price = int(terms.contract.holdout * ALPHA_ONE), terms.contract.pricing == "first"
            _as_words(self.notes)[slot, :5] = index, terms.learns_from_outcomes, holdout, is_first_price, salt

    def replace(self, slot: int, store: int, rows: Ints | None = None) -> None:
        """A store that is no ring. Without `rows` it is emptied."""
        replace_store(self.stores, self.accounts, self.notes, slot, store, NO_ROWS[store] if rows is None else rows)

    def _new_terms(self, key: tuple[tuple[int, int, int, int, int, int], bytes]) -> int:
        index = self._terms_index[key] = len(self.terms)
        self.terms.append(terms := Terms.of(*key[0], key[1]))
        fill_arrays(self.segment_costs, np.array([index]), (segment_costs(terms.contract),))
        return index

    def _add(self, sellers: list[str]) -> None:
        fresh = range(len(self._names), len(self._names) + len(sellers) - len(self._free))
        self._names += [""] * len(fresh)
        self._free += reversed(fresh)
        for seller in sellers:
            self.slots[seller] = slot = self._free.pop()
            self._names[slot] = seller
        if len(self._names) > len(self._rows):
            self._use(*(_resized(each, len(self._names) * 3 // 2) for each in (self._rows, self.notes)))
        slots, rules = self.slots_for(sellers), self.rules
        self._clear(slots)
        self.ledgers["mu"][slots], self.notes["terms"][slots] = MU_ONE, -1
        self.accounts["id_marks"][slots, CAP] = rules.remembered_ids
        self.accounts["history_marks"][slots, CAP] = rules.history_cap
        self.accounts["outcome_marks"][slots, CAP] = rules.history_cap
        self.accounts["pane_marks"][slots, CAP] = rules.metrics_window // rules.metrics_step
        self.notes["next_currency"][slots] = [currency_code(rules.contract_of(each).currency) for each in sellers]

    def _use(self, rows: Records, notes: Records) -> None:
        self._rows, self.notes = rows, notes
        self.accounts, self.ledgers, self.steering = rows["account"], rows["ledgers"], rows["steering"]

    def _clear(self, slots: Ints) -> None:
        _as_words(self._rows)[slots] = _as_words(self.notes)[slots] = 0
        fill_arrays(self.stores, slots, NO_ROWS)
        fill_arrays(self.id_indexes, slots, (NO_INDEX,))

    def _pieces(self, slots: Ints, saved: Records) -> list[Piece]:
        names, words = pack(list(map(str.encode, self.names(slots)))), _as_words(self._rows)[slots]
        pieces = [Piece(ACCOUNTS, names, np.zeros_like(slots), np.full_like(slots, words.shape[1]), words.ravel())]
        for index, store in enumerate(STORES):
            if store.marks:
                written = saved["written"][:, index].copy()
                sellers, chunks, ends = written_chunks(written, self.accounts[store.marks][slots], store.chunk_rows)
            else:
                holds = self.accounts["holds"][slots] >> index & 1
                sellers = np.flatnonzero(saved["replaced"] >> index & (saved["held"] >> index | holds) & 1)
                chunks, ends = np.zeros_like(sellers), holds[sellers] * store.chunk_rows
            cut = cut_words(self.stores, slots[sellers] * STORE_COUNT + index, chunks * store.chunk_rows, ends)
            pieces.append(Piece(store.name, names.take(sellers), chunks, *cut))
        return [piece for piece in pieces if len(piece.chunks)]

    def _note_saved(self, slots: Ints) -> None:
        self.notes["is_changed"][slots] = self.notes["replaced"][slots] = 0
        self.notes["held"][slots] = self.accounts["holds"][slots]
        for index, store in enumerate(STORES[:RING_COUNT]):
            self.notes["written"][slots, index] = self.accounts[store.marks][slots, WRITTEN]

    def _adopt_accounts(self, piece: Piece | None) -> Ints:
        if piece is None:
            return np.zeros(0, np.int64)
        slots = self.slots_for(list(Texts(piece.sellers)))
        _as_words(self._rows)[slots] = piece.words.reshape(len(slots), -1)
        self.notes["announced_mu"][slots] = self.ledgers["mu"][slots, LIVE]
        return slots

    def _owners_and_rows(self, piece: Piece, store: Store) -> tuple[Ints, Ints]:
        """Each chunk's slot, and by slot how many rows the chunks hold."""
        sellers, seller_of_chunk = Texts(piece.sellers).distinct
        require_stored(all(map(self.slots.__contains__, sellers)), ACCOUNTS)
        owners, rows = self.slots_for(sellers)[seller_of_chunk], np.maximum(piece.sizes, 0) // len(store.columns)
        return owners, np.bincount(owners, rows, len(self._rows)).astype(np.int64)

    def _paste(self, index: int, piece: Piece, owners: Ints, rows: Ints) -> None:
        starts = piece.chunks * STORES[index].chunk_rows
        paste_words(self.stores, owners * STORE_COUNT + index, starts, rows[owners], piece.sizes, piece.words)


def require_stored(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise UnusableState(f"the stored state lacks some of {what}; a changelog was deleted, cut short or changed")


def _as_words(records: Records) -> Ints:
    """The same memory, as a row of words for each record. numpy copies records field by field, and words at once."""
    return records.view(np.int64).reshape(len(records), -1)


def _resized(records: Records, count: int) -> Records:
    resized = np.zeros(count, records.dtype)
    _as_words(resized)[: len(records)] = _as_words(records)
    return resized
