"""Sellers' state as the engine works on it: arrays that are indexed by each seller's slot."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stream_app.engine.inputs import currency_code
from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import SELLER, TERMS_FIELDS
from stream_app.engine.state.ids import NO_INDEX
from stream_app.engine.state.stores import (
    CAP,
    HISTORY,
    NO_ROWS,
    OUTCOMES,
    PANES,
    REVERSED,
    RING_COUNT,
    STORE_COUNT,
    STORES,
    TERMS,
    arrays_at,
    fill_arrays,
    new_arrays,
    replace_store,
    stores_of,
    text_of,
)
from stream_app.engine.state.terms import Terms, salt_of, segment_costs
from stream_app.market.money import MU_ONE
from stream_app.support.compiled import Ints, Records

NO_CURRENCY = -1  # of a seller that needs a contract and has none
_FEWEST_SLOTS = 2  # numba would compile anew for an array of one

# What is known of a seller and not stored.
NOTES = np.dtype(
    [
        ("terms", np.int64),  # an index into `Slots.terms`. The next five follow from those.
        ("learns_from_outcomes", np.int64),
        ("holdout", np.int64),
        ("is_first_price", np.int64),
        ("is_per_thousand", np.int64),
        ("salt", np.int64),
        ("next_currency", np.int64),  # of the period that an auction would open, at a time within these two:
        ("next_from", np.int64),
        ("next_until", np.int64),
        ("announced_mu", np.int64),  # of the last model that was published
        ("index_entries", np.int64),
        ("index_shift", np.int64),
        # Since the last export:
        ("is_changed", np.int64),
        ("replaced", np.int64),  # a bit for each store
        # At the last export:
        ("held", np.int64),
        ("written", np.int64, (RING_COUNT,)),
        ("rows", np.int64, (RING_COUNT,)),
    ]
)


class Slots:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.slots: dict[str, int] = {}
        self.terms: list[Terms] = []
        self.segment_costs = new_arrays(NO_ROWS[0])  # for each of the terms
        self.stores, self.id_indexes = new_arrays(NO_ROWS[0]), new_arrays(NO_INDEX)
        self._names: list[str] = []
        self._free: list[int] = []
        self._terms_index: dict[tuple[Any, ...], int] = {}
        self._use(np.zeros(0, np.int64), _FEWEST_SLOTS)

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

    def store(self, slot: int, store: int) -> Ints:
        return stores_of(self.stores, np.array([slot]), store)[0]

    def replace(self, slot: int, store: int, rows: Ints | None = None) -> None:
        """Without `rows` it is emptied. A ring's marks are for the caller to set."""
        replace_store(self.stores, self.accounts, self.notes, slot, store, NO_ROWS[store] if rows is None else rows)

    def refresh_terms(self, slots: Ints) -> None:
        """Derive what kernels need from the terms that these sellers have stored."""
        has_text = (self.accounts["holds"][slots] >> TERMS & 1).any()
        texts = map(text_of, stores_of(self.stores, slots, TERMS)) if has_text else [b""] * len(slots)
        keys = zip(self.accounts[TERMS_FIELDS][slots].tolist(), texts, strict=True)
        known = self._terms_index
        indexes = np.array([known[key] if key in known else self._new_terms(key) for key in keys], np.int64)
        is_new = self.notes["terms"][slots] != indexes
        for slot, index in zip(slots[is_new].tolist(), indexes[is_new].tolist(), strict=True):
            terms = self.terms[index]
            salt = salt_of(self._names[slot], terms.contract) if terms.learns_from_outcomes else 0
            as_words(self.notes)[slot, :6] = index, *terms.for_kernels, salt

    def _new_terms(self, key: tuple[tuple[int, int, int, int, int, int], bytes]) -> int:
        index = self._terms_index[key] = len(self.terms)
        self.terms.append(terms := Terms.of(*key[0], key[1]))
        fill_arrays(self.segment_costs, np.array([index]), (segment_costs(terms.contract),))
        return index

    def _add(self, sellers: list[str]) -> None:
        used = len(self._names)
        fresh = range(used, used + len(sellers) - len(self._free))
        self._names += [""] * len(fresh)
        self._free += reversed(fresh)
        for seller in sellers:
            self.slots[seller] = slot = self._free.pop()
            self._names[slot] = seller
        if len(self._names) > len(self._rows):
            self._use(slice(used), len(self._names) * 3 // 2)
        slots, rules, accounts = self.slots_for(sellers), self.rules, self.accounts
        self._clear(slots)
        self.ledgers["mu"][slots], self.notes["terms"][slots], self.notes["next_until"][slots] = MU_ONE, -1, 2**62
        accounts["remembered_ids"][slots] = rules.remembered_ids
        for ring, cap in ring_caps(rules).items():
            accounts[STORES[ring].marks][slots, CAP] = cap
        self.notes["next_currency"][slots] = [
            NO_CURRENCY
            if rules.require_contract and seller not in rules.sellers
            else currency_code(rules.contract_of(seller).currency)
            for seller in sellers
        ]

    def _remove(self, sellers: Iterable[str]) -> None:
        slots = np.array([self.slots.pop(seller) for seller in sellers], np.int64)
        self._clear(slots)
        self._free += slots.tolist()

    def _compact(self) -> None:
        """Give the memory back if most slots are free. Sellers get new slots."""
        if len(self._free) > max(len(self.slots), 1000):
            slots = np.array(list(self.slots.values()), np.int64)
            self._names, self._free = list(self.slots), []
            self.slots = {seller: slot for slot, seller in enumerate(self._names)}
            self.stores, self.id_indexes = (
                arrays_at(self.stores, slots, STORE_COUNT),
                arrays_at(self.id_indexes, slots, 1),
            )
            self._use(slots, max(len(slots), _FEWEST_SLOTS))

    def _use(self, kept: Ints | slice, room: int) -> None:
        """New arrays, which start with the `kept` slots of the old ones."""
        rows, notes = np.zeros(room, SELLER), np.zeros(room, NOTES)
        if self._names:
            for old, new in ((as_words(self._rows)[kept], rows), (as_words(self.notes)[kept], notes)):
                as_words(new)[: len(old)] = old
        self._rows: Records = rows
        self.notes: Records = notes
        self.accounts, self.ledgers, self.steering = rows["account"], rows["ledgers"], rows["steering"]

    def _clear(self, slots: Ints) -> None:
        as_words(self._rows)[slots] = as_words(self.notes)[slots] = 0
        fill_arrays(self.stores, slots, NO_ROWS)
        fill_arrays(self.id_indexes, slots, (NO_INDEX,))


def ring_caps(rules: Rules) -> dict[int, int]:
    panes = rules.metrics_window // rules.metrics_step
    return {PANES: panes, HISTORY: rules.history_cap, OUTCOMES: rules.history_cap, REVERSED: 2**62}


def as_words(records: Records) -> Ints:
    """The same memory, as a row of words for each record. numpy copies records field by field, and words at once."""
    return records.view(np.int64).reshape(len(records), -1)
