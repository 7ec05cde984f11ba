"""How many auctions a second one core decodes, for the same synthetic auctions in each dialect."""

import json
import time
from collections.abc import Callable
from typing import Any

import typer

from stream_app.logs.synthetic.lines import Market, market_lines
from stream_app.support.packed import pack
from stream_app.wire.input.decode import decode
from stream_app.wire.input.times import MAX_TS

Record = dict[str, Any]
FIELDS = {"seller": "site.owner", "cost": "terms.lowest", "bids": "quotes", "buyer": "who", "price": "offer"}
_BATCH, _ROUNDS = 5000, 5


def other_names(record: Record) -> Record:
    bids = [{"bidder": bid["buyer"], "cpm": bid["price"]} for bid in record["bids"]]
    names = {"id": "auction_id", "seller": "publisher", "ts": "timestamp", "cost": "floor"}
    return {name: record[field] for field, name in names.items()} | {"bids": bids}


def mapped(record: Record) -> Record:
    quotes = [{"who": bid["buyer"], "offer": bid["price"]} for bid in record["bids"]]
    nested = {"site": {"owner": record["seller"]}, "terms": {"lowest": record["cost"]}}
    return {"id": record["id"], "ts": record["ts"], **nested, "quotes": quotes}


def openrtb(record: Record) -> Record:
    site, impression = {"publisher": {"id": record["seller"]}}, {"id": "1", "bidfloor": record["cost"]}
    seats = [{"seat": bid["buyer"], "bid": [{"impid": "1", "price": bid["price"]}]} for bid in record["bids"]]
    responses = [{"id": record["id"], "seatbid": [seat]} for seat in seats]
    return {
        "ts": record["ts"],
        "request": {"id": record["id"], "imp": [impression], "site": site},
        "responses": responses,
    }


DIALECTS: dict[str, Callable[[Record], Record]] = {
    "plain": dict,
    "plain, with other keys": lambda record: record | {"country": "DE", "device": "phone"},
    "plain, with a nested key": lambda record: record | {"device": {"kind": "phone"}},
    "plain, with a type": lambda record: record | {"type": "banner"},
    "in an envelope": lambda record: {"payload": record},
    "other names": other_names,
    "mapped by [fields]": mapped,
    "OpenRTB": openrtb,
}


def main(auctions: int = 20_000) -> None:
    records = list(map(json.loads, b"".join(market_lines(Market(auctions=auctions, sellers=100))).splitlines()))
    print(
        f"{sum(len(record['bids']) for record in records) / auctions:.1f} bids an auction; the best of {_ROUNDS} rounds"
    )
    for name, write in DIALECTS.items():
        values = [json.dumps(write(record)).encode() for record in records]
        fields = FIELDS if write is mapped else None
        batches, seconds = [pack(values[start : start + _BATCH]) for start in range(0, auctions, _BATCH)], []
        for _ in range(_ROUNDS):
            started = time.process_time()
            count = sum(len(decode(batch, MAX_TS, fields=fields).auctions) for batch in batches)
            seconds.append(time.process_time() - started)
            assert count == auctions
        print(f"{name:28}{auctions / min(seconds):12,.0f} auctions/s of processor time")


if __name__ == "__main__":
    typer.run(main)
