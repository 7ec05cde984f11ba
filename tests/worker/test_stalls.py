"""Input and clusters that once stopped a partition, and what a worker says when one does stop."""

import asyncio
import json

import aiohttp
import pytest

from stream_app.cluster.topics import Topic, provision
from stream_app.engine.rules import Rules
from stream_app.engine.step import step
from stream_app.kafka.clients import open_producer
from stream_app.kafka.reading import read_to_end
from stream_app.kafka.topics import partition_of
from stream_app.kafka.transaction import Allowance, commit
from stream_app.support.errors import UnusableState
from stream_app.worker import health
from tests.web.asking import get
from tests.worker.harness import MONDAY, auction, by_seller, market, until
from tests.worker.owners import owner

HOUR = 3_600_000


@pytest.fixture(autouse=True)
def impatient(exchange, monkeypatch):
    exchange.configure('period = "day"', partitions=1, stalled_after=1000)
    monkeypatch.setattr(health, "_EVERY_SECONDS", 0.2)
    monkeypatch.setattr("stream_app.kafka.owner.RETRY_SECONDS", 0.1)


async def unready_because(worker, words):
    async def says_so():
        reply = await get(f"{worker.url}/readyz")
        return reply.status == 503 and words in reply.json["error"]

    await until(says_so)
    return (await get(f"{worker.url}/metrics")).text


async def test_a_backlog_of_auctions_an_hour_apart_settles_and_reaches_the_exchanges_total(exchange):
    async def total():
        return any(each["total"]["auctions"] == 6000 for each in await exchange.read(Topic.METRICS) if each["total"])

    exchange.configure("min_history = 100", partitions=1, stalled_after=60_000)
    await exchange.send([auction(n, ts=MONDAY + n * HOUR) for n in range(6000)])
    async with exchange.worker():
        assert sum(each["type"] == "auction" for each in (await exchange.settlements())["s"]) == 6000
        await until(total)


async def test_one_order_that_closes_many_sellers_is_split_into_transactions(exchange, monkeypatch):
    sizes, log = [], [auction(1, seller=f"s{n}") for n in range(600)]
    monkeypatch.setattr(Allowance, "MOST", 200_000)
    monkeypatch.setattr(
        "stream_app.worker.partition.commit",
        lambda producer, outbox, *rest: sizes.append(outbox.size) or commit(producer, outbox, *rest),
    )
    async with owner(exchange):
        await exchange.send(log)
        await exchange.close_periods()
        assert await exchange.settlements() == by_seller(exchange.simulated(log))
    assert max(sizes) < 400_000 < sum(sizes) / 4


async def test_batches_fit_a_topic_that_takes_only_small_ones(exchange):
    await provision(exchange.deployment)
    await exchange.set_topic(Topic.SETTLEMENTS, {"max.message.bytes": "5000"})
    await exchange.send(log := market(1000))
    async with owner(exchange):
        await exchange.close_periods()
        assert await exchange.settlements() == by_seller(exchange.simulated(log))


async def test_an_old_stray_is_forwarded_to_a_topic_that_refuses_old_times_and_keeps_its_own(exchange):
    exchange.configure(partitions=2)
    await provision(exchange.deployment)
    await exchange.set_topic(Topic.AUCTIONS, {})  # it takes the producer's times
    request = {"id": "r", "imp": [{"id": "1"}], "site": {"publisher": {"id": "s"}}}
    adjustment = {"type": "adjustment", "seller": "s", "id": "j", "ts": MONDAY, "amount": 1, "reason": "a test"}
    async with open_producer(exchange.deployment) as producer:
        for value in (
            auction("old"),
            json.dumps({"request": request, "responses": []}).encode(),
            json.dumps(adjustment).encode(),
        ):
            await producer.send_and_wait(
                exchange.name(Topic.AUCTIONS), value, partition=1 - partition_of("s", 2), timestamp_ms=MONDAY + 5
            )
    await exchange.set_topic(Topic.AUCTIONS, {"message.timestamp.before.max.ms": "60000"})
    async with owner(exchange, 0), owner(exchange, 1):
        settled = (await exchange.settlements())["s"]
    assert [(each["id"], each["ts"]) for each in settled] == [("old", MONDAY), ("r:1", MONDAY + 5), ("j", MONDAY)]


async def test_padded_and_compressed_auctions_settle_and_one_beyond_the_limit_is_rejected(exchange):
    log = [auction(n, padding=" " * 400_000) for n in range(60)]
    await exchange.send(
        [*log, auction("huge", padding=" " * 9_000_000), auction("last")],
        compression_type="gzip",
        max_request_size=10**8,
        max_batch_size=10**8,
        linger_ms=500,
    )
    async with owner(exchange) as partition:
        assert len((await exchange.settlements())["s"]) == 61
    assert partition._context.instruments.registry.get_sample_value("revshare_commit_seconds_count") < 15
    (rejected,) = await exchange.read(Topic.REJECTED)
    assert (rejected["reason"], rejected["size"] > 9_000_000, rejected["truncated"]) == ("too_large", True, True)


async def test_a_partition_that_cannot_commit_fails_readiness_and_says_why_everywhere(exchange, caplog):
    cause = f"partition 0 is stalled: MessageSizeTooLargeError on {exchange.name(Topic.SETTLEMENTS)}"
    async with exchange.worker() as worker:
        await exchange.set_topic(Topic.SETTLEMENTS, {"max.message.bytes": "100"})
        await exchange.send([auction("1")])
        metrics = await unready_because(worker, cause)
        assert 'revshare_partition_stalled{cause="send_refused",partition="0"} 1' in metrics
        assert float(metrics.partition('unsettled_age_seconds{partition="0"} ')[2].split()[0]) >= 1
        await until(lambda: cause.lower() in caplog.text.lower())
        await exchange.set_topic(Topic.SETTLEMENTS, {})
        await exchange.caught_up()
        await until(lambda: worker.is_ready)


