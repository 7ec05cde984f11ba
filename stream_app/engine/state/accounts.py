"""The fixed-size parts of a seller's state. Their layout is stored in changelogs, so a change needs a new format."""

import numpy as np

from stream_app.engine.state.stores import CURSOR, RING_COUNT
from stream_app.market.adaptive import STEERING
from stream_app.market.ledger import LEDGER
from stream_app.market.outcomes.measured import RECENT
from stream_app.market.policies import POLICY_COUNT
from stream_app.market.sums import SUM
from stream_app.market.tally import ACTUALS

NEVER = 2**62  # in place of a time
CONTRACT_FIELDS = ("policy", "alpha", "currency", "default_cost")
# A period's sums beside its ledger. `outside` is the part of its payouts that its own promises do not count.
PERIOD_SUMS = ("reversals", "reversed_revenue", "reversed_payout", "adjustments", "adjusted", "outside")
REVERSALS, REVERSED_REVENUE, REVERSED_PAYOUT, ADJUSTMENTS, ADJUSTED, OUTSIDE = range(len(PERIOD_SUMS))
PERIOD_COUNTS = ("unsold_counted", "unshown", "unit_assumed")


def _words(*names: str) -> list[tuple[str, type]]:
    return [(name, np.int64) for name in names]


ACCOUNT = np.dtype(
    [
        ("seq", np.int64),
        ("clock", np.int64),  # the latest time settled
        ("auction_clock", np.int64),  # the same, of auctions alone
        ("heard_at", np.int64),  # the latest Kafka time
        ("is_shrunk", np.int64),
        ("is_migrated", np.int64),  # from a format that had no unit, and did not know the times of its ids
        ("present_stores", np.int64),  # a bit for each store that is stored whole, and has rows
        ("is_paused", np.int64),
        ("paused_at", np.int64),  # the time of the order that paused or resumed it
        # The open period, or the last.
        ("is_open", np.int64),
        ("period_kind", np.int64),
        ("period_day", np.int64),  # a local date in it
        ("period_start", np.int64),
        ("period_end", np.int64),
        ("first_seq", np.int64),  # 0 until the first period opens
        *_words(*CONTRACT_FIELDS),
        ("live", LEDGER),  # the ledger that pays. Its totals restart with each period.
        ("period_sums", np.int64, (len(PERIOD_SUMS), 2)),
        *_words(*PERIOD_COUNTS),
        ("terms_as_of", np.int64),  # contract orders dated up to this need not wait for a period's start
        # Earlier periods.
        ("used_days", np.int64, (3, 2)),  # runs of days that have had a period, rising. Unused rows come first.
        ("reset_seq", np.int64),  # settlements before it may name their period by a former label
        ("finalized_until", np.int64),  # a day
        *_words("closed_kind", "closed_day", "closed_denomination"),
        ("closed_revenue", *SUM),
        ("closed_payout", *SUM),
        ("reversed_cursor", *CURSOR),
        # Waiting for impressions: see `queue.py`.
        *_words("queue_head", "queue_tail", "queue_deadline", "pending_wins", "early_impressions"),
        ("pending_micros", *SUM),
        # Metrics.
        ("currency_since", np.int64),  # windows and training leave out what came before a change of currency or unit
        ("baseline", LEDGER),  # the one shadow of a seller that has no learner: untrained, all policies earn the same
        ("actuals", np.int64, (len(ACTUALS), 2)),
        ("pane_end", np.int64),
        ("panes_since", np.int64),  # before this the seller was too small to have panes
        ("pane_cursor", *CURSOR),
        # Learning.
        ("next_training", np.int64),
        ("install_at", np.int64),  # when the model that is being fitted takes effect, or 0 if there is none
        ("spare_rows", np.int64),  # how many more samples the histories can take until then
        ("model", np.int64),
        ("trained_through", np.int64),
        ("samples", np.int64),
        ("mean_cost", np.float64),
        ("auctions_per_day", np.float64),
        ("volume", np.float64),  # about how many auctions the last `history` held,
        ("win_volume", np.float64),  # how many of them waited for an impression,
        ("exposure_ms", np.float64),  # and over how long they were counted
        ("exposed_through", np.int64),
        ("history_cursor", *CURSOR),
        ("outcome_cursor", *CURSOR),
        ("win_cursor", *CURSOR),
        ("recent", *RECENT),
        ("fallback", np.int64),
        ("offer_majority", np.int64),  # since the last training: sales that stated an offer, less those that did not
        ("as_single", np.int64),
        # The guard against repeats: see `ids.py`.
        ("id_cursor", *CURSOR),
        ("id_page", np.int64, (5,)),
        ("remembered_ids", np.int64),  # the setting that the pages were cut for
        ("remembered_since", np.int64),  # every id that has been forgotten had an earlier `ts`,
        ("forgotten_seq", np.int64),  # and no higher `seq`
        ("has_slots", np.int64),  # some of its auctions had an id for each ad slot
        ("marked_cursor", *CURSOR),
        ("has_learner", np.int64),
    ]
)

# What a seller has only from its first training on.
LEARNER = np.dtype(
    [
        ("shadows", LEDGER, POLICY_COUNT),
        ("shadow_steering", STEERING),
        ("steering", STEERING),
        ("fell_back_at", np.int64),
        ("lift_at_fallback", np.float64),
        # The training that was started last. A restore starts it again from these.
        *_words("boundary", "since", "history_end", "wins_end", "segment_count"),
        *((name, np.float64) for name in ("fade", "bank", "wins_per_day", "days_left")),
    ]
)
SELLER = np.dtype([("account", ACCOUNT), ("learner", LEARNER)])  # stored without its learner if it has none

NO_TERMS = -1
# What is known of a seller and not stored.
RUNTIME = np.dtype(
    [
        ("handle", np.int64),
        ("number", np.int64),  # in the directory
        ("learner", np.int64),  # an index. Learner 0 is blank, and stands for none.
        ("terms", np.int64),  # an index, or NO_TERMS while nothing of the seller has been accepted
        ("salt", np.int64),
        ("name_hash", np.int64),
        ("name_bytes", np.int64),
        ("next_terms", np.int64),  # of the period that a record would open, at a time within these two:
        ("next_from", np.int64),
        ("next_until", np.int64),
        ("announced_mu", np.int64),  # of the last model that was published
        ("index_entries", np.int64),
        ("index_shift", np.int64),
        ("queue_base", np.int64),  # the position at which the queue's array starts
        ("queue_index_entries", np.int64),
        ("used_in_sweep", np.int64),
        # Since the last export:
        ("is_dirty", np.int64),
        ("dirty_stores", np.int64),  # a bit for each store that has to be written whole
        # At the last export:
        ("saved_stores", np.int64),
        ("saved_written", np.int64, (RING_COUNT,)),
        ("saved_rows", np.int64, (RING_COUNT,)),
        ("saved_head", np.int64),
        ("saved_tail", np.int64),
    ]
)
