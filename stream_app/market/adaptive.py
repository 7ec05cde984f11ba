"""Steers the adaptive policy's μ so that its bank is empty at the close: what is left there is profit given away.

It reckons in the *discount* 1 − c(μ)/c, eased where it is deep, so that the bank responds evenly at any μ and α. The
*balance* is the discount at which sales' shares would just cover their costs. It is tracked as a base, which follows
the market, plus one wave per period, which is learned from earlier periods. The discount is the balance ahead, less
what pays off the bank.
"""

import math

import numpy as np

from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.policies import Model
from stream_app.market.sums import clamped
from stream_app.support.compiled import Record, inlined

STEERING_FIELDS = [
    ("steering", np.int64),  # periods steered, counting this one
    ("unrounded_mu", np.float64),
    ("shortfall", np.float64),  # Σ(c − s) over the period, up to the previous auction
    ("base", np.float64),
    ("wave_cos", np.float64),
    ("wave_sin", np.float64),
    ("missed_cos", np.float64),  # the wave in this period's base, which the learned one did not foresee
    ("missed_sin", np.float64),
    ("pace", np.float64),  # the recent match rate, over the brisk one
]

# Tuned on synthetic markets. T is the auctions expected in a period.
_SLOPE = 0.5  # mean costs that an auction adds to the bank, per unit of discount, while sales are brisk
_DEEP = 0.5  # past this discount most items sell already, so more of it does less
_BRISK_MATCH_RATE, _SLOWEST_PACE = 0.56, 0.02  # below this rate, an auction counts for less
_MEMORY = 3.7  # the base and the pace average over this many √T auctions
_LOWEST_BALANCE, _HIGHEST_BALANCE = -1.0, 2.0  # so that one freak bid or cost is soon forgotten
_LAG_UNDONE, _LARGEST_LEAD = 0.5, 0.5  # the wave is learned this part of the base's lag earlier, up to so many radians
_HASTE = 1.2  # repay a little faster than is needed
# Mean costs to repay on top of the bank, per √(auctions until a deadline). Bad luck costs most at the close.
_CLOSING_MARGIN, _EARLIER_MARGIN = 0.24, 0.12
# The discount added while the bank is empty, which would waste a good sale's surplus, and the debt that halves it.
_BOLDNESS, _CUSHION = 0.22, 1.5
_MAX_STEP, _MAX_TRAVEL = 0.02, 400.0  # the most that μ moves in an auction, and in T auctions

# When the bank might next be empty, as the part of the period that is then left. The first is the close.
_DEADLINES = np.arange(12) / 12
_DEADLINE_SINS, _DEADLINE_COSINES = np.sin(2 * np.pi * (1 - _DEADLINES)), np.cos(2 * np.pi * (1 - _DEADLINES))


@inlined
def discount_at(mu: float, alpha: int) -> float:
    kept = _kept(alpha)
    return kept * mu / (1 - mu + kept * mu)


@inlined
def start_steering(ledger: Record, refund_mu: int, alpha: int) -> None:
    """Only the first model sets μ. Later ones leave it where the bank has led it."""
    if not ledger.steering:
        ledger.steering, ledger.pace = 1, 1.0
        ledger.mu, ledger.unrounded_mu = refund_mu, refund_mu / MU_ONE
        ledger.base = _eased(discount_at(ledger.unrounded_mu, alpha))


@inlined
def carry_into_next_period(ledger: Record) -> None:
    """Learn the wave of the period that ended. Neither μ nor the balance moves."""
    ledger.shortfall = 0.0
    if ledger.steering:
        weight = 1.0 if ledger.steering == 1 else 0.5
        ledger.wave_cos += weight * ledger.missed_cos
        ledger.wave_sin += weight * ledger.missed_sin
        ledger.base -= weight * ledger.missed_cos
        ledger.missed_cos = ledger.missed_sin = 0.0
        ledger.steering += 1


