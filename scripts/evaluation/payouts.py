"""Measures the books on synthetic traffic.

`month` times `payouts`, `invoices` and the look-ups on an up-to-date archive. `archive` times that command against a
worker, on the same core and the same auctions.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import polars as pl
import typer

from stream_app.books.archive.writer import ArchiveWriter
from stream_app.books.settlements.columns import Batch, from_arrow
from stream_app.books.settlements.formulas import period_span
from stream_app.books.settlements.topic import Mark
from stream_app.broker.node import KafkaNode
from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.reading import partitions_of, total_lag
from stream_app.support.memory import reuse_freed_memory
from stream_app.support.processes import free_ports

# A process of its own starts the command, since on Linux a child's peak memory is at least its parent's size.
_MEASURED = """
import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss]))
"""
_REVSHARE = [sys.executable, "-m", "stream_app"]
_PERIOD, _PARTITIONS, _BUYERS, _BATCH = "2026-01", 4, 20, 180_000
_START, _END = period_span(_PERIOD, "UTC")
_TERMS = f'"period":"{_PERIOD}","policy":"hybrid","alpha":0.2,"currency":"USD","unit":"cpm"'
app = typer.Typer(help=__doc__, add_completion=False)


class Usage(NamedTuple):
    seconds: float
    printed: str


def timed(label: str, *arguments: object) -> Usage:
    """From the start of the process to its end."""
    started, command = time.monotonic(), [sys.executable, "-c", _MEASURED, *_REVSHARE, *map(str, arguments)]
    *printed, usage = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    (cpu, peak), seconds = json.loads(usage), time.monotonic() - started
    mebibytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{label}: {seconds:.1f} s wall, {cpu:.1f} s CPU, {mebibytes:,.0f} MiB", flush=True)
    return Usage(seconds, "\n".join(printed))


def _json(template: str) -> pl.Expr:
    """Each word between two bars is a column."""
    return pl.concat_str(pl.col(text) if at % 2 else pl.lit(text) for at, text in enumerate(template.split("|")))


def _month(partition: int, settlements: int, sellers: int, sold: float) -> Iterator[pl.DataFrame]:
    """One partition's keys and values, written directly, since the engine would take longer than the archive.

    Sellers' sizes follow Zipf's law, and each has an auction. Every share covers its cost, so the bank stays at 0.
    """
    rng, ranks = np.random.default_rng(partition), np.arange(partition, sellers, _PARTITIONS)
    names, chances = pl.Series([f"site-{rank}.example" for rank in ranks]), 1 / (ranks + 1 + _PARTITIONS)
    totals = {name: np.zeros(len(ranks), np.int64) for name in ("auctions", "sales", "price", "cost", "payout")}
    count, head = settlements // _PARTITIONS - len(ranks), '"seller":"|seller|","seq":|seq|'
    for done in range(0, count, _BATCH):
        size = min(_BATCH, count - done)
        own, rows = rng.choice(len(ranks), size, p=chances / chances.sum()), done + np.arange(size)
        own[rows < len(ranks)] = rows[rows < len(ranks)]
        is_sold = rng.random(size) < sold
        price = rng.lognormal(14, 0.6, size).astype(np.int64) * is_sold
        numbers = {"auctions": 1, "sales": is_sold, "price": price, "cost": price // 2, "payout": price - price // 5}
        frame = pl.DataFrame({"own": own, "seller": names.gather(own), "before": totals["auctions"][own], **numbers})
        frame = frame.with_columns(
            seq=pl.col("before") + pl.int_range(1, pl.len() + 1).over("own"),
            id=rng.integers(2**62, size=size),
            ts=_START + rows * (_END - _START) // count,
            winner=pl.when("sales").then(pl.format('"dsp-{}"', pl.lit(rng.integers(_BUYERS, size=size)))),
            fee=pl.col("price") - pl.col("payout"),
        ).fill_null("null")
        for name, total in totals.items():
            np.add.at(total, own, np.asarray(numbers[name], np.int64))
        auction = (
            f'{{"type":"auction",{head},"id":"|id|","ts":|ts|,{_TERMS},"model":1,"late":false,"sold":|sales|,'
            '"winner":|winner|,"cost_micros":|cost|,"reserve_micros":|cost|,"price_micros":|price|,'
            '"payout_micros":|payout|,"fee_micros":|fee|,"bank_micros":0,"format":1}'
        )
        yield frame.select("seller", value=_json(auction))
    more = {"seq": totals["auctions"] + 1, "fee": totals["price"] - totals["payout"]}
    close = (
        f'{{"type":"close",{head},"ts":{_END},{_TERMS},"period_start":{_START},"period_end":{_END},'
        '"auctions":|auctions|,"sales":|sales|,"total_revenue_micros":|price|,"total_cost_micros":|cost|,'
        '"total_share_micros":|payout|,"total_payout_micros":|payout|,"total_fee_micros":|fee|,'
        '"floor_deficit_micros":|spare|,"share_deficit_micros":0,"price_micros":0,"payout_micros":0,"fee_micros":0,'
        '"bank_micros":0}'
    )
    closes = pl.DataFrame({"seller": names, "spare": totals["payout"] - totals["cost"], **totals, **more})
    yield closes.select("seller", value=_json(close))


def _write_partition(folder: Path, settlements: int, sellers: int, sold: float, partition: int) -> None:
    """Through the writer that the command uses, with its audit."""
    reuse_freed_memory()
    with closing(ArchiveWriter(folder, "revshare.settlements")) as writer:
        writer.take_over([partition])
        offset = 0
        for frame in _month(partition, settlements, sellers, sold):
            keys, values = map(from_arrow, frame.to_arrow(compat_level=pl.CompatLevel.oldest()).columns)
            offsets, offset = offset + np.arange(len(frame)), offset + len(frame)
            writer.add(Batch(values, keys, offsets, "offset", partition), Mark(offset))
        if faults := writer.finish({}).faults:
            raise faults[0].failure()


def _megabytes(folder: Path) -> str:
    return f"{sum(path.stat().st_size for path in folder.rglob('*')) / 1e6:,.0f} MB"


@app.command()
def month(
    settlements: int = 10_000_000,
    sellers: int = 100_000,
    sold: Annotated[float, typer.Option(help="The part of the auctions that sell.")] = 0.5,
    statements: Annotated[bool, typer.Option(help="Also time the writing of every statement.")] = False,
) -> None:
    with tempfile.TemporaryDirectory(prefix="revshare-payouts-") as name:
        folder, started = Path(name) / "archive", time.monotonic()
        with ProcessPoolExecutor(min(_PARTITIONS, os.cpu_count() or 1), get_context("spawn")) as pool:
            list(pool.map(partial(_write_partition, folder, settlements, sellers, sold), range(_PARTITIONS)))
        sizes = f"{_megabytes(folder / _PERIOD)} of parts and {_megabytes(folder / '_books')} of books"
        print(
            f"{settlements:,} settlements of {sellers:,} sellers: {sizes}, made in {time.monotonic() - started:.0f} s"
        )
        for command in ("payouts", "invoices"):
            print(f"  {len(json.loads(timed(command, command, folder, '--period', _PERIOD, '--json').printed)):,} rows")
        seller, id = pl.read_parquet(min((folder / _PERIOD).iterdir()), columns=["seller", "id"]).row(-1)
        timed("explain", "explain", folder, "--seller", seller, "--id", id)
        timed("statement --by day", "statement", seller, folder, "--by", "day")
        if statements:
            timed("payouts --statements", "payouts", folder, "--period", _PERIOD, "--statements", f"{name}/pages")


async def _settling_rate(deployment: Deployment, worker: WorkerProcess) -> float:
    """From the worker's first commit on, so that its start is left out."""
    inputs = await partitions_of(deployment, Topic.AUCTIONS)
    whole = lag = await total_lag(deployment, inputs)
    first = None
    while lag:
        await asyncio.sleep(0.2)
        worker.require_alive()
        if (lag := await total_lag(deployment, inputs)) < whole and first is None:
            first = time.monotonic(), lag
    assert first is not None
    return first[1] / (time.monotonic() - first[0])


