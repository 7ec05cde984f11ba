"""With `orders_topic`, only those who may write to it can give orders."""

import json

from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_producer
from stream_app.kafka.reading import partitions_of, read_to_end, total_lag
from stream_app.kafka.topics import partition_of
from stream_app.operations.repartition import repartition
from stream_app.operations.sending import broadcast, send_records
from tests.worker.harness import MONDAY, auction, until

SELLERS = [f"s{number}" for number in range(6)]


def adjustment(id, seller="s0", amount=1, **fields):
    record = {"type": "adjustment", "seller": seller, "id": id, "ts": MONDAY, "amount": amount, "reason": "a test"}
    return json.dumps(record | fields).encode()


async def order(exchange, *values):
    async with open_producer(exchange.deployment) as producer:
        for value in values:
            await producer.send_and_wait(exchange.name(Topic.ORDERS), value)


async def settled(exchange):
    async def is_relayed():
        return not await total_lag(exchange.deployment, orders)

    orders = await partitions_of(exchange.deployment, Topic.ORDERS)
    await until(is_relayed)
    return {
        seller: [each.get("id", each["type"]) for each in own] for seller, own in (await exchange.settlements()).items()
    }


async def rejections(exchange):
    return sorted(
        (each["source"]["topic"].rpartition(".")[2], each["reason"], json.loads(each["original"]).get("id", ""))
        for each in await exchange.read(Topic.REJECTED)
    )


async def test_orders_count_once_from_their_own_topic_and_never_from_the_auctions(exchange):
    exchange.configure('period = "month"', orders_topic=True)
    async with exchange.worker():
        mixed = [*((seller, auction("a", seller=seller)) for seller in SELLERS), ("s0", adjustment("tool"))]
        await send_records(exchange.deployment, [*mixed, ("s0", auction("b", seller="s0"))])
        await order(exchange, adjustment("direct"), auction("misplaced"), adjustment("bad", amount="x"))
        await order(exchange, adjustment("euros", currency="EUR"))
        assert (await settled(exchange))["s0"] == ["a", "tool", "b", "direct"]

        relayed = [each async for some in read_to_end(exchange.deployment, Topic.AUCTIONS) for each in some]
        seal = next(each.key for each in relayed if each.value == adjustment("direct"))
        await exchange.send([adjustment("unsealed"), b'{"type": "close"}'])
        await exchange.send([adjustment("altered", amount=900)], key=seal, partition=partition_of("s0", 2))
        await exchange.send([adjustment("direct")], key=seal, partition=1 - partition_of("s0", 2))
        await exchange.caught_up()

    await order(exchange, adjustment("meanwhile", "s1"))
    await exchange.send([adjustment("waiting", "s2")])
    await repartition(exchange.deployment, exchange.rules, 3, print)
    await broadcast(exchange.deployment, b'{"type": "close"}')
    async with exchange.worker():
        assert await settled(exchange) == {seller: ["a", "close"] for seller in SELLERS} | {
            "s0": ["a", "tool", "b", "direct", "close"],
            "s1": ["a", "meanwhile", "close"],
        }
    assert await rejections(exchange) == [
        *(("auctions", "not_allowed", id) for id in ("", "altered", "unsealed", "waiting")),
        ("orders", "currency_mismatch", "euros"),
        ("orders", "duplicate", "direct"),
        ("orders", "invalid_amount", "bad"),
        ("orders", "not_allowed", "misplaced"),
    ]


async def test_a_worker_may_order_a_quiet_sellers_win_expired_and_its_period_closed(exchange, monkeypatch):
    async def is_closed():
        return (await settled(exchange)) == {"s": ["shown", "lost", "close"]}

    def metric(name, **labels):
        return worker.instruments.registry.get_sample_value(f"revshare_{name}", labels)

    monkeypatch.setattr("stream_app.worker.health._EVERY_SECONDS", 0.2)
    monkeypatch.setattr("stream_app.worker.partition._TIMERS_SECONDS", 0.1)
    rules = 'period = "day"\n[contract]\nbill_on = "impression"'
    exchange.configure(rules, orders_topic=True, partitions=1, idle_close_after=1000)
    impression = json.dumps({"type": "impression", "seller": "s", "id": "shown", "ts": MONDAY}).encode()
    async with exchange.worker() as worker:
        await exchange.send([auction("shown"), auction("lost"), impression])
        await until(lambda: metric("pending_wins", partition="0") == 1)
        await until(is_closed)
        await until(lambda: metric("pending_wins", partition="0") == 0)
    assert [metric("wins_total", outcome=each) for each in ("shown", "unshown")] == [1, 1]
    assert await rejections(exchange) == []
