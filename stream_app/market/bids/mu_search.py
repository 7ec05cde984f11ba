"""Finds each policy's μ by replaying the history under many values at once.

The replay is in floats, which the processor runs several at a time. It only ranks values of μ and moves no money.
"""

import math

import numpy as np

from stream_app.market.clearing import sale_price, sells
from stream_app.market.curve import FROM_COST, RESERVE, step_at
from stream_app.market.money import MU_ONE, blended, capped_reserve, effective_cost, grossed_up, seller_share
from stream_app.market.policies import HYBRID, POLICY_COUNT, PREFIX, REFUND, payout_for
from stream_app.support.compiled import Floats, Ints, inlined, kernel

_COARSE_STEP, _FINE_STEP = 20, 2
_FITTED = (REFUND, PREFIX, HYBRID)
_CELLS_A_SAMPLE, _HOLDS_A_STEP = 4, -1.0
_PROBE = 10**14  # the exact formulas are linear, so one large amount gives each one's factor


@kernel
def fit_mus(costs: Ints, tops: Ints, seconds: Ints, curve: Ints, alpha: int) -> Ints:
    """μ by policy: the value with the best profit on the history, and the lowest of equals."""
    best = np.full(POLICY_COUNT, MU_ONE)
    if len(curve) == 0:
        return best
    wanted = np.zeros(MU_ONE + 1, np.bool_)
    wanted[::_COARSE_STEP] = True
    for _ in range(2):
        mus = np.nonzero(wanted)[0]
        profits = replayed_profits(costs, tops, seconds, curve, alpha, mus)
        wanted[:] = False
        for policy in _FITTED:
            best[policy] = mu = mus[_first_best(profits[policy])]
            wanted[max(0, mu - _COARSE_STEP + _FINE_STEP) : mu + _COARSE_STEP : _FINE_STEP] = True
    return best


@kernel
def replayed_profits(costs: Ints, tops: Ints, seconds: Ints, curve: Ints, alpha: int, mus: Ints) -> Floats:
    """Profit by policy and by μ, over the history as one period. `mus` rise."""
    lanes = len(mus)
    cost_factors, share_weights, reserves = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for lane in range(lanes):
        cost_factors[lane] = effective_cost(_PROBE, mus[lane], alpha) / _PROBE
        share_weights[lane] = blended(0, _PROBE, mus[lane]) / _PROBE
    share_factor = seller_share(_PROBE, alpha) / _PROBE
    lowest_reserve = float(curve[0, RESERVE])
    cells = _CELLS_A_SAMPLE * len(costs)
    cells_a_micro = cells / (costs.max() + 1) if len(costs) else 0.0
    table = _reserves_by_cell(curve, cells, cells_a_micro)
    revenues, capped_revenues, sold_costs = np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    prefix_banks, hybrid_banks = np.zeros(lanes), np.zeros(lanes)

    for row in range(len(costs)):
        cost, top, second = float(costs[row]), float(tops[row]), float(seconds[row])
        if not sells(top, lowest_reserve):
            continue
        _look_up_reserves(curve, table, cells_a_micro, cost, cost_factors, reserves)
        cap = float(grossed_up(costs[row], alpha))
        for lane in range(lanes):
            sold, price = sells(top, reserves[lane]), sale_price(second, reserves[lane])
            share = share_factor * price
            blend = cost + share_weights[lane] * (share - cost)
            revenues[lane] += sold * price
            sold_costs[lane] += sold * cost
            prefix_banks[lane] += sold * (payout_for(PREFIX, cost, share, blend, prefix_banks[lane]) - share)
        for lane in range(lanes):
            reserve = capped_reserve(reserves[lane], cap, lowest_reserve)
            sold, price = sells(top, reserve), sale_price(second, reserve)
            share = share_factor * price
            capped_revenues[lane] += sold * price
            hybrid_banks[lane] += sold * (payout_for(HYBRID, cost, share, 0.0, hybrid_banks[lane]) - share)

    profits = np.zeros((POLICY_COUNT, lanes))
    for lane in range(lanes):
        # With its refund, REFUND pays the larger of the two promised sums. A bank is what was paid beyond the share.
        profits[REFUND, lane] = revenues[lane] - max(sold_costs[lane], share_factor * revenues[lane])
        profits[PREFIX, lane] = (1 - share_factor) * revenues[lane] - prefix_banks[lane]
        profits[HYBRID, lane] = (1 - share_factor) * capped_revenues[lane] - hybrid_banks[lane]
    return profits


@kernel
def _reserves_by_cell(curve: Ints, cells: int, cells_a_micro: float) -> Floats:
    """The curve over even cells of cost, since searching it for every μ would be most of the work."""
    table, start = np.full(cells + 1, _HOLDS_A_STEP), 0
    for row in range(len(curve)):
        end = (
            int(min((curve[row + 1, FROM_COST] - 1) * cells_a_micro, cells + 1)) if row + 1 < len(curve) else cells + 1
        )
        for cell in range(start, end):
            table[cell] = curve[row, RESERVE]
        start = end + 1
    return table


@inlined
def _look_up_reserves(curve: Ints, table: Floats, scale: float, cost: float, factors: Floats, reserves: Floats) -> None:
    for lane in range(len(reserves)):
        effective = cost * factors[lane]
        step = table[np.uint64(np.int64(effective * scale))]
        if step == _HOLDS_A_STEP:
            step = step_at(curve, math.ceil(effective))
        reserves[lane] = max(effective, step)


@inlined
def _first_best(profits: Floats) -> int:
    """Differences as small as float rounding count as ties."""
    best = 0
    for lane in range(len(profits)):
        if profits[lane] > profits[best] + 1e-12 * abs(profits[best]):
            best = lane
    return best
