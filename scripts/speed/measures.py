"""What all measures share, and those that compare with the worker on the standard market, in the same run."""

import asyncio
import subprocess
import sys
import time
import timeit
import tomllib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import psutil

import stream_app
from scripts.speed.contenders import PEERS, run_peer, run_revshare
from scripts.speed.rig import Rig, rig_for, standard_market
from scripts.speed.sampling import Run, cpu_seconds, watch_workers
from stream_app.backtest.simulation import simulate_log
from stream_app.cli.terminal import notify
from stream_app.engine.rules import Rules
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.synthetic.lines import Market, market_lines

Figures = dict[str, Any]
_IDLE_SECONDS = 30
_OUTCOMES = '[contract]\npolicy = "adaptive"\nlearning = "outcomes"'


@dataclass(frozen=True)
class Bench:
    broker: str
    scratch: Path
    standard: Rig  # empty unless a measure needs it
    auctions: int
    repeats: int
    audits: bool


async def in_turns(bench: Bench, contenders: Mapping[str, Callable[[], Awaitable[Run]]]) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {name: [] for name in contenders}
    for repeat, name in product(range(bench.repeats), contenders):
        runs[name].append(run := await contenders[name]())
        notify(f"  repeat {repeat + 1}, {name}: {run.rate:,.0f} records/s, peak {run.peak_bytes >> 20:,} MB")
    return runs


def compared(runs: Mapping[str, list[Run]], baseline: str | None = None) -> Figures:
    """Medians."""
    rates, figures = {name: sorted(run.rate for run in own) for name, own in runs.items()}, {}
    for name, own in runs.items():
        figures[name] = {
            "records_per_second": round(median(rates[name])),
            "spread": [round(rates[name][0]), round(rates[name][-1])],
            "cpu_seconds_per_million": round(median(run.cpu_seconds_per_million for run in own), 1),
            "peak_megabytes": round(median(run.peak_bytes for run in own)) >> 20,
        }
        if baseline and baseline != name:
            figures[name][f"over_{baseline}"] = round(median(rates[name]) / median(rates[baseline]), 2)
    return figures


async def peers(bench: Bench) -> Figures:
    """Every peer, on the standard market."""
    others = {name: partial(run_peer, bench.standard, name) for name in PEERS}
    runs = await in_turns(bench, {"revshare": partial(run_revshare, bench.standard, audited=bench.audits), **others})
    return {"peers": compared(runs, "revshare")}


async def shapes(bench: Bench) -> Figures:
    """Other markets, a second worker and `simulate`, each over one worker on the standard market."""
    size, rates = bench.standard.auctions, defaultdict(list)
    markets = {
        "100000_sellers": standard_market(size, 100_000),
        "one_seller_with_half": standard_market(size, largest_share=0.5),
        "eight_times_the_training": standard_market(size, days=8 * standard_market(size).days),
    }
    async with AsyncExitStack() as stack:
        rigs = {n: await stack.enter_async_context(rig_for(m, bench.broker, bench.scratch)) for n, m in markets.items()}
        for _ in range(bench.repeats):
            for name, rig in {"standard": bench.standard, **rigs}.items():
                rates[name].append((await run_revshare(rig)).rate)
            rates["two_workers"].append((await run_revshare(bench.standard, workers=2)).rate)
            rates["all_on_outcomes"].append((await run_revshare(bench.standard, rules=_OUTCOMES)).rate)
            rates["simulate"].append(_simulate_rate(bench.standard))
    standard = median(rates.pop("standard"))
    return {"over_standard": {name: round(median(own) / standard, 2) for name, own in rates.items()}}


async def idle(bench: Bench) -> Figures:
    """With the standard market's state: the CPU used while no input comes, then the time to fail over."""
    rig = bench.standard
    await rig.reset()
    with rig.workers() as (first,):
        await watch_workers(rig, [first.process])
        await asyncio.sleep(10)  # the last windows go out
        before = cpu_seconds(process := psutil.Process(first.process.pid))
        await asyncio.sleep(_IDLE_SECONDS)
        busy = (cpu_seconds(process) - before) / _IDLE_SECONDS
        with rig.workers() as (second,):
            await asyncio.to_thread(second.wait_until_ready)
            restores = rig.restores()
            first.process.kill()
            killed = time.monotonic()
            while rig.restores() == restores or not second.is_ready():
                await asyncio.sleep(0.05)
            failover = time.monotonic() - killed
    return {"idle_percent_of_a_core": round(100 * busy, 1), "failover_seconds": round(failover, 1)}


async def calls(_: Bench) -> Figures:
    """What a person or an auction server waits for, each as the best of five."""
    engine, market = stream_app.Engine(tomllib.loads(_OUTCOMES)), Market(50_000, 1, segments=200, buyers="hidden")
    record = engine.settle(b"".join(market_lines(market)).splitlines()).reserves[-1]
    quoting = timeit.repeat(lambda: stream_app.quote(record, "auction-123456789", 0.85, "segment-150"), number=10_000)
    command = [sys.executable, "-m", "stream_app", "--help"]
    helping = timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), number=1)
    return {"quote_microseconds": round(100 * min(quoting), 1), "help_seconds": round(min(helping), 2)}


def _simulate_rate(rig: Rig) -> float:
    started = time.monotonic()
    with open_log([rig.log], LogOptions()) as log:
        simulate_log(log, Rules(), rig.folder / "simulated", lambda _: None)
    return rig.auctions / (time.monotonic() - started)
