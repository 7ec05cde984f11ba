"""Two corrections to the adaptive policy's reserve r*(c(μ)). Each is used only while it has been earning more.

*Scaling* smooths r* and stretches it to the level of recent bids. It loses where bids sit on a few fixed prices.
*Capping* is HYBRID's limit at c̄. It gains where a high cost means a good item, which r* cannot see.
"""

import math

import numpy as np

from stream_app.market.adaptive import within
from stream_app.market.clearing import sale_price, sells
from stream_app.market.money import effective_cost, grossed_up
from stream_app.market.policies import Model, capped_reserve
from stream_app.market.scaling import LEVEL_ONE, UNSCALED, best_reserve_at_level
from stream_app.market.training import LOW_QUANTILE
from stream_app.support.compiled import Ints, Record, inlined

CORRECTION_FIELDS = [
    ("recent_low_bid", np.float64),  # follows the quantile of top bids that a model's low bid is
    ("scaling_gain", np.float64),  # fading sums of what each correction adds to x − c(μ), in low bids
    ("capping_gain", np.float64),
]

# Tuned on synthetic markets. T is the auctions expected in a period.
_PACE = 0.8  # the recent low bid moves by up to this fraction of itself over √T
_GAIN_MEMORY = 100.0  # a gain fades over this many √T auctions
_CAP_HANDICAP = 0.0002  # the gain per auction, in low bids, that the cap must beat, or luck would often turn it on
# So that freak bids are soon forgotten.
_LOWEST_LEVEL, _HIGHEST_LEVEL, _LARGEST_GAIN = 0.5, 2.0, 100.0


@inlined
def corrections(ledger: Record, low_bid: float) -> tuple[int, bool]:
    """The level that r* is scaled to now, and whether it is capped."""
    return _bid_level(ledger, low_bid) if ledger.scaling_gain > 0 else UNSCALED, ledger.capping_gain > 0


@inlined
def corrected_reserve(curve: Ints, cost: int, mu: int, alpha: int, level: int, is_capped: bool) -> int:
    reserve = best_reserve_at_level(curve, effective_cost(cost, mu, alpha), level)
    if is_capped:
        return capped_reserve(reserve, grossed_up(cost, alpha), best_reserve_at_level(curve, 0, level))
    return reserve


@inlined
def weigh_corrections(ledger: Record, model: Model, alpha: int, cost: int, top: int, second: int, reserve: int) -> None:
    """Called after each auction with the policy's own reserve, to set it against each correction's other choice."""
    if model.low_bid == 0 or top <= 0:
        return
    level, is_capped = corrections(ledger, model.low_bid)
    is_scaled = ledger.scaling_gain > 0
    other_level = UNSCALED if is_scaled else _bid_level(ledger, model.low_bid)
    other_scaling = corrected_reserve(model.curve, cost, ledger.mu, alpha, other_level, is_capped)
    other_capping = corrected_reserve(model.curve, cost, ledger.mu, alpha, level, not is_capped)

    effective, root = effective_cost(cost, ledger.mu, alpha), math.sqrt(max(model.auctions_per_period, 1.0))
    earned = _earned(reserve, effective, top, second)
    scaling_lead = (earned - _earned(other_scaling, effective, top, second)) / model.low_bid
    capping_lead = (earned - _earned(other_capping, effective, top, second)) / model.low_bid
    ledger.scaling_gain = _with_gain(ledger.scaling_gain, scaling_lead if is_scaled else -scaling_lead, root)
    capping_gain = (capping_lead if is_capped else -capping_lead) - _CAP_HANDICAP
    ledger.capping_gain = _with_gain(ledger.capping_gain, capping_gain, root)

    recent = _recent_low_bid(ledger, model.low_bid)
    ledger.recent_low_bid = recent * (1 + _PACE / root * (LOW_QUANTILE - (top < recent)))


@inlined
def _earned(reserve: int, cost: int, top: int, second: int) -> int:
    return sale_price(second, reserve) - cost if sells(top, reserve) else 0


@inlined
def _with_gain(total: float, gain: float, root: float) -> float:
    return total * (1 - 1 / (_GAIN_MEMORY * root)) + within(gain, -_LARGEST_GAIN, _LARGEST_GAIN)


@inlined
def _bid_level(ledger: Record, low_bid: float) -> int:
    return round(_recent_low_bid(ledger, low_bid) / low_bid * LEVEL_ONE) if low_bid else UNSCALED


@inlined
def _recent_low_bid(ledger: Record, low_bid: float) -> float:
    if ledger.recent_low_bid == 0:
        return low_bid
    return within(ledger.recent_low_bid, _LOWEST_LEVEL * low_bid, _HIGHEST_LEVEL * low_bid)
