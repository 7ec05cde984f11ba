"""Draws a configuration and a log from a seed. A reversal quotes its sale, so the log is settled as it is drawn."""

import random
from collections.abc import Callable, Iterator
from typing import Any

from scripts.simulation.cluster import Cluster, Entry, Record, Restart
from stream_app.engine import idle
from stream_app.engine.periods import DAY_MS
from stream_app.market.policies import CONTRACT_POLICIES

MINUTE, HOUR = 60_000, 3_600_000
START = 1_769_644_800_000  # 2026-01-29, so that days, weeks and a month all end soon
END_OF_LOG = {"type": "close", "through": "2999-01-01T00:00:00Z", "expire": True}
Json = dict[str, Any]


def draw_log(seed: int) -> list[Entry]:
    return _Market(random.Random(seed)).log()


def steady_days(seed: int, days: int) -> Iterator[list[Entry]]:
    """The same few sellers do much the same each day, under contracts that came by order."""
    rng, sellers = random.Random(seed), [f"s{number}" for number in range(12)]
    config = {"period": "day", "remembered_ids": 8, "history_cap": 8, "min_history": 4, "metrics_window": "2h"}
    orders = [{"type": "contract", "seller": each, "id": f"c-{each}", "ts": START, "from": START} for each in sellers]
    yield [Restart(config), *(Record(START, order | _terms(rng)) for order in orders)]
    for day in range(days):
        now = START + day * DAY_MS
        bids = [{"buyer": "b", "price": rng.randrange(1, 9)}]
        records = [
            {"id": f"{day}-{n}", "seller": each, "ts": now + n, "bids": bids} for n in range(5) for each in sellers
        ]
        orders = [END_OF_LOG | {"through": now + DAY_MS}, {"type": "shrink", "sellers": sellers[::2]}]
        yield [Record(now + 5, each) for each in (*records, *orders)]


def _terms(rng: random.Random) -> Json:
    """They state all the keys that depend on each other, so they hold together on top of any others."""
    policy = rng.choice([*CONTRACT_POLICIES, "adaptive", "adaptive"])
    on_impression, is_adaptive = rng.random() < 0.45, policy == "adaptive"
    terms = {
        "policy": policy,
        "learning": rng.choice(["bids", "outcomes"]) if is_adaptive else "bids",
        "bill_on": "impression" if on_impression else "win",
        "offers": rng.choice(["fixed", "learned"]) if is_adaptive and on_impression else "fixed",
    }
    optional: dict[str, list[Any]] = {
        "alpha": [0, 0.1, 0.333333, 0.5],
        "default_cost": [0, 0.5],
        "holdout": [0, 0.3, 0.99],
        "pricing": ["first", "second"],
        "impression_within": ["1m", "1h", "1d"],
        "minimum_payout": [0, 5, 500],
        "salt": ["x"],
        "segment_costs": [{"video": 1.5}],
        "min_take": [0],
        "max_take": [0.5, 0.7],
        "payee": ["acme", "globex", None],
        "payout_currency": [None],
    }
    rare: dict[str, list[Any]] = {"currency": ["USD", "EUR", "JPY"], "unit": ["each", "cpm"]}
    for chance, choices in ((0.4, optional), (0.2, rare)):
        terms |= {key: rng.choice(values) for key, values in choices.items() if rng.random() < chance}
    return terms


