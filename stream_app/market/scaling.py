"""r* for bids that vary smoothly: averaged over nearby costs, and stretched to another level of bids.

Trained on a finite history, r* jumps between the bids that happened to come. Averaging takes out much of that noise.
Its steps are also of chance widths, and one reserve fits a wide step badly, so the smoothed curve has more even ones.
"""

import numpy as np

from stream_app.market.curve import CURVE_WIDTH, FROM_COST, RESERVE, best_reserve, rows_up_to
from stream_app.support.compiled import Floats, Ints, inlined, kernel

SMOOTHED_FROM, SMOOTHED, FULL_WIDTH = range(CURVE_WIDTH, CURVE_WIDTH + 3)  # two columns after the curve's own
LEVEL_ONE = 1_000  # a level of bids is held in thousandths of the history's
UNSCALED = 0  # in place of a level: r* as it was trained

_REACH = 0.4  # a step's reserve is averaged over the costs within this many r*(0) of its middle
_NEIGHBOURS = 4  # a step's first cost is averaged with those of this many steps on each side


@kernel
def with_smoothed(curve: Ints) -> Ints:
    """The reach shrinks towards either end, so that it stays even on both sides and r*(0) does not change."""
    extended = np.empty((len(curve), FULL_WIDTH), np.int64)
    if len(curve) == 0:
        return extended
    edges, areas = _areas_under(curve)
    low = high = end = 0
    for row in range(len(curve)):
        start, end = end, _evened_edge(edges, row + 1)
        middle = (start + end) / 2
        reach = min(_REACH * curve[0, RESERVE], middle, edges[-1] - middle)
        while low + 1 < len(curve) and edges[low + 1] <= middle - reach:
            low += 1
        while high < low or edges[high + 1] < middle + reach:
            high += 1
        lowest, highest = curve[low, RESERVE], curve[high, RESERVE]
        area = areas[high] - areas[low] + (middle + reach - edges[high]) * highest
        area -= (middle - reach - edges[low]) * lowest
        extended[row, FROM_COST], extended[row, RESERVE] = curve[row, FROM_COST], curve[row, RESERVE]
        extended[row, SMOOTHED_FROM] = start
        extended[row, SMOOTHED] = round(min(max(area / (2 * reach), lowest), highest)) if reach else lowest
    return extended


@inlined
def best_reserve_at_level(curve: Ints, cost: int, level: int) -> int:
    """The same as r*(c) on `curve_at_level`, without building it."""
    if level == UNSCALED:
        return best_reserve(curve, cost)
    row = rows_up_to(curve, SMOOTHED_FROM, cost * LEVEL_ONE // level) - 1
    return max(cost, int(curve[row, SMOOTHED]) * level // LEVEL_ONE) if row >= 0 else cost


def curve_at_level(curve: Ints, level: int) -> Ints:
    """Costs round up, and reserves down."""
    if level == UNSCALED:
        return curve
    stretched: Ints = curve[:, [SMOOTHED_FROM, SMOOTHED]] * level + np.array([LEVEL_ONE - 1, 0])
    return stretched // LEVEL_ONE


@inlined
def _evened_edge(edges: Floats, index: int) -> int:
    """The first and last steps keep their edges."""
    reach = max(min(_NEIGHBOURS, index - 1, len(edges) - 2 - index), 0)
    total = 0
    for neighbour in range(index - reach, index + reach + 1):
        total += int(edges[neighbour])
    return total // (2 * reach + 1)


@inlined
def _areas_under(curve: Ints) -> tuple[Floats, Floats]:
    """The costs at which steps begin and end, and r*'s integral up to each. The last step ends where r*(c) = c."""
    edges, areas = np.zeros(len(curve) + 1), np.zeros(len(curve) + 1)
    for row in range(len(curve)):
        end = curve[row + 1, FROM_COST] if row + 1 < len(curve) else max(curve[row, FROM_COST], curve[row, RESERVE])
        edges[row + 1], areas[row + 1] = end, areas[row] + (end - edges[row]) * curve[row, RESERVE]
    return edges, areas
