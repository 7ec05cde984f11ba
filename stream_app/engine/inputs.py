"""What the engine takes: auctions in columns, and orders at their places among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts

# Amounts are micros. `cost`, `top` and `reserve` may be ABSENT. Where FIRST_PRICE is stated, `second` equals `top`.
AUCTION = np.dtype([(name, np.int64) for name in ("ts", "cost", "top", "second", "reserve", "currency", "pricing")])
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
    """Close the open periods of `sellers` (default: all) that end at or before `through` (default: whenever)."""

    sellers: tuple[str, ...] | None = None
    through: int | None = None


Order = Close


@dataclass(frozen=True)
class Batch:
    """`origins` has the number of each auction's record, and each order comes with its own. Neither ever falls."""

    auctions: Auctions
    origins: Ints
    orders: list[tuple[int, Order]]

    @classmethod
    def of(cls, auctions: Auctions, *orders: Order) -> "Batch":
        """The auctions, and then the orders."""
        return Batch(auctions, np.arange(len(auctions)), list(enumerate(orders, len(auctions))))
