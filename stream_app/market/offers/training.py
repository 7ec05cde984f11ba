"""Chooses a seller's takes, by price and segment.

With W(o) the chance that an offer o is shown, the best offer for a price p maximises W(o) × [(1 − μ)(p − o) + μαp].
That is W(o) × [αp − (1 − μ)(o − s)]: the fee of a fixed take, less a charge on what the offer adds to the bank. μ is
set so that the bank holds a small cushion, which is gone by the period's end.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_app.market.money import ALPHA_ONE
from stream_app.market.offers.chance import ShowChance, fit_chance
from stream_app.market.offers.takes import TAKE_ONE, VARIATION, take_of_alpha
from stream_app.support.compiled import Floats, Ints

PRICE_STEPS = 24

_FEWEST_WINS = 50
_TAKE_CHOICES = 41
_PRICE_RANGE = (0.01, 0.998)  # quantiles: the steps are even in the log price between them
_HALVINGS = 10  # of the search for μ
_CUSHION = 1.0  # in deviations of what the bank gains by chance until it is steered back
_HORIZON_TRAININGS, _HORIZON_WINS = 3, 500  # the bank is brought to its cushion over the longer of these


class Wins(NamedTuple):
    """Those whose window has passed, since an impression is known at once and a loss only then.

    Amounts are in micros. `shown` is 0 or 1, and a segment is an index, or −1 for none that is known.
    """

    prices: Ints
    costs: Ints
    offers: Ints
    shown: Ints
    segments: Ints


class Situation(NamedTuple):
    alpha: int  # in millionths
    min_take: int  # both in ten-thousandths
    max_take: int
    bank: int  # micros paid above the share so far in the period
    wins_per_day: float
    days_left: float  # to the period's end
    days_to_next_training: float


def fit_takes(wins: Wins, segment_count: int, situation: Situation) -> Ints:
    """Row 0 has the price from which each step applies, row 1 the takes with no known segment, then each segment's."""
    table = np.zeros((2 + segment_count, PRICE_STEPS), np.int64)
    usable = (wins.prices > 0) & (wins.offers > 0)
    if np.count_nonzero(usable) < _FEWEST_WINS:
        table[1:] = take_of_alpha(situation.alpha)
        return table
    wins = Wins(*(column[usable] for column in wins))
    prices, groups = wins.prices.astype(np.float64), wins.segments + 1
    chance = fit_chance(prices, groups, wins.offers / prices, wins.shown, 1 + segment_count)

    lowest, highest = np.quantile(prices, _PRICE_RANGE)
    edges = np.geomspace(lowest, highest, PRICE_STEPS + 1)
    table[0, 1:] = np.rint(edges[1:-1])
    choices = _Choices(chance, np.sqrt(edges[:-1] * edges[1:]), situation)
    steps = np.searchsorted(table[0], wins.prices, side="right") - 1

    def is_affordable(takes: Ints) -> bool:
        ratios = np.maximum(_varied_ratios(takes[groups, steps], situation), wins.costs / prices)
        chances, excess = chance.at(prices, groups, ratios), (ratios - 1 + situation.alpha / ALPHA_ONE) * prices
        deviation = math.sqrt(np.mean(chances * excess**2))
        return bool(np.mean(chances * excess) <= _allowance(situation, deviation))

    affordable, too_high = 0.0, 1.0
    for _ in range(_HALVINGS):
        mu = (affordable + too_high) / 2
        affordable, too_high = (mu, too_high) if is_affordable(choices.best(mu)) else (affordable, mu)
    table[1:] = choices.best(affordable)
    return table


class _Choices:
    """What each take would earn and add to the bank, as shares of the price, by group and price step."""

    def __init__(self, chance: ShowChance, prices: Floats, situation: Situation) -> None:
        alpha, groups = situation.alpha / ALPHA_ONE, np.arange(len(chance.group_effects))
        self._takes = np.rint(np.linspace(situation.min_take, situation.max_take, _TAKE_CHOICES)).astype(np.int64)
        ratios = _varied_ratios(self._takes, situation)[:, None, None, :]
        chances = chance.at(prices[:, None], groups[:, None, None], ratios)
        self._fees, self._excess = alpha * chances.mean(axis=0), (chances * (ratios - 1 + alpha)).mean(axis=0)

    def best(self, mu: float) -> Ints:
        takes: Ints = self._takes[np.argmax(self._fees - (1 - mu) * self._excess, axis=-1)]
        return takes


def _varied_ratios(takes: Ints, situation: Situation) -> Floats:
    """Offer / price, with the take moved each way along a new first axis."""
    varied = np.clip([takes - VARIATION, takes + VARIATION], situation.min_take, situation.max_take)
    ratios: Floats = 1 - varied / TAKE_ONE
    return ratios


def _allowance(situation: Situation, deviation: float) -> float:
    """What the average win may add to the bank, in micros. It is below 0 while the bank has to be won back.

    An empty bank wastes what a low offer saves, since the seller is then paid its share. Hence the cushion.
    """
    wins_left = max(situation.wins_per_day * situation.days_left, 1.0)
    until_training = situation.wins_per_day * situation.days_to_next_training
    horizon = min(max(_HORIZON_TRAININGS * until_training, _HORIZON_WINS), wins_left)
    cushion = _CUSHION * deviation * math.sqrt(min(horizon, wins_left - horizon))
    return (cushion - situation.bank) / horizon
