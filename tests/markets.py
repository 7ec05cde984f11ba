"""Builders of synthetic auctions, and a way to run them through the engine as the worker does."""

import json
import random
from dataclasses import dataclass, field
from itertools import pairwise

import msgspec
import pytest
from aiokafka.admin import NewTopic

from stream_app.cli.main import main
from stream_app.cluster.deployment import Deployment
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.engine.views import BookView
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_values

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
MONDAY = 1_767_571_200_000  # 2026-01-05T00:00:00Z
CLOSE = {"type": "close"}
POLICIES = ("naive", "single", "refund", "prefix", "hybrid", "adaptive")
_RECEIVED = MONDAY + 10_000 * DAY


def auction(id, *prices, seller="s", ts=MONDAY, **fields):
    """Each price is another buyer's bid."""
    bids = [{"buyer": f"b{index}", "price": price} for index, price in enumerate(prices)]
    return {"id": str(id), "seller": seller, "ts": ts, "bids": bids, **fields}


def market(seed, count=1500, sellers=POLICIES, days=3, applied=0.0, first_price=0.0, late=0.0, scale=1):
    """The rates say how many auctions state a reserve, are first price, and arrive up to two days late."""
    rng = random.Random(seed)

    def amount(level):
        return min(round(scale * level * rng.lognormvariate(0, 0.6), rng.choice((1, 6))), 100_000_000)

    auctions = []
    for index, ts in enumerate(sorted(MONDAY + rng.randrange(days * DAY) for _ in range(count))):
        fields = {"cost": amount(0.9)}
        if rng.random() < applied:
            fields["reserve"] = amount(0.7)
        if rng.random() < first_price:
            fields["pricing"] = "first"
        if rng.random() < late:
            ts -= rng.randrange(2 * DAY)
        prices = [amount(1) for _ in range(rng.randrange(5))]
        auctions.append(auction(f"a{index}", *prices, seller=rng.choice(sellers), ts=ts, **fields))
    return auctions


def settings(alpha=0.2, **overrides):
    """Daily periods and quick training. A seller that is named after a policy has that policy."""
    sellers = {policy: {"policy": policy} for policy in POLICIES}
    defaults = {"period": "day", "retrain_every": "6h", "min_history": 10, "contract": {"alpha": alpha}}
    return {**defaults, "sellers": sellers, **overrides}


def as_lines(records):
    return b"".join(json.dumps(record).encode() + b"\n" for record in records)


@dataclass
class Run:
    """An engine and all that it has published, as parsed JSON. `values` has the settlements' own bytes."""

    book: Book
    exchange: Exchange
    values: list = field(default_factory=list)
    settlements: list = field(default_factory=list)
    models: list = field(default_factory=list)
    seller_windows: list = field(default_factory=list)
    exchange_windows: list = field(default_factory=list)
    rejections: list = field(default_factory=list)

    @property
    def auctions(self):
        return [record for record in self.settlements if record["type"] == "auction"]

    @property
    def closes(self):
        return [record for record in self.settlements if record["type"] == "close"]

    @property
    def reasons(self):
        return [reason for _, reason in self.rejections]

    @property
    def view(self):
        return BookView(self.book)

    def of(self, seller):
        return [record for record in self.settlements if record["seller"] == seller]

    def feed(self, records):
        """One batch of auctions and orders. Returns the engine's outcome."""
        decoded = decode([json.dumps(record).encode() for record in records], _RECEIVED)
        assert not decoded.rejections
        outcome = step(self.book, decoded)
        values = settlement_values(outcome).unpacked()
        self.values += values
        self.settlements += map(json.loads, values)
        self.models += _published(model for _, model in outcome.models)
        self.seller_windows += _published(window for _, window in outcome.windows)
        self.exchange_windows += _published(self.exchange.add(outcome.contributions))
        self.rejections += [(records[index].get("id"), rejection.reason) for index, rejection in outcome.rejections]
        return outcome

    def restart(self, **config):
        """Go on under other rules from the state alone, as a worker does after a restart."""
        old, self.book = self.book, Book(Rules(**config))
        self.book.adopt(exported_whole(old))
        return self


