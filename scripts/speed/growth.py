"""The measures that need a long log: time, memory and restores."""

import asyncio
import re
import time
from datetime import datetime

from scripts.speed.contenders import run_revshare
from scripts.speed.measures import Bench, Figures
from scripts.speed.rig import Rig, rig_for, standard_market
from scripts.speed.sampling import memory_bytes, peak_bytes, watch_workers
from stream_app.kafka.reading import log_bounds
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.synthetic.market import START_MS, Market
from stream_app.operations.replay import Pace, replay_log

_SELLERS = 10_000
_SMALL_CAPS = "history_cap = 100\nremembered_ids = 100\nmetrics_window = '4h'"
_CLEANER_SECONDS = 45
_QUIET_SELLERS, _QUIET_SECONDS = 200_000, 10


async def long_log(bench: Bench) -> Figures:
    short = await run_revshare(bench.standard)
    async with rig_for(standard_market(5 * bench.standard.auctions), bench.broker, bench.scratch) as rig:
        long = await run_revshare(rig)
    return {
        "time_for_five_times_the_log": round(5 * short.rate / long.rate, 1),
        "megabytes_by_tenth_of_that_log": [long.at(tenth / 10).memory_bytes >> 20 for tenth in range(1, 11)],
    }


async def many_sellers(bench: Bench) -> Figures:
    """10,000 equal sellers with a thousand auctions each, at the default size, all within one `history`."""
    market = standard_market(5 * bench.standard.auctions, _SELLERS, skew=0, days=1)
    async with rig_for(market, bench.broker, bench.scratch, filled=False) as rig:
        with rig.workers() as (worker,):
            await asyncio.to_thread(worker.wait_until_ready)
            empty = memory_bytes(worker.process)
            await rig.fill()
            await watch_workers(rig, [worker.process])
            peak = peak_bytes(worker.process)
        await asyncio.sleep(_CLEANER_SECONDS)
        seconds = await _restore_seconds(rig)
    sizes = {"empty_megabytes": empty >> 20, "peak_megabytes": peak >> 20, "bytes_each": (peak - empty) // _SELLERS}
    return {"10000_sellers": sizes | {"restore_seconds": seconds}}


async def quiet_sellers(bench: Bench) -> Figures:
    """Sellers with one auction each, long ago: the worker closes their periods and then shrinks them."""
    async with rig_for(Market(auctions=0), bench.broker, bench.scratch, filled=False) as rig:
        auction = '{{"id": "1", "seller": "s{}", "ts": {}, "cost": 1, "bids": [{{"buyer": "b", "price": 2}}]}}\n'
        rig.log.write_text("".join(auction.format(number, START_MS) for number in range(_QUIET_SELLERS)))
        await rig.fill()
        with rig.workers(rules=f'idle_close_after = "{_QUIET_SECONDS}s"\nshrink_after = "{_QUIET_SECONDS}s"') as (
            worker,
        ):
            settled = (await watch_workers(rig, [worker.process], _QUIET_SELLERS)).samples[-1].memory_bytes
            ends = None
            while ends != (ends := (await log_bounds(rig.deployment, rig.inputs))[1]):  # until it orders nothing more
                await asyncio.sleep(3 * _QUIET_SECONDS)
            sizes = {"settled": settled, "peak": peak_bytes(worker.process), "shrunk": memory_bytes(worker.process)}
        await asyncio.sleep(_CLEANER_SECONDS)
        with rig.workers() as (worker,):
            await asyncio.to_thread(worker.wait_until_ready)
            sizes["restarted"] = memory_bytes(worker.process)
    return {f"{_QUIET_SELLERS}_quiet_sellers_megabytes": {name: size >> 20 for name, size in sizes.items()}}


async def ageing(bench: Bench) -> Figures:
    """With caps so small that the state is full from the start, restore after each third of a long log."""
    market, seconds = standard_market(3 * bench.standard.auctions, _SELLERS, skew=0), []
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
