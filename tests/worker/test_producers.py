"""Input as real producers write it, on real Kafka."""

import json
import zlib

from stream_app.cluster.topics import Accepted, Topic, provision, provision_for_worker
from stream_app.kafka.clients import open_producer
from stream_app.kafka.reading import read_to_end
from stream_app.kafka.topics import partition_of
from stream_app.support.clock import now_ms
from tests.worker.harness import MONDAY, auction, by_seller, market
from tests.worker.owners import owner

DAY = 86_400_000


async def input_count(exchange):
    return sum([len(records) async for records in read_to_end(exchange.deployment, Topic.AUCTIONS)])


async def settled_ids(exchange):
    return [record.get("id", "close") for record in (await exchange.settlements())["s"]]


async def test_a_repeat_is_rejected_also_after_a_restart_and_a_close(exchange):
    exchange.configure('period = "day"', partitions=1)
    async with owner(exchange):
        await exchange.send([auction("1"), auction("1"), auction("2", ts=MONDAY + DAY), auction("1", seller="other")])
        await exchange.caught_up()
    async with owner(exchange):
        await exchange.send([auction("1", ts=MONDAY + 2 * DAY), auction(2)])
        assert await settled_ids(exchange) == ["1", "close", "2"]
    rejected = await exchange.read(Topic.REJECTED)
    assert [(each["reason"], each["source"]["offset"]) for each in rejected] == [("duplicate", n) for n in (1, 4, 5)]


async def test_records_placed_by_another_partitioner_reach_their_sellers_ledger(exchange):
    log = market(1500, sellers=12)
    librdkafka = [zlib.crc32(json.loads(line)["seller"].encode()) % 2 for line in log]
    async with owner(exchange, 0), owner(exchange, 1):
        for number, key in [(0, None), (1, b"wrong")]:
            await exchange.send([line for line, n in zip(log, librdkafka, strict=True) if n == number], key, number)
        await exchange.caught_up()
        forwarded = await input_count(exchange) - len(log)
        await exchange.close_periods()
        assert await exchange.settlements() == by_seller(exchange.simulated(log))
    assert 0 < forwarded < len(log)


async def test_rightly_keyed_records_are_not_forwarded_and_a_stray_repeat_settles_once(exchange):
    async with owner(exchange, 0), owner(exchange, 1):
        await exchange.send([auction(number, seller=f"s{number}") for number in range(20)])
        await exchange.caught_up()
        assert await input_count(exchange) == 20
        for number in range(2):
            await exchange.send([auction("twice")], partition=number)
        assert await settled_ids(exchange) == ["twice"]
    assert [record["reason"] for record in await exchange.read(Topic.REJECTED)] == ["duplicate"]


async def test_a_close_on_the_wrong_partition_reaches_each_seller_that_it_names(exchange):
    sellers = [f"s{number}" for number in range(8)]
    async with owner(exchange, 0), owner(exchange, 1):
        await exchange.send([auction("1", seller=seller) for seller in sellers])
        await exchange.send([json.dumps({"type": "close", "sellers": sellers[1:]}).encode()], partition=0)
        settled = await exchange.settlements()
    assert {partition_of(seller, 2) for seller in sellers[1:]} == {0, 1}
    assert [seller for seller in sellers if settled[seller][-1]["type"] == "close"] == sellers[1:]


async def test_a_producers_wrong_clock_moves_no_seller_and_a_topic_that_would_trust_it_is_warned_of(exchange, caplog):
    exchange.configure(partitions=1)
    far = now_ms() + 3650 * DAY
    async with owner(exchange), open_producer(exchange.deployment) as producer:
        await producer.send_and_wait(exchange.name(Topic.AUCTIONS), auction("far", ts=far), timestamp_ms=far)
        await exchange.send([auction("1")])
        assert await settled_ids(exchange) == ["1"]
    assert [each["reason"] for each in await exchange.read(Topic.REJECTED)] == ["future_time"]
    for limit, warns in ((60_000, False), (3_600_000, True)):
        await exchange.set_topic(Topic.AUCTIONS, {"message.timestamp.after.max.ms": str(limit)})
        await provision_for_worker(exchange.deployment, Accepted())
        assert ("set message.timestamp.type=LogAppendTime" in caplog.text) == warns


async def test_a_record_with_no_kafka_time_is_written_again_with_one_and_judged_by_that(exchange):
    exchange.configure(partitions=1)
    await provision(exchange.deployment)
    await exchange.set_topic(Topic.AUCTIONS, {})
    async with open_producer(exchange.deployment) as producer:
        for value in (auction("1"), auction("far", ts=now_ms() + 2 * DAY), auction("2")):
            await producer.send_and_wait(exchange.name(Topic.AUCTIONS), value, timestamp_ms=0)
    async with owner(exchange):
        assert await settled_ids(exchange) == ["1", "2"]
    (rejected,) = await exchange.read(Topic.REJECTED)
    log = {each.offset: each async for records in read_to_end(exchange.deployment, Topic.AUCTIONS) for each in records}
    assert (rejected["reason"], rejected["received"]) == ("future_time", log[rejected["source"]["offset"]].timestamp)


async def test_aborted_input_is_never_settled_and_every_compression_reads(exchange):
    exchange.configure(partitions=1)
    await provision(exchange.deployment)
    topic, codecs = exchange.name(Topic.AUCTIONS), ["gzip", "snappy", "lz4", "zstd"]
    async with (
        open_producer(exchange.deployment, transactional_id=f"{topic}-a") as first,
        open_producer(exchange.deployment, transactional_id=f"{topic}-b") as second,
    ):
        for name, end, other_end in [("1", "abort", "commit"), ("2", "commit", "abort"), ("3", "abort", "abort")]:
            for producer, suffix in [(first, "a"), (second, "b")]:
                await producer.begin_transaction()
                await producer.send_and_wait(topic, auction(name + suffix))
            await getattr(first, f"{end}_transaction")()
            await getattr(second, f"{other_end}_transaction")()
    for codec in codecs:
        await exchange.send([auction(codec, padding="x" * 2000)], compression_type=codec)
    async with exchange.worker():
        assert await settled_ids(exchange) == ["1b", "2a", *codecs]


async def test_a_large_request_with_a_thousand_rejected_impressions_is_kept_whole_once(exchange):
    exchange.configure(partitions=1)
    impressions = [{"id": str(number), "bidfloor": 1, "bidfloorcur": "EUR"} for number in range(1000)]
    request = {"id": "r", "imp": impressions, "site": {"publisher": {"id": "s"}}, "ext": "x" * 400_000}
    async with owner(exchange):
        await exchange.send([json.dumps({"ts": MONDAY, "request": request, "responses": []}).encode(), auction("1")])
        assert await settled_ids(exchange) == ["1"]
    assert [record["truncated"] for record in await exchange.read(Topic.REJECTED)] == [False, *[True] * 999]
