"""The settlements topic as an outsider reads it. Nothing comes from the engine, so no mistake can be in both."""

import functools
import json
from collections import Counter
from contextlib import suppress
from operator import attrgetter
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from stream_app.books.settlements.formulas import Broken, period_span
from stream_app.market.denomination import Quoted, Unit
from stream_app.support.errors import RevshareError

KNOWN_FORMAT = 1
NOTHING = Quoted(0)
_LARGEST = 10**30  # of one record's money, so that sums of 128 bits hold it
Amount = Annotated[Quoted, Meta(ge=0)]
Minimum = Annotated[int, Meta(ge=0)]  # micros of real money, whatever the unit
Count = Annotated[int, Meta(ge=0)]
Seq = Annotated[int, Meta(ge=-(2**62), le=2**62)]
Time = Annotated[int, Meta(ge=-(2**45), le=2**47)]  # epoch milliseconds that a calendar can hold


class AuditFailure(RevshareError):
    """`record` is the first that breaks a rule, or empty. `seller` and `place` are given where they are known."""

    def __init__(self, problem: str, record: bytes = b"", seller: str | None = None, place: str = "") -> None:
        super().__init__(problem, record)
        self.problem, self.record, self.seller, self.place = problem, record, seller, place

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}" if self.place else self.problem


class Terms(NamedTuple):
    """What all of a seller's records in one period have in common."""

    period: str
    policy: str
    alpha: float
    currency: str
    unit: Unit | None
    learning: str
    holdout: float | None
    time_zone: str
    contract: str | None
    bill_on: str
    offers: str


class _StatedTerms(Struct, gc=False, kw_only=True):
    period: str
    policy: Literal["naive", "single", "refund", "prefix", "hybrid", "adaptive", "fixed"]
    alpha: Annotated[float, Meta(ge=0, lt=1)]
    currency: str
    unit: Unit | None = None  # older records lack it
    learning: Literal["bids", "outcomes"] = "bids"
    holdout: float | None = None
    time_zone: str = "UTC"
    contract: str | None = None
    bill_on: Literal["win", "impression"] = "win"
    offers: Literal["fixed", "learned"] = "fixed"

    @property
    def terms(self) -> Terms:
        return _shared_terms(*_term_values(self))


class _Common(_StatedTerms, kw_only=True, tag_field="type"):
    seller: str
    seq: Seq
    ts: Time
    price_micros: Quoted
    payout_micros: Quoted
    fee_micros: Quoted
    format: int = KNOWN_FORMAT


class _Event(_Common, kw_only=True):
    id: str
    bank_micros: Quoted
    late: bool = False
    early: bool = False


class AuctionEntry(_Event, kw_only=True, tag="auction"):
    price_micros: Amount
    payout_micros: Amount
    sold: bool
    winner: str | None
    cost_micros: Amount
    reserve_micros: Amount
    segment: str | None = None
    arm: str | None = None
    mu: Annotated[float, Meta(ge=0, le=1)] | None = None
    offer_micros: Amount | None = None
    offer_above_price: bool = False
    cleared: bool = False
    auction_ts: Time | None = None
    unshown: bool = False
    won_by: str | None = None
    won_price_micros: Amount = NOTHING
    unshown_seq: Seq | None = None
    paused: bool = False
    unit_assumed: bool = False


class AdjustmentEntry(_Event, kw_only=True, tag="adjustment"):
    reason: str
    counts_in: str | None = None


class ReversalEntry(_Event, kw_only=True, tag="reversal"):
    reason: str
    sale_id: str
    sale_seq: Seq
    sale_period: str
    sale_cost_micros: Quoted
    sale_share_micros: Quoted
    sale_payout_micros: Quoted
    sale_ts: Time | None = None  # older records lack this, and all that follows
    winner: str | None = None
    segment: str | None = None
    counts_in: str | None = None


