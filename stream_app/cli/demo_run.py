"""The demo once Kafka and the worker are up: replay, watch, read the outputs back, and sum up."""

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from stream_app.broker.worker_process import WorkerProcess
from stream_app.cli.live_table import LatestWindows, follow_windows
from stream_app.cli.terminal import notices, results
from stream_app.kafka.reading import partitions_of, read_to_end, total_lag
from stream_app.logs.log import Log
from stream_app.operations.replay import Pace, replay_log
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import Topic

_POLL_SECONDS = 0.05
_CLOSE = b'{"type":"close"'


async def run_demo(deployment: Deployment, log: Log, pace: Pace, worker: WorkerProcess, out: Path | None) -> None:
    latest = LatestWindows()

    async def watch() -> None:
        async for windows in follow_windows(deployment, None, backlog=2**62):
            latest.update(windows)

    def view() -> RenderableType:
        return Group(latest.total_tables(), ProgressBar(max(log.auction_count, 1), latest.auctions_in_all, width=71))

    async def pause() -> None:
        worker.require_alive()
        if watching.done():
            watching.result()
        await asyncio.sleep(_POLL_SECONDS)

    watching, inputs = asyncio.create_task(watch()), await partitions_of(deployment, Topic.AUCTIONS)
    with Live(console=notices, get_renderable=view, transient=True):
        started = time.monotonic()
        await replay_log(deployment, log.chunks(), log.rejected(), pace, close=True, on_progress=lambda _: None)
        while await total_lag(deployment, inputs):
            await pause()
        seconds = time.monotonic() - started
        records, closes = await _read_back(deployment, Topic.SETTLEMENTS, out, lambda value: value.startswith(_CLOSE))
        while latest.auctions_in_all < records - closes:
            await pause()
        await _read_back(deployment, Topic.METRICS, out)
        rejected, _ = await _read_back(deployment, Topic.REJECTED, out)
    watching.cancel()
    results.print(latest.total_tables())
    counts = f"{records - closes:,} settled, {rejected:,} rejected, {closes:,} periods closed"
    speed = f"{log.auction_count / seconds:,.0f} auctions/s" + (", paced" if pace != Pace() else "")
    results.print(f"{counts} in {seconds:.1f} s ({speed})", soft_wrap=True)


async def _read_back(
    deployment: Deployment, topic: Topic, out: Path | None, counts: Callable[[bytes], bool] = bool
) -> tuple[int, int]:
    """Copy a topic to its file, if one is wanted. Returns how many records it has, and how many of them count."""
    total = counted = 0
    with (out / f"{topic.value}.jsonl" if out else Path(os.devnull)).open("wb") as file:
        async for records in read_to_end(deployment, topic):
            file.writelines(record.value + b"\n" for record in records)
            total, counted = total + len(records), counted + sum(counts(record.value) for record in records)
    return total, counted
