"""Learns how a seller's buyers respond to the floor, from each auction's floor, cost, segment and price alone.

First each auction gets a *level*, from its cost and its segment. Then one response is fitted for the seller, on
u = log(floor / level): the chance of a sale, and the price over the floor. Each u earns a line in the cost, and the
upper envelope of those lines is the reserve curve at level 1.
"""

import math

import numpy as np

from stream_app.market.curve import CURVE_WIDTH, FROM_COST, RESERVE, upper_envelope
from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.market.outcomes.floors import HIGHEST_LEVEL, LEVEL_ONE, LOWEST_LEVEL
from stream_app.support.compiled import Floats, Ints, inlined, kernel

NO_SEGMENT = -1  # an auction without one, or in one that has no level of its own

_FEWEST_FLOORS = 20
_STARTING_QUANTILE = 0.25  # of the prices, where there have been no floors to vary
_COST_STEPS = 16
_BIN, _BINS = 0.04, 400  # u is taken in bins this wide, around its mean
_TRUSTED_FROM, _TRUSTED_TO = 0.01, 0.995  # quantiles of u: the fit says nothing beyond its data
_TRAIT_RIDGE, _SQUARE_RIDGE = 1.0, 3.0
_USUAL_SLOPE, _WEAK_RIDGE = -2.0, 0.1  # they decide the fit only where all auctions sold, or none
_NEWTON_STEPS, _CLOSE_ENOUGH = 12, 0.02


@kernel
def fit_response(
    costs: Ints, floors: Ints, prices: Ints, segments: Ints, segment_count: int
) -> tuple[Ints, Ints, Ints]:
    """The curve, the level by cost as rows of (from cost, level), and each segment's level.

    An unsold auction's price is ABSENT. The curve is empty if there is nothing to go by.
    """
    usable, segment_levels = np.flatnonzero(floors), np.full(segment_count, LEVEL_ONE)
    if len(usable) < _FEWEST_FLOORS:
        return _starting_curve(prices), np.empty((0, CURVE_WIDTH), np.int64), segment_levels
    u, z, ratios, own = np.empty(len(usable)), np.empty(len(usable)), np.empty(len(usable)), segments[usable]
    for index, row in enumerate(usable):
        u[index], ratios[index] = math.log(floors[row]), max(prices[row], 0) / floors[row]
    centre = u.mean()
    cushion = math.exp(centre) / 10  # so that a cost of 0 has a logarithm
    for index, row in enumerate(usable):
        u[index], z[index] = u[index] - centre, math.log(costs[row] + cushion)
    usual_cost = z.mean()
    z -= usual_cost

    by_cost, by_segment = _level_effects(u, z, own, ratios, segment_count)
    for index, segment in enumerate(own):
        u[index] -= by_cost * z[index] + (by_segment[segment] if segment != NO_SEGMENT else 0.0)
    for segment in range(segment_count):
        segment_levels[segment] = _level(by_segment[segment])
    return _best_floors(u, ratios, centre), _cost_levels(z, usual_cost, cushion, by_cost), segment_levels


@kernel
def _starting_curve(prices: Ints) -> Ints:
    paid = prices[prices > 0]
    curve = np.zeros((min(len(paid), 1), CURVE_WIDTH), np.int64)
    if len(paid):
        curve[0, RESERVE] = np.sort(paid)[int(_STARTING_QUANTILE * len(paid))]
    return curve


@kernel
def _level_effects(u: Floats, z: Floats, segments: Ints, ratios: Floats, segment_count: int) -> tuple[float, Floats]:
    """A logistic regression of *sold*. A trait's effect over the floor's is how far it moves the log level.

    An auction has one segment, so the segments' part of each Newton step is solved apart, in linear time.
    """
    shared, effects = np.zeros(3), np.zeros(segment_count)
    for _ in range(_NEWTON_STEPS):
        system = _penalised(shared, _TRAIT_RIDGE)
        crossed = np.zeros((segment_count, 4))  # of each segment with the three shared terms, then its gradient
        for row, segment in enumerate(segments):
            own = effects[segment] if segment != NO_SEGMENT else 0.0
            chance = _logistic(shared[0] + shared[1] * u[row] + shared[2] * z[row] + own)
            weight, error = chance * (1 - chance), (ratios[row] > 0) - chance
            _observe(system, u[row], z[row], weight, error)
            if segment != NO_SEGMENT:
                for term, value in enumerate((weight, weight * u[row], weight * z[row], error)):
                    crossed[segment, term] += value
        for segment in range(segment_count):
            crossed[segment, 3] -= _TRAIT_RIDGE * effects[segment]
            for term in range(3):
                for other in range(4):
                    system[term, other] -= (
                        crossed[segment, term] * crossed[segment, other] / (crossed[segment, 0] + _TRAIT_RIDGE)
                    )
        largest = _take_step(system, shared)
        for segment in range(segment_count):
            rest = crossed[segment, 3]
            for term in range(3):
                rest -= crossed[segment, term] * system[term, 3]
            step = min(max(rest / (crossed[segment, 0] + _TRAIT_RIDGE), -2.0), 2.0)
            effects[segment], largest = effects[segment] + step, max(largest, abs(step))
        if largest < _CLOSE_ENOUGH:
            break
    steepness = max(-shared[1], 1.0)
    return shared[2] / steepness, effects / steepness


