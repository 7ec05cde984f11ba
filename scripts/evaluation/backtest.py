"""Times `revshare backtest` on a synthetic log, from the start of the process to its end."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import typer

from stream_app.logs.synthetic.lines import Market, write_market


def timed(log: Path, *flags: str) -> tuple[float, float]:
    """Wall and CPU seconds."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    command = [sys.executable, "-m", "stream_app", "backtest", str(log), *flags]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.monotonic() - started, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(auctions: int = 1_000_000, sellers: int = 20) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "market.jsonl")
        write_market(Market(auctions=1000, sellers=1), log)
        timed(log)  # compiles the kernels, if this is their first use
        write_market(Market(auctions=auctions, sellers=sellers), log)
        for label, flags in (("everything", ["--report", f"{scratch}/report.html"]), ("--no-sweep", ["--no-sweep"])):
            wall, cpu = timed(log, *flags)
            print(f"{auctions:,} auctions, {sellers:,} sellers, three α, {label}: {wall:.1f} s wall, {cpu:.1f} s CPU")
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"peak memory: {peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MiB")


if __name__ == "__main__":
    typer.run(main)
