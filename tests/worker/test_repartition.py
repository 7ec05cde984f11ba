import itertools
import json
from collections import defaultdict
from contextlib import suppress

import pytest

from stream_app.cluster.topics import Topic, provision
from stream_app.engine.rules import Rules
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.reading import group_offsets, partitions_of, read_to_end
from stream_app.kafka.topics import grow_topic, partition_of
from stream_app.kafka.transaction import commit
from stream_app.operations import repartition as moving
from stream_app.operations import waiting_input
from stream_app.operations.repartition import repartition
from stream_app.support.errors import RevshareError, UnusableState
from tests.markets import CLOSE, eventful_market, run, settings
from tests.worker.harness import MONDAY, by_seller
from tests.worker.owners import owner

CONFIG = settings(remembered_ids=50, history_cap=40, remembered_for="3d")


class Killed(Exception):
    pass


@pytest.fixture(scope="module")
def undisturbed():
    return eventful_market(7, 900, **CONFIG)


@pytest.fixture
async def half_settled(exchange, undisturbed, monkeypatch):
    """Returns the records that have not been sent."""
    monkeypatch.setattr("stream_app.kafka.owner.RETRY_SECONDS", 0.1)
    exchange.rules = Rules(**CONFIG)
    async with exchange.worker():
        await send(exchange, undisturbed[0][:400])
        await exchange.caught_up()
    return undisturbed[0][400:]


async def send(exchange, records):
    """Each to the partition that its seller has now, and a close of all sellers to them all."""
    topic, count = (
        exchange.name(Topic.AUCTIONS),
        (await provision(exchange.deployment, [Topic.AUCTIONS])).input_partitions,
    )
    async with open_producer(exchange.deployment) as producer:
        for record in records:
            seller = record.get("seller") or record.get("sellers", [None])[0]
            for number in [partition_of(seller, count)] if seller else range(count):
                await producer.send(topic, json.dumps(record).encode(), partition=number)
        await producer.flush()


async def require_undisturbed(exchange, undisturbed):
    async with exchange.worker():
        assert await exchange.settlements() == by_seller(undisturbed[1].settlements)
    assert len(await exchange.read(Topic.REJECTED)) == len(undisturbed[1].rejections)


async def test_a_move_that_is_killed_again_and_again_ends_with_the_undisturbed_settlements(
    exchange, undisturbed, half_settled, monkeypatch
):
    async def dying_commit(producer, outbox, *offsets):
        """Each run gets a little further. Every other one dies with its transaction open."""
        if next(commits) == 5 + 5 * runs:
            if runs % 2:
                await producer.begin_transaction()
                await outbox.deliver(producer, transactional=True)
            raise Killed
        await commit(producer, outbox, *offsets)

    await send(exchange, half_settled[:400])
    monkeypatch.setattr(moving, "commit", dying_commit)
    monkeypatch.setattr(waiting_input, "_BYTES_A_ROUND", 60_000)
    for runs in itertools.count():
        commits = itertools.count()
        with suppress(Killed):
            assert await repartition(exchange.deployment, exchange.rules, 5, print)
            break
        with pytest.raises(UnusableState, match="half moved; run revshare repartition 5"):
            async with owner(exchange, 2 + runs % 3):
                pass
    assert runs >= 2
    assert not await repartition(exchange.deployment, exchange.rules, 5, print)
    await send(exchange, half_settled[400:])
    await require_undisturbed(exchange, undisturbed)


async def test_it_rescues_an_input_that_was_given_more_partitions_by_hand(exchange, undisturbed, half_settled):
    await send(exchange, half_settled[:200])
    async with open_admin(exchange.deployment) as admin:
        await grow_topic(admin, exchange.deployment, Topic.AUCTIONS, 3)
    await send(exchange, [each for each in half_settled[200:] if "seller" in each])
    with pytest.raises(RevshareError, match="have 3 partitions already"):
        await repartition(exchange.deployment, exchange.rules, 2, print)
    assert await repartition(exchange.deployment, exchange.rules, 3, print)
    await send(exchange, half_settled[-1:])
    log = [*undisturbed[0][:600], *(each for each in half_settled[200:] if "seller" in each), CLOSE]
    await require_undisturbed(exchange, (log, run(log, **CONFIG)))


async def test_it_refuses_while_a_worker_runs(exchange):
    async with exchange.worker():
        with pytest.raises(RevshareError, match="workers still run"):
            await repartition(exchange.deployment.model_copy(update={"session_timeout": 1}), exchange.rules, 3, print)


async def test_each_waiting_order_is_placed_where_its_sellers_go_and_at_its_point_among_their_records(exchange):
    sellers, when = [f"s{number}" for number in range(12)], {"ts": MONDAY}
    orders = [
        {"type": "pause", "all": True, **when},
        {"type": "finalize", "period": "2026-01-04", **when},
        {"type": "expire", "through": MONDAY, "sellers": sellers},
        {"type": "finalize", "period": "2026-01-05", "sellers": sellers, **when},
        {"type": "resume", "all": True, **when},
    ]
    await provision(exchange.deployment)
    async with open_producer(exchange.deployment, linger_ms=200) as producer:  # so that their Kafka times are equal
        for number in range(2):
            own = [seller for seller in sellers if partition_of(seller, 2) == number]
            for turn, order in enumerate(orders):
                impressions = [{"type": "impression", "id": str(turn), "seller": seller, **when} for seller in own]
                for record in (*impressions, order | ({"sellers": own} if "sellers" in order else {})):
                    await producer.send(exchange.name(Topic.AUCTIONS), json.dumps(record).encode(), partition=number)
        await producer.flush()
    assert await repartition(exchange.deployment, exchange.rules, 3, print)
    starts = await group_offsets(exchange.deployment, await partitions_of(exchange.deployment, Topic.AUCTIONS))
    met = defaultdict(list)
    async for records in read_to_end(exchange.deployment, Topic.AUCTIONS):
        for each in (each for each in records if each.offset >= starts[each.topic, each.partition]):
            record = json.loads(each.value)
            named = record.get("sellers", [record["seller"]] if "seller" in record else sellers)
            for seller in (seller for seller in named if partition_of(seller, 3) == each.partition):
                met[seller].append(record.get("id", record["type"]))
    in_order = [each for turn, order in enumerate(orders) for each in (str(turn), order["type"])]
    assert met == dict.fromkeys(sellers, in_order)
