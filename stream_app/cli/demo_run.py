"""The demo once Kafka and the worker are up: send, watch, read the outputs back, and sum up."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Awaitable
from pathlib import Path

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from stream_app.broker.worker_process import WorkerProcess
from stream_app.cli.tables.live import LatestWindows, follow_windows
from stream_app.cli.terminal import notices, results
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.kafka.reading import partitions_of, read_to_end, total_lag

_POLL_SECONDS = 0.05
_AUCTION, _CLOSE = b'{"type":"aucti', b'{"type":"close'


async def run_demo(
    deployment: Deployment,
    sending: Awaitable[None],
    count: int,
    is_paced: bool,
    worker: WorkerProcess,
    out: Path | None,
) -> tuple[int, int]:
    """Returns how many settlements and rejections there were."""
    latest = LatestWindows()

    async def watch() -> None:
        async for windows in follow_windows(deployment, None, backlog=2**62):
            latest.update(windows)

    def view() -> RenderableType:
        return Group(latest.total_tables(), ProgressBar(max(count, 1), latest.auctions_in_all, width=71))

    async def pause() -> None:
        worker.require_alive()
        if watching.done():
            watching.result()
        await asyncio.sleep(_POLL_SECONDS)

    watching, inputs = asyncio.create_task(watch()), await partitions_of(deployment, Topic.AUCTIONS)
    with Live(console=notices, get_renderable=view, transient=True):
        started = time.monotonic()
        await sending
        while await total_lag(deployment, inputs):
            await pause()
        seconds = time.monotonic() - started
        kinds = await _read_back(deployment, Topic.SETTLEMENTS, out)
        while latest.auctions_in_all < kinds[_AUCTION]:
            await pause()
        await _read_back(deployment, Topic.METRICS, out)
        rejected = (await _read_back(deployment, Topic.REJECTED, out)).total()
    watching.cancel()
    results.print(latest.total_tables())
    counts = f"{kinds[_AUCTION]:,} settled, {rejected:,} rejected, {kinds[_CLOSE]:,} periods closed"
    speed = f"{count / seconds:,.0f} auctions/s" + (", paced" if is_paced else "")
    results.print(f"{counts} in {seconds:.1f} s ({speed})", soft_wrap=True)
    return kinds.total(), rejected


async def _read_back(deployment: Deployment, topic: Topic, out: Path | None) -> Counter[bytes]:
    """Copy a topic to its file, if one is wanted. Returns the count of its records by how they start."""
    kinds = Counter[bytes]()
    with (out / f"{topic.value}.jsonl" if out else Path(os.devnull)).open("wb") as file:
        async for records in read_to_end(deployment, topic):
            file.writelines(record.value + b"\n" for record in records)
            kinds.update(record.value[: len(_CLOSE)] for record in records)
    return kinds
