"""Tests one seller at each α, and adds sellers up."""

from array import array
from dataclasses import dataclass, field
from operator import add
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from stream_app.backtest.dual import MUS, DualFunction
from stream_app.backtest.intervals import Bootstrap, by_slice
from stream_app.backtest.logged import Baseline
from stream_app.backtest.options import Options
from stream_app.backtest.results import Comparison, Dual, Trace, real_micros
from stream_app.backtest.sample import Seller
from stream_app.backtest.split import Timeline
from stream_app.backtest.trial import Run, Trial
from stream_app.market.denomination import Denomination, Nanos, Quoted
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.performance import Performance, performance_by_policy
from stream_app.market.policies import ADAPTIVE, HYBRID, POLICIES, PREFIX, REFUND, reserve_for
from stream_app.market.tally import PAYOUT, REVENUE, SHADOW_MONEY, SOLD
from stream_app.support.compiled import Floats

SWEEP_SCALES = tuple(tenths / 10 for tenths in range(16))
_WITH_MU = (REFUND, PREFIX, HYBRID, ADAPTIVE)
_CURVE_STRIDE = 10  # the dual is minimised over all of MUS, and shown at every tenth


@dataclass
class Findings:
    """Of one seller or of several, at one α and in one currency. Amounts are billionths of real money."""

    alpha: float
    currency: str
    tally: list[int]
    slices: Floats
    sweep: list[list[int]]  # a tally at each of SWEEP_SCALES
    bound: int = 0
    profit_without_model: int = 0  # the same under every policy, and outside the bound
    mus: dict[str, list[int]] = field(default_factory=dict)
    duals: list[Dual] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)

    def include(self, other: "Findings") -> None:
        self.tally = list(map(add, self.tally, other.tally))
        self.sweep = [list(map(add, own, more)) for own, more in zip(self.sweep, other.sweep, strict=True)]
        self.slices += other.slices
        self.bound += other.bound
        self.profit_without_model += other.profit_without_model
        self.mus |= other.mus
        self.duals += other.duals
        self.traces += other.traces

    def result_fields(self, bootstrap: Bootstrap) -> list[dict[str, Any]]:
        """The fields of a Result, by policy."""
        intervals, performances = bootstrap.intervals(self.slices), performance_by_policy(self.tally)
        bounded_profits = [each.profit_micros - self.profit_without_model for each in performances.values()]
        return [
            dict(
                asdict(_in_micros(performance)),
                alpha=self.alpha,
                policy=name,
                currency=self.currency,
                auctions=self.tally[0],
                interval=intervals[policy],
                bound_micros=real_micros(Nanos(self.bound)),
                share_of_bound=bounded_profits[policy] / self.bound if self.bound else None,
                mu={seller: mus[policy] / MU_ONE for seller, mus in self.mus.items() if policy in _WITH_MU},
            )
            for policy, (name, performance) in enumerate(performances.items())
        ]

    def comparisons(self, baseline: Baseline, bootstrap: Bootstrap) -> list[Comparison]:
        logged, profits = baseline.logged, self.slices[..., REVENUE] - self.slices[..., PAYOUT]
        return [
            Comparison(
                self.alpha,
                name,
                self.currency,
                own.profit_micros / logged.profit_micros - 1 if logged.profit_micros > 0 else None,
                own.payout_micros / logged.payout_micros - 1 if logged.payout_micros else None,
                bootstrap.interval(profits[:, policy], baseline.profits),
            )
            for policy, (name, own) in enumerate(performances_in_micros(self.tally).items())
        ]


def performances_in_micros(tally: list[int]) -> dict[str, Performance]:
    return {policy: _in_micros(performance) for policy, performance in performance_by_policy(tally).items()}


