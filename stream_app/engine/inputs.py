"""What the engine takes: auctions in columns, and orders at their places among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts

# Amounts are micros. `cost`, `top` and `reserve` may be ABSENT. Where FIRST_PRICE is stated, `second` equals `top`.
# `checked_seq` comes from `redrive`, which found no settlement with the id among the seller's up to that `seq`.
# `same_as` is the hash of another id that the same sale may have been settled under, or 0.
_NUMBERS = ("ts", "cost", "top", "second", "reserve", "currency", "pricing", "checked_seq", "same_as")
AUCTION = np.dtype([(name, np.int64) for name in _NUMBERS])
UNCHECKED = -1
_FAST_BY_MS = 300_000
UNSTATED_CURRENCY = 0
UNSTATED_PRICING, SECOND_PRICE, FIRST_PRICE = range(3)
TEXT_COLUMNS = ("ids", "sellers", "winners", "segments", "arms")


def currency_code(currency: str) -> int:
    """Three ASCII letters as one number."""
    return int.from_bytes(currency.encode())


def currency_name(code: int) -> str:
    return int(code).to_bytes(3).decode()


@dataclass(frozen=True)
class Auctions:
    """An auction without bids has an empty winner, and one that states no segment or arm has an empty one."""

    ids: Texts
    sellers: Texts
    winners: Texts
    segments: Texts
    arms: Texts
    numbers: Records

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | Records) -> Self:
        return type(self)(
            self.ids[rows],
            self.sellers[rows],
            self.winners[rows],
            self.segments[rows],
            self.arms[rows],
            self.numbers[rows],
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        texts = {name: Texts.joined([getattr(part, name) for part in parts]) for name in TEXT_COLUMNS}
        return cls(**texts, numbers=np.concatenate([np.empty(0, AUCTION), *(part.numbers for part in parts)]))


@dataclass(frozen=True)
class Close:
    """Close the open periods of `sellers` (default: all) that end at or before `through`.

    Without `through`, close those that have begun, by the seller's own clock or by the time `at`.
    """

    sellers: tuple[str, ...] | None = None
    through: int | None = None
    at: int | None = None


CLOSE_ALL = Close(through=2**62)  # at the end of a log, when nothing can follow


@dataclass(frozen=True)
class Shrink:
    """Drop all that these sellers can do without, unless they have an open period."""

    sellers: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class SellerOrder:
    """One that is forwarded and checked for repeats as an auction is."""

    kind: ClassVar[str]
    seller: str
    id: str
    ts: int
    reason: str = ""
    checked_seq: int = UNCHECKED


@dataclass(frozen=True, kw_only=True)
class ContractOrder(SellerOrder):
    """A date starts at midnight in the billing periods' zone. `changes` has keys of a contract, as JSON values."""

    kind = "contract"
    starts: date | int
    changes: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Adjustment(SellerOrder):
    kind = "adjustment"
    amount: int
    currency: str | None = None


class Sale(NamedTuple):
    """What a reversal needs of a settlement. Older ones have no unit. `holdout` is None unless it was measured."""

    id: str
    seq: int
    period: str
    policy: int
    alpha: int
    currency: str
    unit: str | None
    cost: int
    price: int
    payout: int
    holdout: int | None
    is_held_out: bool


@dataclass(frozen=True, kw_only=True)
class Reversal(SellerOrder):
    kind = "reversal"
    sale: Sale


Order = Close | Shrink | SellerOrder


@dataclass(frozen=True)
class Batch:
    """`origins` has the number of each auction's record, and each order comes with its own. Neither ever falls."""

    auctions: Auctions
    origins: Ints
    orders: list[tuple[int, Order]]
    kafka_times: Ints | None = field(default=None, kw_only=True)  # by record

    @classmethod
    def of(cls, auctions: Auctions, *orders: Order) -> "Batch":
        """The auctions, and then the orders."""
        return Batch(auctions, np.arange(len(auctions)), list(enumerate(orders, len(auctions))))

    def clock_times(self, ts: Ints, origins: Ints) -> Ints:
        """How far these records move their sellers' clocks. One from a clock that is fast counts at its Kafka time."""
        if self.kafka_times is None:
            return ts.copy()
        return np.where(ts > self.kafka_times[origins] + _FAST_BY_MS, self.kafka_times[origins], ts)
