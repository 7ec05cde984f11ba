"""The peers' job: HYBRID alone, on a fixed reserve curve. It has no training, duplicate check, period or metrics."""

from bisect import bisect_right
from typing import Any

_FROM_COSTS = [200_000 * step for step in range(30)]
_RESERVES = [1_000_000 + 220_000 * step for step in range(30)]
NEW_ACCOUNT = (0, 0)  # seq and bank


def settle(auction: dict[str, Any], seq: int, bank: int) -> dict[str, Any]:
    """At α = 0.2 and μ = 0.9. An auction that states its reserve is a first-price one."""
    winner, top, second = None, -1, 0
    for bid in auction["bids"]:
        if (price := round(bid["price"] * 1_000_000)) > top:
            winner, top, second = bid["buyer"], price, max(top, 0)
        elif price > second:
            second = price
    cost = round(auction["cost"] * 1_000_000)
    best = _RESERVES[bisect_right(_FROM_COSTS, cost * 10 // 28) - 1]
    reserve = max(min(-(-cost * 5 // 4), best), _RESERVES[0])
    if "reserve" in auction:
        reserve, second = round(auction["reserve"] * 1_000_000), top
    price = payout = 0
    if sold := top >= reserve:
        price = max(reserve, second)
        share = -(-price * 4 // 5)
        payout = max(cost, share - bank)
        bank += payout - share
    return {
        "seller": auction["seller"],
        "seq": seq + 1,
        "id": auction["id"],
        "ts": auction["ts"],
        "sold": sold,
        "winner": winner if sold else None,
        "cost_micros": cost,
        "reserve_micros": reserve,
        "price_micros": price,
        "payout_micros": payout,
        "fee_micros": price - payout,
        "bank_micros": bank,
    }
