"""The best reserve r*(c) for every cost c, from one sort of a seller's history.

A reserve r earns `revenue(r) − c × sales(r)`, a line in c. The upper envelope of those lines is the curve.
"""

import numpy as np

from stream_app.support.compiled import Ints, inlined, kernel

FROM_COST, RESERVE = 0, 1  # the columns of a curve
CURVE_WIDTH = 2


@kernel
def reserve_lines(tops: Ints, seconds: Ints) -> tuple[Ints, Ints, Ints]:
    """Each distinct top bid, rising, with the sales and revenue that it makes as a reserve. Both inputs are sorted."""
    reserves, sales, revenues = np.empty_like(tops), np.empty_like(tops), np.empty_like(tops)
    count = line = runner_up = len(tops)
    paid_by_seconds = 0
    for index in range(count - 1, -1, -1):
        reserve = tops[index]
        if reserve < 0 or (index > 0 and tops[index - 1] == reserve):
            continue
        while runner_up > 0 and seconds[runner_up - 1] >= reserve:
            runner_up -= 1
            paid_by_seconds += seconds[runner_up]
        line -= 1
        reserves[line], sales[line] = reserve, count - index
        revenues[line] = paid_by_seconds + reserve * (runner_up - index)
    return reserves[line:], sales[line:], revenues[line:]


@kernel
def upper_envelope(reserves: Ints, sales: Ints, revenues: Ints) -> Ints:
    """Rows of (lowest cost at which a reserve is best, that reserve). On a tie the lower reserve stays."""
    curve = np.empty((len(reserves), CURVE_WIDTH), np.int64)
    lines = np.empty(len(reserves), np.int64)
    size = 0
    for line in range(len(reserves)):
        from_cost = 0
        while size:
            rival = lines[size - 1]
            from_cost = max(0, (revenues[rival] - revenues[line]) // (sales[rival] - sales[line]) + 1)
            if from_cost > curve[size - 1, FROM_COST]:
                break
            size -= 1
        if from_cost <= reserves[-1]:
            lines[size], curve[size, FROM_COST], curve[size, RESERVE] = line, from_cost, reserves[line]
            size += 1
    return curve[:size].copy()


@kernel
def revenue_peaks(reserves: Ints, revenues: Ints) -> Ints:
    """One column: the reserves, rising, that earn at least as much revenue as every higher one."""
    peaks = np.empty((len(reserves), 1), np.int64)
    first, best = len(reserves), -1
    for line in range(len(reserves) - 1, -1, -1):
        if revenues[line] >= best:
            first, best = first - 1, revenues[line]
            peaks[first, 0] = reserves[line]
    return peaks[first:].copy()


@inlined
def rows_up_to(sorted_rows: Ints, column: int, limit: int) -> int:
    """How many rows have a value of at most `limit` in a sorted column."""
    rows, span = 0, len(sorted_rows) + 1
    while span > 1:  # without a branch, which the processor would guess wrongly half the time
        half = span >> 1
        rows += half * (sorted_rows[np.uint64(rows + half - 1), column] <= limit)
        span -= half
    return rows


@inlined
def step_at(steps: Ints, cost: int) -> int:
    """The second column of the row that holds this cost. The first row starts at 0."""
    return int(steps[rows_up_to(steps, FROM_COST, cost) - 1, 1])


@inlined
def best_reserve(curve: Ints, cost: int) -> int:
    """r*(c), which is c itself above every observed bid."""
    return max(cost, step_at(curve, cost)) if len(curve) else cost


@inlined
def best_revenue_reserve(peaks: Ints, floor: int) -> int:
    """The lowest observed top bid of at least `floor` that earns the most revenue, or `floor` if there is none."""
    row = rows_up_to(peaks, 0, floor - 1)
    return int(peaks[row, 0]) if row < len(peaks) else floor
