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
TERMS_FIELDS = ["period_kind", "period_day", *CONTRACT_FIELDS]
# A period's sums beside its ledger. `outside` is the part of its payouts that its own promises do not count.
PERIOD_SUMS = ("reversals", "reversed_revenue", "reversed_payout", "adjustments", "adjusted", "outside")
REVERSALS, REVERSED_REVENUE, REVERSED_PAYOUT, ADJUSTMENTS, ADJUSTED, OUTSIDE = range(len(PERIOD_SUMS))

ACCOUNT = np.dtype(
    [
        ("seq", np.int64),
        ("clock", np.int64),  # the latest time settled
        ("heard_at", np.int64),  # the latest Kafka time
        ("is_shrunk", np.int64),
        ("is_migrated", np.int64),  # from a format that had no unit, and did not know the times of its ids
        ("holds", np.int64),  # a bit for each store that is no ring, and that the seller has
        # The open period, or the last.
        ("is_open", np.int64),
        ("period_kind", np.int64),
        ("period_day", np.int64),  # a local date in it
        ("period_start", np.int64),
        ("period_end", np.int64),
        ("first_seq", np.int64),
        *CONTRACT.descr,
        ("period_sums", np.int64, (len(PERIOD_SUMS), 2)),
        ("terms_as_of", np.int64),  # contract orders dated up to this need not wait for a period's start
        ("reversed_marks", *MARKS),
        # Metrics.
        ("currency_since", np.int64),  # windows and training leave out what came before a change of currency
        ("actuals", np.int64, (len(ACTUALS), 2)),
        ("pane_end", np.int64),
        ("pane_marks", *MARKS),
        # Learning.
        ("next_training", np.int64),
        ("model", np.int64),
        ("trained_through", np.int64),
        ("samples", np.int64),
        ("mean_cost", np.float64),
        ("auctions_per_day", np.float64),
        ("volume", np.float64),  # about how many auctions the last `history` held,
        ("exposure_ms", np.float64),  # and over how long they were counted
        ("exposed_through", np.int64),
        ("history_marks", *MARKS),
        ("outcome_marks", *MARKS),
        ("recent", *RECENT),
        ("fallback", np.int64),
        # The guard against repeats: see `ids.py`.
        ("id_marks", *MARKS),
        ("id_page", np.int64, (5,)),
        ("remembered_ids", np.int64),  # the setting that the pages were cut for
        ("remembered_since", np.int64),  # every id that has been forgotten had an earlier `ts`,
        ("forgotten_seq", np.int64),  # and no higher `seq`
    ]
)
SELLER = np.dtype([("account", ACCOUNT), ("ledgers", LEDGER, LEDGER_COUNT), ("steering", STEERING, 2)])
