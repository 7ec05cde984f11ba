"""Runs each contender once on a rig, and checks what it wrote."""

import os
import subprocess
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import orjson
from aiokafka.admin import NewTopic

from scripts.speed.peers.job import NEW_ACCOUNT, settle
from scripts.speed.rig import PARTITIONS, Rig
from scripts.speed.sampling import Run, watch, watch_workers
from stream_app.broker.jars import kafka_classpath
from stream_app.broker.java import find_java
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_consumer
from stream_app.kafka.reading import fetch_until, read_to_end
from stream_app.support.errors import RevshareError

_STREAMS_THREADS = {"streams": 1, "streams_two_threads": 2}  # one is its default
PEERS = (*_STREAMS_THREADS, "faust", "quix", "passthrough")
_PEER_SECONDS = 20  # a slow peer is measured on as much of the topic as it gets through
_CHECKED_RECORDS = 10_000  # of each partition, at least
_PEER_PYTHON = Path(".venv-bench", "bin", "python")
_JAVA_OPTIONS = ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC"]
_FAUST_ARGUMENTS = ["--loop", "uvloop", "worker", "--without-web", "--loglevel", "error"]


async def run_revshare(rig: Rig, workers: int = 1, audited: bool = False, rules: str = "") -> Run:
    await rig.reset()
    with rig.workers(workers, rules) as running:
        run = await watch_workers(rig, [worker.process for worker in running])
    async for records in read_to_end(rig.deployment, Topic.REJECTED):
        raise RevshareError(f"revshare rejected a record: {records[0].value.decode()}")
    if audited:
        where = ["--broker", rig.deployment.broker, "--topic-prefix", rig.deployment.topic_prefix]
        audit = [sys.executable, "-m", "stream_app", "audit", *where, "--config", str(rig.folder / "revshare.toml")]
        if subprocess.run(audit, stdout=sys.stderr, check=False).returncode:
            raise RevshareError("revshare's settlements fail the audit")
    return run


async def run_peer(rig: Rig, name: str) -> Run:
    await rig.reset()
    output = f"{rig.deployment.topic_prefix}-{name}-{uuid.uuid4().hex[:6]}"
    by_seller = f"{output}-by-seller" if rig.is_source else None
    async with open_admin(rig.deployment) as admin:
        await admin.create_topics([NewTopic(each, PARTITIONS, 1) for each in (output, by_seller) if each])
    settings = {"BROKER": rig.deployment.broker, "INPUT": rig.filled[0].topic, "OUTPUT": output}
    settings |= {"STATE": str(rig.folder / output), "PARTITIONS": str(PARTITIONS), "BY_SELLER": by_seller or ""}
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
                run = await watch_workers(rig, [process], group=output, topic=by_seller)
            else:
                run = await watch([process], written, rig.auctions, _PEER_SECONDS)
        finally:
            process.kill()
            process.wait()
        consumer.resume(*outputs)
        ends = await consumer.end_offsets(outputs)
        if sum(ends.values()) < 0.99 * run.samples[-1].done:
            raise RevshareError(f"{name} was credited with {run.samples[-1].done:,} records, and wrote fewer")
        checked = {each: min(end, _CHECKED_RECORDS) for each, end in ends.items()}
        firsts = [orjson.loads(each.value) async for records in fetch_until(consumer, checked) for each in records]
    _check(name, rig.log, firsts)
    return run


def _command(name: str) -> list[str]:
    if threads := _STREAMS_THREADS.get(name):  # Java compiles a single source file as it starts it, which takes a JDK
        source = Path(__file__).parent / "peers" / "StreamsPeer.java"
        return [str(find_java()), *_JAVA_OPTIONS, "-cp", kafka_classpath("kafka-streams"), str(source), str(threads)]
    return [str(_PEER_PYTHON), "-m", f"scripts.speed.peers.{name}_peer", *(_FAUST_ARGUMENTS * (name == "faust"))]


def _check(name: str, log: Path, firsts: list[dict[str, Any]]) -> None:
    """The start of each partition must be what the job gives for those auctions, in that order."""
    expect = (lambda auction: auction) if name == "passthrough" else _reference_job()
    wanted, auctions = {record["id"] for record in firsts}, {}
    with log.open("rb") as lines:
        for auction in map(orjson.loads, lines):
            if auction["id"] in wanted:
                auctions[auction["id"]] = auction
                if len(auctions) == len(wanted):
                    break
    for record in firsts:
        if record != expect(auctions.pop(record["id"])):
            raise RevshareError(f"{name} wrote a wrong record: {record}")


def _reference_job() -> Callable[[dict[str, Any]], dict[str, Any]]:
    accounts: dict[str, tuple[int, int]] = {}

    def job(auction: dict[str, Any]) -> dict[str, Any]:
        record = settle(auction, *accounts.get(auction["seller"], NEW_ACCOUNT))
        accounts[auction["seller"]] = record["seq"], record["bank_micros"]
        return record

    return job