@inlined
def steer(ledger: Record, model: Model, alpha: int, is_sold: bool, period_left: float) -> None:
    """Called after each auction. `period_left` falls from 1 to 0 over the period."""
    bank = float(clamped(ledger.bank))
    previous, ledger.shortfall = ledger.shortfall, bank - clamped(ledger.floor_deficit)
    if len(model.curve) == 0:
        return
    expected, mean_cost = max(model.auctions_per_period, 1.0), max(model.mean_cost, 1.0)
    angle = 2 * math.pi * (1 - period_left)
    sin, cos = math.sin(angle), math.cos(angle)

    ledger.pace += (is_sold / _BRISK_MATCH_RATE - ledger.pace) / (_MEMORY * math.sqrt(expected))
    pace = within(ledger.pace, _SLOWEST_PACE, 1.0)
    discount = _eased(discount_at(ledger.mu / MU_ONE, alpha))
    observed = discount - (ledger.shortfall - previous) / (_SLOPE * pace * mean_cost)
    _track_balance(ledger, observed, _MEMORY * math.sqrt(expected / pace), expected, sin, cos)

    debt = bank / mean_cost
    affordable = _affordable_discount(ledger, debt, pace * expected, period_left, _wave_until_close(ledger, sin, cos))
    wanted = _mu_at(_uneased(affordable + _BOLDNESS * math.sqrt(pace) / (1 + debt / _CUSHION)), alpha)
    step = min(_MAX_STEP, _MAX_TRAVEL / expected)
    ledger.unrounded_mu = within(wanted, ledger.unrounded_mu - step, ledger.unrounded_mu + step)
    ledger.mu = round(ledger.unrounded_mu * MU_ONE)


@inlined
def _track_balance(ledger: Record, observed: float, memory: float, expected: float, sin: float, cos: float) -> None:
    foreseen = ledger.base + ledger.wave_cos * cos + ledger.wave_sin * sin
    change = within(foreseen + (observed - foreseen) / memory, _LOWEST_BALANCE, _HIGHEST_BALANCE) - foreseen
    ledger.base += change
    # The base's first Fourier coefficients, summed by parts, so that uneven traffic and gaps do not bias them.
    in_cos, in_sin = -change * sin / math.pi, change * (cos - 1) / math.pi
    lead = min(_LAG_UNDONE * 2 * math.pi * memory / expected, _LARGEST_LEAD)
    ledger.missed_cos += in_cos + lead * in_sin
    ledger.missed_sin += in_sin - lead * in_cos


@inlined
def _affordable_discount(ledger: Record, debt: float, expected: float, period_left: float, wave_left: float) -> float:
    """The highest steady discount that empties the bank by some deadline.

    A surplus cannot be saved for a lean time ahead, but a debt can be run up before a rich one.
    """
    highest = -math.inf
    for index, deadline in enumerate(_DEADLINES):
        auctions = expected * (period_left - deadline)
        if auctions < 0:
            break
        wave = expected * (wave_left - _wave_until_close(ledger, _DEADLINE_SINS[index], _DEADLINE_COSINES[index]))
        margin = (_EARLIER_MARGIN if deadline else _CLOSING_MARGIN) * math.sqrt(auctions)
        repayment = (debt + margin) * (_HASTE / _SLOPE)
        highest = max(highest, ledger.base + (wave - repayment) / (auctions + 1))
    return highest


@inlined
def _wave_until_close(ledger: Record, sin: float, cos: float) -> float:
    """The wave's integral from an angle on, in discount × periods."""
    return float(ledger.wave_sin * (cos - 1) - ledger.wave_cos * sin) / (2 * math.pi)


@inlined
def _eased(discount: float) -> float:
    past = max(discount - _DEEP, 0.0)
    return discount - past * past / 2


@inlined
def _uneased(eased: float) -> float:
    """The inverse, within 0 and 1."""
    eased = within(eased, 0.0, _eased(1.0))
    return eased if eased <= _DEEP else _DEEP + 1 - math.sqrt(1 - 2 * (eased - _DEEP))


@inlined
def _mu_at(discount: float, alpha: int) -> float:
    """At α = 0 a discount can only lose."""
    return discount / (discount + _kept(alpha) * (1 - discount)) if alpha else 0.0


@inlined
def _kept(alpha: int) -> float:
    """α, held above 0, where μ and the discount do not determine each other."""
    return max(alpha, 1) / ALPHA_ONE


@inlined
def within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
