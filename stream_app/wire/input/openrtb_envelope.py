"""Finds the request, the time and the bids in a logged OpenRTB exchange. The standard has no envelope for them."""

import json
from collections import defaultdict
from collections.abc import Iterator
from datetime import tzinfo
from typing import NamedTuple

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.wire.input.auction import Bid
from stream_app.wire.input.fields import (
    Document,
    read_currency,
    read_list,
    read_object,
    read_price,
    read_text,
    required,
)
from stream_app.wire.input.limits import check_size
from stream_app.wire.input.times import read_time

DEFAULT_CURRENCY = "USD"
_REQUEST_KEYS = ("request", "bid_request", "bidRequest", "bidrequest", "BidRequest", "req")
_RESPONSE_KEYS = {"response", "responses", "bidresponse", "bidresponses", "resp"}
_TIME_KEYS = ("ts", "timestamp", "time", "@timestamp")


class Offer(NamedTuple):
    """One entry of `seatbid.bid`, as yet unchecked, so that a fault in it rejects its own impression only."""

    path: str
    seat: object
    currency: object
    bid: Document

    def read_bid(self) -> Bid:
        price = read_price(required(self.bid, "price", f"{self.path}."), f"{self.path}.price")
        return Bid(read_text(self.seat, f"the seat of {self.path}"), price)

    def read_currency(self) -> str:
        return read_currency(self.currency, f"the cur of {self.path}") or DEFAULT_CURRENCY


def is_openrtb(document: Document) -> bool:
    return "bids" not in document and ("imp" in document or any(key in document for key in _REQUEST_KEYS))


def request_in(envelope: Document) -> Document:
    for key in _REQUEST_KEYS:
        if key in envelope:
            return read_object(_unquoted(envelope[key], key), key)
    if "seatbid" not in envelope and not any(map(_holds_responses, envelope)):
        raise Rejection(Reason.MISSING_FIELD, "responses is missing; a request that got no bids has an empty list")
    return envelope


def time_in(envelope: Document, received: int, zone: tzinfo) -> int:
    for key in _TIME_KEYS:
        if envelope.get(key) is not None:
            return read_time(envelope[key], key, zone)
    return received


def offers_in(envelope: Document) -> dict[str | None, list[Offer]]:
    """By impression id, in the order in which they are listed."""
    offers: dict[str | None, list[Offer]] = defaultdict(list)
    for path, response in _responses_in(envelope, ""):
        seatbids = response["seatbid"]
        for seat_index, entry in enumerate([] if seatbids is None else read_list(seatbids, f"{path}seatbid")):
            seatbid = read_object(entry, seat_path := f"{path}seatbid[{seat_index}]")
            # Bidders that name no seat are still rivals of each other.
            seat = seatbid["seat"] if seatbid.get("seat") not in (None, "") else path.rstrip(".") or "response"
            bids = [] if seatbid.get("bid") is None else read_list(seatbid["bid"], f"{seat_path}.bid")
            for index, entry in enumerate(bids):
                bid = read_object(entry, bid_path := f"{seat_path}.bid[{index}]")
                impression = None if bid.get("impid") is None else read_text(bid["impid"], f"{bid_path}.impid")
                offers[impression].append(Offer(bid_path, seat, response.get("cur"), bid))
    return offers


def _responses_in(holder: Document, path: str) -> Iterator[tuple[str, Document]]:
    """Every object with a `seatbid`, wherever it is: a name that we do not know must not make its bids vanish."""
    if "seatbid" in holder:
        yield path, holder
        return
    for key, value in holder.items():
        if key in _REQUEST_KEYS or key in ("imp", "ext"):
            continue
        within, expected = path + (key if key.isprintable() and len(key) < 80 else quoted(key)), _holds_responses(key)
        if expected:
            value = _unquoted(value, within)
        listed = isinstance(value, list)
        for index, entry in enumerate(value if listed else [value]):
            entry_path = f"{within}[{index}]" if listed else within
            if expected and (entry := _unquoted(entry, entry_path)) is not None:
                read_object(entry, entry_path)
            if isinstance(entry, dict):
                yield from _responses_in(entry, f"{entry_path}."[-200:])


def _holds_responses(key: str) -> bool:
    return key.replace("_", "").lower() in _RESPONSE_KEYS


def _unquoted(value: object, field: str) -> object:
    """Loggers often keep an HTTP body as a string. An empty body is a no-bid."""
    if not isinstance(value, str):
        return value
    check_size(value.encode(errors="replace"))
    try:
        return json.loads(value.strip() or "null")
    except ValueError:
        raise Rejection(Reason.INVALID_JSON, f"{field} is not JSON: {quoted(value)}") from None
