"""Retraining at sellers' boundaries, split so that the fitting can run away from the state, in a thread."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.typed import List

from stream_app.engine.periods import DAY_MS
from stream_app.engine.state.accounts import LEDGER_COUNT, LIVE, LIVE_STEERING, SHADOW_STEERING
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import COST, FLOOR, PRICE, SECOND, SEGMENT, TOP, advance_volume, gather_samples
from stream_app.engine.state.segments import LEVEL, busy_segments
from stream_app.engine.state.stores import (
    COST_LEVELS,
    CURVE,
    HISTORY,
    MODEL_STORES,
    NO_ROWS,
    OUTCOMES,
    REVENUE_PEAKS,
    SEGMENTS,
    STORE_COUNT,
    STORES,
    WRITTEN,
    Arrays,
    place,
    replace_store,
)
from stream_app.market.bids.mu_search import fit_mus
from stream_app.market.bids.training import fit_sorted
from stream_app.market.ledger import adopt_mu
from stream_app.market.outcomes.measured import next_fallback
from stream_app.market.outcomes.response import fit_response
from stream_app.market.policies import POLICY_COUNT
from stream_app.support.compiled import Floats, Ints, Records, kernel

_SAMPLES_WORTH_SHARING = 5_000
_SAMPLES_PER_JOB = 100_000
_EVIDENCE_MS = 3 * DAY_MS  # over which the evidence for a fallback fades, and the fallback itself


class FittedModels(NamedTuple):
    """`stores` has each seller's MODEL_STORES side by side."""

    stores: Arrays
    mus: Ints


@dataclass(frozen=True)
class TrainingJob:
    """A copy of some sellers' histories. Seller `i` has the samples from `bounds[i]` to `bounds[i + 1]`."""

    slots: Ints
    samples: Ints
    bounds: Ints
    alphas: Ints
    segments: Arrays | None  # of each seller, if they learn from outcomes

    def fit(self, first: int = 0, end: int | None = None) -> FittedModels:
        """Each seller's fit is independent of the others', so some can be fitted apart."""
        end = len(self.slots) if end is None else end
        if self.segments is not None:
            return FittedModels(
                *_fit_outcomes(self.samples, self.bounds, self.segments, first, end, NO_ROWS[REVENUE_PEAKS])
            )
        bounds = self.bounds[first : end + 1]
        samples, bounds = self.samples[:, bounds[0] : bounds[-1]].copy(), bounds - bounds[0]
        # numpy sorts with vector instructions, about ten times as fast as a kernel can.
        sorted_bids = samples[[TOP, SECOND]]
        for start, stop in pairwise(bounds.tolist()):
            sorted_bids[:, start:stop].sort()
        unused = NO_ROWS[COST_LEVELS], NO_ROWS[SEGMENTS]
        return FittedModels(*_fit_bids(samples, sorted_bids, bounds, self.alphas[first:end], unused))


def in_portions(book: Book, slots: Ints, due: Ints) -> Iterator[Ints]:
    """Split `due`, which indexes `slots`, so that a job has one way of learning and copies little history at once."""
    from_outcomes = book.notes["learns_from_outcomes"][slots[due]] != 0
    for some, store in ((due[~from_outcomes], HISTORY), (due[from_outcomes], OUTCOMES)):
        if len(some):
            portions = np.cumsum(book.accounts[STORES[store].marks][slots[some]].min(axis=1)) // _SAMPLES_PER_JOB
            yield from np.split(some, np.flatnonzero(np.diff(portions)) + 1)


