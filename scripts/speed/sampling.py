"""Watches a contender work, and takes its rate from the middle of the run, so that start-up counts for none."""

import asyncio
import re
import subprocess
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil

from scripts.speed.rig import Rig
from stream_app.kafka.clients import open_admin
from stream_app.support.errors import RevshareError

_EVERY_SECONDS = 0.05
_STALL_SECONDS = 120


class Sample(NamedTuple):
    seconds: float
    done: int
    cpu_seconds: float
    memory_bytes: int


@dataclass(frozen=True)
class Run:
    """One sample for each time that more output was seen."""

    samples: list[Sample]
    peak_bytes: int

    def at(self, fraction: float) -> Sample:
        return next(sample for sample in self.samples if sample.done >= fraction * self.samples[-1].done)

    def after(self, done: int) -> "Run":
        return Run(
            [sample._replace(done=sample.done - done) for sample in self.samples if sample.done > done], self.peak_bytes
        )

    @property
    def rate(self) -> float:
        first, last = self._middle()
        return (last.done - first.done) / (last.seconds - first.seconds)

    @property
    def cpu_seconds_per_million(self) -> float:
        first, last = self._middle()
        return 1e6 * (last.cpu_seconds - first.cpu_seconds) / (last.done - first.done)

    def _middle(self) -> tuple[Sample, Sample]:
        if self.at(0.1) == self.at(0.9):
            raise RevshareError("the run was too short to measure; raise --auctions")
        return self.at(0.1), self.at(0.9)


async def watch(
    processes: Sequence[subprocess.Popen[bytes]],
    progress: Callable[[], Awaitable[int]],
    total: int,
    at_most_seconds: float = float("inf"),
) -> Run:
    watched, samples = [psutil.Process(process.pid) for process in processes], list[Sample]()
    started = time.monotonic()
    while not samples or (samples[-1].done < total and samples[-1].seconds - samples[0].seconds < at_most_seconds):
        await asyncio.sleep(_EVERY_SECONDS)
        done, now = await progress(), time.monotonic()
        stalled = now - (samples[-1].seconds if samples else started) > _STALL_SECONDS
        if stalled or any(process.poll() is not None for process in processes):
            raise RevshareError(f"{processes[0].args!r} stopped making progress")
        if done > (samples[-1].done if samples else 0):
            memory = sum(map(memory_bytes, processes))
            samples.append(Sample(now, done, sum(map(cpu_seconds, watched)), memory))
    return Run(samples, sum(map(peak_bytes, processes)))


async def watch_workers(
    rig: Rig,
    processes: Sequence[subprocess.Popen[bytes]],
    total: int | None = None,
    group: str | None = None,
    topic: str | None = None,
) -> Run:
    """A group's offsets commit with the output, so they count it, but for a few markers where input is written too.

    A source's records are read twice, the second time from `topic`. Each reading counts half, so that a contender gains
    nothing by doing the first before the clock starts.
    """
    by_seller = rig.partitions(topic) if topic else rig.inputs
    read = [*rig.filled, *by_seller] if rig.is_source else by_seller
    async with open_admin(rig.deployment) as admin:
        coordinator = await admin.find_coordinator(group := group or rig.deployment.topic_prefix)

        async def settled() -> int:
            offsets = await admin.list_consumer_group_offsets(group, coordinator, read)
            return sum(max(0, each.offset) for each in offsets.values()) // (1 + rig.is_source)

        return await watch(processes, settled, total or rig.auctions)


def memory_bytes(process: subprocess.Popen[bytes]) -> int:
    return int(psutil.Process(process.pid).memory_info().rss)


def peak_bytes(process: subprocess.Popen[bytes]) -> int:
    """As Linux has it, which misses no peak between two samples."""
    return int(re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())[0]) << 10


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)