def examine(seller: Seller, timeline: Timeline, options: Options) -> list[Findings]:
    """One for each α."""
    seller = seller._replace(auctions=seller.auctions.with_costs_times(options.cost_scale))
    trial, slice_ends = Trial(seller, timeline, options.mu), timeline.slice_ends()
    training_dual, test_dual = DualFunction(trial.history), DualFunction(trial.test)
    found, quoted_in = [], seller.denomination
    for alpha in options.alpha_millionths:
        run = trial.run(alpha, slice_ends)
        scaled = (run if scale == 1 else trial.run(alpha, slice_ends[-1:], scale) for scale in SWEEP_SCALES)
        sweep = [_real_tally(each, quoted_in) for each in scaled] if options.sweep else []
        slices = by_slice(run.replay.tallies)
        slices[..., SOLD + 1 :] *= quoted_in.real(Quoted(1)).nanos
        own = Findings(alpha / ALPHA_ONE, quoted_in.currency, _real_tally(run, quoted_in), slices, sweep)
        if seller.name is None or not len(trial.model.curve):
            own.profit_without_model = performance_by_policy(own.tally)["naive"].profit_micros
        else:
            labels, tested = (own.alpha, own.currency, seller.name), test_dual.at(alpha)
            own.bound, own.mus[seller.name] = quoted_in.real(Quoted(round(tested.min()))).nanos, run.mus.tolist()
            curves = (_real_amounts(each, quoted_in) for each in (training_dual.at(alpha), tested))
            own.duals.append(_dual(labels, int(run.mus[REFUND]), *curves))
            own.traces += [_trace(labels, quoted_in, trial, run, alpha)] if options.traces else []
        found.append(own)
    return found


def _real_tally(run: Run, quoted_in: Denomination) -> list[int]:
    return [
        quoted_in.real(Quoted(each)).nanos if at in SHADOW_MONEY else each for at, each in enumerate(run.replay.tally)
    ]


def _real_amounts(quoted: Floats, quoted_in: Denomination) -> Floats:
    """In micros."""
    return quoted * (quoted_in.real(Quoted(1)).nanos / 1000)


def _in_micros(in_nanos: Performance) -> Performance:
    """Its ratios keep the precision of the billionths."""
    amounts = in_nanos.revenue_micros, in_nanos.payout_micros, in_nanos.buyer_value_micros
    revenue, payout, value = (real_micros(Nanos(each)) for each in amounts)
    return replace(
        in_nanos, revenue_micros=revenue, payout_micros=payout, profit_micros=revenue - payout, buyer_value_micros=value
    )


def _dual(labels: tuple[float, str, str], fitted_mu: int, trained: Floats, tested: Floats) -> Dual:
    training_minimiser, test_minimiser = (int(MUS[curve.argmin()]) / MU_ONE for curve in (trained, tested))
    curves = _whole(trained[::_CURVE_STRIDE]), _whole(tested[::_CURVE_STRIDE])
    return Dual(*labels, fitted_mu / MU_ONE, training_minimiser, test_minimiser, *curves)


def _trace(labels: tuple[float, str, str], quoted_in: Denomination, trial: Trial, run: Run, alpha: int) -> Trace:
    highest = max(np.quantile(trial.history.costs, 0.99), np.quantile(trial.history.tops, 0.5), 1)
    costs = _whole(np.linspace(0, highest, 61))
    ledgers = run.opening.copy()
    # ADAPTIVE opens at the μ that emptied the last period's bank, which it soon leaves.
    ledgers["mu"][ADAPTIVE] = np.median(run.replay.adaptive_mus)
    reserves: dict[str, array[float]] = {
        name: array("d", (reserve_for(policy, trial.model, cost, mu, alpha) for cost in costs))
        for policy, (name, mu) in enumerate(zip(POLICIES, ledgers["mu"].tolist(), strict=True))
    }
    # The other two never draw on a bank.
    real_banks = _real_amounts(run.replay.banks, quoted_in)
    banks: dict[str, array[float]] = {POLICIES[policy]: array("d", real_banks[:, policy]) for policy in _WITH_MU}
    mus = np.append(run.mus[ADAPTIVE], run.replay.adaptive_mus) / MU_ONE
    return Trace(*labels, quoted_in.unit, array("d", costs), reserves, banks, array("d", mus))


def _whole(amounts: Floats) -> list[int]:
    return list(map(round, amounts.tolist()))
