"""What the engine gives: auctions' settlements in columns, and other records with the names that the topics use."""

from dataclasses import dataclass, field
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from stream_app.engine.inputs import Auctions
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Learning
from stream_app.engine.state.terms import Terms
from stream_app.market.denomination import Unit
from stream_app.market.outcomes.measured import Measured
from stream_app.market.performance import Actual, Caution, Performance, Totals
from stream_app.market.policies import PolicyName
from stream_app.market.sums import SUM
from stream_app.support.compiled import Records

FORMAT = 1

# What became of a row. It was accepted, or rejected, or else its seller stopped at it until something is done.
SETTLED, COUNTED, WAITING = range(1, 4)
DUPLICATE, TOO_OLD, UNTIMED, NO_CONTRACT, WRONG_CURRENCY, WRONG_UNIT, EXPIRED, NO_AUCTION, BILLS_ON_WINS = range(4, 13)
AT_BOUNDARY, NEEDS_TERMS, NEEDS_ACCOUNT, NEEDS_PERIOD, NEEDS_ROOM = range(-5, 0)
NO_SIDE = -1  # of an auction that counts on neither side of the measured lift; 1 is inside the holdout, and 0 outside

_NUMBERS = (
    "row",  # of the batch
    "handle",
    "entry",  # the position in its seller's queue, if it `has_entry`, of the texts that it takes
    "denomination",  # that a rejected row should have had
    "seq",
    "ts",
    "auction_ts",
    "unshown_seq",
    "terms",
    "period_day",
    "model",
    "mu",
    "cost",
    "reserve",
    "offer",
    "top",  # this and the next as the shadows see them
    "second",
    "won_price",
    "price",
    "payout",
)
DOUBTS = ("unit_assumed", "currency_assumed", "unknown_arm", "untimed")
_FLAGS = ("has_entry", "came_early", "late", "early", "sold", "unshown", "cleared", "paused", *DOUBTS)
SETTLEMENT = np.dtype(
    [
        *((name, np.int64) for name in _NUMBERS),
        ("bank", *SUM),
        *((name, np.int8) for name in ("verdict", "period_kind", "side", *_FLAGS)),
    ],
    align=True,
)

Pane = tuple[str, int]  # a currency, and the end of a metrics step
Tallies = dict[Pane, list[int]]


class Published(Struct, frozen=True, gc=False, kw_only=True):
    format: int = FORMAT


class Entry(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True, tag_field="type"):
    """A settlement that is no auction's. `price_micros` is `payout_micros` plus `fee_micros`."""

    format: int
    seller: str
    seq: int
    ts: int
    period: str
    policy: PolicyName
    alpha: float
    currency: str
    unit: Unit | None = None  # older records lack it
    learning: Learning = "bids"
    holdout: float | None = None
    time_zone: str = "UTC"
    contract: str | None = None
    bill_on: str = "win"
    offers: str = "fixed"


class PeriodClose(Entry, frozen=True, kw_only=True, tag="close"):
    """The end of a seller's period. `payout_micros` is the refund; the deficits are as they stood before it."""

    period_start: int
    period_end: int
    auctions: int
    sales: int
    total_revenue_micros: int
    total_cost_micros: int
    total_share_micros: int
    total_payout_micros: int
    total_fee_micros: int
    floor_deficit_micros: int
    share_deficit_micros: int
    price_micros: int
    payout_micros: int
    fee_micros: int
    bank_micros: int
    reversals: int = 0
    reversed_revenue_micros: int = 0
    reversed_payout_micros: int = 0
    adjustments: int = 0
    adjusted_micros: int = 0
    minimum_payout_micros: int = 0
    unsold_counted: int = 0  # of `auctions`, those that have no settlement
    unshown: int = 0  # wins that expired
    unit_assumed: int = 0  # settlements that are marked so
    final: str = "at_close"
    payee: str | None = None
    payout_currency: str | None = None
    payee_minimum_micros: int | None = None
    deployment_name: str = ""
    min_take: float | None = None  # under learned offers
    max_take: float | None = None


class AdjustmentEntry(Entry, frozen=True, kw_only=True, tag="adjustment"):
    """Money to or from a seller, outside the promises. Its price is 0."""

    id: str
    reason: str
    late: bool
    price_micros: int
    payout_micros: int
    fee_micros: int
    bank_micros: int
    early: bool = False
    counts_in: str | None = None  # an earlier period that is not finalized, whose payment it changes


