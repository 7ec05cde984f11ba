"""A backlog on an exchange's own unkeyed topics: auctions on one, and their impressions on another."""

import random

import msgspec

from scripts.faults.exchange_records import Record
from stream_app.logs.synthetic import Market, market_lines

# Few ids are remembered, so that partitions which drift apart are seen to. `fixed` pays alike in any order.
RULES = """period = "day"
remembered_ids = 1000
[contract]
policy = "fixed"
bill_on = "impression"
impression_within = "1h"
"""
_WITHIN_MS = 3_600_000


def backlog(auctions: int, days: float, seed: int) -> tuple[list[Record], list[Record]]:
    """Each in time order. Most wins are shown: at once, in their last second, or by a clock that is behind."""
    chance, impressions = random.Random(seed), []
    records = list(map(msgspec.json.decode, b"".join(market_lines(Market(auctions, 12, days, seed))).splitlines()))
    for record in records:
        best = max(record["bids"], key=lambda bid: bid["price"], default=None)
        if best and chance.random() < 0.6:
            record |= {"cleared": best, "offer": round(0.8 * best["price"], 6)}
            if chance.random() < 0.7:
                delay = chance.choice([chance.randrange(5000), _WITHIN_MS - chance.randrange(1, 1000), -300])
                impressions.append({"type": "impression", "ts": record["ts"] + delay})
                impressions[-1] |= {"id": record["id"], "seller": record["seller"]}
        else:
            record["bids"] = []
    return records, sorted(impressions, key=lambda each: each["ts"])