@kernel
def _best_floors(u: Floats, ratios: Floats, centre: float) -> Ints:
    middle, counts, sales, paid = u.mean(), np.zeros(_BINS), np.zeros(_BINS), np.zeros(_BINS)
    for row in range(len(u)):
        at = min(max(round((u[row] - middle) / _BIN) + _BINS // 2, 0), _BINS - 1)
        counts[at], sales[at], paid[at] = counts[at] + 1, sales[at] + (ratios[row] > 0), paid[at] + ratios[row]
    first = last = 0
    for at, running in enumerate(np.cumsum(counts)):
        first, last = (
            (at + 1 if running <= _TRUSTED_FROM * len(u) else first),
            (at + 1 if running < _TRUSTED_TO * len(u) else last),
        )

    selling, paying = np.zeros(3), np.zeros(3)
    for _ in range(_NEWTON_STEPS):
        system = _penalised(selling, _SQUARE_RIDGE)
        for at in range(first, last + 1):
            x = (at - _BINS // 2) * _BIN
            chance = _logistic(_quadratic(selling, x))
            _observe(system, x, x * x, counts[at] * chance * (1 - chance), sales[at] - counts[at] * chance)
        if _take_step(system, selling) < _CLOSE_ENOUGH:
            break
    system = _penalised(paying, _SQUARE_RIDGE)
    system[1, 3] = 0.0  # the usual slope is that of sales, not of prices
    for at in range(first, last + 1):
        if sales[at]:
            x = (at - _BINS // 2) * _BIN
            _observe(system, x, x * x, sales[at], sales[at] * math.log(paid[at] / sales[at]))
    _solve(system)
    return _envelope(selling, system[:, 3].copy(), centre + middle, first - _BINS // 2, last - _BINS // 2)


@kernel
def _envelope(selling: Floats, paying: Floats, centre: float, first: int, last: int) -> Ints:
    """A floor that sells no more than a higher one is left out."""
    likeliest = 0.0
    for at in range(first, last + 1):
        likeliest = max(likeliest, _logistic(_quadratic(selling, at * _BIN)))
    lines, start = np.zeros((3, last + 2 - first), np.int64), last + 1 - first
    for at in range(last, first - 1, -1):
        sales = round(LEVEL_ONE * _logistic(_quadratic(selling, at * _BIN)) / likeliest)
        if sales > lines[1, start]:
            floor, start = min(math.exp(centre + at * _BIN), MAX_AMOUNT * MICROS), start - 1
            price = min(floor * math.exp(max(_quadratic(paying, at * _BIN), 0.0)), MAX_AMOUNT * MICROS)
            lines[0, start], lines[1, start], lines[2, start] = math.ceil(floor), sales, round(sales * price)
    return upper_envelope(lines[0][start:-1], lines[1][start:-1], lines[2][start:-1])


@kernel
def _cost_levels(z: Floats, usual_cost: float, cushion: float, by_cost: float) -> Ints:
    """Even steps in the log cost, over the costs that were seen."""
    width = (z.max() - z.min()) / _COST_STEPS
    levels = np.zeros((_COST_STEPS if width > 1e-6 else 1, CURVE_WIDTH), np.int64)
    for step in range(len(levels)):
        edge = z.min() + step * width
        levels[step, FROM_COST] = max(round(math.exp(usual_cost + edge) - cushion), 0) if step else 0
        levels[step, RESERVE] = _level(by_cost * (edge + width / 2))
    return levels


@kernel
def _penalised(terms: Floats, last_ridge: float) -> Floats:
    """The equations of a Newton step in three terms, as yet with no data. The fourth column is the gradient."""
    system = np.zeros((3, 4))
    for term, (ridge, usual) in enumerate(((_WEAK_RIDGE, 0.0), (_WEAK_RIDGE, _USUAL_SLOPE), (last_ridge, 0.0))):
        system[term, term], system[term, 3] = ridge, ridge * (usual - terms[term])
    return system


@inlined
def _observe(system: Floats, second: float, third: float, weight: float, error: float) -> None:
    values = (1.0, second, third)
    for term in range(3):
        for other in range(3):
            system[term, other] += weight * values[term] * values[other]
        system[term, 3] += error * values[term]


@kernel
def _solve(system: Floats) -> None:
    """Leaves the solution in the last column. The ridges keep every pivot above 0."""
    for pivot in range(3):
        for column in range(3, pivot - 1, -1):
            system[pivot, column] /= system[pivot, pivot]
        for row in range(3):
            for column in range(3, pivot - 1, -1):
                system[row, column] -= (row != pivot) * system[row, pivot] * system[pivot, column]


@kernel
def _take_step(system: Floats, terms: Floats) -> float:
    """Returns the size of the step."""
    _solve(system)
    largest = 0.0
    for term in range(3):
        terms[term], largest = terms[term] + system[term, 3], max(largest, abs(system[term, 3]))
    return largest


@inlined
def _quadratic(terms: Floats, x: float) -> float:
    return float(terms[0] + x * (terms[1] + x * terms[2]))


@inlined
def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(-min(max(x, -30.0), 30.0)))


@inlined
def _level(logarithm: float) -> int:
    return round(min(max(LEVEL_ONE * math.exp(logarithm), LOWEST_LEVEL), HIGHEST_LEVEL))
