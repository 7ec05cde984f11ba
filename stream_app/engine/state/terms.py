"""The terms that sellers' periods have. A book holds each different set once, however many sellers share it."""

import functools
import hashlib
import json
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from stream_app.engine.inputs import currency_code, currency_name
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.state.accounts import CONTRACT_FIELDS, NO_TERMS
from stream_app.engine.state.stores import NO_ROWS, fill_arrays, new_arrays, text_rows
from stream_app.market.denomination import Denomination
from stream_app.market.money import ALPHA_ONE, MICROS
from stream_app.market.policies import CONTRACT_POLICIES
from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts

# As kernels read them.
TERMS_ROW = np.dtype(
    [
        (name, np.int64)
        for name in (
            *CONTRACT_FIELDS,
            "has_text",
            "denomination",
            "is_per_thousand",
            "states_unit",
            "learns_from_outcomes",
            "learns_offers",
            "is_measured",
            "holdout",
            "is_first_price",
            "impression_within",  # 0 where the seller bills on wins
            "doubts_currency",  # of a record that states none
        )
    ]
)
Fields = tuple[int, int, int, int]  # an account's CONTRACT_FIELDS
_FEWEST_TO_SWEEP = 32


@dataclass(frozen=True)
class Terms:
    contract: Contract
    time_zone: str
    order: str | None  # the id of the latest contract order in force

    @functools.cached_property
    def shown(self) -> dict[str, Any]:
        """The fields that follow `period` in every settlement. One that has its usual value is left out."""
        contract = self.contract
        fields = {
            "policy": contract.policy,
            "alpha": float(contract.alpha),
            "currency": contract.currency,
            "unit": contract.unit,
        }
        fields |= {"learning": contract.learning} if contract.learning != "bids" else {}
        fields |= {"holdout": float(contract.holdout)} if is_measured(contract) else {}
        fields |= {"time_zone": self.time_zone} if self.time_zone != "UTC" else {}
        fields |= {"contract": self.order} if self.order else {}
        fields |= {"bill_on": contract.bill_on} if contract.bill_on != "win" else {}
        return fields | ({"offers": contract.offers} if contract.offers != "fixed" else {})


