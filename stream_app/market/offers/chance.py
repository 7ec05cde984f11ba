"""The chance that an offer becomes an impression, fitted on wins that were shown or not.

    chance = ceiling × logistic(slope × log(offer / price) + curve(log price) + the segment's effect) × e^−drop(take)

The ceiling is there because an offer that beats every rival still does not always render. The drop is for rivals that
resell our own buyer's bid: they beat any take above their own, whatever the price. It stays 0 unless the wins show it.
"""

from dataclasses import dataclass

import numpy as np

from stream_app.support.compiled import Floats, Ints

_PRICE_QUANTILES = (0.02, 0.3, 0.6, 0.85, 0.99)  # the curve's knots
_TAKE_KNOTS = np.linspace(0, 0.5, 6)  # the drop rises by one term from each to the next
# Where each stands among the terms.
_SLOPE, _CEILING, _DROPS = 0, 1, slice(2, 1 + len(_TAKE_KNOTS))
_CURVE = slice(_DROPS.stop, _DROPS.stop + len(_PRICE_QUANTILES))
_TERMS = _CURVE.stop
_USUAL_RATIO = 0.8  # of offer to price. The slope turns about it, so that it hardly trades against the curve

# Normal priors, as a mean and a deviation. They decide the fit only where the wins say little.
_SLOPE_PRIOR, _CEILING_PRIOR = (4.0, 2.5), (1.7, 1.0)  # the ceiling's is on its logit
_DROP_PRIOR = (-0.6, 0.3)  # a drop is never below 0, so this mean holds it at 0 against weak evidence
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
        level = np.interp(np.log(prices), self.knots, self.terms[_CURVE]) + self.group_effects[groups]
        beats = _logistic(level + self.terms[_SLOPE] * np.log(ratios / _USUAL_RATIO))
        chances: Floats = _logistic(self.terms[_CEILING]) * beats * _after_drop(self.terms, ratios)
        return chances


def fit_chance(prices: Floats, groups: Ints, ratios: Floats, shown: Ints, group_count: int) -> ShowChance:
    """By Fisher scoring. A win is in one group, so the groups' part of each step is solved apart, in linear time.

    Sums over the wins use einsum, since a matrix product would start threads and round by their number.
    """
    log_prices = np.log(prices)
    knots = np.quantile(log_prices, _PRICE_QUANTILES) + 0.01 * np.arange(len(_PRICE_QUANTILES))  # never two alike
    features = np.zeros((_TERMS, len(prices)))
    features[_SLOPE] = np.log(ratios / _USUAL_RATIO)
    features[_CURVE] = [np.interp(log_prices, knots, hat) for hat in np.eye(len(knots))]
    ramps = np.clip((1 - ratios - _TAKE_KNOTS[:-1, None]) / np.diff(_TAKE_KNOTS)[:, None], 0, 1)
    usual, precision = _prior(knots)
    terms, effects, group_variance = np.maximum(usual, 0), np.zeros(group_count), _SEGMENT_DEVIATION**2
    is_seen, is_free = np.bincount(groups, minlength=group_count) > 0, np.ones(_TERMS, np.bool_)

    for _ in range(_MOST_STEPS):
        ceiling = _logistic(terms[_CEILING])
        beats = _logistic(np.einsum("t,tw->w", terms, features) + effects[groups])
        chance = ceiling * beats * _after_drop(terms, ratios)
        weights, errors = chance / (1 - chance), (shown - chance) / (1 - chance)
        by_level = 1 - beats  # this and `by_term` are derivatives of log chance
        by_term = features * by_level
        by_term[_CEILING], by_term[_DROPS] = 1 - ceiling, -ramps
        weighted = by_term * weights

        crossed = np.array([np.bincount(groups, row * by_level, group_count) for row in weighted])
        group_information = np.bincount(groups, weights * by_level**2, group_count) + 1 / group_variance
        group_gradient = np.bincount(groups, errors * by_level, group_count) - effects / group_variance
        information = np.einsum("tw,uw->tu", weighted, by_term) + precision - (crossed / group_information) @ crossed.T
        gradient = np.einsum("tw,w->t", by_term, errors) - precision @ (terms - usual)
        gradient -= crossed @ (group_gradient / group_information)
        is_free[_DROPS] = (terms[_DROPS] > 0) | (gradient[_DROPS] > 0)
        step = np.zeros(_TERMS)
        step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], gradient[is_free])
        group_step = (group_gradient - step @ crossed) / group_information

        length = max(np.abs(step).max(), np.abs(group_step).max())
        damping = _LONGEST_STEP / max(length, _LONGEST_STEP)
        terms, effects = terms + damping * step, effects + damping * group_step
        terms[_DROPS] = np.maximum(terms[_DROPS], 0)
        # Segments that do not differ are drawn together, so that their noise moves no take.
        group_variance = float(np.mean((effects**2 + 1 / group_information)[is_seen]))
        if length < _CLOSE_ENOUGH:
            break
    terms[_SLOPE] = max(terms[_SLOPE], _LEAST_SLOPE)
    return ShowChance(knots, terms, effects)


def _after_drop(terms: Floats, ratios: Floats) -> Floats:
    kept: Floats = np.exp(-np.interp(1 - ratios, _TAKE_KNOTS, np.append(0, np.cumsum(terms[_DROPS]))))
    return kept


def _prior(knots: Floats) -> tuple[Floats, Floats]:
    """The terms' means, and their precision. The curve is drawn towards a straight line, and weakly to a flat one."""
    usual, deviations = np.zeros(_TERMS), np.full(_TERMS, _LEVEL_DEVIATION)
    for term, prior in ((_SLOPE, _SLOPE_PRIOR), (_CEILING, _CEILING_PRIOR), (_DROPS, _DROP_PRIOR)):
        usual[term], deviations[term] = prior
    precision = np.diag(deviations**-2)
    tilts = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    for rows, deviation in ((tilts, _TILT_DEVIATION), (np.diff(tilts, axis=0), _BEND_DEVIATION)):
        precision[_CURVE, _CURVE] += rows.T @ rows / deviation**2
    return usual, precision


def _logistic(x: Floats) -> Floats:
    chances: Floats = 1 / (1 + np.exp(-np.clip(x, -30, 30)))
    return chances
