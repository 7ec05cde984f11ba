"""The settlements topic as an outsider reads it. Nothing comes from the engine, so no mistake can be in both."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from stream_app.support.errors import RevshareError

_KNOWN_FORMAT = 1
Amount = Annotated[int, Meta(ge=0)]
Unit = Literal["each", "cpm"]


class AuditFailure(RevshareError):
    """`record` is the first that breaks a rule, or empty. `seller` and `place` are given where they are known."""

    def __init__(self, problem: str, record: bytes = b"", seller: str | None = None) -> None:
        super().__init__(problem, record)
        self.problem, self.record, self.seller, self.place = problem, record, seller, ""

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}" if self.place else self.problem


class Broken(Exception):
    """A rule that the record in hand breaks."""


class Stretch(NamedTuple):
    """Records in their order. `keys` are their Kafka keys, which a file lacks. `place` says where a row was read."""

    values: Sequence[bytes]
    keys: Sequence[bytes] | None
    place: Callable[[int], str]


class _Common(Struct, gc=False, kw_only=True, tag_field="type"):
    seller: str
    seq: int
    ts: int
    period: str
    policy: Literal["naive", "single", "refund", "prefix", "hybrid", "adaptive"]
    alpha: Annotated[float, Meta(ge=0, lt=1)]
    currency: str
    unit: Unit | None = None  # older records lack it
    learning: Literal["bids", "outcomes"] = "bids"
    holdout: float | None = None
    time_zone: str = "UTC"
    contract: str | None = None
    price_micros: int
    payout_micros: int
    fee_micros: int
    bank_micros: int
    format: int = _KNOWN_FORMAT


class _Event(_Common, kw_only=True):
    id: str
    late: bool = False
    early: bool = False


class AuctionEntry(_Event, kw_only=True, tag="auction"):
    price_micros: Amount
    payout_micros: Amount
    sold: bool
    winner: str | None
    cost_micros: Amount
    reserve_micros: Amount
    arm: str | None = None
    mu: Annotated[float, Meta(ge=0, le=1)] | None = None


class AdjustmentEntry(_Event, kw_only=True, tag="adjustment"):
    reason: str


class ReversalEntry(_Event, kw_only=True, tag="reversal"):
    reason: str
    sale_id: str
    sale_seq: int
    sale_period: str
    sale_cost_micros: int
    sale_share_micros: int
    sale_payout_micros: int


class CloseEntry(_Common, kw_only=True, tag="close"):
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
    reversals: int = 0
    reversed_revenue_micros: int = 0
    reversed_payout_micros: int = 0
    adjustments: int = 0
    adjusted_micros: int = 0
    minimum_payout_micros: Amount = 0


Entry = AuctionEntry | AdjustmentEntry | ReversalEntry | CloseEntry

# msgspec keeps integers of any size exact, and a period's sums can exceed 64 bits.
_decode = msgspec.json.Decoder(Entry).decode
_decode_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_UNREADABLE = (msgspec.MsgspecError, RecursionError, ValueError)


def read_entry(value: bytes) -> Entry:
    try:
        entry: Entry = _decode(value)
        # A record has a comma between each two keys, so only one with more commas needs the slow look.
        if len(_decode_keys(value)) <= value.count(b","):
            _require_distinct_keys(value, entry.seller)
    except UnicodeDecodeError:
        raise AuditFailure("not a settlement: its text is not UTF-8", value) from None
    except _UNREADABLE as error:
        if value.startswith(b"[") or value == b"{":
            raise AuditFailure("not a settlement: each should be one JSON object on a line of its own", value) from None
        raise AuditFailure(f"not a settlement: {error}", value, _seller_in(value)) from None
    if entry.format > _KNOWN_FORMAT:
        raise AuditFailure(f"the record has format {entry.format}, which needs a newer revshare", value, entry.seller)
    return entry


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