def exported_whole(book):
    """All its state, as if none had been stored."""
    handles = book.for_writing(sorted(book))
    for name in ("saved_stores", "saved_written", "saved_rows", "saved_head", "saved_tail"):
        book.runtimes[name][handles] = 0
    book.runtimes["dirty_stores"][handles] = -1
    chunk_batches = [chunk_batch for chunk_batch in book.export_changes() if chunk_batch.part != "partition"]
    return [*chunk_batches, book.partition.chunk_batch()] if any(book.partition) else chunk_batches


def run(records, cuts=(), **config):
    """Settle the records under these rules, starting a new batch at each of `cuts`."""
    rules = Rules(**config)
    result = Run(Book(rules), Exchange(rules))
    for start, end in pairwise([0, *cuts, len(records)]):
        result.feed(records[start:end])
    return result


def impression(id, seller="s", ts=MONDAY):
    return {"type": "impression", "seller": seller, "id": str(id), "ts": ts}


def order(type, id, seller="s", ts=MONDAY, **fields):
    return {"type": type, "seller": seller, "id": id, "ts": ts, "reason": "a test", **fields}


def reversal(sale, ts=None, id=None):
    return order("reversal", id or f"r-{sale['id']}", sale["seller"], ts or sale["ts"], sale=sale)


def contract(id, starts, seller="s", ts=MONDAY, **terms):
    return order("contract", id, seller, ts, **{"from": starts}, **terms)


def eventful_market(seed, count=600, **config):
    """Auctions, repeats, reversals, adjustments, contracts and closes, under every policy and both ways of learning.

    A reversal holds its sale's settlement, so the log is settled as it is drawn. Returns it, and the run.
    """
    rng, log, result = random.Random(seed), [], run([], **config)
    for number, each in enumerate(market(seed, count, days=5, applied=0.2, first_price=0.1, late=0.03)):
        seller, ts, records = each["seller"], each["ts"], [each | {"arm": rng.choice(["holdout", "higher", None])}]
        sales = [record for record in result.of(seller) if record.get("sold")]
        if sales and rng.random() < 0.15:
            records.append(reversal(rng.choice(sales[-rng.choice([5, 500]) :]), ts, f"r{number}"))
        if rng.random() < 0.03:
            records.append(order("adjustment", f"j{number}", seller, ts, amount=round(rng.uniform(-9, 5), 6)))
        if rng.random() < 0.02:
            policy = rng.choice(POLICIES)
            learning = rng.choice(["bids", "outcomes"]) if policy == "adaptive" else "bids"
            terms = {"policy": policy, "learning": learning, "alpha": rng.choice([0, 0.1, 0.333333])}
            records.append(contract(f"c{number}", ts + rng.randrange(-DAY, DAY), seller, ts, **terms))
        if rng.random() < 0.01:
            records.append(CLOSE | {"sellers": [seller], "through": ts + DAY})
        if log and rng.random() < 0.05:
            records.append(rng.choice(log))
        result.feed(records)
        log += records
    result.feed([CLOSE])
    return [*log, CLOSE], result


def as_released(settlement):
    """As the release before there were units would have written it."""
    return {name: value for name, value in settlement.items() if name not in ("unit", "mu")}


def command(capsys, *arguments):
    """Run `revshare` in this process. Returns its exit status, standard output and standard error."""
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code, *capsys.readouterr()


async def publish_settlements(broker, prefix, committed, aborted=()):
    """Write to the settlements topic in transactions, as a worker does. It is created if need be."""
    deployment, topic = Deployment(broker=broker), f"{prefix}.settlements"
    async with open_admin(deployment) as admin:
        await admin.create_topics([NewTopic(topic, 3, 1)])
    async with open_producer(deployment, transactional_id=prefix) as producer:
        for values, end in ((aborted, producer.abort_transaction), (committed, producer.commit_transaction)):
            await producer.begin_transaction()
            for value in values:
                await producer.send(topic, value, json.loads(value)["seller"].encode())
            await producer.flush()
            await end()


def _published(structs):
    return json.loads(msgspec.json.encode(list(structs)))
