"""What the kernel in `wire.settlements` must write, as a struct to compare with."""

from msgspec import Struct

from stream_app.engine.rules import Learning
from stream_app.market.denomination import Unit
from stream_app.market.policies import PolicyName


class Settlement(Struct, frozen=True, kw_only=True, omit_defaults=True, tag="auction", tag_field="type"):
    """One accepted auction, sold or not. `late` means that its own period had closed, so it counts in `period`."""

    seller: str
    seq: int
    id: str
    ts: int
    period: str
    policy: PolicyName
    alpha: float
    currency: str
    model: int
    late: bool
    sold: bool
    winner: str | None
    cost_micros: int
    reserve_micros: int
    price_micros: int
    payout_micros: int
    fee_micros: int
    bank_micros: int
    format: int
    unit: Unit | None = None
    learning: Learning = "bids"
    holdout: float | None = None
    time_zone: str = "UTC"
    contract: str | None = None
    early: bool = False
    mu: float | None = None
    segment: str = ""
    arm: str = ""
    bill_on: str = "win"
    offers: str = "fixed"
    offer_micros: int | None = None
    offer_above_price: bool = False
    cleared: bool = False
    auction_ts: int | None = None
    unshown: bool = False
    won_by: str | None = None
    won_price_micros: int | None = None
    unshown_seq: int | None = None
    paused: bool = False
    unit_assumed: bool = False
