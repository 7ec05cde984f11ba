"""The backtest's entry points."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import groupby
from os import cpu_count

import numpy as np

from stream_app.backtest.admission import Admission
from stream_app.backtest.findings import SWEEP_SCALES, Findings, examine, performances_in_micros
from stream_app.backtest.intervals import Bootstrap
from stream_app.backtest.logged import baseline
from stream_app.backtest.options import Options
from stream_app.backtest.results import Backtest, Result, SellerResult, Split, SweepPoint
from stream_app.backtest.split import read_split, split_timeline
from stream_app.engine.inputs import Auctions
from stream_app.engine.rules import Rules


def backtest(
    auctions: Auctions, options: Options | None = None, rules: Rules | None = None, *, has_times: bool = True
) -> Backtest:
    """Auctions may come in any order, unless they have no times: then their order is the order of events."""
    admission = Admission(rules or Rules())
    admission.add(auctions[np.argsort(auctions.numbers["ts"], kind="stable")] if has_times else auctions)
    admission.finish()
    return backtest_admitted(admission, options or Options(), has_times)


def backtest_admitted(
    admission: Admission, options: Options, has_times: bool, on_progress: Callable[[float], None] = lambda _: None
) -> Backtest:
    """For a log that `admission` has taken in chunks. `on_progress` is told the fraction that is done."""
    times = np.ascontiguousarray(admission.auctions["ts"])
    timeline = split_timeline(times, has_times, read_split(options.split))
    sellers, bootstrap = list(admission.sellers(timeline.first_test_row)), Bootstrap(options.seed)
    totals: dict[tuple[str, float], Findings] = {}
    by_seller: list[SellerResult] = []
    done = 0
    with ExitStack() as stack:
        pool = ThreadPoolExecutor(cpu_count())  # the kernels release the GIL
        stack.callback(pool.shutdown, cancel_futures=True)  # so that Ctrl-C does not wait for every seller
        examined = pool.map(lambda seller: examine(seller, timeline, options), sellers)
        # Sellers with no model share one row for each currency, though each unit is run apart.
        rows = groupby(zip(sellers, examined, strict=True), lambda pair: (pair[0].name, pair[0].denomination.currency))
        for (name, _), group in rows:
            parts = list(group)
            for own, *others in zip(*(findings for _, findings in parts), strict=True):
                for other in others:
                    own.include(other)
                by_seller += [SellerResult(**fields, seller=name) for fields in own.result_fields(bootstrap)]
                if (total := totals.setdefault((own.currency, own.alpha), own)) is not own:
                    total.include(own)
            on_progress((done := done + sum(len(seller.auctions) for seller, _ in parts)) / len(times))

    first = timeline.first_test_row
    untrained = sum(len(seller.auctions.split_at(first)[1]) for seller in sellers if seller.name is None)
    start, end = (int(times[first]), int(times[-1])) if has_times else (None, None)
    trained = sum(each.name is not None for each in sellers)
    currencies = dict.fromkeys(currency for currency, _ in totals)
    baselines = {currency: baseline(admission, currency, timeline, has_times) for currency in currencies}
    return Backtest(
        results=[Result(**fields) for total in totals.values() for fields in total.result_fields(bootstrap)],
        sellers=by_seller,
        sweep=[point for total in totals.values() for point in _sweep_points(total)],
        duals=[dual for total in totals.values() for dual in total.duals],
        split=Split(first, len(times) - first, start, end, trained, untrained, admission.rules.min_history),
        cost_scale=options.cost_scale,
        pinned_mu=options.mu,
        rejected=dict(admission.rejected),
        warnings=admission.warnings(),
        logged=[each.logged for each in baselines.values()],
        over_logged=[each for own in totals.values() for each in own.comparisons(baselines[own.currency], bootstrap)],
        traces=[trace for total in totals.values() for trace in total.traces],
    )


def _sweep_points(total: Findings) -> list[SweepPoint]:
    points = []
    for scale, tally in zip(SWEEP_SCALES, total.sweep, strict=False):
        profits = {policy: result.profit_micros for policy, result in performances_in_micros(tally).items()}
        points.append(SweepPoint(total.alpha, total.currency, scale, profits))
    return points
