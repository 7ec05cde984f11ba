"""Backtests auctions in memory."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import msgspec

from stream_app.analysis.backtest import run
from stream_app.analysis.backtest.options import PAPER_ALPHAS, Options
from stream_app.api.arguments import JsonRecord, read_auctions, read_rules


def backtest(
    auctions: Iterable[JsonRecord],
    config: Mapping[str, Any] | None = None,
    *,
    alphas: Sequence[float] = PAPER_ALPHAS,
    split: float | str | datetime | None = None,
    mu: float | None = None,
    cost_scale: float = 1,
) -> dict[str, Any]:
    """Train on the auctions before `split`, and run every policy on the rest as one period, at each of `alphas`.

    `split` is a fraction or a time, `mu` replaces every fitted μ, and `cost_scale` multiplies every cost. Returns
    `results`, `sellers`, `split`, `rejected` and `warnings`, as `revshare backtest --json` prints them.
    """
    options = Options(alphas=alphas, split=split, mu=mu, cost_scale=cost_scale, sweep=False, traces=False)
    rules, decoded = read_rules(config), read_auctions(auctions)
    found = run.backtest(decoded.auctions, options, rules)
    rejected = Counter(rejection.reason.value for _, rejection in decoded.rejections) + Counter(found.rejected)
    promised = {"results": found.results, "sellers": found.sellers, "split": found.split, "rejected": rejected}
    promised["warnings"] = found.warnings
    report: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(promised))
    return report