def prepare_training(book: Book, slots: Ints, ts: Ints) -> TrainingJob | None:
    """Move the sellers past their boundary. Those with neither enough history nor a model to withdraw are left out."""
    accounts, rules = book.accounts, book.rules
    now = np.maximum(ts, accounts["clock"][slots])
    boundary, fades = now - now % rules.retrain_every, np.exp((accounts["exposed_through"][slots] - now) / _EVIDENCE_MS)
    accounts["next_training"][slots] = boundary + rules.retrain_every
    accounts["auctions_per_day"][slots] = advance_volume(accounts, slots, now, rules.history) * DAY_MS

    store = OUTCOMES if book.notes["learns_from_outcomes"][slots[0]] else HISTORY
    marks, has_model = accounts[STORES[store].marks][slots], accounts["samples"][slots] > 0
    if not (has_model | (marks[:, WRITTEN] >= rules.min_history)).any():
        return None
    since = np.maximum(boundary - rules.history, accounts["currency_since"][slots])
    samples, bounds = gather_samples(book.stores, slots * STORE_COUNT + store, marks, since, rules.min_history)
    counts = np.diff(bounds)
    trained = has_model | (counts > 0)
    if not trained.any():
        return None
    slots, bounds = slots[trained], np.append(0, bounds[1:][trained])
    accounts["model"][slots] += 1
    accounts["samples"][slots], accounts["trained_through"][slots] = counts[trained], boundary[trained]
    _note_mean_costs(accounts, slots, samples[COST], bounds)
    segments = _review_outcomes(accounts, book.stores, slots, fades[trained]) if store == OUTCOMES else None
    return TrainingJob(slots, samples, bounds, accounts["alpha"][slots], segments)


def install_models(book: Book, slots: Ints, models: FittedModels) -> None:
    _install(book.accounts, book.ledgers, book.steering, book.notes, book.stores, slots, models)


@kernel
def _note_mean_costs(accounts: Records, slots: Ints, costs: Ints, bounds: Ints) -> None:
    for seller, slot in enumerate(slots):
        accounts[slot].mean_cost = costs[bounds[seller] : bounds[seller + 1]].sum() / max(accounts[slot].samples, 1)


@kernel
def _review_outcomes(accounts: Records, stores: Arrays, slots: Ints, fades: Floats) -> Arrays:
    """Decide each seller's fallback. Returns their segments."""
    segments = List()
    for seller, slot in enumerate(slots):
        accounts[slot].fallback = next_fallback(accounts[slot].fallback, accounts[slot].recent, fades[seller])
        segments.append(stores[place(slot, SEGMENTS)])
    return segments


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
def _fit_outcomes(
    samples: Ints, bounds: Ints, known: Arrays, first: int, end: int, no_peaks: Ints
) -> tuple[Arrays, Ints]:
    """The steering starts with no discount."""
    stores = List()
    for seller in range(first, end):
        own = slice(bounds[seller], bounds[seller + 1])
        segments, segment_of = busy_segments(known[seller], samples[SEGMENT][own])
        curve, cost_levels, levels = fit_response(
            samples[COST][own], samples[FLOOR][own], samples[PRICE][own], segment_of, len(segments)
        )
        for row, level in enumerate(levels):
            segments[row, LEVEL] = level
        for rows in (curve, no_peaks, cost_levels, segments):
            stores.append(rows)
    return stores, np.zeros((end - first, POLICY_COUNT), np.int64)


@kernel
def _install(
    accounts: Records,
    ledgers: Records,
    steering: Records,
    notes: Records,
    stores: Arrays,
    slots: Ints,
    new: FittedModels,
) -> None:
    for seller, slot in enumerate(slots):
        for index, store in enumerate(MODEL_STORES):
            replace_store(stores, accounts, notes, slot, store, new.stores[seller * len(MODEL_STORES) + index])
        if len(stores[place(slot, CURVE)]):
            for index in range(LIVE if notes[slot].learns_from_outcomes else 0, LEDGER_COUNT):
                policy, own = (accounts[slot].policy, LIVE_STEERING) if index == LIVE else (index, SHADOW_STEERING)
                adopt_mu(ledgers[slot, index], steering[slot, own], policy, new.mus[seller], accounts[slot].alpha)
