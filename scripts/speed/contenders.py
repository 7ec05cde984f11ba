"""Runs each contender once on a rig, and checks what it wrote."""

import os
import subprocess
import uuid
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import orjson
from aiokafka.admin import NewTopic

from scripts.speed.peers.job import NEW_ACCOUNT, settle
from scripts.speed.rig import PARTITIONS, Rig
from scripts.speed.sampling import Run, watch, watch_workers
from stream_app.books.audit import Auditor
from stream_app.broker.jars import kafka_classpath
from stream_app.broker.java import find_java
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_consumer
from stream_app.kafka.reading import fetch_until, read_to_end
from stream_app.support.errors import RevshareError

_STREAMS_THREADS = {"streams": 1, "streams_two_threads": 2}  # one is its default
PEERS = (*_STREAMS_THREADS, "faust", "quix", "passthrough")
_PEER_SECONDS = 20  # a slow peer is measured on as much of the topic as it gets through
_PEER_PYTHON = Path(".venv-bench", "bin", "python")
_JAVA_OPTIONS = ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC"]
_FAUST_ARGUMENTS = ["--loop", "uvloop", "worker", "--without-web", "--loglevel", "error"]


async def run_revshare(rig: Rig, workers: int = 1, audited: bool = True, rules: str = "") -> Run:
    await rig.reset()
    with rig.workers(workers, rules) as running:
        run = await watch_workers(rig, [worker.process for worker in running])
    if audited:
        auditor = Auditor()
        async for records in read_to_end(rig.deployment, Topic.SETTLEMENTS):
            for record in records:
                auditor.check(record.value)
        if auditor.auctions != rig.auctions:
            raise RevshareError(f"revshare settled {auditor.auctions:,} of {rig.auctions:,} auctions")
    return run


async def run_peer(rig: Rig, name: str) -> Run:
    await rig.reset()
    output = f"{rig.deployment.topic_prefix}-{name}-{uuid.uuid4().hex[:6]}"
    async with open_admin(rig.deployment) as admin:
        await admin.create_topics([NewTopic(output, PARTITIONS, 1)])
    settings = {"BROKER": rig.deployment.broker, "INPUT": rig.inputs[0].topic, "OUTPUT": output}
    settings |= {"STATE": str(rig.folder / output), "PARTITIONS": str(PARTITIONS)}
    async with open_consumer(rig.deployment) as consumer:
        consumer.assign(outputs := rig.partitions(output))

        async def written() -> int:
            return int(sum((await consumer.end_offsets(outputs)).values()))

        await consumer.getmany(timeout_ms=200)
        consumer.pause(*outputs)
        with (rig.folder / "peers.log").open("ab") as log:
            process = subprocess.Popen(_command(name), env=os.environ | settings, stdout=log, stderr=log)
        try:
            if name in _STREAMS_THREADS:
                run = await watch_workers(rig, [process], group=output)
            else:
                run = await watch([process], written, rig.auctions, _PEER_SECONDS)
        finally:
            process.kill()
            process.wait()
        consumer.resume(*outputs)
        values = defaultdict(list)
        async for records in fetch_until(consumer, await consumer.end_offsets(outputs)):
            for record in records:
                values[record.key].append(record.value)
    _check(name, rig.log, values, run.samples[-1].done)
    return run


def _command(name: str) -> list[str]:
    if threads := _STREAMS_THREADS.get(name):  # Java compiles a single source file as it starts it, which takes a JDK
        source = Path(__file__).parent / "peers" / "StreamsPeer.java"
        return [str(find_java()), *_JAVA_OPTIONS, "-cp", kafka_classpath("kafka-streams"), str(source), str(threads)]
    return [str(_PEER_PYTHON), "-m", f"scripts.speed.peers.{name}_peer", *(_FAUST_ARGUMENTS * (name == "faust"))]


def _check(name: str, log: Path, values: dict[bytes, list[bytes]], counted: int) -> None:
    """Each seller's output must be the start of what the job gives for that seller's input."""
    expect = (lambda auction: auction) if name == "passthrough" else _reference_job()
    unread, matched = {seller.decode(): iter(own) for seller, own in values.items()}, 0
    with log.open("rb") as lines:
        for auction in map(orjson.loads, lines):
            if value := next(unread.get(auction["seller"], iter(())), None):
                if orjson.loads(value) != expect(auction):
                    raise RevshareError(f"{name} wrote a wrong record: {value.decode()}")
                matched += 1
    if matched < counted or matched != sum(map(len, values.values())):
        raise RevshareError(f"{name} was credited with {counted:,} records, of which {matched:,} are right")


def _reference_job() -> Callable[[dict[str, Any]], dict[str, Any]]:
    accounts: dict[str, tuple[int, int]] = {}

    def job(auction: dict[str, Any]) -> dict[str, Any]:
        record = settle(auction, *accounts.get(auction["seller"], NEW_ACCOUNT))
        accounts[auction["seller"]] = record["seq"], record["bank_micros"]
        return record

    return job
