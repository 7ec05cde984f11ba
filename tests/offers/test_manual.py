"""docs/header-bidding.md, followed from an exchange's two topics to a measured lift."""

import asyncio
import json
import shlex
import tomllib

import aiohttp
from aiokafka.admin import NewTopic

from stream_app import Engine
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.logs.synthetic.rivals import WrapperMarket
from tests.engine.test_manual import blocks
from tests.markets import DAY, MONDAY, as_lines
from tests.worker.harness import until

SELLER = "news.example"
(CONFIG,) = blocks("header-bidding", "toml")
WIN, IMPRESSION = map(json.loads, blocks("header-bidding", "json"))
_, BACKTEST, WORKER, OFFER, ACCOUNT, AUDIT = (shlex.split(each)[1:] for each in blocks("header-bidding", "sh"))


def a_days_traffic():
    """In the page's two shapes, with the lift that an engine in memory measures on it."""
    settings = {key: value for key, value in tomllib.loads(CONFIG).items() if key != "sources"}
    engine, market, topics = Engine(settings), WrapperMarket(auctions=3000, days=1), {"wins": [], "impressions": []}
    for wins in market.lots(100):
        offers = [engine.offer(SELLER, id, price, None, segment) for _, id, price, segment in market.requests(wins)]
        records = [each | {"seller": SELLER} for each in market.records(wins, offers)]
        engine.settle(records)
        for each in records:
            common = {"auctionId": each["id"], "site": SELLER, "time": each["ts"]}
            if "cleared" in each:
                winner = {"dsp": each["cleared"]["buyer"], "cpm": each["cleared"]["price"]}
                own = {"format": each["segment"], "winner": winner, "netCpm": each["offer"], "revshareArm": each["arm"]}
                topics["wins"].append(common | own)
            else:
                topics["impressions"].append(common)
    assert (topics["wins"][0].keys(), topics["impressions"][0].keys()) == (WIN.keys(), IMPRESSION.keys())
    # One more win, an hour later, ends the wait of all the others.
    topics["wins"].append(WIN | {"time": MONDAY + DAY * 25 // 24, "revshareArm": None})
    topics["impressions"].append(IMPRESSION | {"time": MONDAY + DAY * 25 // 24 + 1})
    engine.close()
    return topics, engine.lift(SELLER)


async def test_the_pages_commands_lead_from_two_topics_to_the_lift_that_the_engine_measures(exchange, revshare, prefix):
    (topics, lift), deployment = a_days_traffic(), exchange.deployment
    exchange.config.write_text(CONFIG.replace('"ssp.', f'"{prefix}-ssp.'))
    async with open_admin(deployment) as admin, open_producer(deployment) as producer:
        await admin.create_topics([NewTopic(f"{prefix}-ssp.{name}", 1, 1) for name in topics])
        for name, records in topics.items():
            (exchange.folder / f"{name}.jsonl").write_bytes(as_lines(records))
            await asyncio.gather(
                *[await producer.send(f"{prefix}-ssp.{name}", each) for each in as_lines(records).splitlines()]
            )

    assert ["worker", "--config", exchange.config.name] == WORKER
    with exchange.worker_process() as worker:
        status, out, err = await revshare(*BACKTEST)
        assert (status, err) == (0, "")
        assert "Share of wins shown" in out
        assert "to show a lift of 2%" in " ".join(out.split())

        await asyncio.to_thread(worker.wait_until_ready)
        async with aiohttp.ClientSession() as session:

            async def curl(address):
                async with session.get(address.replace("http://127.0.0.1:6066", worker.url)) as response:
                    return await response.json()

            async def has_the_lift():
                return (await curl(*ACCOUNT)).get("measured") == lift

            await until(has_the_lift)
            offer = await curl(*OFFER)
    assert lift["profit"]["low"] < lift["profit"]["estimate"] < lift["profit"]["high"]
    assert (offer["model"] > 0, 1_250_000 <= offer["offer_micros"] <= 2_500_000) == (True, True)
    status, out, err = await revshare(*(each.replace("127.0.0.1:9092", deployment.broker) for each in AUDIT))
    assert status == 0, out + err
