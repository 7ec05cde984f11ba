"""What a backtest can be asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from stream_app.backtest.split import read_split
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.support.errors import UsageError

PAPER_ALPHAS = (0.15, 0.2, 0.25)


@dataclass(frozen=True)
class Options:
    alphas: Sequence[float] = PAPER_ALPHAS
    split: float | str | datetime | None = None  # a fraction of the auctions, a time, or epoch milliseconds
    mu: float | None = None  # in place of every fitted μ; ADAPTIVE starts from it
    cost_scale: float = 1
    sweep: bool = True  # whether to run again at each of sixteen cost scales, which is most of the work
    seed: int = 0  # of the confidence intervals
    traces: bool = True  # whether to keep what the report plots for each seller

    def __post_init__(self) -> None:
        if not self.alphas:
            raise UsageError("alpha needs at least one value")
        for alpha in self.alphas:
            _require("alpha", alpha, 0.9999, ALPHA_ONE)
        if self.mu is not None:
            _require("mu", self.mu, 1, MU_ONE)
        if not 0 <= self.cost_scale <= 1_000_000:
            raise UsageError(f"cost-scale should be from 0 to 1,000,000, not {self.cost_scale}")
        if self.seed < 0:
            raise UsageError(f"seed should not be negative, as {self.seed} is")
        read_split(self.split)

    @property
    def alpha_millionths(self) -> list[int]:
        return list(dict.fromkeys(round(alpha * ALPHA_ONE) for alpha in self.alphas))


def _require(name: str, value: float, highest: float, steps: int) -> None:
    if not 0 <= value <= highest or abs(value * steps - round(value * steps)) > 1e-6:
        raise UsageError(f"{name} should be from 0 to {highest}, in steps of {1 / Decimal(steps):f}, not {value}")
