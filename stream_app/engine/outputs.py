"""The engine's outputs other than auction settlements, with the field names that the topics use."""

from typing import Literal

from msgspec import Struct

from stream_app.market.performance import Performance
from stream_app.market.policies import PolicyName

FORMAT = 1


class Published(Struct, frozen=True, gc=False, kw_only=True):
    format: int = FORMAT


class PeriodClose(Published, frozen=True, kw_only=True, tag="close", tag_field="type"):
    """The end of a seller's period. `payout_micros` is the refund; the deficits are as they stood before it."""

    seller: str
    seq: int
    ts: int
    period: str
    policy: PolicyName
    alpha: float
    currency: str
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
    adaptive_capped: bool = False  # older records lack it


class Totals(Struct, frozen=True, gc=False):
    auctions: int
    policies: dict[str, Performance]


class Window(Published, frozen=True, kw_only=True):
    """Every policy's results over a span of event time. A later record for the same span replaces an earlier one.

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
