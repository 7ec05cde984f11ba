"""One deployment of revshare on the tests' real Kafka. The `exchange` fixture gives each test its own."""

import asyncio
import contextlib
import json
import tomllib
from collections import defaultdict

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from stream_app.backtest.simulation import simulate_log
from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Accepted, Topic, provision, provision_for_worker
from stream_app.engine.inputs import Close
from stream_app.engine.rules import Rules
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.reading import partitions_of, read_to_end, total_lag
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.synthetic.lines import Market, market_lines
from stream_app.web.site import add_routes, open_site
from stream_app.wire.output.orders import close_record
from stream_app.worker.warm_up import warm_up
from stream_app.worker.worker import Worker

PATIENCE_SECONDS = 90
MONDAY = 1_767_571_200_000


def auction(id, seller="s", ts=MONDAY, price=2, **fields):
    record = {"id": id, "seller": seller, "ts": ts, "cost": 1, "bids": [{"buyer": "b", "price": price}], **fields}
    return json.dumps(record).encode()


def market(auctions=3000, sellers=6, days=2.5, seed=1):
    return b"".join(market_lines(Market(auctions=auctions, sellers=sellers, days=days, seed=seed))).splitlines()


def by_seller(records):
    grouped = defaultdict(list)
    for record in records:
        grouped[record["seller"]].append(record)
    return dict(grouped)


async def until(condition):
    """Wait for a function, plain or async, to return something true."""
    async with asyncio.timeout(PATIENCE_SECONDS):
        while True:
            result = condition()
            if result := (await result if asyncio.iscoroutine(result) else result):
                return result
            await asyncio.sleep(0.05)


class Exchange:
    def __init__(self, broker, prefix, folder):
        self.folder = folder
        self.deployment = Deployment(broker=broker, topic_prefix=prefix, partitions=2, web_port=0)
        self.configure('period = "day"')

    def configure(self, rules="", **deployment):
        self.config = self.folder / "revshare.toml"
        self.config.write_text(rules)
        self.rules = Rules(**tomllib.loads(rules))
        self.deployment = self.deployment.model_copy(update=deployment)

    def name(self, topic):
        return self.deployment.topic(topic)

    @contextlib.asynccontextmanager
    async def worker(self, **losses):
        """A worker in this process, once it is ready. If it fails, so does the test."""
        warm_up()
        site, accepted = open_site(self.deployment), Accepted(**losses)
        worker = Worker(
            await provision_for_worker(self.deployment, accepted), self.rules, site.socket, site.url, accepted
        )
        add_routes(worker, site)
        running = asyncio.create_task(worker.run())
        try:
            await until(lambda: worker.is_ready or running.done())
            if running.done():
                running.result()
            yield worker
        finally:
            worker.stop()
            await running

    def worker_process(self, flags=(), module="stream_app", **settings):
        """A worker in a process of its own, as a context manager. It is not ready yet."""
        own = self.deployment.model_dump(include={"broker", "topic_prefix", "partitions"})
        flags = ["--config", str(self.config), *flags]
        return WorkerProcess(own | settings, self.folder / "workers.log", flags, module)

    async def send(self, values, key=None, partition=None, **producer_options):
        """Keyed by seller, unless a key or a partition is given."""
        await provision(self.deployment, [Topic.AUCTIONS])
        async with open_producer(self.deployment, **producer_options) as producer:
            sends = [
                await producer.send(
                    self.name(Topic.AUCTIONS),
                    value,
                    key=_seller_of(value) if key is None and partition is None else key,
                    partition=partition,
                )
                for value in values
            ]
            await asyncio.gather(*sends)

    async def set_topic(self, topic, settings):
        """In place of all its settings."""
        async with open_admin(self.deployment) as admin:
            await admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, self.name(topic), settings)])

    async def delete_topics(self, *topics):
        async def are_gone():
            return not set(map(self.name, topics)).intersection(await admin.list_topics())

        async with open_admin(self.deployment) as admin:
            await admin.delete_topics(list(map(self.name, topics)))
            await until(are_gone)

    async def close_periods(self):
        for partition in range(self.deployment.partitions):
            await self.send([close_record(Close())], partition=partition)

    async def caught_up(self):
        inputs = await partitions_of(self.deployment, Topic.AUCTIONS)

        async def no_lag():
            return await total_lag(self.deployment, inputs) == 0

        await until(no_lag)

    async def read(self, topic):
        return [json.loads(record.value) async for records in read_to_end(self.deployment, topic) for record in records]

    async def settlements(self):
        """By seller, once all input is settled."""
        await self.caught_up()
        return by_seller(await self.read(Topic.SETTLEMENTS))

    def simulated(self, values, name="settlements"):
        """What `simulate` writes for these records; it closes the periods at the end."""
        (self.folder / "log.jsonl").write_bytes(b"\n".join(values))
        with open_log([self.folder / "log.jsonl"], LogOptions()) as log:
            simulate_log(log, self.rules, self.folder / "simulated", lambda _: None)
        return [json.loads(line) for line in (self.folder / "simulated" / f"{name}.jsonl").read_bytes().splitlines()]


def _seller_of(value):
    try:
        return str(json.loads(value)["seller"]).encode()
    except (ValueError, KeyError, TypeError, RecursionError):
        return b"unknown"
