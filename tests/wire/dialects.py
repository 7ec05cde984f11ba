"""One sale, and ways in which exchanges and pipelines write it."""

import base64
import json

from tests.markets import MONDAY

BIDS = [{"buyer": "x", "price": 5}, {"buyer": "y", "price": 4}]
PLAIN = {"id": "a", "seller": "s", "ts": MONDAY, "cost": 1, "bids": BIDS}
SALE = ("x", 4, 1, 3.2)
RICH = {
    "auctionId": "a",
    "ad_unit": "top",
    "Publisher": "s",
    "created_at": "5 Jan 2026 00:00 GMT",
    "floor": {"amount": 1, "currency": "USD"},
    "auction_type": "second",
    "deals": [{"id": "d", "at": 1, "floor": 2}],
    "offers": [
        {"bidder": "x", "seat": "1", "cpm_micros": 5_000_000, "status": "won", "auction_id": "a"},
        {"bidder": "y", "cpm": "$4", "deal_id": "d"},
    ],
}
ENVELOPES = {
    "connect": lambda record: {"schema": {"type": "struct"}, "payload": record},
    "debezium": lambda record: {"before": PLAIN | {"cost": 9}, "after": record, "op": "u", "ts_ms": MONDAY + 5},
    "cloudevents": lambda record: {"specversion": "1.0", "id": "e", "type": "com.example.sold", "data": record},
    "base64": lambda record: {"id": "e", "data_base64": base64.b64encode(json.dumps(record).encode()).decode()},
    "kcat": lambda record: {"topic": "t", "ts": MONDAY + 5, "key": "k", "payload": json.dumps(record)},
    "shipper": lambda record: {"@timestamp": MONDAY + 5, "Message": f"2026-01-05 00:00:09 INFO {json.dumps(record)}"},
    "string": json.dumps,
}


def wrapped(record, *envelopes):
    for name in envelopes:
        record = ENVELOPES[name](record)
    return record


def sale(settlement):
    return settlement["winner"], *(settlement[f"{name}_micros"] / 10**6 for name in ("price", "cost", "payout"))


def auction_end(provider="revshare:adUnitCode|size", version="lower", rule="top|728x90", **changes):
    """Two ad units, of which Top gets two bids and a third that is too low, and Side none."""
    echo = {"floorProvider": provider, "modelVersion": version, "skipped": False}
    floor = {"floorValue": 2, "floorCurrency": "USD", "floorRule": rule}
    floor["matchedFields"] = {"adUnitCode": "top", "size": "728x90"}
    asked = [
        {"adUnitCode": code, "mediaTypes": {"banner": {"sizes": [size]}}, "floorData": echo}
        for code, size in (("Top", [728, 90]), ("Side", [300, 250]))
    ]
    x, y, z = (
        {"bidder": bidder, "adUnitCode": "Top", "cpm": cpm, "currency": "USD", "floorData": floor}
        for bidder, cpm in zip("xyz", (5, 4, 1), strict=True)
    )
    return {
        "auctionId": "a",
        "timestamp": MONDAY,
        "auctionStatus": "completed",
        "adUnitCodes": ["Top", "Side"],
        "bidderRequests": [{"bids": asked, "ortb2": {"site": {"domain": "s"}}}],
        "bidsReceived": [x, y],
        "bidsRejected": [z | {"rejectionReason": "Bid does not meet price floor"}],
        **changes,
    }