class _Market:
    def __init__(self, rng: random.Random) -> None:
        self._rng, self._now, self._count = rng, START + rng.randrange(DAY_MS), 0
        names = ["s{}", 'é/{} "🙂', "{}." + "long" * 45]
        self._sellers = [rng.choice(names).format(number) for number in range(rng.choice([1, 3, 6, 60]))]
        self._config = self._draw_config()
        self._cluster, self._pace = Cluster(), rng.choice([MINUTE, 10 * MINUTE, HOUR])
        self._sent: list[Json] = []
        self._special: list[Json] = []
        self._impressions: list[Json] = []
        self._ahead: list[str] = []  # sellers whose clocks have run away
        # Each seed has its own mix, since a fault may need one kind of record to be common and another absent.
        kinds: dict[Callable[[], Iterator[Entry]], float] = {
            self._repeat: 8,
            self._impression: 30,
            self._stray_impression: 1,
            self._slot_then_bare_id: 2,
            self._untimed: 2,
            self._marked: 2,
            self._reversal: 5,
            self._adjustment: 2,
            self._late_impression: 3,
            self._contract: 2,
            self._close: 1,
            self._idle_orders: 3,
            self._finalize: 1,
            self._pause: 1,
            self._wrong_clock: 0.3,
            self._reset_clock: 2,
            self._silence: 0.7,
            self._burst: 0.2,
            self._dead_season: 0.5,
            self._restart: 0.3,
            self._garbage: 0.5,
        }
        self._kinds = {kind: weight * rng.choice([0, 1, 1, 2]) for kind, weight in kinds.items()} | {self._auction: 60}

    def log(self) -> list[Entry]:
        log: list[Entry] = [Restart(self._config)]
        self._cluster.run(log)
        for _ in range(self._rng.choice([5, 15, 30])):
            kinds = self._rng.choices(list(self._kinds), list(self._kinds.values()), k=self._rng.randrange(1, 30))
            self._cluster.run(more := [entry for kind in kinds for entry in kind()])
            log += more
        return [*log, Record(self._now, END_OF_LOG)]

    def _draw_config(self) -> Json:
        rng = self._rng
        config = {
            "period": rng.choice(["day", "day", "week", "month"]),
            "time_zone": rng.choice(["UTC", "UTC", "America/New_York", "Asia/Kolkata"]),
            "require_contract": rng.random() < 0.1,
            "retrain_every": rng.choice(["1h", "6h"]),
            "min_history": rng.choice([2, 10]),
            "history_cap": rng.choice([10, 37, 200]),
            "remembered_ids": rng.choice([2, 40, 100_000]),
            "remembered_for": rng.choice(["1s", "10m", "5h"]),
            "max_pending_bytes": rng.choice([1000, 2**28, 2**28]),
            "unsold": rng.choice(["publish", "count"]),
            "final": rng.choice(["at_close", "manual"]),
            "window_min_auctions": rng.choice([0, 5]),
            "metrics_window": rng.choice(["2h", "24h"]),
            "contract": _terms(rng),
            "sellers": {seller: _terms(rng) for seller in self._sellers[:4] if rng.random() < 0.7},
            "payees": {"acme": {"minimum_payout": rng.choice([0, 20])}},
        }
        return config | ({"training_delay": rng.choice(["1m", "50m"])} if rng.random() < 0.5 else {})

    def _common(self, seller: str | None = None) -> Json:
        rng, self._count = self._rng, self._count + 1
        self._now += int(rng.expovariate(1 / self._pace))
        drift = rng.choices([0, -rng.randrange(2 * DAY_MS), rng.randrange(HOUR)], [30, 1, 1])[0]
        seller = seller or self._sellers[int(len(self._sellers) * rng.random() ** 3)]
        return {"seller": seller, "id": f"n{self._count}", "ts": self._now + drift}

    def _order(self, kind: str, seller: str | None = None) -> Json:
        return {"type": kind, **self._common(seller), "reason": "simulated"}

    def _send(self, record: Json) -> Record:
        self._sent.append(record)
        return Record(self._now, record)

    def _amount(self) -> float:
        return min(round(self._rng.lognormvariate(0, 0.6) * self._rng.choices([1, 10**8], [300, 1])[0], 4), 10**8)

    def _new_auction(self, seller: str | None = None) -> Json:
        rng, amount = self._rng, self._amount
        bids = [{"buyer": f"b{rng.randrange(4)}", "price": amount()} for _ in range(rng.choice([0, 0, 1, 2, 3]))]
        optional: dict[str, tuple[float, Callable[[], Any]]] = {
            "cost": (0.8, lambda: round(0.7 * amount(), 4)),
            "reserve": (0.2, lambda: round(0.5 * amount(), 4)),
            "offer": (0.4, lambda: round(0.8 * amount(), 4)),
            "cleared": (0.15, lambda: {"buyer": "b9", "price": amount()}),
            "pricing": (0.1, lambda: "first"),
            "segment": (0.5, lambda: rng.choice(["video", "banner", 'a "b"'])),
            "arm": (0.7, lambda: rng.choice(["holdout", "lower", "higher", "lower", "paused", "other"])),
            "currency": (0.05, lambda: rng.choice(["USD", "EUR"])),
            "unit": (0.02, lambda: rng.choice(["each", "cpm"])),
        }
        stated = {key: value() for key, (chance, value) in optional.items() if rng.random() < chance}
        return self._common(seller) | {"bids": bids} | stated

    def _auction(self) -> Iterator[Entry]:
        auction, rng = self._new_auction(), self._rng
        if rng.random() < 0.02 and "unit" not in auction:
            auction["revshare_unit"] = "cpm"
        if (auction["bids"] or "cleared" in auction) and rng.random() < 0.7:
            delay = rng.choice([0, 2000, 2000, 30 * MINUTE])
            impression = {
                "type": "impression",
                "seller": auction["seller"],
                "id": auction["id"],
                "ts": auction["ts"] + delay,
            }
            if rng.random() < 0.2:
                yield self._send(impression)
            else:
                self._impressions.append(impression)
        yield self._send(auction)

    def _impression(self) -> Iterator[Entry]:
        if self._impressions:
            yield self._send(self._impressions.pop(self._rng.choice([0, -1, -1])))

    def _stray_impression(self) -> Iterator[Entry]:
        yield self._send({"type": "impression", **self._common(self._rng.choice([None, "stranger"]))})

    def _repeat(self) -> Iterator[Entry]:
        """The records that only a special guard catches are sent again far more often than their share."""
        if records := self._rng.choice([self._sent[-3:], self._sent, self._special]):
            record = self._rng.choice(records)
            yield Record(self._now, record | {"ts": self._now} if record.get("revshare_untimed") else record)

    def _slot_then_bare_id(self) -> Iterator[Entry]:
        bare = self._new_auction()
        both = [bare, {"auction_id" if key == "id" else key: value for key, value in bare.items()} | {"slot": "top"}]
        yield from map(self._send, self._rng.sample(both, 2))

    def _untimed(self) -> Iterator[Entry]:
        self._special.append(self._new_auction() | {"ts": self._now, "revshare_untimed": True})
        yield self._send(self._special[-1])

    def _marked(self) -> Iterator[Entry]:
        """As `redrive` marks it, here or in another deployment."""
        auction = self._new_auction()
        seq = len(self._cluster.settlements[auction["seller"]]) + self._rng.choice([0, 0, 20, 10**9])
        self._special.append(auction | {"revshare": {"checked_seq": seq}})
        yield self._send(self._special[-1])

    def _settlement(self, flag: str) -> Json | None:
        found = [each for each in self._cluster.parsed(self._common()["seller"]) if each.get(flag)]
        return self._rng.choice(found[-self._rng.choice([3, 1000]) :]) if found else None

    def _reversal(self) -> Iterator[Entry]:
        if sale := self._settlement("sold"):
            yield self._send(self._order("reversal", sale["seller"]) | {"sale": sale})

    def _late_impression(self) -> Iterator[Entry]:
        if win := self._settlement("won_by"):
            yield self._send(self._order("late_impression", win["seller"]) | {"id": win["id"], "win": win})

    def _recent_label(self) -> str:
        labels = [each["period"] for each in self._cluster.parsed(self._common()["seller"])]
        return str(self._rng.choice(list(dict.fromkeys(labels))[-3:] or ["2026-01"]))

    def _adjustment(self) -> Iterator[Entry]:
        rng = self._rng
        extra: Json = rng.choice([{}, {"period": self._recent_label()}, {"unit": "cents"}, {"cur": "EUR"}])
        yield self._send(self._order("adjustment") | {"amount": round(rng.uniform(-9, 5), 2)} | extra)

    def _contract(self) -> Iterator[Entry]:
        starts = self._now + self._rng.randrange(-DAY_MS, DAY_MS)
        yield self._send(self._order("contract") | {"from": starts} | _terms(self._rng))

    def _some_sellers(self) -> Json:
        return self._rng.choice([{}, {"sellers": self._rng.sample(self._sellers, (len(self._sellers) + 1) // 2)}])

    def _close(self) -> Iterator[Entry]:
        extra: Json = self._rng.choice([{}, {"through": self._now}, {"through": self._now + DAY_MS}, {"expire": True}])
        yield Record(self._now, {"type": "close"} | self._some_sellers() | extra)

    def _idle_orders(self) -> Iterator[Entry]:
        """As a worker writes them, from a book that is a little behind."""
        book, through = self._cluster.books[0], self._now - 10 * MINUTE
        yield Record(
            self._now, {"type": "expire", "through": through, "sellers": idle.due_expiry(book, through).sellers}
        )
        yield Record(self._now, {"type": "close", "through": through, "sellers": idle.due_closes(book, through)})
        yield Record(self._now, {"type": "shrink", "sellers": self._sellers})

    def _finalize(self) -> Iterator[Entry]:
        order = {"type": "finalize", "period": self._recent_label(), "ts": self._now}
        yield self._send(order | self._some_sellers())

    def _pause(self) -> Iterator[Entry]:
        kind = self._rng.choice(["pause", "resume", "resume"])
        yield self._send(self._rng.choice([self._order(kind), {"type": kind, "all": True, "ts": self._now}]))

    def _wrong_clock(self) -> Iterator[Entry]:
        """The producer's clock is Kafka's too, so no guard can tell."""
        auction, far = self._new_auction(), self._now + self._rng.choice([400, 3650]) * DAY_MS
        self._ahead.append(auction["seller"])
        yield Record(far, auction | {"ts": far})

    def _reset_clock(self) -> Iterator[Entry]:
        yield self._send(self._order("reset_clock", self._ahead.pop() if self._ahead else None) | {"ts": self._now})

    def _silence(self) -> Iterator[Entry]:
        self._now += self._rng.choice([1, 3, 40]) * DAY_MS
        yield from ()

    def _burst(self) -> Iterator[Entry]:
        pace, self._pace = self._pace, 100
        seller = self._rng.choice([None, self._sellers[0]])
        yield from [Record(self._now, self._new_auction(seller)) for _ in range(self._rng.choice([300, 1500]))]
        self._pace = pace

    def _dead_season(self) -> Iterator[Entry]:
        """Every seller has a last auction, and then all are closed and shrunk at once, at times with a long tail."""
        sellers = self._sellers + [f"{number}.{'tail' * 50}" for number in range(self._rng.choice([0, 0, 100]))]
        yield from [Record(self._now, self._new_auction(seller)) for seller in sellers]
        yield Record(self._now, {"type": "close", "expire": True})
        yield Record(self._now, {"type": "shrink", "sellers": sellers})

    def _restart(self) -> Iterator[Entry]:
        """With a few settings changed."""
        other = self._draw_config()
        self._config = self._config | {key: other[key] for key in self._rng.sample(sorted(other), 3)}
        yield Restart(self._config)

    def _garbage(self) -> Iterator[Entry]:
        yield Record(
            self._now, self._rng.choice([{}, self._new_auction() | {"ts": self._now + 9 * DAY_MS}, {"type": "shrink"}])
        )
