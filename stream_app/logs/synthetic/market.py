"""The settings of a synthetic market, and the auctions that are drawn from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_app.logs.synthetic.buyers import BUYER_KINDS, BuyerKind
from stream_app.support.errors import UsageError

START_MS = 1_767_571_200_000  # Monday 2026-01-05, UTC
_DAY_MS = 86_400_000
_BIDS_PER_BLOCK = 200_000
# Standard deviations of logarithms: between sellers, between items, and between buyers.
_SELLER_SPREAD, _QUALITY_SPREAD, _BID_SPREAD = 0.4, 0.3, 0.4
_RANGES = {
    "auctions": (0, 10**12),
    "sellers": (1, 10_000_000),
    "days": (0.0001, 3660),
    "seed": (0, 2**64),
    "thickness": (0, 1000),
    "cost_level": (0, 1000),
    "drift": (-1, 100),
    "drift_from": (0, 1),
    "drift_until": (0, 1),
    "wave": (0, 1),
    "wave_peak": (0, 24),
    "waves": (1, 12),
    "cost_spread": (0, 3),
    "segments": (1, 100_000),
    "cost_quality": (0, 1),
    "skew": (0, 10),
    "largest_share": (0, 1),
}


@dataclass(frozen=True)
class Market:
    """A bid is the seller's price level × the item's quality × the buyer's taste × the demand at that time."""

    auctions: int = 200_000
    sellers: int = 20
    days: float = 2
    seed: int = 0
    thickness: float = 4  # mean bids per auction
    cost_level: float = 1  # the median cost, over the median bid before any drift
    drift: float = 0  # the change in bids, as a fraction, made evenly between these two fractions of the log:
    drift_from: float = 0
    drift_until: float = 1
    wave: float = 0  # bids swing by this fraction either way each day
    cost_quality: float = 0  # the correlation of a cost with its item's quality
    skew: float = 1  # the exponent of sellers' sizes: 0 is equal, 1 is Zipf's law
    largest_share: float | None = None  # the first seller's fraction of all auctions
    wave_peak: float = 6  # the hour, UTC, at which the wave is highest
    waves: int = 1  # how many peaks a day has
    cost_spread: float = 0.3  # the standard deviation of the logarithm of one seller's costs
    segments: int = 1  # equally common. In the cheapest, bids are half the usual, and in the dearest twice.
    # With a kind, prices are the buyers' values, and what they bid depends on the floor. A wrapper is in rivals.py.
    buyers: BuyerKind | Literal["wrapper"] | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise UsageError(f"{name.replace('_', '-')} should be from {low:,} to {high:,}, not {value}")
        if self.buyers not in (None, *BUYER_KINDS, "wrapper"):
            raise UsageError(f"buyers should be one of {', '.join(BUYER_KINDS)} or wrapper, not {self.buyers!r}")
        if self.drift_from > self.drift_until:
            raise UsageError("drift-from should not be after drift-until")

    @property
    def buyer_count(self) -> int:
        return math.ceil(2 * self.thickness) + 12


class Block(NamedTuple):
    """Auctions in columns, then all their bids laid end to end. Amounts are in the quoted unit."""

    numbers: NDArray[np.int64]
    sellers: NDArray[np.int64]
    ts: NDArray[np.int64]
    costs: NDArray[np.float64]
    segments: NDArray[np.int64]
    levels: NDArray[np.float64]  # of bids, for the seller, the segment and the time
    bid_counts: NDArray[np.int64]
    buyers: NDArray[np.int64]
    prices: NDArray[np.float64]


def draw_blocks(market: Market) -> Iterator[Block]:
    random = np.random.default_rng(market.seed)
    levels, shares = 2 * random.lognormal(0, _SELLER_SPREAD, market.sellers), np.cumsum(_seller_shares(market))
    block_size = int(_BIDS_PER_BLOCK / max(market.thickness, 4))
    for first in range(0, market.auctions, block_size):
        numbers = np.arange(first, min(first + block_size, market.auctions))
        size = len(numbers)
        elapsed = (numbers + random.random(size)) / market.auctions
        sellers = np.searchsorted(shares[:-1], random.random(size), side="right")
        quality, noise = random.standard_normal((2, size))
        cost_draws = market.cost_quality * quality + math.sqrt(1 - market.cost_quality**2) * noise
        costs = market.cost_level * levels[sellers] * np.exp(market.cost_spread * cost_draws)

        segments = random.integers(market.segments, size=size) if market.segments > 1 else np.zeros_like(numbers)
        demand = _demand(market, elapsed) * 4 ** (segments / (market.segments - 1) - 0.5 if market.segments > 1 else 0)
        values = levels[sellers] * np.exp(_QUALITY_SPREAD * quality) * demand
        counts = np.minimum(random.poisson(market.thickness, size), market.buyer_count)
        prices = np.repeat(values, counts) * random.lognormal(0, _BID_SPREAD, counts.sum())
        # Neighbours in the ring of buyers, so that nobody bids twice in one auction.
        buyers = (
            np.repeat(random.integers(market.buyer_count, size=size), counts) + np.arange(len(prices))
        ) % market.buyer_count
        ts = START_MS + (elapsed * market.days * _DAY_MS).astype(np.int64)
        yield Block(
            numbers, sellers, ts, costs.round(4), segments, levels[sellers] * demand, counts, buyers, prices.round(4)
        )


def _seller_shares(market: Market) -> NDArray[np.float64]:
    sizes = np.arange(1.0, market.sellers + 1) ** -market.skew
    if market.largest_share is None or market.sellers == 1:
        return np.asarray(sizes / sizes.sum())
    return np.append(market.largest_share, (1 - market.largest_share) * sizes[1:] / sizes[1:].sum())


def _demand(market: Market, elapsed: NDArray[np.float64]) -> NDArray[np.float64]:
    drift = np.interp(elapsed, [market.drift_from, market.drift_until], [1, 1 + market.drift])
    wave = np.cos(2 * np.pi * market.waves * (market.days * elapsed - market.wave_peak / 24))
    return np.asarray(drift * (1 + market.wave * wave))
