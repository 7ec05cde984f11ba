"""What all of a seller's records in one period have in common, and how a book holds it."""

import functools
import hashlib
import json
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from stream_app.engine.inputs import currency_code, currency_name
from stream_app.engine.periods import PERIODS, period_label
from stream_app.engine.rules import Contract
from stream_app.engine.state.accounts import CONTRACT_FIELDS
from stream_app.engine.state.stores import text_rows
from stream_app.market.money import ALPHA_ONE, MICROS
from stream_app.market.policies import POLICIES
from stream_app.support.compiled import Ints
from stream_app.support.texts import Texts


@dataclass(frozen=True)
class Terms:
    period: str
    contract: Contract

    @classmethod
    def of(
        cls, kind: int, start: int, policy: int, alpha: int, currency: int, default_cost: int, text: bytes
    ) -> "Terms":
        """From an account's TERMS_FIELDS, and the text of its store of terms."""
        contract = Contract(
            policy=POLICIES[policy],
            alpha=Decimal(alpha) / ALPHA_ONE,
            currency=currency_name(currency),
            default_cost=Decimal(default_cost) / MICROS,
            **json.loads(text or b"{}"),
        )
        return cls(period_label(PERIODS[kind], start), contract)

    @cached_property
    def shown(self) -> dict[str, Any]:
        """The fields of every settlement. One that has its usual value is left out."""
        contract = self.contract
        fields = {
            "period": self.period,
            "policy": contract.policy,
            "alpha": float(contract.alpha),
            "currency": contract.currency,
        }
        return fields | ({"learning": contract.learning} if self.learns_from_outcomes else {})

    @property
    def learns_from_outcomes(self) -> bool:
        return self.contract.learning == "outcomes"


@functools.lru_cache(1024)
def stored_form(contract: Contract) -> tuple[tuple[int, int, int, int], Ints]:
    """The account's CONTRACT_FIELDS, and the store of terms, which is empty for a plain contract."""
    alpha, default_cost = int(contract.alpha * ALPHA_ONE), int(contract.default_cost * MICROS)
    text = contract.model_dump_json(exclude=set(CONTRACT_FIELDS), exclude_defaults=True).encode()
    return (POLICIES.index(contract.policy), alpha, currency_code(contract.currency), default_cost), text_rows(
        text if text != b"{}" else b""
    )


def segment_costs(contract: Contract) -> Ints:
    """Rows of a segment's hash and its cost."""
    costs = np.array([int(cost * MICROS) for cost in contract.segment_costs.values()], np.int64)
    return np.column_stack([Texts.of(contract.segment_costs).hashes(), costs])


def salt_of(seller: str, contract: Contract) -> int:
    return int.from_bytes(hashlib.sha256(f"{contract.salt}\n{seller}".encode(errors="replace")).digest()[:4])
