"""A tally as people read it: the real money, the measured lift, each policy's shadow, and what to be wary of."""

import math
from collections.abc import Sequence
from typing import Literal

from msgspec import Struct, field

from stream_app.market.outcomes.floors import LEVEL_ONE
from stream_app.market.outcomes.measured import Measured, arm_counts, measured_lift
from stream_app.market.policies import POLICIES
from stream_app.market.tally import (
    CURRENCY_ASSUMED,
    FIRST_ACTUAL,
    FIRST_MEASURE,
    FIRST_PRICED,
    FLOORED,
    MEASURE_COUNT,
    PAUSED,
    UNDERBID,
    UNIT_ASSUMED,
    UNKNOWN_ARM,
    UNSHADOWED,
    UNTIMED,
    WINS,
)

_FEWEST_TO_JUDGE = 50
_UNSAFE = 'The estimated lifts are unsafe: {}. Use adaptive with learning = "outcomes", and read its measured lift.'


class Lift(Struct, frozen=True, gc=False):
    """The change over `naive` as a fraction (0.1 is 10% more), or null where `naive` has 0."""

    profit: float | None
    payout: float | None
    match_rate: float | None
    revenue: float | None
    buyer_value: float | None
    revenue_share: float | None


class Performance(Struct, frozen=True, gc=False):
    """One policy's results. `revenue_share` is the part of the revenue that the exchange kept."""

    sold: int
    revenue_micros: int
    payout_micros: int
    profit_micros: int
    buyer_value_micros: int
    match_rate: float | None
    revenue_share: float | None
    lift: Lift


class Actual(Struct, frozen=True, gc=False):
    """The sums of the settlements as real money, so with prices per thousand divided. A refund counts once paid."""

    auctions: int
    sold: int
    revenue_micros: int
    payout_micros: int
    fee_micros: int
    impressions: int = 0  # of `sold`, those that were billed on an impression
    unshown: int = 0  # wins that expired
    pending: int = 0  # wins that began to wait, less those that were shown or expired


class Caution(Struct, frozen=True, gc=False):
    code: Literal[
        "floors_hide_bids",
        "first_price",
        "holdout_share",
        "no_arms",
        "fallback",
        "unit_assumed",
        "currency_assumed",
        "unknown_arm",
        "untimed",
    ]
    message: str


class Totals(Struct, frozen=True, gc=False):
    """`policies` are estimates, over the auctions of sellers that learn from bids. `measured` is over the others'."""

    auctions: int
    policies: dict[str, Performance]
    actual: Actual | None = None  # older records lack this, and all that follows
    measured: Measured | None = None
    warnings: list[Caution] = field(default_factory=list)


# By the entry of a tally that counts the auctions which give cause for it.
INPUT_CAUTIONS = {
    UNIT_ASSUMED: Caution(
        "unit_assumed",
        "OpenRTB and Prebid prices are per thousand, and the contract states no unit, so they were settled as prices "
        'for one. State unit = "cpm" in the contract. Until then, payouts refuses the seller.',
    ),
    CURRENCY_ASSUMED: Caution(
        "currency_assumed",
        "Sales state no currency, and the contracts are in several, so their prices were taken to be in the "
        "seller's own. State the currency in each record.",
    ),
    UNKNOWN_ARM: Caution(
        "unknown_arm",
        "Auctions state an arm that no quote gives, so they count on neither side of the measured lift.",
    ),
    UNTIMED: Caution(
        "untimed",
        "Auctions state no time, so a late repeat cannot be told from a new one. Once the seller has forgotten an id, "
        'they are rejected as too_old. Give each a time, or set untimed = "settle".',
    ),
}


def totals_of(tally: Sequence[int]) -> Totals:
    return Totals(*totals_fields(tally))


