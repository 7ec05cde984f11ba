"""How often the backtest's 95% interval holds the true profit lift, on a steady synthetic market."""

import numpy as np
import typer

from stream_app.backtest.options import Options
from stream_app.backtest.run import backtest
from stream_app.engine.inputs import Auctions
from stream_app.logs.synthetic.lines import Market, market_auctions
from stream_app.market.policies import POLICIES


def main(days: int = 400, daily: int = 5000, seed: int = 1000) -> None:
    """One training day is tested on each of many other days. The truth is the lift over all of those together."""
    auctions = market_auctions(Market(daily * (days + 1), sellers=1, days=days + 1, seed=seed))
    options, tests = Options([0.2], split=0.5, sweep=False), []
    for start in range(daily, len(auctions), daily):
        log = Auctions.joined([auctions[:daily], auctions[start : start + daily]])
        tests.append(backtest(log, options, has_times=False).totals(0.2))
    naive_profit = sum(test["naive"].profit_micros for test in tests)
    for policy in POLICIES[1:]:
        truth = sum(test[policy].profit_micros for test in tests) / naive_profit - 1
        low, high = np.array([test[policy].interval.profit for test in tests]).T
        held = np.mean((low <= truth) & (truth <= high))
        print(f"{policy:9} lift {truth:+.2%}, held on {held:.1%} of days, mean width {np.mean(high - low):.2%}")


if __name__ == "__main__":
    typer.run(main)
