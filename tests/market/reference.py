"""The rules by brute force, in exact fractions. A history is a list of (cost, top bid or -1, second bid)."""

import random
from fractions import Fraction
from math import ceil

import numpy as np

from stream_app.market.bids.training import fit_curves
from stream_app.market.policies import Model


def profit(history, reserve, cost):
    return sum(max(reserve, second) - cost for _, top, second in history if top >= reserve)


def best_reserve(history, cost, floor=None):
    floor = cost if floor is None else floor
    candidates = sorted({top for _, top, _ in history if top >= floor})
    return max(candidates, key=lambda reserve: profit(history, reserve, cost), default=floor)


def effective_cost(cost, mu, alpha):
    return ceil(cost * (1 - mu) / (1 - mu * (1 - alpha))) if mu < 1 else 0


def reserve(policy, history, cost, mu, alpha, best=best_reserve):
    grossed_up = ceil(cost / (1 - alpha))
    if policy == "naive":
        return best_reserve(history, 0, floor=grossed_up)
    uncapped = best(history, cost if policy == "single" else effective_cost(cost, mu, alpha))
    return max(min(grossed_up, uncapped), best(history, 0)) if policy in ("single", "hybrid") else uncapped


def payout(policy, cost, share, mu, bank):
    blend = ceil((1 - mu) * cost + mu * share)
    return {
        "naive": max(cost, share),
        "single": max(cost, share),
        "refund": blend,
        "prefix": max(cost, share - bank, blend),
        "hybrid": max(cost, share - bank),
    }[policy]


def period_profit(policy, history, mu, alpha, best=best_reserve):
    """Of running the history itself as one period, with the refund paid."""
    revenue = paid = costs = shares = 0
    for cost, top, second in history:
        if top >= (floor := reserve(policy, history, cost, mu, alpha, best)):
            price = max(floor, second)
            share = ceil((1 - alpha) * price)
            paid += payout(policy, cost, share, mu, paid - shares)
            revenue, costs, shares = revenue + price, costs + cost, shares + share
    return revenue - max(paid, costs, shares)


def random_history(seed, count, highest):
    """A low `highest` gives many ties."""
    rng, history = random.Random(seed), []
    for _ in range(count):
        bids = sorted((rng.randint(0, highest) for _ in range(rng.randrange(4))), reverse=True)
        history.append((rng.randint(0, highest * 2 // 3), bids[0] if bids else -1, bids[1] if bids[1:] else 0))
    return history


def columns(history):
    return np.array(history, np.int64).reshape(-1, 3).T.copy()


def model_of(history):
    _, tops, seconds = columns(history)
    return Model(*fit_curves(tops, seconds))


def as_alpha(millionths):
    return Fraction(millionths, 1_000_000)


def as_mu(thousandths):
    return Fraction(int(thousandths), 1000)
