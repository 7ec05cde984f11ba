"""The measured lift: an auction outside the holdout against one inside it.

Each auction is weighted by one over its chance of being on its side. Sellers with different holdouts can then be added
up, without the holdout leaning towards some of them. The sums are whole numbers, so their order changes nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from stream_app.market.money import ALPHA_ONE
from stream_app.market.outcomes.floors import LEVEL_ONE
from stream_app.market.sums import BASE, add
from stream_app.support.compiled import Floats, Ints, inlined, kernel

_QUANTITIES = ("profit", "payout", "revenue")
_SIDE = ("n", "w", "ww", *(f"{each} {moment}" for each in _QUANTITIES for moment in ("wy", "wwy", "wwyy")))
MEASURES = (*(f"{side} {entry}" for side in ("quoted", "holdout") for entry in _SIDE), "expected holdout")
_SIDE_SIZE, _FIRST_MOMENT, _EXPECTED = len(_SIDE), 3, len(MEASURES) - 1
_WEIGHT_ONE = 1000  # weights are whole numbers, so that they cancel exactly where all are the same
_LARGEST_TERM = 1e32  # so that a sum of squares has room
_Z_95 = 1.96
_FEWEST_AUCTIONS = 30  # on each side, for an interval

RECENT = (np.float64, (2, 3))  # fading sums of 1, profit and its square, outside the holdout and inside


class Estimate(Struct, frozen=True, gc=False):
    """0.1 is 10% more, and `low` to `high` is the 95% interval. Null where the holdout has too little to go by."""

    estimate: float | None
    low: float | None
    high: float | None


class Measured(Struct, frozen=True, gc=False):
    """`auctions` are those outside the holdout."""

    auctions: int
    holdout_auctions: int
    profit: Estimate
    payout: Estimate
    revenue: Estimate


@inlined
def count_auction(measures: Ints, recent: Floats, holdout: int, is_held_out: int) -> None:
    first, weight = is_held_out * _SIDE_SIZE, _weight(holdout, is_held_out)
    add(measures[first], 1)
    _add_term(measures[first + 1], weight, 1)
    _add_term(measures[first + 2], weight * weight, 1)
    add(measures[_EXPECTED], holdout)
    recent[is_held_out, 0] += 1


@inlined
def count_money(
    measures: Ints, holdout: int, is_held_out: int, is_per_thousand: int, price: int, payout: int, sign: int
) -> None:
    """As real money, so that sellers with different units add up. A `sign` of −1 takes out exactly what +1 put in."""
    first, weight = is_held_out * _SIDE_SIZE + _FIRST_MOMENT, _weight(holdout, is_held_out)
    for index, amount in enumerate((price - payout, payout, price)):
        weighted = weight * amount / (1000 if is_per_thousand else 1)
        _add_term(measures[first + 3 * index], weighted, sign)
        _add_term(measures[first + 3 * index + 1], weight * weighted, sign)
        _add_term(measures[first + 3 * index + 2], weighted * weighted, sign)


@inlined
def count_recent(recent: Floats, is_held_out: int, profit: float) -> None:
    recent[is_held_out, 1] += profit
    recent[is_held_out, 2] += profit * profit


@kernel
def next_fallback(fallback: int, recent: Floats, fade: float) -> int:
    """At each training it goes half the way to cost-plus if recent profit is clearly below the holdout's, or fades.

    It can go past the whole way, and then holds the floors there for a while.
    """
    gap = variance = 0.0
    for side in range(2):
        count = max(recent[side, 0], 1.0)
        mean = recent[side, 1] / count
        gap, variance = gap + (1 - 2 * side) * mean, variance + max(recent[side, 2] / count - mean * mean, 0.0) / count
    is_losing = min(recent[0, 0], recent[1, 0]) >= _FEWEST_AUCTIONS and gap < -_Z_95 * math.sqrt(variance)
    for side in range(2):
        for moment in range(3):
            recent[side, moment] *= 0.0 if is_losing else fade  # other floors need new evidence
    if is_losing:
        return min(fallback, LEVEL_ONE) + LEVEL_ONE // 2
    return int(fallback * fade) if fallback > LEVEL_ONE // 10 else 0


@inlined
def recent_lift(recent: Floats) -> float:
    """In profit, over the holdout's. It is 0 where the holdout has none."""
    outside, inside = recent[0, 1] / max(recent[0, 0], 1.0), recent[1, 1] / max(recent[1, 0], 1.0)
    return float(outside / inside - 1) if inside > 0 else 0.0


def measured_lift(measures: Sequence[int]) -> Measured | None:
    quoted, holdout = measures[:_SIDE_SIZE], measures[_SIDE_SIZE:_EXPECTED]
    if not holdout[0]:
        return None
    estimates = (_estimate(quoted, holdout, first) for first in range(_FIRST_MOMENT, _SIDE_SIZE, 3))
    return Measured(quoted[0], holdout[0], *estimates)


def arm_counts(measures: Sequence[int]) -> tuple[int, int, float]:
    """The auctions with an arm, those in the holdout, and how many of them the settings should have put there."""
    return measures[0] + measures[_SIDE_SIZE], measures[_SIDE_SIZE], measures[_EXPECTED] / ALPHA_ONE


def _estimate(quoted: Sequence[int], holdout: Sequence[int], first: int) -> Estimate:
    """The interval is Fieller's, which stays right when the holdout's mean is itself uncertain."""
    if not quoted[0] or holdout[first] <= 0:
        return Estimate(None, None, None)
    (mean, spread), (base, base_spread) = (_mean_and_spread(side, first) for side in (quoted, holdout))
    if min(quoted[0], holdout[0]) < _FEWEST_AUCTIONS or (room := base**2 - base_spread) <= 0:
        return Estimate(mean / base - 1, None, None)
    reach = math.sqrt(mean**2 * base_spread + spread * room)
    return Estimate(mean / base - 1, (mean * base - reach) / room - 1, (mean * base + reach) / room - 1)


def _mean_and_spread(side: Sequence[int], first: int) -> tuple[float, float]:
    """The spread is the square of the 95% margin."""
    weights, squared_weights, (wy, wwy, wwyy) = side[1], side[2], side[first : first + 3]
    mean = wy / weights
    return mean, _Z_95**2 * max(wwyy - 2 * mean * wwy + mean**2 * squared_weights, 0) / weights**2


@inlined
def _weight(holdout: int, is_held_out: int) -> float:
    """Under a setting of 0, an auction that says it was held out weighs as any other."""
    return float(_WEIGHT_ONE * ALPHA_ONE // (holdout or ALPHA_ONE if is_held_out else ALPHA_ONE - holdout))


@inlined
def _add_term(total: Ints, term: float, sign: int) -> None:
    term = min(term, _LARGEST_TERM)
    high = int(term / BASE)
    add(total, sign * min(max(int(term - high * float(BASE)), 1 - BASE), BASE - 1), sign * high)