class PaymentEntry(_Common, kw_only=True):
    """It says who is paid for a period, and how."""

    minimum_payout_micros: Minimum = 0
    payee: str | None = None
    payee_minimum_micros: Minimum | None = None
    payout_currency: str | None = None
    deployment_name: str = ""


class CloseEntry(PaymentEntry, kw_only=True, tag="close"):
    period_start: int
    period_end: int
    auctions: int
    sales: int
    total_revenue_micros: Quoted
    total_cost_micros: Quoted
    total_share_micros: Quoted
    total_payout_micros: Quoted
    total_fee_micros: Quoted
    floor_deficit_micros: Quoted
    share_deficit_micros: Quoted
    bank_micros: Quoted
    reversals: int = 0
    reversed_revenue_micros: Quoted = NOTHING
    reversed_payout_micros: Quoted = NOTHING
    adjustments: int = 0
    adjusted_micros: Quoted = NOTHING
    unsold_counted: Count = 0
    unshown: int = 0
    unit_assumed: int = 0
    final: Literal["at_close", "manual"] = "at_close"


class FinalizeEntry(PaymentEntry, kw_only=True, tag="finalize"):
    pass


class ClockResetEntry(_Common, kw_only=True, tag="clock_reset"):
    id: str
    reason: str
    former_period: str


Correction = AdjustmentEntry | ReversalEntry
Entry = AuctionEntry | AdjustmentEntry | ReversalEntry | CloseEntry | FinalizeEntry | ClockResetEntry

_term_values = attrgetter(*Terms._fields)
_shared_terms = functools.lru_cache(1024)(Terms)
# msgspec keeps integers of any size exact, and a period's sums can exceed 64 bits.
_decode = msgspec.json.Decoder(Entry).decode
_decode_terms = msgspec.json.Decoder(_StatedTerms).decode
_decode_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_UNREADABLE = (msgspec.MsgspecError, RecursionError, ValueError, Broken)


def read_entry(value: bytes) -> Entry:
    try:
        entry: Entry = _decode(value)
        # A record has a comma between each two keys, so only one with more commas needs the slow look.
        if len(_decode_keys(value)) <= value.count(b","):
            _require_distinct_keys(value, entry.seller)
        period_span(entry.period, entry.time_zone)
        if max(abs(entry.price_micros), abs(entry.payout_micros)) > _LARGEST:
            raise Broken("its price or its payout has more than 30 digits")
    except UnicodeDecodeError:
        raise AuditFailure("not a settlement: its text is not UTF-8", value) from None
    except _UNREADABLE as error:
        if value.startswith(b"[") or value == b"{":
            raise AuditFailure("not a settlement: each should be one JSON object on a line of its own", value) from None
        raise AuditFailure(f"not a settlement: {error}", value, _seller_in(value)) from None
    if entry.format > KNOWN_FORMAT:
        raise AuditFailure(f"the record has format {entry.format}, which needs a newer revshare", value, entry.seller)
    return entry


@functools.lru_cache(2**16)
def read_terms(members: str) -> Terms | None:
    """From the part of a record that states them. None if `read_entry` would refuse that record."""
    with suppress(*_UNREADABLE):
        terms: Terms = _decode_terms(f"{{{members}}}").terms
        period_span(terms.period, terms.time_zone)
        return terms
    return None


def _require_distinct_keys(value: bytes, seller: str) -> None:
    """Parsers differ in which of two values they take, so such a record could pass here and be paid otherwise."""
    keys = [key for key, _ in json.loads(value, object_pairs_hook=list)]
    if len(set(keys)) < len(keys):
        raise AuditFailure(
            f"not a settlement: the key {Counter(keys).most_common(1)[0][0]!r} is repeated", value, seller
        )


def _seller_in(value: bytes) -> str | None:
    with suppress(*_UNREADABLE, KeyError):
        return msgspec.json.decode(_decode_keys(value)["seller"], type=str)
    return None
