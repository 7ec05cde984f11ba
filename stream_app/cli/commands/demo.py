"""revshare demo and revshare generate"""

import asyncio
import sys
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.log_options import reading, reads_logs, require_some
from stream_app.cli.options import Buyers, ConfigFile, Rate, Speed
from stream_app.cli.terminal import notices, notify, progress_bar
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.logs.log import LogOptions

_SYNTHETIC_RATE = 20_000  # slow enough to watch
_LOOP_RATE = 4_000  # so that a quote is minutes stale in the market's time, and not hours
_LOOP_RULES = 'period = "day"\n[contract]\npolicy = "adaptive"\nlearning = "outcomes"\n'
_WRAPPER_RULES = """period = "day"
[contract]
policy = "adaptive"
bill_on = "impression"
impression_within = "30m"
offers = "learned"
holdout = 0.2
"""


@reads_logs
def demo(
    logs: Annotated[list[Path] | None, Argument(metavar="[LOG]...", help="Default: a synthetic market.")] = None,
    config: ConfigFile = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Gets settlements.jsonl, metrics.jsonl and rejected.jsonl.")
    ] = None,
    rate: Rate = None,
    speed: Speed = None,
    buyers: Buyers = None,
    stay: Annotated[bool, Option("--stay", help="Keep Kafka, the worker and the dashboard up until Ctrl-C.")] = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Start a local Kafka and a worker, send auctions through them, and show the lifts."""
    from stream_app.broker.node import KafkaNode
    from stream_app.broker.worker_process import WorkerProcess
    from stream_app.cli.config import load_config
    from stream_app.cli.demo_run import run_demo
    from stream_app.logs.synthetic.lines import Market, write_market
    from stream_app.operations.auction_server import serve_auctions
    from stream_app.operations.replay import Pace, replay_log
    from stream_app.support.processes import free_ports
    from stream_app.worker.warm_up import warm_up

    if buyers and (logs or speed):
        raise UsageError("--buyers runs a synthetic market of its own, so it takes neither a log nor --speed")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="revshare-demo-")))
        if buyers and not config:
            (config := folder / "revshare.toml").write_text(_WRAPPER_RULES if buyers == "wrapper" else _LOOP_RULES)
        rules, configured = load_config(config)
        if not logs and not buyers:
            logs, rate = [folder / "synthetic.jsonl"], rate or (None if speed else _SYNTHETIC_RATE)
            write_market(Market(auctions=200_000, sellers=10, days=4), logs[0])
        log = stack.enter_context(reading(logs, log_options)) if logs else None
        if out:
            out.mkdir(parents=True, exist_ok=True)

        kafka = KafkaNode(folder / "kafka", free_ports(1)[0])
        stack.callback(kafka.kill)  # its data goes with the folder
        notify("Starting Kafka and a worker. The first run downloads Kafka and compiles the engine.")
        kafka.launch()
        with notices.status("Starting"):
            warm_up()
            kafka.wait_until_ready()
            local = {"broker": kafka.address, "security_protocol": "PLAINTEXT", "replication": 1}
            flags = ["--config", str(config)] if config else []
            worker = WorkerProcess(local, folder / "worker.log", flags)
            stack.callback(worker.kill)
            worker.wait_until_ready()
        notify(f"Kafka is at {kafka.address}, and the dashboard at {worker.url}")

        deployment = configured.model_copy(update=local)
        if log:
            sending = replay_log(deployment, log.chunks(), log.rejected(), Pace(rate, speed), True, lambda _: None)
        else:
            market = Market(auctions=120_000, sellers=2, days=4, segments=3, buyers=buyers)
            market = market if buyers == "wrapper" else replace(market, skew=0)
            sending = serve_auctions(deployment, rules, market, rate or _LOOP_RATE)
        count = log.auction_count if log else market.auctions
        counts = asyncio.run(run_demo(deployment, sending, count, bool(rate or speed or buyers), worker, out))
        if stay:
            notify(f"The dashboard stays at {worker.url} until Ctrl-C")
            with suppress(KeyboardInterrupt):
                worker.process.wait()
                worker.require_alive()
        require_some(*counts)


def generate(
    out: Annotated[Path, Option(metavar="FILE", help="The JSON Lines file to write, or - for standard output.")],
    auctions: Annotated[int, Option(metavar="N", help="Auctions in all.")] = 200_000,
    sellers: Annotated[int, Option(metavar="N", help="Sellers, each with its own price level.")] = 20,
    days: Annotated[float, Option(metavar="N", help="Days from 2026-01-05 UTC. May be a fraction.")] = 2,
    seed: Annotated[int, Option(metavar="N", help="The same seed and options give the same file.")] = 0,
    thickness: Annotated[float, Option(metavar="X", help="Mean bids per auction.")] = 4,
    cost_level: Annotated[float, Option(metavar="X", help="The median cost over the median bid.")] = 1,
    cost_quality: Annotated[float, Option(metavar="X", help="How closely costs follow item quality, 0 to 1.")] = 0,
    drift: Annotated[float, Option(metavar="X", help="The change in bids: -0.25 is a fall of 25%.")] = 0,
    drift_from: Annotated[float, Option(metavar="X", help="The fraction of the log at which the drift starts.")] = 0,
    drift_until: Annotated[float, Option(metavar="X", help="The fraction at which it is complete.")] = 1,
    wave: Annotated[float, Option(metavar="X", help="The daily swing in bids: 0.3 is 30% either way.")] = 0,
    wave_peak: Annotated[float, Option(metavar="HOUR", help="When the wave is highest, UTC.")] = 6,
    waves: Annotated[int, Option(metavar="N", help="How many peaks a day has.")] = 1,
    cost_spread: Annotated[float, Option(metavar="X", help="How much a seller's costs vary: 0 is one cost.")] = 0.3,
    segments: Annotated[int, Option(metavar="N", help="Segments, with bids from half to twice the usual.")] = 1,
    buyers: Buyers = None,
    skew: Annotated[float, Option(metavar="X", help="Sellers' sizes: 0 is equal, 1 is Zipf's law.")] = 1,
    largest_share: Annotated[float | None, Option(metavar="X", help="One seller's fraction of all auctions.")] = None,
) -> None:
    """Write a synthetic market."""
    from stream_app.logs.synthetic.lines import Market, market_lines, write_market

    market = Market(
        auctions=auctions,
        sellers=sellers,
        days=days,
        seed=seed,
        thickness=thickness,
        cost_level=cost_level,
        cost_quality=cost_quality,
        drift=drift,
        drift_from=drift_from,
        drift_until=drift_until,
        wave=wave,
        wave_peak=wave_peak,
        waves=waves,
        cost_spread=cost_spread,
        segments=segments,
        buyers=buyers,
        skew=skew,
        largest_share=largest_share,
    )
    if out == Path("-"):
        sys.stdout.buffer.writelines(market_lines(market))
        return
    with progress_bar("Generating", auctions) as advance:
        write_market(market, out, advance)
    notify(f"Wrote {auctions:,} synthetic auctions to {out}")
