import numpy as np
import pytest

from stream_app.backtest.dual import MUS, DualFunction
from stream_app.backtest.sample import Sample
from stream_app.logs.synthetic.lines import Market, market_auctions


@pytest.mark.parametrize(("alpha", "cost_level"), [(0.2, 1), (0.05, 0), (0.5, 3), (0, 1)])
def test_the_curve_is_section_4_2_worked_out_the_long_way_and_is_convex(alpha, cost_level):
    numbers = market_auctions(Market(auctions=80, sellers=1, thickness=2, cost_level=cost_level)).numbers
    costs, tops, seconds = numbers["cost"], numbers["top"], numbers["second"]
    curve = DualFunction(Sample(np.arange(80), costs, tops, seconds)).at(round(alpha * 10**6))
    sold = tops >= (reserves := tops[tops >= 0, np.newaxis])
    revenues, sales = (sold * np.maximum(reserves, seconds)).mean(axis=1), sold.mean(axis=1)
    for mu, value in zip(MUS[::25] / 1000, curve[::25], strict=True):
        profits = (1 - mu * (1 - alpha)) * revenues - (1 - mu) * costs[:, np.newaxis] * sales
        assert value == pytest.approx(profits.max(axis=1, initial=0).sum(), rel=1e-6, abs=1)
    assert np.diff(curve, 2).min() > -1