@app.command()
def archive(auctions: int = 4_000_000, sellers: int = 100_000) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="revshare-archive-")))
        node = stack.enter_context(KafkaNode(folder / "kafka", free_ports(1)[0]))
        log, kafka = str(folder / "market.jsonl"), ["--broker", node.address]
        market = ["--auctions", str(auctions), "--sellers", str(sellers), "--days", "1"]
        for step in (["generate", *market, "--out", log], ["replay", log, *kafka]):
            subprocess.run([*_REVSHARE, *step], check=True, stdout=subprocess.DEVNULL)
        if sys.platform == "linux":  # for all that starts from here on. The broker keeps every core.
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        with WorkerProcess({"broker": node.address}, folder / "worker.log", []) as worker:
            worker.wait_until_ready()
            rate = asyncio.run(_settling_rate(Deployment(broker=node.address), worker))
        print(f"a worker: {rate:,.0f} auctions a second")
        whole = timed("archive", "archive", "--out", folder / "archive", *kafka)
        idle = timed("archive again, with nothing new", "archive", "--out", folder / "archive", *kafka)
        print(whole.printed)
        timed("audit, with the workers' accounts", "audit", folder / "archive", *kafka)
        for label, seconds in (("with its start", whole.seconds), ("less that idle run", whole.seconds - idle.seconds)):
            print(
                f"archive, {label}: {auctions / seconds:,.0f} a second, {auctions / seconds / rate:.1f} times a worker"
            )


if __name__ == "__main__":
    app()
