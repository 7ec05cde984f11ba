"""Times `revshare payouts` on a month of synthetic settlements, from the start of the process to its end."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from stream_app.books.settlements.files import file_batches
from stream_app.broker.node import KafkaNode
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic, provision
from stream_app.kafka.clients import open_producer
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.support.packed import pack
from stream_app.support.processes import free_ports

# A process of its own starts the command, since on Linux a child's peak memory is at least its parent's size.
_MEASURED = """
import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss]))
"""
_REVSHARE = [sys.executable, "-m", "stream_app"]


def timed(label: str, *arguments: object) -> str:
    """Returns what the command printed."""
    started, command = time.monotonic(), [sys.executable, "-c", _MEASURED, *_REVSHARE, *map(str, arguments)]
    *printed, usage = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    cpu, peak = json.loads(usage)
    mebibytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{label}: {time.monotonic() - started:.0f} s wall, {cpu:.0f} s CPU, {mebibytes:,.0f} MiB", flush=True)
    return "\n".join(printed)


async def publish(deployment: Deployment, file: Path) -> None:
    topics = await provision(deployment, [Topic.AUCTIONS, Topic.SETTLEMENTS])
    async with open_producer(deployment) as producer:
        for stretch in file_batches(file):
            keys = pack([value.split(b'"seller":"', 1)[1].split(b'"', 1)[0] for value in stretch.values.unpacked()])
            partitions = partitions_of_keys(keys, topics.input_partitions)
            (outbox := Outbox(topics)).add(Topic.SETTLEMENTS, partitions, keys, stretch.values)
            await outbox.deliver(producer, transactional=False)


def main(
    settlements: int = 10_000_000,
    sellers: int = 10_000,
    kafka: Annotated[bool, typer.Option(help="Also from a local Kafka, and from an archive of it.")] = False,
) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="revshare-payouts-")))
        (config := folder / "revshare.toml").write_text('retrain_every = "7d"\n[contract]\nunit = "cpm"')
        market = ["--auctions", str(settlements - sellers), "--sellers", str(sellers), "--days", "25"]
        for step in (
            ["generate", *market, "--out", f"{folder}/market.jsonl"],
            ["simulate", f"{folder}/market.jsonl", "--out", str(folder), "--config", str(config)],
        ):
            subprocess.run([*_REVSHARE, *step], check=True, stdout=subprocess.DEVNULL)
        for name in ("market.jsonl", "metrics.jsonl"):
            (folder / name).unlink()

        payouts = "payouts", "--period", "2026-01", "--json", "--config", config
        rows = timed("from a file", *payouts, folder)
        print(f"{len(json.loads(rows)):,} rows")
        others = [timed("from a file, with every statement", *payouts, folder, "--statements", folder / "pages")]
        if kafka:
            node = stack.enter_context(KafkaNode(folder / "kafka", free_ports(1)[0]))
            asyncio.run(publish(Deployment(broker=node.address), folder / "settlements.jsonl"))
            others.append(timed("from the topic", *payouts, "--broker", node.address))
            timed("archive", "archive", "--out", folder / "archive", "--broker", node.address)
            others.append(timed("from the archive", *payouts, folder / "archive"))
            sizes = [
                sum(path.stat().st_size for path in folder.rglob(name)) for name in ("settlements.jsonl", "*.parquet")
            ]
            print(f"{sizes[0] / 1e6:,.0f} MB as JSON Lines, {sizes[1] / 1e6:,.0f} MB archived")
        if any(each != rows for each in others):
            sys.exit("the runs gave different rows")


if __name__ == "__main__":
    typer.run(main)
