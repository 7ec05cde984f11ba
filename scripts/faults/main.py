"""The command behind `scripts/chaos`."""

import asyncio
import contextlib
import random
import shutil
import signal
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from scripts.faults.cluster import Workers, start_brokers
from scripts.faults.schedule import schedule
from scripts.faults.stage import Stage
from scripts.faults.traffic import RULES, Slice, slices_for
from scripts.faults.verdict import judge
from stream_app.backtest.simulation import simulate_log
from stream_app.cli.config import load_config
from stream_app.cli.logging_setup import silence_libraries
from stream_app.cluster.deployment import Deployment
from stream_app.logs.log import LogOptions, open_log
from stream_app.operations.replay import Pace, replay_log
from stream_app.support.errors import RevshareError
from stream_app.worker.warm_up import warm_up

_FAULT_SECONDS = 180


def chaos(
    seed: int = 0,
    auctions: Annotated[int, typer.Option(min=1000)] = 1_000_000,
    faults: Annotated[int, typer.Option(min=1, max=150)] = 39,
    workers: Annotated[int, typer.Option(min=2)] = 2,
    brokers: Annotated[int, typer.Option(min=1, help="Also the replication.")] = 1,
    session_seconds: Annotated[int, typer.Option(min=3, help="The workers' session timeout.")] = 8,
) -> None:
    """Replay a synthetic market under a seeded schedule of faults, then audit it and compare it with simulate."""
    folder, chance = Path(tempfile.mkdtemp(prefix="revshare-chaos-")), random.Random(seed)
    (config := folder / "revshare.toml").write_text(RULES)
    kinds = ["none", *schedule(faults, chance)]  # so that the first fault has state to harm
    slices = slices_for(kinds, auctions, seed)
    (market := folder / "market.jsonl").write_bytes(b"\n".join(line for part in slices for line in part.lines))
    warm_up()
    with open_log([market], LogOptions()) as log:
        simulate_log(log, rules := load_config(config).rules, folder / "simulated", lambda _: None)
    try:
        with contextlib.ExitStack() as stack:
            nodes = start_brokers(brokers, folder, stack)
            addresses, session = ",".join(node.address for node in nodes), f"{session_seconds}s"
            settings = {"broker": addresses, "partitions": 4, "replication": brokers, "session_timeout": session}
            deployment = Deployment.model_validate(settings)
            stack.callback((pool := Workers(deployment, config, folder)).kill_all)
            asyncio.run(_run(stage := Stage(deployment, nodes, pool, chance, workers), kinds, slices))
            verdict = judge(deployment, rules, folder / "simulated", slices, stage.placed_again)
            print(f"Seed {seed}, {faults} faults: {verdict}")
    except (RevshareError, TimeoutError) as error:
        print(f"FAILED: {str(error) or 'the workers did not recover'}. The logs are in {folder}")
        raise typer.Exit(1) from None
    shutil.rmtree(folder)


async def _run(stage: Stage, faults: list[str], slices: list[Slice]) -> None:
    await asyncio.wait_for(stage.recover(), _FAULT_SECONDS)
    for number, (fault, part) in enumerate(zip(faults, slices, strict=True)):
        started = time.monotonic()
        print(f"{number:>3}. {fault:<26}", end="", flush=True)
        await asyncio.wait_for(stage.suffer(fault, part), _FAULT_SECONDS)
        print(f"{time.monotonic() - started:5.1f} s")
    await replay_log(stage.deployment, [], iter(()), Pace(), close=True, on_progress=lambda _: None)
    await asyncio.wait_for(stage.recover(), _FAULT_SECONDS)


if __name__ == "__main__":
    silence_libraries()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    typer.run(chaos)
