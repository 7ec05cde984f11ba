"""The chance that an offer becomes an impression, fitted on wins that were shown or not.

    chance = ceiling × logistic(slope × log(offer / price) + curve(log price) + the segment's effect)

The ceiling is there because an offer that beats every rival still does not always render.
"""

from dataclasses import dataclass

import numpy as np

from stream_app.support.compiled import Floats, Ints

_KNOT_QUANTILES = (0.02, 0.3, 0.6, 0.85, 0.99)
_SLOPE, _CEILING, _CURVE = 0, 1, 2  # where each stands among the terms; the curve has a term for each knot
_TERMS = _CURVE + len(_KNOT_QUANTILES)
_USUAL_RATIO = 0.8  # of offer to price. The slope turns about it, so that it hardly trades against the curve

# Normal priors, as a mean and a deviation. They decide the fit only where the wins say little.
_SLOPE_PRIOR, _CEILING_PRIOR = (4.0, 2.5), (1.7, 1.0)  # the ceiling's is on its logit
_LEVEL_DEVIATION, _TILT_DEVIATION, _BEND_DEVIATION, _SEGMENT_DEVIATION = 10.0, 2.0, 0.3, 1.0
_LEAST_SLOPE = 0.5  # a higher offer never does worse
_MOST_STEPS, _LONGEST_STEP, _CLOSE_ENOUGH = 15, 1.5, 0.02


@dataclass(frozen=True)
class ShowChance:
    knots: Floats
    terms: Floats
    group_effects: Floats

    def at(self, prices: Floats, groups: Ints, ratios: Floats) -> Floats:
        """The arguments are broadcast together. A ratio is offer / price."""
        level = np.interp(np.log(prices), self.knots, self.terms[_CURVE:]) + self.group_effects[groups]
        return _logistic(self.terms[_CEILING]) * _logistic(level + self.terms[_SLOPE] * np.log(ratios / _USUAL_RATIO))


def fit_chance(prices: Floats, groups: Ints, ratios: Floats, shown: Ints, group_count: int) -> ShowChance:
    """By Fisher scoring. A win is in one group, so the groups' part of each step is solved apart, in linear time."""
    log_prices = np.log(prices)
    knots = np.quantile(log_prices, _KNOT_QUANTILES) + 0.01 * np.arange(len(_KNOT_QUANTILES))  # never two alike
    features = np.zeros((_TERMS, len(prices)))
    features[_SLOPE] = np.log(ratios / _USUAL_RATIO)
    features[_CURVE:] = [np.interp(log_prices, knots, hat) for hat in np.eye(len(knots))]
    usual, precision = _prior(knots)
    terms, effects, group_variance = usual.copy(), np.zeros(group_count), _SEGMENT_DEVIATION**2
    is_seen = np.bincount(groups, minlength=group_count) > 0

    for _ in range(_MOST_STEPS):
        ceiling, beats = _logistic(terms[_CEILING]), _logistic(terms @ features + effects[groups])
        chance = ceiling * beats
        weights, errors = chance / (1 - chance), (shown - chance) / (1 - chance)
        by_level = 1 - beats  # this and `by_term` are derivatives of log chance
        by_term = features * by_level
        by_term[_CEILING] = 1 - ceiling
        weighted = by_term * weights

        crossed = np.array([np.bincount(groups, row * by_level, group_count) for row in weighted])
        group_information = np.bincount(groups, weights * by_level**2, group_count) + 1 / group_variance
        group_gradient = np.bincount(groups, errors * by_level, group_count) - effects / group_variance
        information = weighted @ by_term.T + precision - (crossed / group_information) @ crossed.T
        gradient = by_term @ errors - precision @ (terms - usual) - crossed @ (group_gradient / group_information)
        step = np.linalg.solve(information, gradient)
        group_step = (group_gradient - step @ crossed) / group_information

        length = max(np.abs(step).max(), np.abs(group_step).max())
        damping = _LONGEST_STEP / max(length, _LONGEST_STEP)
        terms, effects = terms + damping * step, effects + damping * group_step
        # Segments that do not differ are drawn together, so that their noise moves no take.
        group_variance = float(np.mean((effects**2 + 1 / group_information)[is_seen]))
        if length < _CLOSE_ENOUGH:
            break
    terms[_SLOPE] = max(terms[_SLOPE], _LEAST_SLOPE)
    return ShowChance(knots, terms, effects)


def _prior(knots: Floats) -> tuple[Floats, Floats]:
    """The terms' means, and their precision. The curve is drawn towards a straight line, and weakly to a flat one."""
    usual, precision = np.zeros(_TERMS), np.zeros((_TERMS, _TERMS))
    for term, (mean, deviation) in ((_SLOPE, _SLOPE_PRIOR), (_CEILING, _CEILING_PRIOR)):
        usual[term], precision[term, term] = mean, deviation**-2
    levels = np.eye(len(knots))
    tilts = np.diff(levels, axis=0) / np.diff(knots)[:, None]
    bends = np.diff(tilts, axis=0)
    for rows, deviation in ((levels, _LEVEL_DEVIATION), (tilts, _TILT_DEVIATION), (bends, _BEND_DEVIATION)):
        precision[_CURVE:, _CURVE:] += rows.T @ rows / deviation**2
    return usual, precision


def _logistic(x: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.clip(x, -30, 30)))
