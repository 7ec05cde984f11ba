"""Retraining at sellers' boundaries, split so that the fitting can run away from the state, in a thread."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.typed import List

from stream_app.engine.periods import DAY_MS
from stream_app.engine.state.accounts import LEDGER_COUNT, LIVE, LIVE_STEERING, SHADOW_STEERING
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import COST, SECOND, TOP, advance_volume, gather_samples
from stream_app.engine.state.stores import CURVE, REVENUE_PEAKS, WRITTEN, Arrays, extend_arrays, replace_store
from stream_app.market.bids.mu_search import fit_mus
from stream_app.market.bids.training import fit_sorted
from stream_app.market.ledger import adopt_mu
from stream_app.market.policies import POLICY_COUNT
from stream_app.support.compiled import Floats, Ints, Records, kernel

_SAMPLES_WORTH_SHARING = 5_000
_SAMPLES_PER_JOB = 100_000


class FittedModels(NamedTuple):
    curves: Arrays
    revenue_peaks: Arrays
    mus: Ints
    mean_costs: Floats


@dataclass(frozen=True)
class TrainingJob:
    """A copy of some sellers' histories. Seller `i` has the samples from `bounds[i]` to `bounds[i + 1]`."""

    slots: Ints
    samples: Ints
    bounds: Ints
    alphas: Ints
    sorted_bids: Ints

    def fit(self) -> FittedModels:
        return FittedModels(*_fit(self.samples, self.sorted_bids, self.bounds, self.alphas))

    def fit_in_halves(self, threads: Executor) -> FittedModels:
        """The same result on two cores: each seller's fit is independent of the others'."""
        middle = int(np.searchsorted(self.bounds, self.bounds[-1] // 2))
        if self.bounds[-1] < _SAMPLES_WORTH_SHARING or middle == len(self.slots):
            return self.fit()
        second = threads.submit(replace(self, bounds=self.bounds[middle:], alphas=self.alphas[middle:]).fit)
        first, rest = (
            replace(self, bounds=self.bounds[: middle + 1], alphas=self.alphas[:middle]).fit(),
            second.result(),
        )
        extend_arrays(first.curves, rest.curves)
        extend_arrays(first.revenue_peaks, rest.revenue_peaks)
        return first._replace(
            mus=np.vstack([first.mus, rest.mus]),
            mean_costs=np.append(first.mean_costs, rest.mean_costs),
        )


def in_portions(book: Book, slots: Ints, due: Ints) -> list[Ints]:
    """Split `due`, which indexes `slots`, so that no job copies much history at once."""
    portions = np.cumsum(book.accounts["history_marks"][slots[due]].min(axis=1)) // _SAMPLES_PER_JOB
    return np.split(due, np.flatnonzero(np.diff(portions)) + 1) if len(due) else []


def prepare_training(book: Book, slots: Ints, ts: Ints) -> TrainingJob | None:
    """Move the sellers past their boundary. Those with neither enough history nor a model to withdraw are left out."""
    accounts, rules = book.accounts, book.rules
    now = np.maximum(ts, accounts["clock"][slots])
    boundary = now - now % rules.retrain_every
    accounts["next_training"][slots] = boundary + rules.retrain_every
    accounts["auctions_per_day"][slots] = advance_volume(accounts, slots, now, rules.history) * DAY_MS

    has_model = accounts["samples"][slots] > 0
    if not (has_model | (accounts["history_marks"][slots, WRITTEN] >= rules.min_history)).any():
        return None
    since = np.maximum(boundary - rules.history, accounts["currency_since"][slots])
    samples, bounds = gather_samples(book.stores, accounts, slots, since, rules.min_history)
    counts = np.diff(bounds)
    trained = has_model | (counts > 0)
    if not trained.any():
        return None
    slots, bounds = slots[trained], np.append(0, bounds[1:][trained])
    accounts["model"][slots] += 1
    accounts["samples"][slots], accounts["trained_through"][slots] = counts[trained], boundary[trained]
    # numpy sorts with vector instructions, about ten times as fast as a kernel can.
    sorted_bids = samples[[TOP, SECOND]]
    for start, end in pairwise(bounds.tolist()):
        sorted_bids[:, start:end].sort()
    return TrainingJob(slots, samples, bounds, accounts["alpha"][slots], sorted_bids)


def install_models(book: Book, slots: Ints, models: FittedModels) -> None:
    book.accounts["mean_cost"][slots] = models.mean_costs
    _install(book.accounts, book.ledgers, book.steering, book.notes, book.stores, slots, models)


@kernel
def _fit(samples: Ints, sorted_bids: Ints, bounds: Ints, alphas: Ints) -> tuple[Arrays, Arrays, Ints, Floats]:
    curves, revenue_peaks = List(), List()
    mus = np.empty((len(alphas), POLICY_COUNT), np.int64)
    mean_costs = np.empty(len(alphas))
    for seller, alpha in enumerate(alphas):
        own = slice(bounds[seller], bounds[seller + 1])
        curve, peaks = fit_sorted(sorted_bids[0][own], sorted_bids[1][own])
        curves.append(curve)
        revenue_peaks.append(peaks)
        costs = samples[COST][own]
        for policy, mu in enumerate(fit_mus(costs, samples[TOP][own], samples[SECOND][own], curve, alpha)):
            mus[seller, policy] = mu
        mean_costs[seller] = costs.sum() / max(len(costs), 1)
    return curves, revenue_peaks, mus, mean_costs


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
        replace_store(stores, accounts, notes, slot, CURVE, new.curves[seller])
        replace_store(stores, accounts, notes, slot, REVENUE_PEAKS, new.revenue_peaks[seller])
        if len(new.curves[seller]):
            for index in range(LEDGER_COUNT):
                policy, own = (accounts[slot].policy, LIVE_STEERING) if index == LIVE else (index, SHADOW_STEERING)
                adopt_mu(ledgers[slot, index], steering[slot, own], policy, new.mus[seller], accounts[slot].alpha)
