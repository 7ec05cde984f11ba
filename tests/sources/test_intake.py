import asyncio
import base64
import json
from datetime import UTC, datetime

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete
from prometheus_client import generate_latest

from scripts.faults.backlog import RULES, backlog
from scripts.faults.exchange_records import encoder, source_table
from stream_app.cluster.source_progress import FORMAT, SourcePartition, stored_progress
from stream_app.cluster.sources import SourceTopic
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.topics import grow_topic
from stream_app.support.errors import RevshareError, UnusableState
from stream_app.worker.intake.starting import starting_progress
from tests.sources.reading import MONDAY
from tests.sources.topics import configure, make_topic, produce, read_through
from tests.worker.harness import until


def sales(settlements):
    """A win that is not shown pays nothing, and its period is the one in which its wait happens to end."""
    auctions = (each for each in settlements if each["type"] == "auction")
    return {
        each["id"]: each.get("unshown") or (each["period"], each["late"], each["payout_micros"]) for each in auctions
    }


async def test_a_backlog_of_auctions_and_impressions_settles_as_it_would_in_time_order(exchange):
    folder, (auctions, impressions) = exchange.folder, backlog(3000, days=0.3, seed=1)
    for each in auctions + impressions:
        each["ts"] += 20 * 3_600_000  # so that they span a period's end
    first, second = await make_topic(exchange, "own-auctions", 5), await make_topic(exchange, "own-shown", 2)
    tables = source_table("won", first, "avro", folder) + source_table("shown", second, "json", None, "impression")
    configure(exchange, RULES.replace("10000", "1000") + tables)
    # Partition 0 has half of the auctions, so the others would run far ahead of it.
    await produce(exchange, first, map(encoder("avro", folder), auctions), lambda row: row % 2 and row % 5)
    await produce(
        exchange, second, map(encoder("json", folder), impressions), lambda row: row % 2, compression_type="lz4"
    )
    async with exchange.worker() as worker:
        status = await read_through(exchange, worker)
        await exchange.send([b'{"type": "close", "expire": true}'], partition=0)
        await exchange.send([b'{"type": "close", "expire": true}'], partition=1)
        await exchange.caught_up()
    assert (status["won"].written, status["shown"].written) == (len(auctions), len(impressions))
    assert await exchange.read(Topic.REJECTED) == []
    expected = exchange.simulated([json.dumps(each).encode() for each in auctions + impressions])
    assert sales(await exchange.read(Topic.SETTLEMENTS)) == sales(expected)
    assert {"unshown", "auction_ts"} <= {key for each in expected for key in each}


def auction(id, **changes):
    return json.dumps({"kind": "auction", "i": id, "s": "news", "t": MONDAY, "won": "b", "paid": 2} | changes).encode()


def table(topic, more=""):
    fields = 'fields = { id = "i", seller = "s", ts = "t", cleared_buyer = "won", cleared_price = "paid" }'
    return f'[sources.own]\ntopic = "{topic}"\nidle_after = "1s"\nonly = {{ kind = "auction" }}\n{fields}\n{more}\n'


async def test_each_record_is_read_once_or_reported_through_restarts_and_new_partitions(exchange, revshare):
    topic = await make_topic(exchange, "own", 2)  # the second stays empty, and holds nothing up
    configure(exchange, table(topic, 'start = "latest"'))
    await produce(exchange, topic, [auction("before")])
    order = b'{"kind": "auction", "type": "adjustment", "seller": "news", "id": "j", "ts": 1767571200000, "amount": 5}'
    async with exchange.worker() as worker:
        await produce(
            exchange, topic, [auction("a"), auction("x", kind="click"), auction("b", paid="two", gross=2), order, b""]
        )
        async with open_admin(exchange.deployment) as admin:
            await grow_topic(admin, exchange.deployment, "own", 3)
        await produce(exchange, topic, [auction("c")], lambda _: 2)
        await until(lambda: worker.intake.status()[0].read == 6)
        metrics = generate_latest(worker.instruments.registry).decode()
    assert 'revshare_source_records_total{outcome="skipped",source="own"} 1.0' in metrics
    assert 'revshare_source_watermark_seconds{source="own"} 1.7675712e+09' in metrics
    bad, moved_money, empty = await exchange.read(Topic.REJECTED)
    assert (bad["source"], bad["source_name"]) == ({"topic": topic, "partition": 0, "offset": 3}, "own")
    assert base64.b64decode(bad["original_base64"]) == auction("b", paid="two", gross=2)
    assert [each["reason"] for each in (bad, moved_money, empty)] == ["invalid_amount", "missing_field", "empty"]

    await produce(exchange, topic, [auction("lost"), auction("d")])
    async with open_admin(exchange.deployment) as admin:
        await admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(7)})
    with pytest.raises(UnusableState, match=f"retention removed offsets 6 to 6 of partition 0 of {topic}"):
        async with exchange.worker():
            await asyncio.sleep(0)
    async with exchange.worker(input=True) as worker:
        (status,) = (await read_through(exchange, worker)).values()
        exchange.config.write_text(table(topic).replace('"paid"', '"gross"'))
        await revshare("redrive")
        await exchange.caught_up()
    assert (status.read, status.written, status.skipped, status.rejected) == (7, 3, 1, 3)
    assert sorted(each["id"] for each in await exchange.read(Topic.SETTLEMENTS)) == ["a", "b", "c", "d"]


async def test_a_source_starts_at_a_time_and_knows_its_topic_by_its_id(exchange):
    topic = await make_topic(exchange, "own", 1)
    await exchange.set_topic("own", {"retention.ms": "-1"})
    configure(exchange, table(topic, f"start = {datetime.fromtimestamp(MONDAY / 1000 + 2, UTC).isoformat()}"))
    async with open_producer(exchange.deployment) as producer:
        for second in range(4):
            await producer.send_and_wait(topic, auction(second), timestamp_ms=MONDAY + 1000 * second)
    partition, topics = SourcePartition("own", topic, 0), {topic: SourceTopic(7, 1)}
    (first,) = await starting_progress(exchange.deployment, [partition], topics, {}, False)
    assert first.offset == 2
    with pytest.raises(UnusableState, match="deleted and made again"):
        await starting_progress(exchange.deployment, [partition], {topic: SourceTopic(8, 1)}, {partition: first}, False)


async def test_a_missing_topic_stops_the_start_and_is_not_created(exchange):
    configure(exchange, table(exchange.name("none")))
    with pytest.raises(RevshareError, match="has no topic"):
        async with exchange.worker():
            await asyncio.sleep(0)
    async with open_admin(exchange.deployment) as admin:
        assert exchange.name("none") not in await admin.list_topics()


def test_stored_progress_opens_and_a_later_format_is_refused():
    stored = b'[1,["own","ssp.auctions",3],9,77,12,500,1767571200000,1767571300000,1767571100000,false,500,490,6,4]'
    progress = stored_progress(stored)
    assert (progress.partition, progress.offset, progress.rejected) == (
        SourcePartition("own", "ssp.auctions", 3),
        500,
        4,
    )
    with pytest.raises(UnusableState):
        stored_progress(stored.replace(b"[1,", b"[%d," % (FORMAT + 1)))
