"""A synthetic market with every kind of settlement."""

import functools
import random

from tests.markets import CLOSE, DAY, MONDAY, contract, market, order, reversal, run, settings

ON_IMPRESSIONS = {"bill_on": "impression", "impression_within": "1h"}
SELLERS = {
    "fixed": {"policy": "fixed", "payee": "acme", "minimum_payout": 3},
    "refund": {"policy": "refund", "payee": "acme", **ON_IMPRESSIONS},
    "prefix": {"policy": "prefix", "unit": "cpm", "minimum_payout": 0.02},
    "zürich": {"policy": "hybrid", "currency": "JPY", "minimum_payout": 40, **ON_IMPRESSIONS},
    "learned": {"policy": "adaptive", "offers": "learned", "holdout": 0.3, **ON_IMPRESSIONS},
}


def finalize(period, ts):
    return {"type": "finalize", "period": period, "ts": ts}


def impression(id, seller="s", ts=MONDAY):
    return {"type": "impression", "id": str(id), "seller": seller, "ts": ts}


@functools.cache
def every_kind(seed, count=400, **config):
    """Offers, impressions, pauses, changes of payee and currency, and corrections of days that are not finalized."""
    rng, payees = random.Random(seed), {"acme": {"minimum_payout": 30}}
    result = run([], **settings(sellers=SELLERS, payees=payees, final="manual", time_zone="Asia/Kolkata", **config))
    for number, each in enumerate(market(seed, count, list(SELLERS), days=5, applied=0.2, late=0.02)):
        seller, ts, own = each["seller"], each["ts"], result.of(each["seller"])
        each |= {"arm": rng.choice(["holdout", None]), "segment": rng.choice(["video", "=banner", None])}
        each |= {"offer": round(rng.uniform(0, 1.5), 4)} if rng.random() < 0.4 else {}
        each |= {"cleared": {"buyer": 'd"sp', "price": round(rng.uniform(0, 2), 4)}} if rng.random() < 0.1 else {}
        records = [each, impression(each["id"], seller, ts + 5)][
            : 1 + ("bill_on" in SELLERS[seller] and rng.random() < 0.6)
        ]
        if (sales := [it for it in own if it.get("sold")]) and rng.random() < 0.15:
            records.append(reversal(rng.choice(sales[-25:]), ts, f"r{number}"))
        if (wins := [it for it in own if it.get("won_by")]) and rng.random() < 0.1:
            records.append(order("late_impression", (win := rng.choice(wins))["id"], seller, ts, win=win))
        if own and rng.random() < 0.05:
            period = rng.choice(own)["period"]
            records.append(order("adjustment", f"j{number}", seller, ts, amount=rng.randint(-3, 2) or 1, period=period))
        if rng.random() < 0.03:
            records.append(order(rng.choice(["pause", "resume"]), f"p{number}", seller, ts))
        if rng.random() < 0.03:
            terms = rng.choice([{"payee": "acme"}, {"payee": "other"}, {"payee": None}, {"currency": "EUR"}])
            records.append(contract(f"c{number}", ts + DAY, seller, ts, **terms))
        if number == count * 3 // 4:
            records.append(finalize("2026-01-06", ts))
        result.feed(records)
    result.feed([CLOSE | {"expire": True}, finalize("2026-01-11", MONDAY + 8 * DAY)])
    return result
