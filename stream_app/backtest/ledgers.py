"""Runs one seller's auctions through the six ledgers with a frozen model."""

from typing import NamedTuple

import numpy as np

from stream_app.backtest.sample import Sample
from stream_app.market.adaptive import STEERING, steer
from stream_app.market.ledger import TOTALS, adopt_mu, new_ledgers, refund_due, run_auction
from stream_app.market.policies import ADAPTIVE, POLICY_COUNT, Model, reserve_for
from stream_app.market.sums import BASE, clamped, exact
from stream_app.market.tally import FIRST_ACTUAL, add_shadows
from stream_app.support.compiled import Floats, Ints, Records, kernel


class Replay(NamedTuple):
    """How things stood at the end of each slice of the period."""

    tallies: Ints
    banks: Floats  # by policy, with the refund accrued so far
    adaptive_mus: Ints

    @property
    def tally(self) -> list[int]:
        return list(exact(self.tallies[-1]))


class Clock(NamedTuple):
    """The time of each auction, and of the close."""

    times: Ints
    close: int


class Books(NamedTuple):
    """A ledger for each policy, and ADAPTIVE's steering as an array of one."""

    ledgers: Records
    steering: Records


def books_with(model: Model, mus: Ints, alpha: int) -> Books:
    books = Books(new_ledgers(POLICY_COUNT), np.zeros(1, STEERING))
    if len(model.curve):
        _adopt(*books, mus, alpha)
    return books


def rehearse(books: Books, model: Model, alpha: int, sample: Sample, clock: Clock) -> None:
    """Let ADAPTIVE steer through an earlier period, as it would have live. It keeps what it learns, and no money."""
    _run(*books, ADAPTIVE, model, alpha, sample.costs, sample.tops, sample.seconds, *clock)
    for total in (*TOTALS, "bank", "floor_deficit"):
        books.ledgers[total] = 0


def replay(books: Books, model: Model, alpha: int, sample: Sample, clock: Clock, slice_ends: Ints) -> Replay:
    """`slice_ends` are rows. The ledgers are left as they are at the close, before any refund."""
    ends = np.searchsorted(sample.rows, slice_ends)
    return Replay(*_replay(*books, model, alpha, sample.costs, sample.tops, sample.seconds, *clock, ends))


@kernel
def _adopt(ledgers: Records, steering: Records, mus: Ints, alpha: int) -> None:
    for policy in range(POLICY_COUNT):
        adopt_mu(ledgers[policy], steering[0], policy, mus, alpha)


@kernel
def _run(
    ledgers: Records,
    steering: Records,
    policy: int,
    model: Model,
    alpha: int,
    costs: Ints,
    tops: Ints,
    seconds: Ints,
    times: Ints,
    close: int,
) -> None:
    ledger = ledgers[policy]
    for row, cost in enumerate(costs):
        reserve = reserve_for(policy, model, cost, ledger.mu, alpha)
        _, _, shortfall = run_auction(ledger, policy, alpha, cost, tops[row], seconds[row], reserve)
        if policy == ADAPTIVE and len(model.curve):
            steer(steering[0], ledger, alpha, model.mean_cost, model.auctions_per_day, shortfall, times[row], close)


@kernel
def _replay(
    ledgers: Records,
    steering: Records,
    model: Model,
    alpha: int,
    costs: Ints,
    tops: Ints,
    seconds: Ints,
    times: Ints,
    close: int,
    ends: Ints,
) -> tuple[Ints, Floats, Ints]:
    tallies = np.zeros((len(ends), FIRST_ACTUAL, 2), np.int64)
    banks, adaptive_mus = np.empty((len(ends), POLICY_COUNT)), np.empty(len(ends), np.int64)
    start = 0
    for part, end in enumerate(ends):
        rows = slice(start, end)
        for policy in range(POLICY_COUNT):
            _run(ledgers, steering, policy, model, alpha, costs[rows], tops[rows], seconds[rows], times[rows], close)
            refund_low, refund_high = refund_due(ledgers[policy])
            banks[part, policy] = clamped(ledgers[policy].bank) + refund_low + refund_high * float(BASE)
        add_shadows(tallies[part], ledgers)
        adaptive_mus[part], start = ledgers[ADAPTIVE].mu, end
    return tallies, banks, adaptive_mus
