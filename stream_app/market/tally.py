"""What every policy has earned, in a form that adds up over sellers and over time."""

from stream_app.market.ledger import TOTALS, refund_due
from stream_app.market.outcomes.measured import MEASURES
from stream_app.market.policies import POLICIES, POLICY_COUNT
from stream_app.market.sums import BASE, HIGH, LOW, add
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

# A tally has three parts. The first is how many auctions ran in shadow, then these four sums for each policy.
SOLD, REVENUE, PAYOUT, BUYER_VALUE = range(4)
MEASURE_COUNT = 4
_SHADOWS = ("auctions", *(f"{policy} {measure}" for policy in POLICIES for measure in TOTALS[1:]))
SHADOW_MONEY = frozenset(at for at in range(1, len(_SHADOWS)) if (at - 1) % MEASURE_COUNT != SOLD)
# The second is real: the sums of the settlements, in billionths of real money. Then come counts of the auctions that
# had no shadows, and of those whose shadows had an applied reserve, a bid below it too, or first price.
ACTUALS = (
    "actual auctions",
    "actual sold",
    "actual revenue",
    "actual payout",
    "unshadowed",
    "floored",
    "underbid",
    "first price",
    "wins",  # that began to wait for an impression
    "impressions",
    "unshown",
    "paused",
    "unit assumed",
    "currency assumed",
    "unknown arm",
    "untimed",
)
ACTUAL_AUCTIONS, ACTUAL_SOLD, ACTUAL_REVENUE, ACTUAL_PAYOUT, UNSHADOWED, FLOORED, UNDERBID, FIRST_PRICED = range(8)
WINS, IMPRESSIONS, UNSHOWN, PAUSED, UNIT_ASSUMED, CURRENCY_ASSUMED, UNKNOWN_ARM, UNTIMED = range(8, len(ACTUALS))
# The third is what the measured lift is made from.
TALLY_ENTRIES = (*_SHADOWS, *ACTUALS, *MEASURES)
TALLY_SIZE, FIRST_ACTUAL, FIRST_MEASURE = len(TALLY_ENTRIES), len(_SHADOWS), len(_SHADOWS) + len(ACTUALS)


@kernel
def add_shadows(tally: Ints, ledgers: Records) -> None:
    """Add one seller's ledgers, by policy. The payout includes the refund accrued so far, which is not profit."""
    add(tally[0], ledgers[0].auctions)
    for policy in range(POLICY_COUNT):
        add_shadow(tally, policy, ledgers[policy], 1)


@inlined
def add_shadow(tally: Ints, policy: int, ledger: Record, sign: int) -> None:
    first, (refund_low, refund_high) = 1 + policy * MEASURE_COUNT, refund_due(ledger)
    add(tally[first + SOLD], sign * ledger.sold)
    add(tally[first + REVENUE], sign * ledger.revenue[LOW], sign * ledger.revenue[HIGH])
    add(tally[first + PAYOUT], sign * ledger.payout[LOW], sign * ledger.payout[HIGH])
    add(tally[first + PAYOUT], sign * refund_low, sign * refund_high)
    add(tally[first + BUYER_VALUE], sign * ledger.buyer_value[LOW], sign * ledger.buyer_value[HIGH])


@inlined
def add_sums(tally: Ints, first: int, sums: Ints, sign: int) -> None:
    for entry in range(len(sums)):
        if sums[entry, LOW] or sums[entry, HIGH]:
            add(tally[first + entry], sign * sums[entry, LOW], sign * sums[entry, HIGH])


@inlined
def count_actual(total: Ints, is_per_thousand: int, low: int, high: int = 0) -> None:
    """The amount is in micros of the quoted unit."""
    if is_per_thousand:
        add(total, low, high)
    else:
        carried, rest = divmod(low, BASE // 1000)
        add(total, 1000 * rest, 1000 * high + carried)


@inlined
def count_doubts(actuals: Ints, reserve: int, top: int, second: int, is_first_price: bool) -> None:
    """What tells whether the log could have shown the shadows how buyers bid."""
    if reserve > 0:
        add(actuals[FLOORED], 1)
        add(actuals[UNDERBID], int(0 < top < reserve or 0 < second < reserve))
    if is_first_price:
        add(actuals[FIRST_PRICED], 1)