class ReversalEntry(AdjustmentEntry, frozen=True, kw_only=True, tag="reversal"):
    """A sale undone. Its price is minus the sale's, and its payout is minus what was taken back."""

    sale_id: str
    sale_seq: int
    sale_period: str
    sale_cost_micros: int
    sale_share_micros: int
    sale_payout_micros: int
    sale_ts: int | None = None  # older records lack this, and all that follows
    winner: str | None = None
    segment: str | None = None
    sale_offer_micros: int = 0


class Marker(Entry, frozen=True, kw_only=True):
    """It moves no money. Its amounts are 0, so that a sum over the topic needs no filter."""

    price_micros: int
    payout_micros: int
    fee_micros: int


class FinalizeEntry(Marker, frozen=True, kw_only=True, tag="finalize"):
    """No later record counts in the payment of `period`, which is closed or was never opened."""

    minimum_payout_micros: int = 0
    payee: str | None = None
    payout_currency: str | None = None
    payee_minimum_micros: int | None = None
    deployment_name: str = ""


class ClockResetEntry(Marker, frozen=True, kw_only=True, tag="clock_reset"):
    """The open period was `former_period`. It is `period` from here on, with all that it holds."""

    id: str
    reason: str
    former_period: str


class FloorModel(Struct, frozen=True, gc=False):
    """What a quote needs beside the curve, for a seller that learns from outcomes. A level of 10,000 is 1."""

    holdout: float
    salt: int
    cost_level_costs_micros: list[int]
    cost_levels: list[int]
    segment_levels: dict[str, int]
    fallback: int


class OfferModel(Struct, frozen=True, gc=False):
    """What learned offers need. Takes are in ten-thousandths, one for each price. The lists are empty until trained."""

    holdout: float
    salt: int
    min_take: float
    max_take: float
    prices_micros: list[int]
    takes: list[int]
    segment_takes: dict[str, list[int]]
    fallback: int


class SellerModel(Published, frozen=True, kw_only=True):
    """All that a seller's reserve depends on. The lists are empty while the seller has too little history."""

    seller: str
    model: int
    trained_through: int | None
    samples: int
    policy: PolicyName
    alpha: float
    currency: str
    default_cost_micros: int
    mu: dict[str, float]
    curve_costs_micros: list[int]
    curve_reserves_micros: list[int]
    naive_reserves_micros: list[int]
    adaptive_capped: bool = False  # older records lack this, and all that follows
    segment_fields: tuple[str, ...] = ()
    segment_costs_micros: dict[str, int] = msgspec.field(default_factory=dict)
    outcomes: FloorModel | None = None
    offers: OfferModel | None = None
    unit: Unit | None = None  # unless the contract states it
    paused: bool = False
    as_single: bool = False  # offers spend the bank, so reserves are set as `single` sets them


class Window(Published, frozen=True, kw_only=True):
    """The results over a span of event time. A later record for the same span replaces an earlier one.

    The exchange's records have no `seller`, and also carry the `total` since the first auction.
    """

    scope: Literal["seller", "exchange"]
    seller: str | None
    currency: str
    window_start: int
    window_end: int
    auctions: int
    policies: dict[str, Performance]
    total: Totals | None = None
    actual: Actual | None = None  # older records lack this, and all that follows
    measured: Measured | None = None
    warnings: list[Caution] = msgspec.field(default_factory=list)


@dataclass
class StepResult:
    """`auctions` and `settlements` have a row for each auction's settlement, in order. `sellers` had records.

    A rejection comes with the number of its record, and an entry with the row of the settlement that it precedes.
    """

    auctions: Auctions
    sellers: list[str]
    settlements: Records
    terms: dict[int, Terms] = field(default_factory=dict)  # by the indexes that the settlements have
    counted: int = 0  # auctions that were settled as unsold, and are not published
    entries: list[tuple[int, Entry]] = field(default_factory=list)  # the settlements that are no auction's
    rejections: list[tuple[int, Rejection]] = field(default_factory=list)
    models: list[tuple[int, SellerModel]] = field(default_factory=list)
    windows: list[tuple[int, Window]] = field(default_factory=list)
    cautions: list[tuple[int, str, Caution]] = field(default_factory=list)  # a record, its seller, and the doubt
    contributions: Tallies = field(default_factory=dict)
    unfinished: int | None = None  # the first record that the budget left undone, or half done

    @property
    def settled(self) -> int:
        return len(self.settlements) + self.counted

    @property
    def shown(self) -> int:
        """Wins that were sold on an impression."""
        return int(np.count_nonzero(self.settlements["has_entry"] & self.settlements["sold"]))

    @property
    def unshown(self) -> int:
        return int(np.count_nonzero(self.settlements["unshown"]))

    @property
    def closes(self) -> list[PeriodClose]:
        return [entry for _, entry in self.entries if isinstance(entry, PeriodClose)]
