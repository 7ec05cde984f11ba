"""Retraining at sellers' boundaries. The fit runs on a copy, away from the state, and takes effect where the log says.

With no `training_delay` that is at once, so the step waits. With one, a model takes effect that much later, or sooner
if the histories run out of spare rows. All that a fit needs is stored, so a restore starts the same one again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_app.engine.learning.fitting import fit_floors, install_floors, known_segments
from stream_app.engine.periods import DAY_MS
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import advance_volume, count_samples, gather_samples
from stream_app.engine.state.segments import busy_segments
from stream_app.engine.state.stores import (
    HISTORY,
    OUTCOME_HISTORY,
    PRICE_STEPS,
    SEGMENTS,
    STORE_COUNT,
    TAKES,
    WIN_HISTORY,
    WRITTEN,
    Arrays,
)
from stream_app.market.money import ALPHA_ONE
from stream_app.market.offers.takes import TAKE_ONE
from stream_app.market.offers.training import Situation, Wins, fit_takes
from stream_app.market.policies import FIXED
from stream_app.market.sums import BASE, HIGH, LOW
from stream_app.support.compiled import Floats, Ints, Records

_SAMPLES_A_JOB = 30_000
_JOBS_AT_ONCE = 8  # that a step waits for. Each holds a copy of its samples.
_EVIDENCE_MS = 3 * DAY_MS  # over which the evidence for a fallback fades, and the fallback itself


class FittedModels(NamedTuple):
    stores: Arrays
    mus: Ints
    mean_costs: Floats
    sample_counts: Ints
    takes: dict[int, Ints]  # by the seller's index in the job


class OfferSample(NamedTuple):
    wins: Ints
    segments: Ints
    situation: Situation

    def fit(self) -> Ints:
        """The rows of the store TAKES."""
        _, prices, costs, offers, shown, hashes = self.wins
        segments, segment_of = busy_segments(self.segments, np.ascontiguousarray(hashes))
        table = fit_takes(Wins(prices, costs, offers, shown, segment_of), len(segments), self.situation)
        assert table.shape == (2 + len(segments), PRICE_STEPS)
        return np.hstack([table, np.vstack([np.zeros((2, segments.shape[1]), np.int64), segments])])


@dataclass(frozen=True)
class TrainingJob:
    """A copy of some sellers' histories. Seller `i` has the samples from `bounds[i]` to `bounds[i + 1]`."""

    samples: Ints
    bounds: Ints
    alphas: Ints
    segments: Arrays | None  # of each seller, if they learn from outcomes
    offers: dict[int, OfferSample]

    def fit(self) -> FittedModels:
        floors = fit_floors(self.samples, self.bounds, self.alphas, self.segments)
        return FittedModels(*floors, np.diff(self.bounds), {seller: each.fit() for seller, each in self.offers.items()})


StartFit = Callable[[TrainingJob], Future[FittedModels]]


def fit_at_once(job: TrainingJob) -> Future[FittedModels]:
    (fitted := Future[FittedModels]()).set_result(job.fit())
    return fitted


def retrain(book: Book, handles: Ints, ts: Ints, start_fit: StartFit) -> Records:
    """Do what is due before these sellers' next records. Returns whether each has a new model."""
    accounts = book.accounts
    install_at, is_due = accounts["install_at"][handles], ts >= accounts["next_training"][handles]
    if (has_news := (install_at != 0) & ((install_at <= ts) | is_due)).any():
        _install(book, handles[has_news], start_fit)
    if is_due.any():
        starting = np.flatnonzero(is_due)[_pass_boundary(book, handles[is_due], ts[is_due])]
        if book.rules.training_delay is None:
            _install(book, handles[starting], start_fit)
            has_news[starting] = True
        else:
            _start(book, handles[starting], start_fit)
    return np.asarray(has_news)


def _pass_boundary(book: Book, handles: Ints, ts: Ints) -> Records:
    """Returns which sellers train: not those with neither enough history nor a model to withdraw."""
    accounts, rules, every = book.accounts, book.rules, book.rules.retrain_every
    now = np.maximum(ts, accounts["clock"][handles])
    boundary = now - (now - (book.runtimes["name_hash"][handles] % every if rules.training_delay else 0)) % every
    fades = np.exp((accounts["exposed_through"][handles] - now) / _EVIDENCE_MS)
    auctions, wins = advance_volume(accounts, handles, now, rules.history)
    # The holdout takes nothing from the bank and repays none of it, so the steering must not count on its auctions.
    from_outcomes = book.terms_rows(handles, "learns_from_outcomes") != 0
    steered = 1 - book.terms_rows(handles, "holdout") / ALPHA_ONE
    accounts["auctions_per_day"][handles] = auctions * DAY_MS * np.where(from_outcomes, steered, 1)
    accounts["next_training"][handles], wins = boundary + every, wins * steered

    written = np.where(
        from_outcomes, *(accounts[each][handles, WRITTEN] for each in ("outcome_cursor", "history_cursor"))
    )
    # Auctions that waited for an impression reach the history that much later.
    since = boundary - rules.history - book.terms_rows(handles, "impression_within")
    since, trains = np.maximum(since, accounts["currency_since"][handles]), accounts["samples"][handles] > 0
    if (could := ~trains & (written >= rules.min_history) & (accounts["policy"][handles] != FIXED)).any():
        rings = (handles * STORE_COUNT + np.where(from_outcomes, OUTCOME_HISTORY, HISTORY))[could]
        counts = count_samples(book.stores, rings, written[could], rules.history_cap, rules.spare_rows, since[could])
        trains[could] = counts >= rules.min_history
    if trains.any():
        book.give_learners(handles := handles[trains])
        bank, learners = accounts["live"]["bank"][handles], book.runtimes["learner"][handles]
        noted = {
            "boundary": boundary[trains],
            "since": since[trains],
            "history_end": written[trains],
            "wins_end": accounts["win_cursor"][handles, WRITTEN],
            "segment_count": book.lengths(handles, SEGMENTS),
            "fade": fades[trains],
            "bank": bank[:, HIGH] * float(BASE) + bank[:, LOW],
            "wins_per_day": wins[trains] * DAY_MS,
            "days_left": (accounts["period_end"][handles] - now[trains]) / DAY_MS,
        }
        for field, values in noted.items():
            book.learners[field][learners] = values
        accounts["install_at"][handles] = now[trains] + (rules.training_delay or 0) + 1
        accounts["spare_rows"][handles] = rules.spare_rows
        for number in book.fits.keys() & book.runtimes["number"][handles].tolist():
            del book.fits[number]  # of a training that a change of terms called off
    return np.asarray(trains)