async def test_a_record_that_fails_the_engine_stalls_its_partition_alone_and_is_named(exchange, monkeypatch, caplog):
    def faulty_step(book, batch, *rest):
        outcome = step(book, batch, *rest)
        assert "poison" not in list(batch.auctions.ids), "a ledger is out of balance"
        return outcome

    monkeypatch.setattr("stream_app.worker.settling.step", faulty_step)
    monkeypatch.setattr("stream_app.worker.partition._FAULT_RETRY_SECONDS", 1)
    exchange.configure(partitions=2, stalled_after=60_000)
    number, other = (
        partition_of("s", 2),
        next(name for name in "abcdef" if partition_of(name, 2) != partition_of("s", 2)),
    )
    await exchange.send([auction("first")])
    async with exchange.worker() as worker:
        await exchange.send([auction("poison" if n == 20 else n) for n in range(1, 40)])
        cause = f"on the record at offset 20 of {exchange.name(Topic.AUCTIONS)}, partition {number}: AssertionError"
        assert 'stalled{cause="engine_error"' in await unready_because(worker, cause)
        await exchange.send([auction(1, seller=other)])
        await until(lambda: worker.instruments.auctions_settled == 21)

        async def is_quoted():
            return (await get(f"{worker.url}/sellers/s/reserve")).status == 200

        await until(is_quoted)
        monkeypatch.setattr("stream_app.worker.settling.step", step)  # as a mended release would
        assert [each["seq"] for each in (await exchange.settlements())["s"]] == list(range(1, 41))
        await until(lambda: worker.is_ready)
    assert "in faulty_step" in caplog.text


async def test_input_behind_a_producers_open_transaction_is_a_stall(exchange):
    async with (
        exchange.worker() as worker,
        open_producer(exchange.deployment, transactional_id=exchange.name("mine")) as producer,
    ):
        async with producer.transaction():
            await producer.send_and_wait(exchange.name(Topic.AUCTIONS), auction("1"))
            await unready_because(worker, "left a transaction open")
        await exchange.caught_up()


@pytest.mark.parametrize("topic", [Topic.AUCTIONS, Topic.SETTLEMENTS])
async def test_a_topic_deleted_under_a_worker_is_named_and_its_return_stops_the_worker(exchange, caplog, topic):
    async def deleted_and_made_again():
        async with exchange.worker() as worker:
            await exchange.delete_topics(topic)
            assert f'revshare_topic_missing{{topic="{exchange.name(topic)}"}} 1' in await unready_because(
                worker, exchange.name(topic)
            )
            await provision(exchange.deployment)
            await until(lambda: not worker.partitions and worker._ended.done())

    with pytest.raises(UnusableState, match=f"{exchange.name(topic)} was deleted and made again"):
        await deleted_and_made_again()
    assert f"The topic {exchange.name(topic)} has been deleted" in caplog.text


async def test_workers_with_different_contracts_say_so_and_go_on(exchange, caplog):
    exchange.configure(partitions=2, stalled_after=60_000)
    async with exchange.worker() as first:
        exchange.configure("[contract]\nalpha = 0.1")
        async with exchange.worker() as second:
            await until(lambda: first.is_ready and len(first.partitions) == 1)
            for worker in (first, second):
                assert "revshare_rules_differ 1" in (await get(f"{worker.url}/metrics")).text
        await until(lambda: len(first.partitions) == 2)
        assert "revshare_rules_differ 0" in (await get(f"{first.url}/metrics")).text
    assert "different contracts or rules" in caplog.text


def test_a_fingerprint_does_not_depend_on_how_the_rules_are_written():
    same = (
        Rules(history="1d", contract={"alpha": "0.20"}, sellers={"a": {}, "b": {}}),
        Rules(sellers={"b": {"alpha": 0.2}, "a": {}}),
    )
    assert same[0].fingerprint == same[1].fingerprint != Rules().fingerprint


async def test_a_crowd_of_listings_is_turned_away_while_quotes_are_answered(exchange):
    async with exchange.worker() as worker, aiohttp.ClientSession() as session:
        await exchange.send([auction(1, seller=f"s{n}") for n in range(300)])
        await exchange.caught_up()
        paths = ["/sellers?limit=1000"] * 30 + ["/sellers/s1/reserve"] * 30
        replies = await asyncio.gather(*(session.get(worker.url + path) for path in paths))
    assert [{reply.status for reply in some} for some in (replies[:30], replies[30:])] == [{200, 429}, {200}]


async def test_records_with_no_seller_have_no_key_and_fausts_lines_stay_out_of_the_log(exchange):
    async def keys(topic):
        return {record.key async for records in read_to_end(exchange.deployment, topic) for record in records}

    async def has_exchanges_window():
        return None in await keys(Topic.METRICS)

    with exchange.worker_process(log_format="json") as worker:
        await asyncio.to_thread(worker.wait_until_ready)
        await exchange.send([b"nonsense", auction("1")])
        await until(has_exchanges_window)
    assert await keys(Topic.REJECTED) == await keys(Topic.CONTRIBUTIONS) == {None}
    assert {json.loads(line)["logger"].split(".")[1] for line in worker.log.read_text().splitlines()} <= {
        "worker",
        "cli",
    }
