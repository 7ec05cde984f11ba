"""The command behind `scripts/chaos`."""

import asyncio
import contextlib
import random
import shutil
import signal
import tempfile
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from scripts.faults import backlog
from scripts.faults.cluster import Workers, start_brokers
from scripts.faults.schedule import FAULTS, IDLE_FAULTS, INTAKE_FAULTS, schedule
from scripts.faults.stage import Stage
from scripts.faults.traffic import RULES, slices_for
from scripts.faults.verdict import audit, judge_idle, judge_market
from stream_app.backtest.simulation import simulate_log
from stream_app.cli.config import load_config
from stream_app.cli.logging_setup import silence_libraries
from stream_app.cluster.deployment import Deployment
from stream_app.engine.rules import Rules
from stream_app.logs.log import LogOptions, open_log
from stream_app.support.errors import RevshareError
from stream_app.worker.warm_up import warm_up

_FAULT_SECONDS = 180


def chaos(
    scenario: Annotated[
        Literal["market", "idle", "backlog"],
        typer.Option(
            help="market: records and orders on the input, compared with simulate. idle: sellers are closed and "
            "shrunk between the faults. backlog: three days of auctions and impressions wait on unkeyed topics."
        ),
    ] = "market",
    seed: int = 0,
    auctions: Annotated[int, typer.Option(min=1000)] = 1_000_000,
    faults: Annotated[int, typer.Option(min=1, max=150)] = 39,
    workers: Annotated[int, typer.Option(min=2)] = 2,
    brokers: Annotated[int, typer.Option(min=1, help="Also the replication.")] = 1,
    session_seconds: Annotated[int, typer.Option(min=3, help="The workers' session timeout.")] = 8,
) -> None:
    """Settle a synthetic market under a seeded schedule of faults, then check and audit what was paid."""
    folder = Path(tempfile.mkdtemp(prefix="revshare-chaos-"))
    settings = {"partitions": 4, "replication": brokers, "session_timeout": f"{session_seconds}s"}
    settings |= {"idle_close_after": "2s", "shrink_after": "3s"} if scenario == "idle" else {}
    config = folder / "revshare.toml"
    config.write_text(backlog.RULES + backlog.sources(Deployment(), folder) if scenario == "backlog" else RULES)
    warm_up()
    try:
        with contextlib.ExitStack() as stack:
            nodes, (rules, filed) = start_brokers(brokers, folder, stack), load_config(config)
            settings |= {"broker": ",".join(node.address for node in nodes), "sources": filed.sources}
            deployment = Deployment.model_validate(settings)
            stack.callback((pool := Workers(deployment, config, folder)).kill_all)
            stage = Stage(deployment, nodes, pool, random.Random(seed), workers)
            if scenario == "backlog":
                verdict = asyncio.run(_read_backlog(stage, folder, auctions, faults, seed))
            else:
                verdict = asyncio.run(_settle_market(stage, folder, rules, auctions, faults, seed, scenario == "idle"))
            audit(deployment, rules)
            print(f"Seed {seed}: {verdict}; audited")
    except (RevshareError, TimeoutError) as error:
        print(f"FAILED: {str(error) or 'the workers did not recover'}. The logs are in {folder}")
        raise typer.Exit(1) from None
    shutil.rmtree(folder)


async def _settle_market(
    stage: Stage, folder: Path, rules: Rules, auctions: int, count: int, seed: int, falls_idle: bool
) -> str:
    # The first slice has no fault, so that the first fault has state to harm.
    faults = ["none", *schedule(count, stage.chance, IDLE_FAULTS if falls_idle else FAULTS)]
    slices = slices_for(faults, auctions, seed, has_orders=not falls_idle)
    await asyncio.wait_for(stage.recover(), _FAULT_SECONDS)
    for number, (fault, part) in enumerate(zip(faults, slices, strict=True)):
        started = time.monotonic()
        print(f"{number:>3}. {fault:<26}", end="", flush=True)
        await asyncio.wait_for(stage.suffer(fault, part), _FAULT_SECONDS)
        if falls_idle:
            await asyncio.wait_for(stage.fall_idle(), _FAULT_SECONDS)
        print(f"{time.monotonic() - started:5.1f} s")
    await asyncio.wait_for(stage.close_all(), _FAULT_SECONDS)
    if falls_idle:
        return f"{count} faults, {await judge_idle(stage.deployment, slices)}"
    (market := folder / "market.jsonl").write_bytes(b"\n".join(line for part in slices for line in part.lines))
    with open_log([market], LogOptions()) as log:
        simulate_log(log, rules, folder / "simulated", lambda _: None)
    return f"{count} faults, {await judge_market(stage.deployment, folder / 'simulated', slices, stage.placed_again)}"


async def _read_backlog(stage: Stage, folder: Path, count: int, faults: int, seed: int) -> str:
    auctions, impressions = backlog.backlog(count, days=3, seed=seed)
    await backlog.fill_topics(stage.deployment, folder, auctions, impressions)
    struck, started = 0, time.monotonic()
    async with asyncio.timeout(_FAULT_SECONDS) as patience:
        async for fault in stage.read_backlog(schedule(faults, stage.chance, INTAKE_FAULTS)):
            print(f"{(struck := struck + 1):>3}. {fault:<26}at {time.monotonic() - started:5.1f} s", flush=True)
            patience.reschedule(asyncio.get_running_loop().time() + _FAULT_SECONDS)
        await stage.close_all()
    return f"{struck} faults, {await backlog.judge_backlog(stage.deployment, auctions, impressions)}"


if __name__ == "__main__":
    silence_libraries()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    typer.run(chaos)
