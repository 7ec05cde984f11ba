"""The fixed-size part of a seller's state. Its layout is stored in changelogs, so a change needs a new format."""

import numpy as np

from stream_app.engine.state.stores import MARKS
from stream_app.market.adaptive import STEERING
from stream_app.market.ledger import LEDGER
from stream_app.market.outcomes.measured import RECENT
from stream_app.market.policies import POLICY_COUNT
from stream_app.market.tally import ACTUALS

# A seller has a shadow ledger per policy, and then the one that pays. The last differs from its policy's shadow
# only where an auction states the reserve that was applied, and its totals restart with each period.
LIVE = POLICY_COUNT
LEDGER_COUNT = POLICY_COUNT + 1
SHADOW_STEERING, LIVE_STEERING = 0, 1

CONTRACT_FIELDS = ("policy", "alpha", "currency", "default_cost")
CONTRACT = np.dtype([(name, np.int64) for name in CONTRACT_FIELDS])
TERMS_FIELDS = ["period_kind", "period_start", *CONTRACT_FIELDS]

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
        ("outcome_marks", *MARKS),
        ("actuals", np.int64, (len(ACTUALS), 2)),
        ("recent", *RECENT),
        ("fallback", np.int64),
        ("holds", np.int64),  # a bit for each store that is no ring, and that the seller has
    ]
)
SELLER = np.dtype([("account", ACCOUNT), ("ledgers", LEDGER, LEDGER_COUNT), ("steering", STEERING, 2)])
