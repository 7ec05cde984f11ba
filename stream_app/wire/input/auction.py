"""The well-formed auction and impression, which every kind of record is read into. Their JSON is a plain record."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_app.market.denomination import Unit
from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input.limits import MAX_BIDS, MAX_TEXT_LENGTH
from stream_app.wire.input.times import MAX_TS

Text = Annotated[str, Meta(min_length=1, max_length=MAX_TEXT_LENGTH)]
# In the quoted unit. A float holds every whole number of micros in this range closely enough to give it back.
Price = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
Currency = Annotated[str, Meta(pattern=r"^[A-Z]{3}$", max_length=3)]
Pricing = Literal["second", "first"]
Time = Annotated[int, Meta(ge=0, le=MAX_TS)] | datetime


class Bid(Struct, gc=False):
    buyer: Text
    price: Price


class Auction(Struct, gc=False, omit_defaults=True):
    id: Text
    seller: Text
    ts: Time
    bids: Annotated[list[Bid], Meta(max_length=MAX_BIDS)]
    cost: Price | None = None
    reserve: Price | None = None
    pricing: Pricing | None = None
    currency: Currency | None = None
    # Older producers may use these two names for anything, so no value is a fault: see `label_of`.
    segment: object = None
    arm: object = None
    revshare: object = None  # from `redrive`: see `checked_seq_in`
    revshare_same_as: object = None  # an auction's id without its slot, or with it: the one that `id` is not
    cleared: Bid | None = None  # the winner and the price, as the auction server decided them
    offer: Price | None = None  # the net amount that was bid to the seller
    unit: Unit | None = None
    revshare_unit: Literal["cpm"] | None = None  # as OpenRTB and Prebid imply it
    revshare_untimed: bool = False  # `ts` is when the record was received


class Impression(Struct, gc=False, omit_defaults=True, tag_field="type", tag="impression"):
    """The ad that won the auction `id` was shown."""

    id: Text
    seller: Text
    ts: Time
    revshare: object = None
    revshare_untimed: bool = False


Event = Auction | Impression