def _start(book: Book, handles: Ints, start_fit: StartFit) -> None:
    for some in _in_jobs(book, handles):
        fitted = start_fit(_job(book, some))
        book.fits |= {number: (fitted, place) for place, number in enumerate(book.runtimes["number"][some].tolist())}


def _install(book: Book, handles: Ints, start_fit: StartFit) -> None:
    sizes = np.minimum(book.learners["history_end"][book.runtimes["learner"][handles]], book.rules.history_cap)
    for some in _split(handles, sizes, _JOBS_AT_ONCE * _SAMPLES_A_JOB):
        numbers = book.runtimes["number"][some].tolist()
        _start(book, some[[number not in book.fits for number in numbers]], start_fit)
        by_job = defaultdict(list)
        for handle, (fitted, place) in zip(some.tolist(), map(book.fits.pop, numbers), strict=True):
            by_job[fitted].append((handle, place))
        for fitted, pairs in by_job.items():
            own, places = np.array(pairs).T.copy()
            _install_job(book, own, places, fitted.result())


def _install_job(book: Book, handles: Ints, places: Ints, models: FittedModels) -> None:
    accounts = book.accounts
    state = accounts, book.runtimes, book.learners, book.terms.rows, book.stores
    install_floors(*state, handles, places, models.stores, models.mus)
    accounts["samples"][handles], accounts["mean_cost"][handles] = (
        models.sample_counts[places],
        models.mean_costs[places],
    )
    learning = book.terms_rows(handles, "learns_offers") != 0
    for handle, place, terms in zip(
        handles[learning].tolist(), places[learning].tolist(), book.terms_at(handles[learning]), strict=True
    ):
        book.replace(handle, TAKES, models.takes[place])
        if terms.contract.learning == "bids":  # whose floors keep no segments
            book.replace(handle, SEGMENTS, models.takes[place][2:, PRICE_STEPS:].copy())


def _in_jobs(book: Book, handles: Ints) -> Iterator[Ints]:
    """A job has one way of learning."""
    from_outcomes = book.terms_rows(handles, "learns_from_outcomes") != 0
    sizes = np.minimum(book.learners["history_end"][book.runtimes["learner"][handles]], book.rules.history_cap)
    for chosen in (from_outcomes, ~from_outcomes):
        yield from _split(handles[chosen], sizes[chosen], _SAMPLES_A_JOB)


def _split(handles: Ints, sizes: Ints, most: int) -> list[Ints]:
    return np.split(handles, np.flatnonzero(np.diff(np.cumsum(sizes) // most)) + 1) if len(handles) else []


def _job(book: Book, handles: Ints) -> TrainingJob:
    rules, learners = book.rules, book.runtimes["learner"][handles]
    written, since, counts = (book.learners[field][learners] for field in ("history_end", "since", "segment_count"))
    from_outcomes = book.terms_rows(handles[:1], "learns_from_outcomes")[0]
    rings = handles * STORE_COUNT + (OUTCOME_HISTORY if from_outcomes else HISTORY)
    history = gather_samples(book.stores, rings, written, rules.history_cap, rules.spare_rows, since, rules.min_history)
    segments = known_segments(book.stores, handles, counts) if from_outcomes else None
    learning = np.flatnonzero(book.terms_rows(handles, "learns_offers")).tolist()
    offers = {place: _offer_sample(book, handles[place : place + 1]) for place in learning}
    return TrainingJob(*history, book.accounts["alpha"][handles], segments, offers)


def _offer_sample(book: Book, handles: Ints) -> OfferSample:
    """Of one seller."""
    rules, learners, (terms,) = book.rules, book.learners[book.runtimes["learner"][handles]], book.terms_at(handles)
    rings, written, since = handles * STORE_COUNT + WIN_HISTORY, learners["wins_end"].copy(), learners["since"].copy()
    wins, (_, count) = gather_samples(book.stores, rings, written, rules.history_cap, rules.spare_rows, since, 0)
    situation = Situation(
        alpha=int(book.accounts["alpha"][handles[0]]),
        min_take=int(terms.contract.min_take * TAKE_ONE),
        max_take=int(terms.contract.max_take * TAKE_ONE),
        bank=int(learners["bank"][0]),
        wins_per_day=float(learners["wins_per_day"][0]),
        days_left=float(learners["days_left"][0]),
        days_to_next_training=rules.retrain_every / DAY_MS,
    )
    return OfferSample(
        wins[:, :count], book.store(int(handles[0]), SEGMENTS)[: learners["segment_count"][0]], situation
    )
