"""One seller's auctions, as the columns that the market's rules read."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from stream_app.market.denomination import Denomination
from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.support.compiled import Ints, Records


@dataclass(frozen=True)
class Sample:
    """`rows` rise, and are the auctions' places among all sellers'. Amounts are micros of the quoted unit."""

    rows: Ints
    costs: Ints
    tops: Ints
    seconds: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice | Records) -> Self:
        return type(self)(self.rows[chosen], self.costs[chosen], self.tops[chosen], self.seconds[chosen])

    def split_at(self, row: int) -> tuple[Self, Self]:
        count = int(np.searchsorted(self.rows, row))
        return self[:count], self[count:]

    def with_costs_times(self, scale: float) -> Self:
        """To the nearest micro, and no more than the largest amount that an auction may state."""
        return replace(self, costs=np.minimum(np.rint(self.costs * float(scale)), MAX_AMOUNT * MICROS).astype(np.int64))


class Seller(NamedTuple):
    """The name None stands for all sellers with too little history, whom every policy treats alike."""

    name: str | None
    denomination: Denomination
    auctions: Sample
