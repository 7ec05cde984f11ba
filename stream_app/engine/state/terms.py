"""What all of a seller's records in one period have in common, and how a book holds it."""

import functools
import hashlib
import json
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from stream_app.engine.inputs import currency_code, currency_name
from stream_app.engine.periods import PERIODS, period_label
from stream_app.engine.rules import Contract
from stream_app.engine.state.accounts import CONTRACT_FIELDS
from stream_app.engine.state.stores import text_rows
from stream_app.market.money import ALPHA_ONE, MICROS
from stream_app.market.policies import CONTRACT_POLICIES
from stream_app.support.compiled import Ints
from stream_app.support.texts import Texts


@dataclass(frozen=True)
class Terms:
    period: str
    contract: Contract
    time_zone: str
    order: str | None  # the id of the latest contract order in force

    @classmethod
    def of(cls, kind: int, day: int, policy: int, alpha: int, currency: int, default_cost: int, text: bytes) -> "Terms":
        """From an account's TERMS_FIELDS, and the text of its store of terms."""
        others = json.loads(text or b"{}")
        time_zone, order = others.pop("time_zone", "UTC"), others.pop("order", None)
        contract = Contract(
            policy=CONTRACT_POLICIES[policy],
            alpha=Decimal(alpha) / ALPHA_ONE,
            currency=currency_name(currency),
            default_cost=Decimal(default_cost) / MICROS,
            **others,
        )
        return cls(period_label(PERIODS[kind], day), contract, time_zone, order)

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
        fields["unit"] = contract.unit
        if self.learns_from_outcomes:
            fields |= {"learning": contract.learning, "holdout": float(contract.holdout)}
        fields |= {"time_zone": self.time_zone} if self.time_zone != "UTC" else {}
        return fields | ({"contract": self.order} if self.order else {})

    @cached_property
    def for_kernels(self) -> tuple[int, ...]:
        """As a seller's notes have them."""
        contract = self.contract
        return (
            self.learns_from_outcomes,
            int(contract.holdout * ALPHA_ONE),
            contract.pricing == "first",
            contract.unit == "cpm",
        )

    @property
    def learns_from_outcomes(self) -> bool:
        return self.contract.learning == "outcomes"


@functools.lru_cache(1024)
def stored_form(contract: Contract, time_zone: str, order: str | None) -> tuple[tuple[int, int, int, int], Ints]:
    """The account's CONTRACT_FIELDS, and the store of terms, which is empty for a plain contract."""
    alpha, default_cost = int(contract.alpha * ALPHA_ONE), int(contract.default_cost * MICROS)
    others = contract.model_dump(mode="json", exclude=set(CONTRACT_FIELDS), exclude_defaults=True)
    others |= ({"time_zone": time_zone} if time_zone != "UTC" else {}) | ({"order": order} if order else {})
    text = msgspec.json.encode(others) if others else b""
    return (CONTRACT_POLICIES.index(contract.policy), alpha, currency_code(contract.currency), default_cost), text_rows(
        text
    )


def segment_costs(contract: Contract) -> Ints:
    """Rows of a segment's hash and its cost."""
    costs = np.array([int(cost * MICROS) for cost in contract.segment_costs.values()], np.int64)
    return np.column_stack([Texts.of(contract.segment_costs).hashes(), costs])


def salt_of(seller: str, contract: Contract) -> int:
    return int.from_bytes(hashlib.sha256(f"{contract.salt}\n{seller}".encode(errors="replace")).digest()[:4])
