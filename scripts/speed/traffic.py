"""Synthetic traffic for the benchmark, as plain records and as an exchange's own."""

from collections.abc import Callable, Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from scripts.faults import exchange_records
from scripts.speed.rig import AUCTIONS_PER_DAY, standard_market
from stream_app.engine.periods import DAY_MS
from stream_app.logs.synthetic.lines import market_lines
from stream_app.logs.synthetic.market import START_MS, draw_blocks
from stream_app.market.outcomes.floors import ARMS, HOLDOUT

OUTCOMES = '[contract]\npolicy = "adaptive"\nlearning = "outcomes"\npricing = "first"\nunit = "cpm"\n'
_SOLD, _SHOWN, _HELD_OUT = 0.15, 0.5, 0.05
_SHOWN_AFTER_MS = 2000
_TEMPLATES = 20_000
_ID, _TS = "@" * 10, START_MS + 123_456_789  # they stand in a template for what each record has of its own

Record = dict[str, Any]


def exchange_lines(
    auctions: int, sellers: int, is_cleared: bool = False, has_impressions: bool = False
) -> Iterator[bytes]:
    """Sellers' sizes follow Zipf's law, and 85% of auctions get no bid. Each states its reserve and its arm.

    In header bidding a win `is_cleared` and has an offer. Half of the wins get an impression, two seconds later.
    """
    random = np.random.default_rng(0)
    for block in draw_blocks(standard_market(auctions, sellers)):
        has_bids, is_shown, is_held_out = (random.random((3, len(block.ts))).T < (_SOLD, _SHOWN, _HELD_OUT)).T
        arms = np.where(is_held_out, HOLDOUT, random.choice(np.delete(np.arange(len(ARMS)), HOLDOUT), len(block.ts)))
        reserves = (block.costs * np.where(is_held_out, 1.25, random.uniform(1.1, 1.5, len(block.ts)))).round(4)
        columns = (block.numbers, block.sellers, block.ts, block.costs, reserves, arms)
        records: list[Record] = [
            {"id": f"a{number}", "seller": f"seller-{seller}", "ts": ts, "cost": cost, "reserve": reserve}
            | {"arm": ARMS[arm], "bids": []}
            for number, seller, ts, cost, reserve, arm in zip(*(each.tolist() for each in columns), strict=True)
        ]
        for row in np.flatnonzero(has_bids).tolist():
            record = records[row]
            prices = [
                round(record["reserve"] * (1 + each), 4) for each in random.exponential(0.4, 1 + row % 3).tolist()
            ]
            record["bids"] = [{"buyer": f"dsp-{(row + n) % 20}", "price": price} for n, price in enumerate(prices)]
            if is_cleared:
                best = max(record["bids"], key=lambda bid: bid["price"])
                record |= {"cleared": best, "offer": max(record["cost"], round(0.8 * best["price"], 4))}
            if has_impressions and is_shown[row]:
                ts = min(record["ts"] + _SHOWN_AFTER_MS, int(block.ts[-1]))
                records.append({"type": "impression", "id": record["id"], "seller": record["seller"], "ts": ts})
        yield from map(orjson.dumps, sorted(records, key=lambda record: record["ts"]))


def one_auction_each(sellers: int) -> Iterator[bytes]:
    """The exchange's traffic, with each auction from a new seller."""
    for number, line in enumerate(exchange_lines(sellers, 1)):
        yield line.replace(b'"seller-0"', b'"seller-%d"' % number)


def standard_lines(auctions: int) -> Iterator[bytes]:
    return (line for block in market_lines(standard_market(auctions)) for line in block.splitlines())


def in_format(format: str, auctions: int, folder: Path) -> Iterator[bytes]:
    """The same auctions in each format. Encoders are slow, so the standard market's first are used again and again."""
    plain: Callable[[Record], bytes] = orjson.dumps
    encode = {"plain": plain, "openrtb": _as_openrtb}.get(format) or exchange_records.encoder(format, folder)
    time_of: Callable[[int], bytes] = {"avro": lambda ts: _varint(2 * ts), "protobuf": _varint}.get(
        format, b"%d".__mod__
    )
    templates = [
        encode(orjson.loads(line) | {"id": _ID, "ts": _TS}) for line in standard_lines(min(auctions, _TEMPLATES))
    ]
    id, ts = _ID.encode(), time_of(_TS)
    for number, template in zip(range(auctions), cycle(templates)):
        time = START_MS + number * DAY_MS // AUCTIONS_PER_DAY
        yield template.replace(ts, time_of(time), 1).replace(id, b"%010d" % number)


def source_table(format: str, topic: str, folder: Path) -> str:
    if format == "openrtb":
        return f'[sources.auctions]\ntopic = "{topic}"\nformat = "openrtb"\n'
    return exchange_records.source_table("auctions", topic, format, folder)


def _as_openrtb(plain: Record) -> bytes:
    site = {"publisher": {"id": plain["seller"]}, "page": "https://pages.example/articles/1"}
    request = {"id": plain["id"], "imp": [{"id": "1", "bidfloor": plain["cost"], "banner": {"w": 300, "h": 250}}]}
    responses = [
        {
            "id": plain["id"],
            "seatbid": [{"seat": bid["buyer"], "bid": [{"id": "b", "impid": "1", "price": bid["price"]}]}],
        }
        for bid in plain["bids"]
    ]
    return orjson.dumps({"ts": plain["ts"], "request": request | {"site": site}, "responses": responses})


def _varint(number: int) -> bytes:
    groups = [number >> shift & 0x7F for shift in range(0, number.bit_length(), 7)]
    return bytes([*(group | 0x80 for group in groups[:-1]), groups[-1]])
