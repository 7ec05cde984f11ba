"""The command behind `scripts/bench`."""

import asyncio
import json
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import psutil
import typer

from scripts.speed import exchange, growth, measures, strains
from scripts.speed.measures import Bench, Figures
from scripts.speed.rig import rig_for, standard_market
from stream_app.broker.node import KafkaNode
from stream_app.cli.logging_setup import silence_libraries
from stream_app.cli.terminal import notify
from stream_app.logs.synthetic.lines import Market
from stream_app.support.processes import free_ports
from stream_app.worker.warm_up import warm_up

_HEADLINE = (exchange.few_sellers, exchange.long_tail)
_OWN_TRAFFIC = (
    *(*_HEADLINE, exchange.day_old, exchange.million_sellers, exchange.latency),
    *(exchange.json_source, exchange.formats, exchange.impressions),
)
_ALL = (
    *(*_OWN_TRAFFIC, measures.peers, measures.shapes, measures.idle, measures.calls),
    *(growth.long_log, growth.many_sellers, growth.quiet_sellers, growth.ageing),
    *(strains.listings, strains.quota, strains.padded),
)
_MEASURES = {each.__name__: each for each in _ALL}


def bench(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[MEASURE]...", help=f"all, or some of: {', '.join(_MEASURES)}.")
    ] = None,
    auctions: Annotated[int, typer.Option(min=100_000, help="In a run. Some measures take a multiple.")] = 2_000_000,
    repeats: Annotated[int, typer.Option(min=1)] = 3,
    audit: Annotated[bool, typer.Option(help="Also audit the settlements of one more run.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print only the figures, as JSON.")] = False,
) -> None:
    """Measure the worker on a local Kafka. By default, its rate on an exchange's traffic beside Kafka Streams'."""
    names = list(_MEASURES) if names == ["all"] else names or [each.__name__ for each in _HEADLINE]
    if unknown := set(names) - _MEASURES.keys():
        raise typer.BadParameter(f"there is no measure {unknown.pop()}")
    warm_up()
    with (
        tempfile.TemporaryDirectory(prefix="revshare-bench-") as scratch,
        KafkaNode(Path(scratch, "kafka"), free_ports(1)[0], {"log.segment.delete.delay.ms": 1000}) as kafka,
    ):
        figures = asyncio.run(_measure(names, kafka.address, Path(scratch), auctions, repeats, audit))
        kafka.kill()
    print(json.dumps(figures) if as_json else _readable(figures))


async def _measure(names: list[str], broker: str, scratch: Path, auctions: int, repeats: int, audits: bool) -> Figures:
    figures: Figures = {}
    stolen = {}
    needs_standard = any(_MEASURES[name] not in _OWN_TRAFFIC for name in names)
    async with rig_for(
        standard_market(auctions) if needs_standard else Market(auctions=0), broker, scratch
    ) as standard:
        await standard.reset()  # its commit makes Kafka create the topic of offsets, which every measure reads
        for name in names:
            notify(f"Measuring {name}")
            before = psutil.cpu_times()
            figures |= (own := await _MEASURES[name](Bench(broker, scratch, standard, auctions, repeats, audits)))
            notify(f"  {json.dumps(own)}")  # in case a later measure fails
            after = psutil.cpu_times()
            # On a shared host, the time that went to other machines says how far to trust the figures.
            stolen[name] = round(
                100 * (getattr(after, "steal", 0) - getattr(before, "steal", 0)) / (sum(after) - sum(before))
            )
    return figures | {"percent_of_cpu_time_stolen": stolen}


def _readable(figures: Figures, indent: str = "") -> str:
    lines = []
    for name, value in figures.items():
        label = indent + name.replace("_", " ")
        lines.append(
            f"{label}\n{_readable(value, indent + '  ')}" if isinstance(value, dict) else f"{label:<36}{value}"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    silence_libraries()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    typer.run(bench)
