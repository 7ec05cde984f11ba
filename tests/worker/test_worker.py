"""The whole path on real Kafka."""

import base64

from stream_app.cluster.topics import Topic
from stream_app.kafka.topics import partition_of
from tests.worker.harness import MONDAY, auction, by_seller, market, until

POLICY_EACH = """
period = "day"
[sellers]
seller-1 = { policy = "refund", alpha = 0.15 }
seller-2 = { policy = "adaptive" }
seller-3 = { policy = "prefix" }
seller-4 = { policy = "naive" }
"""


def last_windows(metrics, scope):
    """A later record for a window replaces an earlier one."""
    windows = [record | {"total": None} for record in metrics if record["scope"] == scope]
    return {(window["seller"], window["window_end"]): window for window in windows}


async def exchange_total(exchange, auctions):
    async def complete():
        totals = [record["total"] for record in await exchange.read(Topic.METRICS) if record["total"]]
        return totals and totals[-1]["auctions"] >= auctions and totals[-1]

    return await until(complete)


async def test_restarted_and_joining_workers_publish_what_simulate_does(exchange):
    exchange.configure(POLICY_EACH, partitions=4)
    log = market(6000)
    async with exchange.worker():
        await exchange.send(log[:2000])
        await exchange.caught_up()
    await exchange.send(log[2000:3000])
    async with exchange.worker() as first:
        async with exchange.worker() as second:
            await until(lambda: first.is_ready and len(first.partitions) == len(second.partitions) == 2)
            await exchange.send(log[3000:5000])
            await exchange.caught_up()
            assert min(worker.instruments.auctions_settled for worker in (first, second)) > 0
        await exchange.send(log[5000:])
        await exchange.close_periods()
        settlements = await exchange.settlements()
        total = await exchange_total(exchange, len(log))

    assert settlements == by_seller(exchange.simulated(log))
    assert len({records[0]["policy"] for records in settlements.values()}) == 5
    metrics, simulated = await exchange.read(Topic.METRICS), exchange.simulated(log, "metrics")
    assert total == [record["total"] for record in simulated if record["total"]][-1]
    assert last_windows(metrics, "exchange") == last_windows(simulated, "exchange")
    assert last_windows(metrics, "seller") == last_windows(simulated, "seller")
    published = {(model["seller"], model["model"]) for model in await exchange.read(Topic.RESERVES)}
    used = {(seller, each["model"]) for seller, own in settlements.items() for each in own if "model" in each}
    assert published == used
    assert max(version for _, version in used) > 40


async def test_bad_records_are_rejected_with_their_bytes_and_the_stream_goes_on(exchange):
    bad = {
        b'{"id": "1", ': "invalid_json",
        b"\xff\xfe": "invalid_json",
        b"": "empty",
        b'{"id": "2", "seller": "s", "bids": []}': "missing_field",
        auction("3", price=-1): "invalid_amount",
        auction("4", price=True): "invalid_amount",
        auction("5", price=float("nan")): "invalid_amount",
        auction("6", ts=MONDAY * 1000): "future_time",
        auction("7", ts=MONDAY // 1000): "invalid_time",
        auction("8", currency="EUR"): "currency_mismatch",
        b"[" * 100_000: "too_large",
        b"\x00" * 1_000_000: "too_large",
    }
    home = partition_of("s", 2)
    async with exchange.worker():
        await exchange.send([*bad, None, auction("good")], key=b"s", partition=home)
        assert [each["id"] for each in (await exchange.settlements())["s"]] == ["good"]
    rejected = await exchange.read(Topic.REJECTED)
    assert [record["reason"] for record in rejected] == [*bad.values(), "empty"]
    assert [base64.b64decode(record["original_base64"]) for record in rejected[:-2]] == list(bad)[:-1]
    assert (rejected[-2]["truncated"], rejected[-2]["size"]) == (True, 1_000_000)
    positions = [{"topic": exchange.name(Topic.AUCTIONS), "partition": home, "offset": n} for n in range(len(bad) + 1)]
    assert [record["source"] for record in rejected] == positions


async def test_an_idle_sellers_period_closes_and_never_reopens(exchange):
    exchange.configure('period = "day"', idle_close_after=1000)

    async def records(count):
        own = (await exchange.settlements()).get("s", [])
        return len(own) >= count and own

    async with exchange.worker():
        await exchange.send([auction("1")])
        await until(lambda: records(2))
        await exchange.send([auction("2", ts=MONDAY + 1)])
        own = await until(lambda: records(3))
    seen = [(record["type"], record["period"], record.get("late")) for record in own[:3]]
    assert seen == [("auction", "2026-01-05", False), ("close", "2026-01-05", None), ("auction", "2026-01-06", True)]
