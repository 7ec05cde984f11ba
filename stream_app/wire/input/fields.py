"""Reads an auction field by field: every spelling that is allowed, and a message for each that is not."""

import re
from datetime import UTC, tzinfo
from typing import Any

from stream_app.engine.inputs import UNCHECKED
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MICROS
from stream_app.wire.input.amounts import read_micros
from stream_app.wire.input.auction import Auction, Bid, Pricing
from stream_app.wire.input.limits import MAX_BIDS, MAX_TEXT_LENGTH
from stream_app.wire.input.times import read_time

Document = dict[str, Any]
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


def read_auction(document: Document, zone: tzinfo = UTC) -> Auction:
    return Auction(
        id=read_text(required(document, "id"), "id"),
        seller=read_text(required(document, "seller"), "seller"),
        ts=read_time(required(document, "ts"), zone=zone),
        bids=read_bids(required(document, "bids")),
        cost=read_optional_price(document.get("cost"), "cost"),
        reserve=read_optional_price(document.get("reserve"), "reserve"),
        pricing=_read_pricing(document.get("pricing")),
        currency=read_currency(document.get("currency"), "currency"),
        segment=label_of(document.get("segment")) or None,
        arm=label_of(document.get("arm")) or None,
        revshare=document.get("revshare"),
    )


def required(document: Document, key: str, within: str = "") -> object:
    if (value := document.get(key)) is None:
        raise Rejection(Reason.MISSING_FIELD, f"{within}{key} is missing")
    return value


def read_object(value: object, field: str) -> Document:
    if not isinstance(value, dict):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be an object, not {quoted(value)}")
    return value


def read_list(value: object, field: str) -> list[object]:
    if not isinstance(value, list):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be a list, not {quoted(value)}")
    return value


def read_text(value: object, field: str) -> str:
    text = str(value) if type(value) is int else value
    if not isinstance(text, str) or not text or _LONE_SURROGATE.search(text):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be text or an integer, not {quoted(value)}")
    if len(text) > MAX_TEXT_LENGTH:
        raise Rejection(Reason.TOO_LARGE, f"{field} has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}")
    return text


def label_of(value: object) -> str:
    """A segment or an arm. It is empty unless the value would do as an id."""
    try:
        return "" if value is None else read_text(value, "")
    except Rejection:
        return ""


def checked_seq_in(mark: object) -> int:
    """`redrive` marks a record with `"revshare": {"checked_seq": N}`. Any other value is some producer's own."""
    seq = mark.get("checked_seq") if isinstance(mark, dict) else None
    return seq if type(seq) is int and 0 <= seq < 2**62 else UNCHECKED


def read_price(value: object, field: str) -> float:
    return read_micros(value, field) / MICROS


def read_optional_price(value: object, field: str) -> float | None:
    return None if value is None else read_price(value, field)


def read_currency(value: object, field: str) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str) or not re.fullmatch("[A-Za-z]{3}", value):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be a three-letter code, not {quoted(value)}")
    return value.upper()


def check_bid_count(count: int, field: str) -> None:
    if count > MAX_BIDS:
        raise Rejection(Reason.TOO_LARGE, f"{field} has {count:,} entries; the limit is {MAX_BIDS:,}")


def read_bids(value: object) -> list[Bid]:
    entries = read_list(value, "bids")
    check_bid_count(len(entries), "bids")
    bids = []
    for index, entry in enumerate(entries):
        bid, within = read_object(entry, f"bids[{index}]"), f"bids[{index}]."
        buyer = read_text(required(bid, "buyer", within), f"{within}buyer")
        bids.append(Bid(buyer, read_price(required(bid, "price", within), f"{within}price")))
    return bids


def _read_pricing(value: object) -> Pricing | None:
    if value not in (None, "second", "first"):
        raise Rejection(Reason.INVALID_FIELD, f'pricing should be "second" or "first", not {quoted(value)}')
    return "first" if value == "first" else "second" if value else None
