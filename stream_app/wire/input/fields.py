"""Reads one value of a record: every spelling that is allowed, and a message for each that is not."""

import re
from typing import Any

from stream_app.engine.inputs import UNCHECKED
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, MICROS
from stream_app.wire.input.amounts import read_micros
from stream_app.wire.input.limits import MAX_BIDS, MAX_IMPRESSIONS, MAX_TEXT_LENGTH

Document = dict[str, Any]
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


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
    # pandas and spreadsheets turn whole numbers into floats, which hold them exactly up to this size.
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    text = str(value) if type(value) is int else value
    if not isinstance(text, str) or not text or (not text.isascii() and _LONE_SURROGATE.search(text)):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be text or an integer, not {quoted(value)}")
    if len(text) > MAX_TEXT_LENGTH:
        raise Rejection(Reason.TOO_LARGE, f"{field} has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}")
    return text


def label_of(value: object) -> str:
    """A segment or an arm. It is empty unless the value would do as an id."""
    try:
        return "" if value is None or type(value) is float else read_text(value, "")
    except Rejection:
        return ""


def checked_seq_in(mark: object) -> int:
    """`redrive` marks a record with `"revshare": {"checked_seq": N}`. Any other value is some producer's own."""
    seq = mark.get("checked_seq") if isinstance(mark, dict) else None
    return seq if type(seq) is int and 0 <= seq < 2**62 else UNCHECKED


def shown(key: str) -> str:
    """A user's key for a message."""
    return key if key.isprintable() and len(key) < 80 else quoted(key)


def read_price(value: object, field: str) -> float:
    if (type(value) is float or type(value) is int) and 0 <= value <= MAX_AMOUNT:
        return float(value)  # it is rounded later, with its whole column
    return read_micros(value, field) / MICROS


def read_currency(value: object, field: str) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str) or not re.fullmatch("[A-Za-z]{3}", value):
        raise Rejection(Reason.INVALID_FIELD, f"{field} should be a three-letter code, not {quoted(value)}")
    return value.upper()


def check_bid_count(count: int, field: str, limit: int = MAX_BIDS) -> None:
    if count > limit:
        raise Rejection(Reason.TOO_LARGE, f"{field} has {count:,} entries; the limit is {limit:,}")


def check_slot_count(count: int, field: str) -> None:
    check_bid_count(count, field, MAX_IMPRESSIONS)
