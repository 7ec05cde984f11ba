"""A worker under strain: a crowd of listings, a producer quota, and input that is far larger than it is on disk."""

import asyncio
import json
from collections import Counter
from contextlib import suppress
from statistics import median

import aiohttp

from scripts.faults.quotas import set_producer_quota
from scripts.speed.contenders import run_revshare
from scripts.speed.measures import Bench, Figures
from scripts.speed.rig import PARTITIONS, Rig, rig_for, standard_market
from scripts.speed.sampling import peak_bytes, watch_workers
from stream_app.cli.terminal import notify
from stream_app.cluster.topics import Topic, provision
from stream_app.kafka.clients import open_producer

_QUOTA_BYTES, _BACKLOG = 1 << 20, 200_000
_PADDED, _PADDING_BYTES = 10_000, 400_000


async def listings(bench: Bench) -> Figures:
    """Clients that ask for 1,000 sellers again as soon as they are answered. They share the machine's cores."""
    rates: dict[int, list[float]] = {0: [], 20: [], 200: []}
    for _ in range(bench.repeats):
        for clients, own in rates.items():
            own.append(await _rate_beside_listings(bench.standard, clients))
    alone = median(rates.pop(0))
    return {"rate_beside_listings": {f"{count}_clients": round(median(own) / alone, 2) for count, own in rates.items()}}


async def quota(bench: Bench) -> Figures:
    async with rig_for(standard_market(_BACKLOG), bench.broker, bench.scratch) as rig:
        await asyncio.to_thread(set_producer_quota, bench.broker, _QUOTA_BYTES)
        try:
            run = await run_revshare(rig, audited=bench.audits)
        finally:
            await asyncio.to_thread(set_producer_quota, bench.broker, None)
        return {"under_a_quota": {"auctions_per_second": round(run.rate), "restarts": rig.restores() - PARTITIONS}}


async def padded(bench: Bench) -> Figures:
    async with rig_for(standard_market(_PADDED), bench.broker, bench.scratch, filled=False) as rig:
        topic = (await provision(rig.deployment, [Topic.AUCTIONS])).cluster.topic(Topic.AUCTIONS)
        options = {"compression_type": "gzip", "max_batch_size": 64 << 20, "max_request_size": 64 << 20}
        async with open_producer(rig.deployment, linger_ms=1000, **options) as producer:
            for line in rig.log.read_bytes().splitlines():
                await producer.send(topic, line + b" " * _PADDING_BYTES, key=json.loads(line)["seller"].encode())
            await producer.flush()
        with rig.workers() as (worker,):
            await watch_workers(rig, [worker.process])
            return {"peak_megabytes_on_padded_input": peak_bytes(worker.process) >> 20}


async def _rate_beside_listings(rig: Rig, clients: int) -> float:
    async def keep_asking(url: str) -> None:
        while True:
            with suppress(aiohttp.ClientError):
                async with session.get(url) as reply:
                    await reply.read()
                    statuses[reply.status] += 1

    statuses = Counter[int]()
    await rig.reset()
    with rig.workers() as (worker,):
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            crowd = [asyncio.create_task(keep_asking(f"{worker.url}/sellers?limit=1000")) for _ in range(clients)]
            try:
                run = await watch_workers(rig, [worker.process])
            finally:
                for client in crowd:
                    client.cancel()
    notify(f"  {clients} clients: {run.rate:,.0f} auctions/s; answers by status {dict(statuses)}")
    return run.rate
