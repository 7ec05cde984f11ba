"""What a run sends: a synthetic market with orders among its auctions, in one slice for each fault."""

import random
import tomllib
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from stream_app import Engine
from stream_app.logs.synthetic.lines import Market, market_lines
from stream_app.market.policies import POLICIES
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts

_SELLERS = 60
_CONTRACTS = [*(f'policy = "{policy}"' for policy in POLICIES), 'policy = "adaptive", learning = "outcomes"']
_CONTRACTS.append('policy = "hybrid", bill_on = "impression", impression_within = "10m"')
# No auction states a reserve, so each settlement shows the model. Few ids are remembered, so a rewind passes them.
RULES = 'period = "day"\nretrain_every = "3h"\nhistory_cap = 500\nremembered_ids = 300\n[sellers]\n' + "".join(
    f"seller-{number + 1:02} = {{ {_CONTRACTS[-1 - number % len(_CONTRACTS)]} }}\n" for number in range(_SELLERS)
)
_DAYS_A_FAULT = 1.5  # so that each slice has trainings and closes
_REVERSALS_A_SLICE = 20
_SHOWN = 0.7
_SPARSE_AUCTIONS, _HOUR_MS = 6000, 3_600_000

Record = dict[str, Any]


@dataclass(frozen=True)
class Slice:
    sellers: Texts
    lines: list[bytes]

    @property
    def times(self) -> Ints:
        return np.zeros(len(self.lines), np.int64)

    def records(self) -> Packed:
        return pack(self.lines)


def slices_for(faults: list[str], auctions: int, seed: int, has_orders: bool = True) -> list[Slice]:
    """In the slice of a `gap`, auctions are an hour apart. The market starts that much earlier, so none is future."""
    market, chance = Market(auctions, _SELLERS, _DAYS_A_FAULT * len(faults), seed, segments=3), random.Random(seed)
    lines = b"".join(market_lines(market)).splitlines()
    parts, delays = np.array_split(np.arange(auctions), len(faults)), np.zeros(auctions, np.int64)
    for fault, rows in zip(faults, parts, strict=True):
        delays[rows[:_SPARSE_AUCTIONS]] = _HOUR_MS * (fault == "gap")
    shifts = (delays.cumsum() - delays.sum()).tolist()
    config = tomllib.loads(RULES)
    engine, contracts, slices, sales = Engine(config), config["sellers"], [], list[Record]()
    waiting: list[Record] = []
    for rows in parts:
        records = [msgspec.json.decode(lines[row]) for row in rows]
        for row, record in zip(rows, records, strict=True):
            record["ts"] += shifts[row]
            if contracts[record["seller"]].get("learning"):
                record["arm"] = engine.quote(record["seller"], record["id"])["arm"]
        middle = len(records) // 2
        records[middle:middle] = _orders(sales, records[middle - 1]["ts"], chance) if has_orders else []
        records = _with_impressions(records, contracts, waiting, chance)
        slices.append(Slice(Texts.of(each["seller"] for each in records), list(map(msgspec.json.encode, records))))
        sales = [each for each in engine.settle(slices[-1].lines).settlements if each.get("sold")]
    return slices


def _with_impressions(
    records: list[Record], contracts: Record, waiting: list[Record], chance: random.Random
) -> list[Record]:
    """They come at once, in time, or too late, also for auctions that did not sell. `waiting` is for later slices."""
    for record in records:
        if "bids" in record and contracts[record["seller"]].get("bill_on") and chance.random() < _SHOWN:
            ts = record["ts"] + chance.choice([1, 2000, 500_000, 700_000])
            waiting.append({"type": "impression", "seller": record["seller"], "id": record["id"], "ts": ts})
    due = [each for each in waiting if each["ts"] < records[-1]["ts"]]
    waiting[:] = [each for each in waiting if each["ts"] >= records[-1]["ts"]]
    return sorted(records + due, key=lambda each: each["ts"])


def _orders(sales: list[Record], ts: int, chance: random.Random) -> list[Record]:
    """They follow up the last slice's sales, of which some are in a closed period by now."""
    orders = []
    for sale in chance.sample(sales, min(len(sales), _REVERSALS_A_SLICE)):
        follow_ups: list[Record] = [
            {"type": "adjustment", "amount": chance.randint(-500, 500) / 100},
            {"type": "contract", "from": ts, "alpha": chance.randint(10, 30) / 100},
        ]
        for order in ({"type": "reversal", "sale": sale}, *chance.sample(follow_ups, chance.randint(0, 1))):
            id = f"{order['type']}-{sale['id']}"
            orders.append(order | {"seller": sale["seller"], "id": id, "ts": ts, "reason": "synthetic"})
    return orders
