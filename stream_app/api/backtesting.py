"""Backtests auctions in memory."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import msgspec

from stream_app.api.arguments import Auctions, read_auctions, read_rules
from stream_app.backtest import run
from stream_app.backtest.options import PAPER_ALPHAS, Options


def backtest(
    auctions: Auctions,
    config: Mapping[str, Any] | None = None,
    *,
    alphas: Sequence[float] = PAPER_ALPHAS,
    split: float | str | datetime | None = None,
    mu: float | None = None,
    cost_scale: float = 1,
) -> dict[str, Any]:
    """Train on the auctions before `split`, and run every policy on the rest as one period, at each of `alphas`.

    `split` is a fraction or a time, `mu` replaces every fitted μ, and `cost_scale` multiplies every cost. Returns
    `results`, `sellers`, `split`, `logged`, `over_logged`, `rejected` and `warnings`, as
    `revshare backtest --json` prints them.
    """
    options = Options(alphas=alphas, split=split, mu=mu, cost_scale=cost_scale, sweep=False, traces=False)
    given = read_auctions(auctions, rules := read_rules(config), needs_times=False)
    found = run.backtest(given.decoded.auctions, options, rules, has_times=given.has_times)
    rejected = Counter(each["reason"] for each in given.rejected(given.decoded.rejections)) + Counter(found.rejected)
    promised = {"results": found.results, "sellers": found.sellers, "split": found.split, "rejected": rejected}
    promised |= {"logged": found.logged, "over_logged": found.over_logged}
    promised["warnings"] = [*found.warnings, *_summed_up(given.warnings)]
    report: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(promised))
    return report


def _summed_up(warnings: list[dict[str, Any]]) -> Iterator[dict[str, str]]:
    """One for each code, since a large log may have a warning for every record."""
    counts = Counter(each["code"] for each in warnings)
    for each in warnings:
        if each["index"] is None:
            yield {"code": each["code"], "message": each["message"]}
        elif count := counts.pop(each["code"], 0):
            yield {"code": each["code"], "message": f"{count:,} like auctions[{each['index']}]: {each['message']}"}
