"""A synthetic header-bidding market: an exchange's wins, and the rivals that its offers meet at the seller."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_app.logs.synthetic.market import START_MS, Market
from stream_app.market.money import MICROS, seller_share
from stream_app.support.errors import UsageError

Floats = NDArray[np.float64]

_DAY_MS = 86_400_000
_PRICE_DEVIATION = 0.8  # of the log price, whose mean is 0
_RENDERED = 0.85  # of the offers that beat every rival
_RESELLER_TAKES = (0.1, 0.3)
_RENDER_MS = 2_000
_SHARED_SETTINGS = ("auctions", "sellers", "days", "seed", "segments", "buyers")
_Z = np.linspace(-6, 6, 2401)
_NORMAL_CDF = np.array([(1 + math.erf(z / math.sqrt(2))) / 2 for z in _Z])


@dataclass(frozen=True)
class Rival:
    """For an auction that we won at price p, it offers level × p^follows × e^(noise × a normal draw)."""

    level: float = 0.7
    follows: float = 0.5
    noise: float = 0.4
    segment_levels: tuple[float, ...] = (1,)  # each multiplies the level
    rise: float = 0  # of the level, from `rise_day` on
    rise_day: float = 0
    resold: float = 0  # how often our own buyer also bids p through another exchange, which keeps 10 to 30%

    def chance(self, wins: "Wins", offers: Floats) -> Floats:
        """That each offer becomes an impression."""
        levels = self.level * np.take(self.segment_levels, wins.segments)
        levels *= 1 + self.rise * (wins.days >= self.rise_day)
        beats = np.interp(np.log(offers / (levels * wins.prices**self.follows)) / self.noise, _Z, _NORMAL_CDF)
        loses_to_reseller = self.resold * np.interp(1 - offers / wins.prices, _RESELLER_TAKES, (0, 1))
        chances: Floats = _RENDERED * beats * (1 - loses_to_reseller)
        return chances


class Wins(NamedTuple):
    """Auctions that the exchange cleared, in time order. An offer is shown if its chance is above its win's `luck`."""

    numbers: NDArray[np.int64]
    days: Floats
    prices: Floats
    segments: NDArray[np.int64]
    luck: Floats


@dataclass(frozen=True)
class WrapperMarket:
    """Sellers of equal size, each of whom runs an auction of its own among the exchanges' offers."""

    rival: Rival = Rival()
    auctions: int = 80_000
    days: float = 8
    seed: int = 0
    sellers: int = 1

    @classmethod
    def of(cls, market: Market) -> Self:
        """With several segments, the rival is weak in the first and strong in the last."""
        for each in fields(market):
            if each.name not in _SHARED_SETTINGS and getattr(market, each.name) != each.default:
                raise UsageError(f"{each.name.replace('_', '-')} does not apply to --buyers wrapper")
        levels = tuple(np.linspace(0.5, 1.4, market.segments).tolist())
        rival = Rival(0.7, 0.8, 0.3, levels) if market.segments > 1 else Rival()
        return cls(rival, market.auctions, market.days, market.seed, market.sellers)

    def wins(self) -> Wins:
        random, count = np.random.default_rng(self.seed), self.auctions
        return Wins(
            np.arange(1, count + 1),
            np.sort(random.uniform(0, self.days, count)),
            random.lognormal(0, _PRICE_DEVIATION, count).round(6),
            random.integers(len(self.rival.segment_levels), size=count),
            random.random(count),
        )

    def lots(self, size: int) -> Iterator[Wins]:
        wins = self.wins()
        for start in range(0, self.auctions, size):
            yield Wins._make(column[start : start + size] for column in wins)

    def requests(self, wins: Wins) -> list[tuple[str, str, float, str]]:
        """Each win's seller, id, price and segment."""
        columns = zip(wins.numbers.tolist(), wins.prices.tolist(), wins.segments.tolist(), strict=True)
        return [
            (f"seller-{number % self.sellers + 1}", f"w{self.seed}-{number}", price, f"segment-{segment + 1}")
            for number, price, segment in columns
        ]

    def records(self, wins: Wins, offers: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """The auctions and impressions of the input topic, in time order, once the sellers have seen these offers."""
        amounts = np.array([each["offer_micros"] for each in offers]) / MICROS
        shown = (self.rival.chance(wins, amounts) > wins.luck).tolist()
        times = (START_MS + wins.days * _DAY_MS).astype(np.int64).tolist()
        records = []
        for request, ts, offer, is_shown in zip(self.requests(wins), times, offers, shown, strict=True):
            seller, id, price, segment = request
            auction = {"id": id, "seller": seller, "ts": ts, "segment": segment, "bids": []}
            auction |= {"cleared": {"buyer": "dsp-1", "price": price}, "offer": offer["offer_micros"] / MICROS}
            records.append(auction | ({"arm": offer["arm"]} if offer["arm"] else {}))
            if is_shown:
                records.append({"type": "impression", "id": id, "seller": seller, "ts": ts + _RENDER_MS})
        return sorted(records, key=lambda record: record["ts"])

    def at_a_fixed_take(self, wins: Wins, alpha: int) -> list[dict[str, Any]]:
        """`alpha` is in millionths."""
        shares = (seller_share(round(price * MICROS), alpha) for price in wins.prices.tolist())
        return self.records(wins, [{"offer_micros": share, "arm": None} for share in shares])
