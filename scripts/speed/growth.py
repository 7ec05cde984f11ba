"""The measures that need a long log: time, memory and restores."""

import asyncio
import re
import time
from datetime import datetime

import psutil

from scripts.speed.contenders import run_revshare
from scripts.speed.measures import Bench, Figures
from scripts.speed.rig import Rig, rig_for, standard_market
from scripts.speed.sampling import watch_workers
from stream_app.logs.log import LogOptions, open_log
from stream_app.operations.replay import Pace, replay_log

_SELLERS = 10_000
_SMALL_CAPS = "history_cap = 100\nremembered_ids = 100\nmetrics_window = '4h'"
_CLEANER_SECONDS = 45


async def long_log(bench: Bench) -> Figures:
    short = await run_revshare(bench.standard, audited=False)
    async with rig_for(standard_market(10 * bench.standard.auctions), bench.broker, bench.scratch) as rig:
        long = await run_revshare(rig, audited=False)
    return {
        "time_for_ten_times_the_log": round(10 * short.rate / long.rate, 1),
        "megabytes_by_tenth_of_that_log": [long.at(tenth / 10).memory_bytes >> 20 for tenth in range(1, 11)],
    }


async def many_sellers(bench: Bench) -> Figures:
    """10,000 equal sellers with a thousand auctions each, at the default size, all within one `history`."""
    market = standard_market(10 * bench.standard.auctions, _SELLERS, skew=0, days=1)
    async with rig_for(market, bench.broker, bench.scratch, filled=False) as rig:
        with rig.workers() as (worker,):
            await asyncio.to_thread(worker.wait_until_ready)
            empty = psutil.Process(worker.process.pid).memory_info().rss
            await rig.fill()
            peak = max(sample.memory_bytes for sample in (await watch_workers(rig, [worker.process])).samples)
        await asyncio.sleep(_CLEANER_SECONDS)
        seconds = await _restore_seconds(rig)
    sizes = {"empty_megabytes": empty >> 20, "peak_megabytes": peak >> 20, "bytes_each": (peak - empty) // _SELLERS}
    return {"10000_sellers": sizes | {"restore_seconds": seconds}}


async def ageing(bench: Bench) -> Figures:
    """With caps so small that the state is full from the start, restore after each third of a long log."""
    market, seconds = standard_market(6 * bench.standard.auctions, _SELLERS, skew=0), []
    async with rig_for(market, bench.broker, bench.scratch, filled=False) as rig:
        with open_log([rig.log], LogOptions()) as log:
            chunks, sent = log.chunks(), 0
            for third in (1, 2, 3):
                while sent < third * rig.auctions // 3:
                    sent += len((chunk := next(chunks)).auctions)
                    await replay_log(rig.deployment, [chunk], iter(()), Pace(), False, lambda _: None)
                with rig.workers(rules=_SMALL_CAPS) as (worker,):
                    await watch_workers(rig, [worker.process], sent)
                await asyncio.sleep(_CLEANER_SECONDS)
                seconds.append(await _restore_seconds(rig, _SMALL_CAPS))
    return {"restore_seconds_by_third_of_a_log": seconds}


async def _restore_seconds(rig: Rig, rules: str = "") -> float:
    """From being given the partitions to being ready."""
    with rig.workers(rules=rules) as (worker,):
        await asyncio.to_thread(worker.wait_until_ready)
        assigned = re.findall(r"^(\S+) INFO +Assigned", worker.log.read_text(), re.MULTILINE)[-1]
        return round(time.time() - datetime.fromisoformat(assigned).timestamp(), 1)