class TermsTable:
    """Its indexes are reused once no seller has them."""

    def __init__(self, rules: Rules) -> None:
        self.rows: Records = np.zeros(2, TERMS_ROW)
        self.texts, self.segment_costs = new_arrays(NO_ROWS[0]), new_arrays(NO_ROWS[0])
        self._rules = rules
        self._terms: dict[int, Terms] = {}
        self._indexes: dict[tuple[Fields, bytes], int] = {}
        self._free: list[int] = []
        self._of_file: dict[str | None, int] = {}
        self._swept_size = 0
        self._currencies = {rules.contract.currency, *(own.currency for own in rules.sellers.values())}

    def __getitem__(self, index: int) -> Terms:
        return self._terms[index]

    def __len__(self) -> int:
        return len(self._terms)

    def index_of(self, terms: Terms) -> int:
        fields, others = _stored_form(terms.contract, terms.contract.states_unit)
        others = others | ({"time_zone": terms.time_zone} if terms.time_zone != "UTC" else {})
        others |= {"order": terms.order} if terms.order else {}
        return self.index_of_stored(fields, text_rows(msgspec.json.encode(others) if others else b"").tobytes())

    def index_of_stored(self, fields: Fields, text: bytes) -> int:
        """From an account's CONTRACT_FIELDS, and the text of its store of terms."""
        if (fields, text) not in self._indexes:
            others = json.loads(text or b"{}")
            time_zone, order = others.pop("time_zone", "UTC"), others.pop("order", None)
            self._add(fields, text, Terms(_contract(fields, msgspec.json.encode(others)), time_zone, order))
        return self._indexes[fields, text]

    def of_file(self, sellers: list[str], *, or_none: bool = False) -> Ints:
        """The terms that the configuration gives. With `or_none`, a seller that needs a contract may have NO_TERMS."""
        rules = self._rules
        usual = NO_TERMS if or_none and rules.require_contract else self._file_index(None)
        if not rules.sellers:
            return np.full(len(sellers), usual)
        return np.array([self._file_index(each) if each in rules.sellers else usual for each in sellers], np.int64)

    @property
    def needs_sweep(self) -> bool:
        return len(self) >= 2 * self._swept_size + _FEWEST_TO_SWEEP

    def sweep(self, in_use: Ints) -> None:
        unused = self._terms.keys() - {
            *np.flatnonzero(np.bincount(in_use[in_use != NO_TERMS])).tolist(),
            *self._of_file.values(),
        }
        self._indexes = {key: index for key, index in self._indexes.items() if index not in unused}
        for index in unused:
            del self._terms[index]
        self._free += sorted(unused)
        self._swept_size = len(self)

    def _file_index(self, seller: str | None) -> int:
        if seller not in self._of_file:
            contract = self._rules.contract if seller is None else self._rules.sellers[seller]
            self._of_file[seller] = self.index_of(Terms(contract, self._rules.time_zone, None))
        return self._of_file[seller]

    def _add(self, fields: Fields, text: bytes, terms: Terms) -> None:
        index, contract = self._free.pop() if self._free else len(self), terms.contract
        self._indexes[fields, text], self._terms[index] = index, terms
        if index == len(self.rows):
            self.rows = np.concatenate([self.rows, np.zeros_like(self.rows)])
        self.rows[index] = (
            *fields,
            bool(text),
            denomination_code(contract.denomination),
            contract.unit == "cpm",
            contract.states_unit,
            contract.learning == "outcomes",
            contract.offers == "learned",
            is_measured(contract),
            int(contract.holdout * ALPHA_ONE),
            contract.pricing == "first",
            contract.impression_within if contract.bill_on == "impression" else 0,
            self._currencies != {contract.currency},
        )
        costs = np.array([int(cost * MICROS) for cost in contract.segment_costs.values()], np.int64)
        hashes = Texts.of(contract.segment_costs).hashes()
        fill_arrays(self.segment_costs, np.array([index]), (np.column_stack([hashes, costs]),))
        fill_arrays(self.texts, np.array([index]), (text_rows(text),))


def is_measured(contract: Contract) -> bool:
    """Whether it has a holdout."""
    return contract.learning == "outcomes" or contract.offers == "learned"


def denomination_code(denomination: Denomination) -> int:
    return 2 * currency_code(denomination.currency) + (denomination.unit == "cpm")


def denomination_of(code: int) -> Denomination:
    return Denomination(currency_name(code // 2), "cpm" if code % 2 else "each")


def salt_of(seller: str, contract: Contract) -> int:
    return int.from_bytes(hashlib.sha256(f"{contract.salt}\n{seller}".encode(errors="replace")).digest()[:4])


@functools.lru_cache(256)
def _stored_form(contract: Contract, states_unit: bool) -> tuple[Fields, dict[str, Any]]:
    """The account's fields, and the other terms but for those that have their defaults."""
    alpha, default_cost = int(contract.alpha * ALPHA_ONE), int(contract.default_cost * MICROS)
    others = contract.model_dump(mode="json", exclude=set(CONTRACT_FIELDS), exclude_defaults=True)
    fields = CONTRACT_POLICIES.index(contract.policy), alpha, currency_code(contract.currency), default_cost
    return fields, others | ({"unit": contract.unit} if states_unit else {})


@functools.lru_cache(256)
def _contract(fields: Fields, others: bytes) -> Contract:
    """Cached so that sellers whose orders differ only in their ids share one."""
    policy, alpha, currency, default_cost = fields
    return Contract(
        policy=CONTRACT_POLICIES[policy],
        alpha=Decimal(alpha) / ALPHA_ONE,
        currency=currency_name(currency),
        default_cost=Decimal(default_cost) / MICROS,
        **json.loads(others),
    )
