"""What every policy has earned, in a form that adds up over sellers and over time."""

from stream_app.market.ledger import TOTALS, refund_due
from stream_app.market.policies import POLICIES, POLICY_COUNT
from stream_app.market.sums import HIGH, LOW, add
from stream_app.support.compiled import Ints, Records, kernel

# A tally is the number of auctions, then these four sums for each policy.
SOLD, REVENUE, PAYOUT, BUYER_VALUE = range(4)
MEASURE_COUNT = 4
TALLY_ENTRIES = ("auctions", *(f"{policy} {measure}" for policy in POLICIES for measure in TOTALS[1:]))
TALLY_SIZE = len(TALLY_ENTRIES)


@kernel
def add_to_tally(tally: Ints, ledgers: Records) -> None:
    """Add one seller's ledgers, by policy. The payout includes the refund accrued so far, which is not profit."""
    add(tally[0], ledgers[0].auctions)
    for policy in range(POLICY_COUNT):
        ledger, first = ledgers[policy], 1 + policy * MEASURE_COUNT
        refund_low, refund_high = refund_due(ledger)
        add(tally[first + SOLD], ledger.sold)
        add(tally[first + REVENUE], ledger.revenue[LOW], ledger.revenue[HIGH])
        add(tally[first + PAYOUT], ledger.payout[LOW], ledger.payout[HIGH])
        add(tally[first + PAYOUT], refund_low, refund_high)
        add(tally[first + BUYER_VALUE], ledger.buyer_value[LOW], ledger.buyer_value[HIGH])
