"""Runs one seller's auctions through the six ledgers with a frozen model."""

from typing import NamedTuple

import numpy as np

from stream_app.analysis.backtest.sample import Sample
from stream_app.market.ledger import adopt_mu, new_ledgers, refund_due, run_auction, start_period
from stream_app.market.money import ABSENT
from stream_app.market.policies import ADAPTIVE, POLICY_COUNT, Model
from stream_app.market.sums import BASE, clamped, exact
from stream_app.market.tally import TALLY_SIZE, add_to_tally
from stream_app.support.compiled import Floats, Ints, Records, kernel


class Replay(NamedTuple):
    """How things stood at the end of each slice of the period."""

    tallies: Ints
    banks: Floats  # by policy, with the refund accrued so far
    adaptive_mus: Ints

    @property
    def tally(self) -> list[int]:
        return list(exact(self.tallies[-1]))


def ledgers_with(model: Model, mus: Ints, alpha: int) -> Records:
    ledgers = new_ledgers(POLICY_COUNT)
    if len(model.curve):
        _adopt(ledgers, mus, alpha)
    return ledgers


def rehearse(ledgers: Records, model: Model, alpha: int, sample: Sample, period_left: Floats) -> None:
    """Let ADAPTIVE steer through an earlier period, as it would have live. It keeps what it learns, and no money."""
    _rehearse(ledgers, model, alpha, sample.costs, sample.tops, sample.seconds, period_left)
    for total in ("auctions", "sold", "revenue", "payout", "buyer_value"):
        ledgers[total] = 0


def replay(ledgers: Records, model: Model, alpha: int, sample: Sample, period_left: Floats, slice_ends: Ints) -> Replay:
    """`slice_ends` are rows. The ledgers are left as they are at the close, before any refund."""
    ends = np.searchsorted(sample.rows, slice_ends)
    return Replay(*_replay(ledgers, model, alpha, sample.costs, sample.tops, sample.seconds, period_left, ends))


@kernel
def _adopt(ledgers: Records, mus: Ints, alpha: int) -> None:
    for policy in range(POLICY_COUNT):
        adopt_mu(ledgers[policy], policy, mus, alpha)


@kernel
def _rehearse(ledgers: Records, model: Model, alpha: int, costs: Ints, tops: Ints, seconds: Ints, left: Floats) -> None:
    for row in range(len(costs)):
        run_auction(ledgers[ADAPTIVE], ADAPTIVE, model, alpha, costs[row], tops[row], seconds[row], ABSENT, left[row])
    start_period(ledgers[ADAPTIVE])


@kernel
def _replay(
    ledgers: Records, model: Model, alpha: int, costs: Ints, tops: Ints, seconds: Ints, left: Floats, ends: Ints
) -> tuple[Ints, Floats, Ints]:
    tallies = np.zeros((len(ends), TALLY_SIZE, 2), np.int64)
    banks, adaptive_mus = np.empty((len(ends), POLICY_COUNT)), np.empty(len(ends), np.int64)
    start = 0
    for part, end in enumerate(ends):
        for policy in range(POLICY_COUNT):
            ledger = ledgers[policy]
            for row in range(start, end):
                run_auction(ledger, policy, model, alpha, costs[row], tops[row], seconds[row], ABSENT, left[row])
            refund_low, refund_high = refund_due(ledger)
            banks[part, policy] = clamped(ledger.bank) + refund_low + refund_high * float(BASE)
        add_to_tally(tallies[part], ledgers)
        adaptive_mus[part], start = ledgers[ADAPTIVE].mu, end
    return tallies, banks, adaptive_mus
