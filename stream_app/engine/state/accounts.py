"""The fixed-size part of a seller's state. Its layout is stored in changelogs, so a change needs a new format."""

import functools
from typing import NamedTuple

import numpy as np

from stream_app.engine.inputs import currency_code, currency_name
from stream_app.engine.periods import PERIODS, period_label
from stream_app.engine.rules import Contract
from stream_app.engine.state.stores import MARKS
from stream_app.market.adaptive import STEERING
from stream_app.market.ledger import LEDGER
from stream_app.market.money import ALPHA_ONE, MICROS
from stream_app.market.policies import POLICIES, POLICY_COUNT, PolicyName

# A seller has a shadow ledger per policy, and then the one that pays. The last differs from its policy's shadow
# only where an auction states the reserve that was applied, and its totals restart with each period.
LIVE = POLICY_COUNT
LEDGER_COUNT = POLICY_COUNT + 1
SHADOW_STEERING, LIVE_STEERING = 0, 1

CONTRACT_FIELDS = ("policy", "alpha", "currency", "default_cost")
CONTRACT = np.dtype([(name, np.int64) for name in CONTRACT_FIELDS])
TERMS_FIELDS = ["period_kind", "period_start", "policy", "alpha", "currency"]

ACCOUNT = np.dtype(
    [
        ("seq", np.int64),
        ("clock", np.int64),  # the latest ts settled
        ("is_open", np.int64),
        ("period_kind", np.int64),
        ("period_start", np.int64),
        ("period_end", np.int64),
        *CONTRACT.descr,  # as it stood when the period opened
        ("currency_since", np.int64),  # windows and training leave out what came before a change of currency
        ("pane_end", np.int64),
        ("next_training", np.int64),
        ("model", np.int64),
        ("trained_through", np.int64),
        ("samples", np.int64),
        ("mean_cost", np.float64),
        ("auctions_per_day", np.float64),
        # About how many auctions the last `history` held, and over how long they were counted.
        ("volume", np.float64),
        ("exposure_ms", np.float64),
        ("exposed_through", np.int64),
        ("id_marks", *MARKS),
        ("history_marks", *MARKS),
        ("pane_marks", *MARKS),
        ("holds", np.int64),  # a bit for each store that is no ring, and that the seller has
    ]
)
SELLER = np.dtype([("account", ACCOUNT), ("ledgers", LEDGER, LEDGER_COUNT), ("steering", STEERING, 2)])


@functools.lru_cache(1024)
def contract_row(contract: Contract) -> tuple[int, int, int, int]:
    alpha, default_cost = int(contract.alpha * ALPHA_ONE), int(contract.default_cost * MICROS)
    return POLICIES.index(contract.policy), alpha, currency_code(contract.currency), default_cost


class Terms(NamedTuple):
    """What all of a seller's records in one period have in common."""

    period: str
    policy: PolicyName
    alpha: float
    currency: str

    @classmethod
    def of(cls, period_kind: int, period_start: int, policy: int, alpha: int, currency: int) -> "Terms":
        label = period_label(PERIODS[period_kind], period_start)
        return cls(label, POLICIES[policy], alpha / ALPHA_ONE, currency_name(currency))
