from dataclasses import replace

import numpy as np
import pytest
from msgspec.structs import asdict

from stream_app.backtest.intervals import Bootstrap
from stream_app.backtest.options import Options
from stream_app.backtest.run import backtest
from stream_app.backtest.split import SLICES
from stream_app.backtest.wording import is_clear
from stream_app.logs.synthetic.lines import Market, market_auctions
from stream_app.market.performance import performance_by_policy
from stream_app.market.policies import HYBRID, POLICY_COUNT

BOOTSTRAP = Bootstrap(0)


def alike():
    return np.tile([10.0, 1000, 800, 1500], (SLICES, POLICY_COUNT, 1))


def test_without_noise_each_interval_is_its_lift_give_or_take_three_sales():
    slices = alike()
    slices[:, HYBRID] = [13, 1200, 990, 1600]
    lift = performance_by_policy([1, *slices[0].astype(int).ravel().tolist()])["hybrid"].lift
    for measure, interval in asdict(BOOTSTRAP.intervals(slices)[HYBRID]).items():
        assert interval == pytest.approx(getattr(lift, measure) + np.array([-3, 3]) / (10 * SLICES))


def test_noise_that_comes_in_bursts_is_seldom_read_as_lift():
    random, false_alarms = np.random.default_rng(1), 0
    for _ in range(200):
        slices = alike()
        slices[:, HYBRID, 1] += np.repeat(random.normal(0, 30, SLICES // 3), 3)
        false_alarms += is_clear(BOOTSTRAP.intervals(slices)[HYBRID].profit)
    assert false_alarms <= 25  # drawing slices one by one would give about 52


def test_a_handful_of_sales_gives_no_interval():
    slices = alike()
    slices[10:] = 0
    assert BOOTSTRAP.intervals(slices)[HYBRID].profit is None


def test_the_seed_moves_the_interval_and_not_the_lift():
    auctions, options = market_auctions(Market(auctions=4_000, sellers=1)), Options([0.2], sweep=False)
    first, again, other = (backtest(auctions, replace(options, seed=seed)).totals(0.2)["hybrid"] for seed in (0, 0, 1))
    assert first.interval == again.interval != other.interval
    assert first.interval.profit[0] < first.lift.profit == other.lift.profit < first.interval.profit[1]
