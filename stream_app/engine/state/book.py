"""The state of a set of sellers, in arrays indexed by each seller's slot."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stream_app.engine.accounts import ACCOUNT, CONTRACT, LEDGER_COUNT, TERMS_FIELDS, Terms, contract_row
from stream_app.engine.history import HISTORY_WIDTH
from stream_app.engine.remembered import NO_INDEX
from stream_app.engine.rings import CAP, Tables, new_tables, pad_tables
from stream_app.engine.rules import Rules
from stream_app.market.ledger import new_ledgers
from stream_app.market.scaling import FULL_WIDTH
from stream_app.market.tally import TALLY_SIZE
from stream_app.support.compiled import Ints, Records

PANE_WIDTH = 1 + 2 * TALLY_SIZE  # the pane's start, and the seller's tally at that moment


class Stores(NamedTuple):
    """The parts of the sellers' state that vary in size."""

    ids: Tables
    id_indexes: Tables
    histories: Tables
    panes: Tables
    curves: Tables
    revenue_peaks: Tables


def _no_rows(width: int) -> Ints:
    return np.empty((0, width), np.int64)


_EMPTY = Stores(_no_rows(1), NO_INDEX, _no_rows(HISTORY_WIDTH), _no_rows(PANE_WIDTH), _no_rows(FULL_WIDTH), _no_rows(1))


class Book:
    """The arrays have spare room after the last seller."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.sellers: list[str] = []
        self.slots: dict[str, int] = {}
        self.accounts: Records = np.zeros(0, ACCOUNT)
        self.ledgers = new_ledgers(0, LEDGER_COUNT)
        self.stores = Stores(*map(new_tables, _EMPTY))
        # The rest follows from the above and the rules, and is not stored.
        self.next_contracts: Records = np.zeros(0, CONTRACT)
        self.terms: list[Terms] = []
        self.terms_of_slot: Ints = np.zeros(0, np.int64)
        self._terms_index: dict[tuple[int, ...], int] = {}

    def slots_for(self, sellers: list[str]) -> Ints:
        """Each seller's slot. One that is new gets an empty account."""
        try:
            return np.fromiter(map(self.slots.__getitem__, sellers), np.int64, len(sellers))
        except KeyError:
            self._add([seller for seller in dict.fromkeys(sellers) if seller not in self.slots])
            return self.slots_for(sellers)

    def names(self, slots: Ints) -> Iterable[str]:
        return map(self.sellers.__getitem__, slots.tolist())

    def terms_at(self, slots: Ints) -> Iterable[Terms]:
        return map(self.terms.__getitem__, self.terms_of_slot[slots].tolist())

    def refresh_terms(self, slots: Ints) -> None:
        keys = self.accounts[TERMS_FIELDS][slots].tolist()
        for key in dict.fromkeys(keys):
            if key not in self._terms_index:
                self._terms_index[key] = len(self.terms)
                self.terms.append(Terms.of(*key))
        self.terms_of_slot[slots] = [self._terms_index[key] for key in keys]

    def _add(self, sellers: list[str]) -> None:
        new = slice(len(self.sellers), len(self.sellers) + len(sellers))
        self.sellers += sellers
        self.slots.update(zip(sellers, range(new.start, new.stop), strict=True))
        if new.stop > len(self.accounts):
            self._make_room(new.stop + new.stop // 2 - len(self.accounts))
        for tables, empty in zip(self.stores, _EMPTY, strict=True):
            pad_tables(tables, new.stop, empty)
        rules = self.rules
        self.accounts["id_marks"][new, CAP] = rules.remembered_ids
        self.accounts["history_marks"][new, CAP] = rules.history_cap
        self.accounts["pane_marks"][new, CAP] = rules.metrics_window // rules.metrics_step
        self.next_contracts[new] = contract_row(rules.contract)
        for seller in rules.sellers.keys() & sellers:
            self.next_contracts[self.slots[seller]] = contract_row(rules.sellers[seller])

    def _make_room(self, count: int) -> None:
        self.accounts = _extended(self.accounts, np.zeros(count, ACCOUNT))
        self.ledgers = _extended(self.ledgers, new_ledgers(count, LEDGER_COUNT))
        self.next_contracts = _extended(self.next_contracts, np.zeros(count, CONTRACT))
        self.terms_of_slot = np.concatenate([self.terms_of_slot, np.zeros(count, np.int64)])


def as_words(records: Records) -> Ints:
    """The same memory, as a row of words for each seller. numpy copies records field by field, and words at once."""
    return records.view(np.int64).reshape(len(records), records.itemsize // 8 * math.prod(records.shape[1:]))


def _extended(records: Records, more: Records) -> Records:
    return np.concatenate([as_words(records), as_words(more)]).view(records.dtype).reshape(-1, *records.shape[1:])
