"""The backtest's entry points."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from os import cpu_count

import numpy as np

from stream_app.backtest.admission import Admission
from stream_app.backtest.findings import SWEEP_SCALES, Findings, examine
from stream_app.backtest.intervals import Bootstrap
from stream_app.backtest.options import Options
from stream_app.backtest.results import Backtest, Result, SellerResult, Split, SweepPoint
from stream_app.backtest.split import read_split, split_timeline
from stream_app.engine.inputs import Auctions
from stream_app.engine.rules import Rules
from stream_app.market.performance import performance_by_policy


def backtest(
    auctions: Auctions, options: Options | None = None, rules: Rules | None = None, *, has_times: bool = True
) -> Backtest:
    """Auctions may come in any order, unless they have no times: then their order is the order of events."""
    admission = Admission(rules or Rules())
    admission.add(auctions[np.argsort(auctions.numbers["ts"], kind="stable")] if has_times else auctions)
    return backtest_admitted(admission, options or Options(), has_times)


def backtest_admitted(
    admission: Admission, options: Options, has_times: bool, on_progress: Callable[[float], None] = lambda _: None
) -> Backtest:
    """For a log that was fed to `admission` in chunks. `on_progress` is told the fraction that is done."""
    times = admission.times()
    timeline = split_timeline(times, has_times, read_split(options.split))
    sellers, bootstrap = list(admission.sellers(timeline.first_test_row)), Bootstrap(options.seed)
    totals: dict[tuple[str, float], Findings] = {}
    by_seller: list[SellerResult] = []
    done = 0
    with ExitStack() as stack:
        pool = ThreadPoolExecutor(cpu_count())  # the kernels release the GIL
        stack.callback(pool.shutdown, cancel_futures=True)  # so that Ctrl-C does not wait for every seller
        examined = pool.map(lambda seller: examine(seller, timeline, options), sellers)
        for seller, findings in zip(sellers, examined, strict=True):
            for own in findings:
                by_seller += [SellerResult(**fields, seller=seller.name) for fields in own.result_fields(bootstrap)]
                if (total := totals.setdefault((own.currency, own.alpha), own)) is not own:
                    total.include(own)
            on_progress((done := done + len(seller.auctions)) / len(times))

    first = timeline.first_test_row
    untrained = sum(len(seller.auctions.split_at(first)[1]) for seller in sellers if seller.name is None)
    start, end = (int(times[first]), int(times[-1])) if has_times else (None, None)
    return Backtest(
        results=[Result(**fields) for total in totals.values() for fields in total.result_fields(bootstrap)],
        sellers=by_seller,
        sweep=[point for total in totals.values() for point in _sweep_points(total)],
        duals=[dual for total in totals.values() for dual in total.duals],
        split=Split(first, len(times) - first, start, end, sum(each.name is not None for each in sellers), untrained),
        cost_scale=options.cost_scale,
        pinned_mu=options.mu,
        rejected=dict(admission.rejected),
        warnings=admission.warnings(),
        traces=[trace for total in totals.values() for trace in total.traces],
    )


def _sweep_points(total: Findings) -> list[SweepPoint]:
    points = []
    for scale, tally in zip(SWEEP_SCALES, total.sweep, strict=False):
        profits = {policy: result.profit_micros for policy, result in performance_by_policy(tally).items()}
        points.append(SweepPoint(total.alpha, total.currency, scale, profits))
    return points
