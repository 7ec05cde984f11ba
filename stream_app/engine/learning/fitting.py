"""The kernels that fit floors for many sellers at once, and put them in force."""

from itertools import pairwise

import numpy as np
from numba.typed import List

from stream_app.engine.state.history import COST, FLOOR, PRICE, SECOND, SEGMENT, TOP
from stream_app.engine.state.segments import LEVEL, busy_segments
from stream_app.engine.state.stores import (
    COST_LEVELS,
    CURVE,
    FLOOR_STORES,
    NO_ROWS,
    REVENUE_PEAKS,
    SEGMENTS,
    Arrays,
    replace_store,
    store_index,
)
from stream_app.market.bids.mu_search import fit_mus
from stream_app.market.bids.training import fit_sorted
from stream_app.market.ledger import adopt_mu
from stream_app.market.outcomes.measured import next_fallback, recent_lift
from stream_app.market.outcomes.response import fit_response
from stream_app.market.policies import POLICY_COUNT
from stream_app.support.compiled import Floats, Ints, Records, kernel


def fit_floors(samples: Ints, bounds: Ints, alphas: Ints, segments: Arrays | None) -> tuple[Arrays, Ints, Floats]:
    """Each seller's FLOOR_STORES side by side, its μ by policy, and its mean cost. With `segments`, from outcomes."""
    if segments is not None:
        return *_fit_outcomes(samples, bounds, segments, NO_ROWS[REVENUE_PEAKS]), _mean_costs(samples[COST], bounds)
    # numpy sorts with vector instructions, about ten times as fast as a kernel can.
    sorted_bids = samples[[TOP, SECOND]]
    for start, stop in pairwise(bounds.tolist()):
        sorted_bids[:, start:stop].sort()
    unused = NO_ROWS[COST_LEVELS], NO_ROWS[SEGMENTS]
    return *_fit_bids(samples, sorted_bids, bounds, alphas, unused), _mean_costs(samples[COST], bounds)


@kernel
def known_segments(stores: Arrays, handles: Ints, counts: Ints) -> Arrays:
    segments = List()
    for seller, handle in enumerate(handles):
        segments.append(stores[store_index(handle, SEGMENTS)][: counts[seller]])
    return segments


@kernel
def install_floors(
    accounts: Records,
    runtimes: Records,
    learners: Records,
    terms: Records,
    stores: Arrays,
    handles: Ints,
    places: Ints,
    fitted: Arrays,
    mus: Ints,
) -> None:
    """`places` are the sellers' indexes in the job that `fitted` and `mus` come from."""
    for seller, handle in enumerate(handles):
        account, runtime, place = accounts[handle], runtimes[handle], places[seller]
        learner, own = learners[runtime.learner], terms[runtime.terms]
        account.model, account.trained_through, account.install_at = account.model + 1, learner.boundary, 0
        if account.offer_majority:
            account.as_single, account.offer_majority = account.offer_majority > 0, 0
        if own.is_measured:
            before, lift = account.fallback, recent_lift(account.recent)
            account.fallback = next_fallback(before, account.recent, learner.fade)
            if account.fallback > before:
                learner.fell_back_at, learner.lift_at_fallback = learner.boundary, lift
        for index, store in enumerate(FLOOR_STORES):
            replace_store(stores, account, runtime, store, fitted[place * len(FLOOR_STORES) + index])
        if len(stores[store_index(handle, CURVE)]):
            for policy in range(0 if own.learns_from_outcomes else POLICY_COUNT):
                adopt_mu(learner.shadows[policy], learner.shadow_steering, policy, mus[place], account.alpha)
            adopt_mu(account.live, learner.steering, account.policy, mus[place], account.alpha)


@kernel
def _mean_costs(costs: Ints, bounds: Ints) -> Floats:
    means = np.empty(len(bounds) - 1)
    for seller in range(len(means)):
        means[seller] = costs[bounds[seller] : bounds[seller + 1]].sum() / max(bounds[seller + 1] - bounds[seller], 1)
    return means


@kernel
def _fit_bids(
    samples: Ints, sorted_bids: Ints, bounds: Ints, alphas: Ints, unused: tuple[Ints, Ints]
) -> tuple[Arrays, Ints]:
    stores, mus = List(), np.empty((len(alphas), POLICY_COUNT), np.int64)
    for seller, alpha in enumerate(alphas):
        own = slice(bounds[seller], bounds[seller + 1])
        curve, peaks = fit_sorted(sorted_bids[0][own], sorted_bids[1][own])
        for rows in (curve, peaks, *unused):
            stores.append(rows)
        for policy, mu in enumerate(fit_mus(samples[COST][own], samples[TOP][own], samples[SECOND][own], curve, alpha)):
            mus[seller, policy] = mu
    return stores, mus


@kernel
def _fit_outcomes(samples: Ints, bounds: Ints, known: Arrays, no_peaks: Ints) -> tuple[Arrays, Ints]:
    """The steering starts with no discount."""
    stores = List()
    for seller in range(len(known)):
        own = slice(bounds[seller], bounds[seller + 1])
        segments, segment_of = busy_segments(known[seller], samples[SEGMENT][own])
        curve, cost_levels, levels = fit_response(
            samples[COST][own], samples[FLOOR][own], samples[PRICE][own], segment_of, len(segments)
        )
        for row, level in enumerate(levels):
            segments[row, LEVEL] = level
        for rows in (curve, no_peaks, cost_levels, segments):
            stores.append(rows)
    return stores, np.zeros((len(known), POLICY_COUNT), np.int64)