def totals_fields(tally: Sequence[int]) -> tuple[int, dict[str, Performance], Actual, Measured | None, list[Caution]]:
    actuals, measures = tally[FIRST_ACTUAL:FIRST_MEASURE], tally[FIRST_MEASURE:]
    (auctions, sold, revenue, payout), (wins, impressions, unshown) = actuals[:UNSHADOWED], actuals[WINS:PAUSED]
    revenue, payout = (revenue + 500) // 1000, (payout + 500) // 1000
    actual = Actual(
        auctions, sold, revenue, payout, revenue - payout, impressions, unshown, wins - impressions - unshown
    )
    cautions = shadow_cautions(tally[0], actuals)
    cautions += _arm_cautions(actuals[UNSHADOWED] - actuals[PAUSED], *arm_counts(measures))
    cautions += [caution for entry, caution in INPUT_CAUTIONS.items() if actuals[entry]]
    policies = performance_by_policy(tally) if any(tally[:FIRST_ACTUAL]) else _NO_SHADOWS
    return tally[0] + actuals[UNSHADOWED], policies, actual, measured_lift(measures), cautions


def shadow_cautions(auctions: int, actuals: Sequence[int]) -> list[Caution]:
    """A few such auctions among many do little harm."""
    cautions, enough = [], max(_FEWEST_TO_JUDGE, auctions / 10)
    if actuals[FLOORED] >= enough and actuals[UNDERBID] < actuals[FLOORED] / 100:
        cause = "almost no bid is below the applied reserve, so buyers seem to be told the floor"
        cautions.append(Caution("floors_hide_bids", _UNSAFE.format(cause)))
    if actuals[FIRST_PRICED] >= enough:
        cautions.append(
            Caution("first_price", _UNSAFE.format("at first price, buyers shade their bids towards the floor"))
        )
    return cautions


def fallback_cautions(fallback: int) -> list[Caution]:
    if not fallback:
        return []
    way = f"{min(fallback / LEVEL_ONE, 1):.0%} of the way"
    return [
        Caution(
            "fallback", f"The measured lift was clearly below 0, so learning has fallen back {way} to the holdout's."
        )
    ]


def _arm_cautions(auctions: int, armed: int, held_out: int, expected: float) -> list[Caution]:
    cautions = []
    if auctions >= _FEWEST_TO_JUDGE and armed < auctions / 2:
        message = (
            f"{1 - armed / auctions:.0%} of the auctions have no arm, and count on neither side of the measured lift."
        )
        cautions.append(Caution("no_arms", f"{message} Copy each quote's arm to its auction."))
    if abs(held_out - expected) > max(4 * math.sqrt(expected + 1), expected / 10):  # neither chance nor rounding
        message = (
            f"{held_out / armed:.1%} of the auctions are in the holdout, and the setting is {expected / armed:.1%}."
        )
        advice = "The measured lift is unsafe: see that every auction is sent, sold or not, with its quote's arm."
        cautions.append(Caution("holdout_share", f"{message} {advice}"))
    return cautions


def performance_by_policy(tally: Sequence[int]) -> dict[str, Performance]:
    auctions, naive_sold, naive_revenue, naive_payout, naive_value = tally[: 1 + MEASURE_COUNT]
    naive_profit = naive_revenue - naive_payout
    results: dict[str, Performance] = {}
    for policy, first in zip(POLICIES, range(1, FIRST_ACTUAL, MEASURE_COUNT), strict=True):
        sold, revenue, payout, value = tally[first : first + MEASURE_COUNT]
        profit = revenue - payout
        lift = Lift(
            _lift(profit, naive_profit),
            _lift(payout, naive_payout),
            _lift(sold, naive_sold),
            _lift(revenue, naive_revenue),
            _lift(value, naive_value),
            _lift(profit * naive_revenue, naive_profit * revenue),
        )
        match_rate = sold / auctions if auctions else None
        revenue_share = profit / revenue if revenue else None
        results[policy] = Performance(sold, revenue, payout, profit, value, match_rate, revenue_share, lift)
    return results


def _lift(value: int, naive: int) -> float | None:
    return (value - naive) / naive if naive else None


_NO_SHADOWS = performance_by_policy([0] * FIRST_ACTUAL)
