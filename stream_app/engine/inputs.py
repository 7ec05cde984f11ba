"""What the engine takes: auctions in columns, and orders at their places among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stream_app.market.denomination import Unit
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts

UNCHECKED = -1
# Amounts are micros of the quoted unit.
_BLANK = {
    "ts": 0,
    "cost": ABSENT,
    "top": ABSENT,
    "second": 0,  # equals `top` where FIRST_PRICE is stated, and is the price where the auction `is_cleared`
    "reserve": ABSENT,
    "offer": ABSENT,
    "currency": 0,
    "unit": 0,
    "pricing": 0,
    "checked_seq": UNCHECKED,  # from `redrive`, which found no settlement with the id up to that `seq`
    "same_as": 0,  # the hash of another id that the same sale may have been settled under
    "is_cleared": 0,  # the record states the winner and the price, so it sold whatever the reserve
    "is_impression": 0,  # it is no auction, and has only a seller, an id and a time
    "is_untimed": 0,  # `ts` is Kafka's, so a repeat would have another
}
AUCTION = np.dtype([(name, np.int64) for name in _BLANK])
_FAST_BY_MS = 300_000
UNSTATED_CURRENCY = 0
UNSTATED_PRICING, SECOND_PRICE, FIRST_PRICE = range(3)
# The last is for OpenRTB and Prebid, whose prices are per thousand without a word of it.
UNSTATED_UNIT, UNIT_EACH, UNIT_CPM, UNIT_IMPLIED_CPM = range(4)
TEXT_COLUMNS = ("ids", "sellers", "winners", "segments", "arms")


def blank_auctions(count: int) -> Records:
    """The numbers of auctions that state nothing."""
    return np.tile(np.array(list(_BLANK.values())), count).view(AUCTION)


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
    With `expire`, all waiting for impressions ends first, as at the end of a log.
    """

    sellers: tuple[str, ...] | None = None
    through: int | None = None
    at: int | None = None
    expire: bool = False


CLOSE_ALL = Close(through=2**62, expire=True)  # at the end of a log, when nothing can follow


@dataclass(frozen=True)
class Shrink:
    """Drop all that these sellers can do without, unless they have an open period."""

    sellers: tuple[str, ...]


@dataclass(frozen=True)
class Expire:
    """End these quiet sellers' waits for impressions and auctions, as if their clocks had reached `through`."""

    sellers: tuple[str, ...]
    through: int


@dataclass(frozen=True)
class Finalize:
    """Make the payment of `period`, and of any before it, final for `sellers` (default: all)."""

    period: str
    ts: int
    sellers: tuple[str, ...] | None = None


@dataclass(frozen=True)
class PauseAll:
    """Pause or resume every seller of the partition, also those that it has not seen. The latest `ts` wins."""

    is_paused: bool
    ts: int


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
    unit: Unit | None = None
    period: str | None = None  # whose payment it counts in, until that is finalized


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
    ts: int | None = None
    winner: str | None = None
    segment: str | None = None
    offer: int = 0


@dataclass(frozen=True, kw_only=True)
class Reversal(SellerOrder):
    kind = "reversal"
    sale: Sale


class Win(NamedTuple):
    """What a late impression needs of the settlement that says that its auction was not shown."""

    seq: int
    ts: int
    currency: str
    unit: str
    winner: str
    price: int
    cost: int
    reserve: int
    offer: int  # or ABSENT
    segment: str
    arm: str


@dataclass(frozen=True, kw_only=True)
class LateImpression(SellerOrder):
    """Pays a win that had expired. `id` is the auction's, and `ts` the impression's."""

    kind = "late_impression"
    win: Win


@dataclass(frozen=True, kw_only=True)
class Pause(SellerOrder):
    """Pause or resume one seller. The latest `ts` wins, also against an order for all."""

    kind = "pause"
    is_paused: bool


@dataclass(frozen=True, kw_only=True)
class ResetClock(SellerOrder):
    """Bring a seller whose clock has run ahead back to `ts`."""

    kind = "reset_clock"


Order = Close | Shrink | Expire | Finalize | PauseAll | SellerOrder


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

    def clock_time(self, ts: int, origin: int) -> int:
        """The same for one order."""
        if self.kafka_times is None or origin >= len(self.kafka_times) or ts <= self.kafka_times[origin] + _FAST_BY_MS:
            return ts
        return int(self.kafka_times[origin])
