"""The measures on a real exchange's traffic and topics. Each compares contenders that take turns in one run."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import numpy as np

from scripts.faults.exchange_records import FORMATS
from scripts.speed import traffic
from scripts.speed.contenders import run_peer, run_revshare
from scripts.speed.latency import latencies
from scripts.speed.measures import Bench, Figures, compared, in_turns
from scripts.speed.rig import AUCTIONS_PER_DAY, Rig, rig_of
from scripts.speed.sampling import Run
from scripts.speed.traffic import OUTCOMES

# The second are those that the sizing guide recommends.
SETTINGS = {"default": "", "recommended": 'unsold = "count"\ntraining_delay = "10m"\nwindow_min_auctions = 1000\n'}
_LATENCY_SECONDS = 12


async def few_sellers(bench: Bench) -> Figures:
    return {"1000_sellers": await _beside_streams(bench, 1000)}


async def long_tail(bench: Bench) -> Figures:
    return {"100000_sellers": await _beside_streams(bench, 100_000)}


async def day_old(bench: Bench) -> Figures:
    """On the standard market, once the worker has settled twice as much before: a day's worth, at the default size."""
    before = min(2 * bench.auctions, AUCTIONS_PER_DAY)

    async def after_history(settings: str) -> Run:
        return (await run_revshare(long, rules=settings)).after(before)

    async with (
        _rig(bench, traffic.standard_lines(before + bench.auctions), is_compressed=False) as long,
        _rig(bench, traffic.standard_lines(bench.auctions), is_compressed=False) as short,
    ):
        own = {name: partial(after_history, settings) for name, settings in SETTINGS.items()}
        runs = await in_turns(bench, {**own, "streams": partial(run_peer, short, "streams")})
    return {"after_a_day": compared(runs, "streams")}


async def million_sellers(bench: Bench) -> Figures:
    """Each has one auction. They are a million at the default size."""
    async with _rig(bench, traffic.one_auction_each(sellers := bench.auctions // 2)) as rig:
        runs = {name: [await run_revshare(rig, rules=settings + OUTCOMES)] for name, settings in SETTINGS.items()}
    return {f"{sellers}_sellers_with_an_auction_each": compared(runs)}


async def latency(bench: Bench) -> Figures:
    """With 1,000 sellers, at half of the top rate. A first, short pass warms the broker to small transactions."""
    async with _rig(bench, traffic.exchange_lines(bench.auctions, 1000)) as rig:
        rates = {name: (await run_revshare(rig, rules=own + OUTCOMES)).rate / 2 for name, own in SETTINGS.items()}
    figures = {}
    for name, seconds in [("default", 4), *((name, _LATENCY_SECONDS) for name in SETTINGS)]:
        lines = traffic.exchange_lines(round(seconds * rates[name]), 1000)
        async with rig_of(lines, bench.broker, bench.scratch) as rig:
            p50, p99 = 1000 * np.percentile(await latencies(rig, rates[name], SETTINGS[name] + OUTCOMES), [50, 99])
        figures[name] = {"auctions_per_second": round(rates[name]), "p50_ms": round(p50), "p99_ms": round(p99)}
    return {"latency_at_half_the_top_rate": figures}


async def json_source(bench: Bench) -> Figures:
    """Both read nested JSON from an unkeyed topic, and write it to a topic by seller before they settle."""
    async with _rig(bench, traffic.in_format("plain", bench.auctions // 2, bench.scratch), "json") as rig:
        runs = await in_turns(
            bench, {"revshare": _on_source(rig, "json"), "streams": partial(run_peer, rig, "streams")}
        )
    return {"json_source": compared(runs, "streams")}


async def formats(bench: Bench) -> Figures:
    """The same auctions from a source in each format, and as plain records on revshare's own topic."""
    contenders: dict[str, Callable[[], Awaitable[Run]]] = {}
    async with AsyncExitStack() as stack:
        for format in ("plain", *(each for each in FORMATS if each != "json"), "openrtb"):
            lines = traffic.in_format("plain", bench.auctions // (4 if format == "openrtb" else 2), bench.scratch)
            rig = await stack.enter_async_context(_rig(bench, lines, None if format == "plain" else format))
            contenders[format] = _on_source(rig, format) if rig.is_source else partial(run_revshare, rig)
        return {"formats": compared(await in_turns(bench, contenders), "plain")}


async def impressions(bench: Bench) -> Figures:
    """In records a second. 15% of auctions are won, and half of those are shown."""
    async with (
        _rig(bench, traffic.exchange_lines(bench.auctions, 1000, is_cleared=True)) as wins,
        _rig(bench, traffic.exchange_lines(bench.auctions, 1000, is_cleared=True, has_impressions=True)) as both,
    ):
        contenders = {
            "with_the_join": partial(run_revshare, both, rules=f'{OUTCOMES}bill_on = "impression"'),
            "without": partial(run_revshare, wins, rules=OUTCOMES),
        }
        return {"impressions": compared(await in_turns(bench, contenders), "without")}


async def _beside_streams(bench: Bench, sellers: int) -> Figures:
    async with _rig(bench, traffic.exchange_lines(bench.auctions, sellers)) as rig:
        own = {name: partial(run_revshare, rig, rules=settings + OUTCOMES) for name, settings in SETTINGS.items()}
        for audited in own.values() if bench.audits else ():
            await audited(audited=True)
        return compared(await in_turns(bench, {**own, "streams": partial(run_peer, rig, "streams")}), "streams")


@asynccontextmanager
async def _rig(
    bench: Bench, lines: Iterable[bytes], format: str | None = None, is_compressed: bool = True
) -> AsyncIterator[Rig]:
    """With a `format`, the lines are those of `traffic.in_format`, and a source's topic holds them in that format."""
    async with rig_of(lines, bench.broker, bench.scratch, is_source=bool(format)) as rig:
        await rig.fill(traffic.in_format(format, rig.auctions, rig.folder) if format else None, is_compressed)
        yield rig


def _on_source(rig: Rig, format: str) -> Callable[[], Awaitable[Run]]:
    table = traffic.source_table(format, rig.filled[0].topic, rig.folder)
    return partial(run_revshare, rig, rules=f'[contract]\nunit = "cpm"\n{table}')
