"""The one way to sellers' state from outside the engine: export sellers, adopt them and release them."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import LIVE
from stream_app.engine.state.pieces import ACCOUNTS, Piece, changed_chunks, cut_words, paste_words
from stream_app.engine.state.refitting import refit, state_the_unit
from stream_app.engine.state.slots import NOTES, Slots, as_words
from stream_app.engine.state.stores import ORDERS, RING_COUNT, STORE_COUNT, STORES, WRITTEN, Store, narrow_panes
from stream_app.support.compiled import Ints, Records
from stream_app.support.errors import UnusableState
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.support.varints import packed_varints, unpacked_varints

_WHOLE = 2**31  # rows in a chunk that is all of its store


class Book(Slots):
    """A seller that has been shrunk *rests* once that is exported: it leaves the arrays, and is kept as a few bytes."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._resting: dict[str, dict[str, bytes]] = {part: {} for part in (ACCOUNTS, *(each.name for each in STORES))}

    def __len__(self) -> int:
        return len(self.slots) + len(self._resting[ACCOUNTS])

    def __contains__(self, seller: object) -> bool:
        return seller in self.slots or seller in self._resting[ACCOUNTS]

    def __iter__(self) -> Iterator[str]:
        return chain(self.slots, self._resting[ACCOUNTS])

    def export(self, sellers: Iterable[str]) -> list[Piece]:
        names = list(sellers)
        assert all(map(self.__contains__, names))
        return self._pieces(slots := self.slots_for(names), _nothing_saved(len(slots)))

    def export_changes(self) -> list[Piece]:
        """The chunks that have changed since the last call, or since their sellers were adopted."""
        slots = np.flatnonzero(self.notes["is_changed"])
        pieces = self._pieces(slots, self.notes[slots])
        self._note_saved(slots)
        self._put_to_rest()
        return pieces

    def adopt(self, pieces: Iterable[Piece]) -> None:
        """Take whole sellers, and prove that no part of them is missing."""
        slots = self._take(pieces)
        state_the_unit(self, slots)
        refit(self, slots)
        self.refresh_terms(slots)
        self._put_to_rest()

    def release(self, sellers: Iterable[str]) -> None:
        self._remove(self.names(self.slots_for(list(sellers))))

    def mirror(self, pieces: Iterable[Piece]) -> None:
        """Follow another book's exports, all but its rings. That is enough to answer questions, and not to settle."""
        by_part = {piece.part: piece for piece in pieces}
        slots = self._adopt_accounts(by_part.get(ACCOUNTS))
        for index, store in enumerate(STORES):
            if store.marks:
                self.accounts[store.marks][slots[self.accounts["is_shrunk"][slots] != 0], WRITTEN] = 0
            elif piece := by_part.get(store.name):
                self._paste(index, piece, *self._owners_and_rows(piece, store))
        state_the_unit(self, slots)
        self.accounts["is_migrated"][slots] = 0
        self.refresh_terms(slots)
        self._note_saved(slots)
        self._put_to_rest()

    def _take(self, pieces: Iterable[Piece]) -> Ints:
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
        narrow_panes(self.stores, slots)
        self._note_saved(slots)
        return slots

    def _put_to_rest(self) -> None:
        """One that has been refitted stays until that is stored."""
        slots = np.flatnonzero((self.accounts["is_shrunk"] != 0) & (self.notes["replaced"] == 0))
        if len(slots):
            for piece in self._pieces(slots, _nothing_saved(len(slots)), _WHOLE):
                values = packed_varints(piece.sizes, piece.words, 0).unpacked()
                names = self.names(self.slots_for(list(Texts(piece.sellers))))  # the same strings, and not copies
                self._resting[piece.part].update(zip(names, values, strict=True))
            self._remove(self.names(slots))
            self._compact()

    def _add(self, sellers: list[str]) -> None:
        """A seller that rests is woken."""
        super()._add(sellers)
        if waking := [seller for seller in sellers if seller in self._resting[ACCOUNTS]]:
            pieces = []
            for part, resting in self._resting.items():
                names = [seller for seller in waking if seller in resting]
                words, sizes = unpacked_varints(pack(list(map(resting.pop, names))))
                pieces.append(Piece(part, Texts.of(names).packed, np.zeros_like(sizes), sizes, words))
            self.refresh_terms(self._take(pieces))

    def _pieces(self, slots: Ints, saved: Records, chunk_rows: int | None = None) -> list[Piece]:
        names, words = Texts.of(self.names(slots)).packed, as_words(self._rows)[slots]
        pieces = [Piece(ACCOUNTS, names, np.zeros_like(slots), np.full_like(slots, words.shape[1]), words.ravel())]
        holds = self.accounts["holds"][slots]
        replaced = saved["replaced"] & (saved["held"] | holds)
        for index, store in enumerate(STORES):
            rows = chunk_rows or store.chunk_rows
            if store.marks:
                marks = self.accounts[store.marks][slots]
                sellers, chunks, ends = changed_chunks(self.stores, self.accounts, slots, marks, saved, index, rows)
            else:
                sellers = np.flatnonzero(replaced >> index & 1)
                chunks, ends = np.zeros_like(sellers), (holds[sellers] >> index & 1) * rows
            if len(sellers):
                places = slots[sellers] * STORE_COUNT + index
                cut = cut_words(self.stores, places, chunks * rows, ends, len(store.columns))
                pieces.append(Piece(store.name, names.take(sellers), chunks, *cut))
        return pieces if len(slots) else []

    def _note_saved(self, slots: Ints) -> None:
        self.notes["is_changed"][slots] = self.notes["replaced"][slots] = 0
        self.notes["held"][slots] = self.accounts["holds"][slots]
        for index, store in enumerate(STORES[:RING_COUNT]):
            written, cap = self.accounts[store.marks][slots].T
            self.notes["written"][slots, index], self.notes["rows"][slots, index] = written, np.minimum(written, cap)

    def _adopt_accounts(self, piece: Piece | None) -> Ints:
        if piece is None:
            return np.zeros(0, np.int64)
        slots = self.slots_for(list(Texts(piece.sellers)))
        as_words(self._rows)[slots] = piece.words.reshape(len(slots), -1)
        self.notes["announced_mu"][slots] = self.ledgers["mu"][slots, LIVE]
        self.notes["next_until"][slots[self.accounts["holds"][slots] >> ORDERS & 1 != 0]] = 0
        return slots

    def _owners_and_rows(self, piece: Piece, store: Store) -> tuple[Ints, Ints]:
        """Each chunk's slot, and by slot how many rows the chunks hold."""
        sellers, seller_of_chunk = Texts(piece.sellers).distinct
        require_stored(all(map(self.slots.__contains__, sellers)), ACCOUNTS)
        owners, rows = self.slots_for(sellers)[seller_of_chunk], np.maximum(piece.sizes, 0) // len(store.columns)
        return owners, np.bincount(owners, rows, len(self._rows)).astype(np.int64)

    def _paste(self, index: int, piece: Piece, owners: Ints, rows: Ints) -> None:
        starts, width = piece.chunks * STORES[index].chunk_rows, len(STORES[index].columns)
        paste_words(self.stores, owners * STORE_COUNT + index, starts, rows[owners], piece.sizes, piece.words, width)


def require_stored(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise UnusableState(f"the stored state lacks some of {what}; a changelog was deleted, cut short or changed")


def _nothing_saved(count: int) -> Records:
    saved = np.zeros(count, NOTES)
    saved["replaced"] = -1
    return saved
