"""Steers the adaptive policy's μ so that its bank is empty at the close: what is left there is profit given away.

It reckons in the *discount* 1 − c(μ)/c, to which the bank responds evenly at any μ and α. The *balance* is the
discount at which sales' shares would just cover their costs. It is tracked from auction to auction, and noted for each
hour of the day. The discount is the balance that is expected ahead, less what pays off the bank.
"""

import math

import numpy as np

from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.sums import clamped
from stream_app.support.compiled import Record, inlined

_HOUR_MS, _HOURS = 3_600_000, 24

STEERING = np.dtype(
    [
        ("hours", np.int64),  # how many have begun under this steering; 0 until the first model
        ("hour", np.int64),  # of the latest auction, since 1970
        ("balance", np.float64),
        ("by_hour", np.int16, (_HOURS,)),  # the balance as each hour of the day usually ends, in thousandths
    ]
)

# Chosen on synthetic markets.
_SLOPE = 0.5  # mean costs that an auction adds to the bank, per unit of discount
_MEMORY = 4.0  # the balance averages over this many √(auctions a day)
_MARGIN = 0.25  # mean costs to repay on top of the bank, per √(auctions until a deadline), against bad luck
_BOLDNESS = 0.1  # the discount added while the bank is empty, which would waste a good sale's surplus


@inlined
def start_steering(steering: Record, ledger: Record, mu: int, alpha: int) -> None:
    """Only the first model sets μ. Later ones leave it where the bank has led it."""
    if not steering.hours:
        steering.hours, steering.balance, ledger.mu = 1, discount_at(mu, alpha), mu
        for hour in range(_HOURS):
            steering.by_hour[hour] = round(1000 * steering.balance)


@inlined
def steer(
    steering: Record, ledger: Record, alpha: int, mean_cost: float, daily: float, shortfall: int, now: int, close: int
) -> None:
    """Called after each auction that had a model. `shortfall` is its c − s, or 0 if it did not sell."""
    daily, mean_cost = max(daily, 1.0), max(mean_cost, 1.0)
    _note_hours(steering, now // _HOUR_MS)
    observed = discount_at(ledger.mu, alpha) - shortfall / (_SLOPE * mean_cost)
    steering.balance = _fraction(steering.balance + (observed - steering.balance) / (_MEMORY * math.sqrt(daily)))
    debt = clamped(ledger.bank) / mean_cost
    discount = _affordable_discount(steering, debt, daily, now, close) + _BOLDNESS / (1 + debt)
    ledger.mu = _mu_at(_fraction(discount), alpha)


@inlined
def _note_hours(steering: Record, hour: int) -> None:
    """After the first day, each day counts for half."""
    for ended in range(max(steering.hour, hour - _HOURS) if steering.hour else hour, hour):
        usual, balance = steering.by_hour[ended % _HOURS], round(1000 * steering.balance)
        steering.by_hour[ended % _HOURS] = (usual + balance) // 2 if steering.hours > _HOURS else balance
        steering.hours += 1
    steering.hour = hour


@inlined
def _affordable_discount(steering: Record, debt: float, daily: float, now: int, close: int) -> float:
    """The highest steady discount that empties the bank by the end of some hour, within a day and by the close.

    A surplus cannot be saved for a lean time ahead, but a debt can be run up before a rich one.
    """
    highest, rise, start, usual_now = -1.0, 0.0, now, steering.by_hour[steering.hour % _HOURS]
    per_ms = daily / (_HOURS * _HOUR_MS)
    for hour in range(steering.hour, min(steering.hour + _HOURS, (close - 1) // _HOUR_MS + 1)):
        end = min((hour + 1) * _HOUR_MS, close)
        rise += (end - start) * per_ms * (steering.by_hour[hour % _HOURS] - usual_now) / 1000
        auctions, start = (end - now) * per_ms, end
        highest = max(highest, (rise - (debt + _MARGIN * math.sqrt(auctions)) / _SLOPE) / (auctions + 1))
    return float(steering.balance + highest)


@inlined
def discount_at(mu: int, alpha: int) -> float:
    kept = max(alpha, 1) / ALPHA_ONE  # at α = 0, μ and the discount would not determine each other
    return kept * mu / (MU_ONE - mu + kept * mu)


@inlined
def _mu_at(discount: float, alpha: int) -> int:
    """At α = 0 a discount can only lose."""
    return round(MU_ONE * discount / (discount + alpha / ALPHA_ONE * (1 - discount))) if alpha else 0


@inlined
def _fraction(value: float) -> float:
    return min(max(value, 0.0), 1.0)
