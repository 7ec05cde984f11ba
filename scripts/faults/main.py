"""The command behind `scripts/chaos`."""

import asyncio
import contextlib
import random
import shutil
import signal
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import typer
from aiokafka.errors import KafkaError

from scripts.faults.cluster import Workers, start_brokers
from scripts.faults.schedule import Stage, schedule
from scripts.faults.verdict import judge
from stream_app.analysis.simulation import simulate_log
from stream_app.cli.config import load_config
from stream_app.cli.logging_setup import silence_libraries
from stream_app.kafka.clients import Unreachable
from stream_app.kafka.reading import partitions_of, total_lag
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.synthetic import Market, write_market
from stream_app.market.policies import POLICIES
from stream_app.operations.replay import Pace, replay_log
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import Topic
from stream_app.worker.warm_up import warm_up

_SELLERS = 60
_SLICE_SECONDS = 2
_FAULT_SECONDS = 180
_RULES = 'period = "day"\nretrain_every = "3h"\nhistory_cap = 500\n[sellers]\n' + "".join(
    f'seller-{number} = {{ policy = "{POLICIES[number % len(POLICIES)]}" }}\n' for number in range(_SELLERS)
)


@dataclass(frozen=True)
class _Slice:
    lines: list[bytes]

    @property
    def sellers(self) -> Texts:
        return Texts.of(msgspec.json.decode(line)["seller"] for line in self.lines)

    @property
    def times(self) -> Ints:
        return np.zeros(len(self.lines), np.int64)

    def records(self) -> Packed:
        return pack(self.lines)


def chaos(
    seed: int = 0,
    auctions: Annotated[int, typer.Option(min=1000)] = 1_000_000,
    faults: Annotated[int, typer.Option(min=1, max=150)] = 33,
    workers: Annotated[int, typer.Option(min=2)] = 2,
    brokers: Annotated[int, typer.Option(min=1, help="Also the replication.")] = 1,
    session_seconds: Annotated[int, typer.Option(min=3, help="The workers' session timeout.")] = 8,
) -> None:
    """Replay a synthetic market under a seeded schedule of faults, then audit it and compare it with simulate."""
    folder, chance = Path(tempfile.mkdtemp(prefix="revshare-chaos-")), random.Random(seed)
    (config := folder / "revshare.toml").write_text(_RULES)
    # Each fault gets over a day of the market, so its slice has trainings and closes.
    write_market(Market(auctions, _SELLERS, 1.5 * faults, seed), market := folder / "market.jsonl")
    warm_up()
    with open_log([market], LogOptions()) as log:
        simulate_log(log, load_config(config).rules, folder / "simulated", lambda _: None)
    try:
        with contextlib.ExitStack() as stack:
            nodes = start_brokers(brokers, folder, stack)
            addresses, session = ",".join(node.address for node in nodes), f"{session_seconds}s"
            settings = {"broker": addresses, "partitions": 6, "replication": brokers, "session_timeout": session}
            deployment = Deployment.model_validate(settings)
            stack.callback((pool := Workers(deployment, config, folder)).kill_all)
            stage = Stage(nodes, pool, chance, session_seconds, workers)
            asyncio.run(_run(deployment, stage, schedule(faults, chance), market.read_bytes().splitlines()))
            print(f"Seed {seed}, {faults} faults: {asyncio.run(judge(deployment, folder / 'simulated', auctions))}")
    except (RevshareError, TimeoutError) as error:
        print(f"FAILED: {str(error) or 'the workers did not recover'}. The logs are in {folder}")
        raise typer.Exit(1) from None
    shutil.rmtree(folder)


async def _run(deployment: Deployment, stage: Stage, faults: list[str], lines: list[bytes]) -> None:
    for _ in range(stage.worker_count):
        stage.workers.add()
    await asyncio.wait_for(_recovered(deployment, stage.workers), _FAULT_SECONDS)
    for index, fault in enumerate(faults):
        started = time.monotonic()
        part = _Slice(lines[len(lines) * index // len(faults) : len(lines) * (index + 1) // len(faults)])
        print(f"{index + 1:>3}. {fault:<26}", end="", flush=True)
        async with asyncio.timeout(_FAULT_SECONDS):
            await stage.suffer(fault, partial(_send, deployment, part))
            await _recovered(deployment, stage.workers)
        print(f"{time.monotonic() - started:5.1f} s")
    await replay_log(deployment, [], iter(()), Pace(), close=True, on_progress=lambda _: None)
    await asyncio.wait_for(_recovered(deployment, stage.workers), _FAULT_SECONDS)


async def _send(deployment: Deployment, part: _Slice) -> None:
    """Like a real producer, it starts the slice again if Kafka goes away for too long."""
    pace = Pace(rate=len(part.lines) / _SLICE_SECONDS)
    while True:
        with contextlib.suppress(Unreachable, KafkaError, TimeoutError):
            return await replay_log(deployment, [part], iter(()), pace, close=False, on_progress=lambda _: None)
        await asyncio.sleep(1)


async def _recovered(deployment: Deployment, workers: Workers) -> None:
    while True:
        with contextlib.suppress(Unreachable, KafkaError, TimeoutError):
            if await workers.all_ready():
                inputs = await partitions_of(deployment, Topic.AUCTIONS)
                if not await total_lag(deployment, inputs):
                    return
        await asyncio.sleep(0.3)


if __name__ == "__main__":
    silence_libraries()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    typer.run(chaos)
