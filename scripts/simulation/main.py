"""Runs seeds until one breaks an invariant, and then prints it with the shortest log found that still breaks it."""

import argparse
import sys
import time
import traceback
from collections import Counter
from dataclasses import dataclass, field
from itertools import count

import msgspec

from scripts.simulation.cluster import BrokenInvariant, Entry, Record
from scripts.simulation.invariants import check_log, check_memory
from scripts.simulation.scenario import draw_log

_MEMORY_EVERY = 10  # seeds
_SHRINKING_SECONDS = 30


@dataclass
class Totals:
    seeds: int = 0
    records: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    seen: set[str] = field(default_factory=set)


def run_seed(seed: int, totals: Totals) -> str | None:
    """Returns the report of a failure, if there is one."""
    log: list[Entry] = []
    try:
        if seed % _MEMORY_EVERY == 0:
            check_memory(seed)
        log = draw_log(seed)
        faults, seen = check_log(log, seed)
        totals.faults, totals.seen = totals.faults + faults, totals.seen | seen
    except Exception as error:
        report = f"seed {seed} failed: scripts/simulator --seed {seed} --seeds 1\n"
        if log:
            log, shrunk_error = _shrunk(log, seed, error)
            return (
                report + _described(shrunk_error) + "".join(f"{msgspec.json.encode(each).decode()}\n" for each in log)
            )
        return report + _described(error)
    totals.seeds, totals.records = totals.seeds + 1, totals.records + sum(isinstance(each, Record) for each in log)
    return None


def _described(error: Exception) -> str:
    return (
        f"{error.args[0]}: {error.args[1]}\n"
        if isinstance(error, BrokenInvariant)
        else "".join(traceback.format_exception(error))
    )


def _shrunk(log: list[Entry], seed: int, error: Exception) -> tuple[list[Entry], Exception]:
    """Drops ever shorter runs of entries, but for the first and the last, while the same invariant breaks."""
    deadline, length = time.monotonic() + _SHRINKING_SECONDS, len(log) // 2
    while length and time.monotonic() < deadline:
        end = len(log) - 1
        while end > 1 and time.monotonic() < deadline:
            start = max(end - length, 1)
            try:
                check_log(shorter := log[:start] + log[end:], seed)
            except Exception as other:
                if _kind(other) == _kind(error):
                    log, error = shorter, other
            end = start
        length //= 2
    return log, error


def _kind(error: Exception) -> object:
    return (
        (error.args[0], str(error.args[1])[:12] * (error.args[0] == "audit"))
        if isinstance(error, BrokenInvariant)
        else repr(error)
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/simulator", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help="stop after so many")
    parser.add_argument("--minutes", type=float, default=1, help="stop after so long")
    options, totals = parser.parse_args(), Totals()
    deadline = time.monotonic() + 60 * options.minutes
    for seed in count(options.seed):
        if report := run_seed(seed, totals):
            sys.exit(report)
        if totals.seeds == options.seeds or (options.seeds is None and time.monotonic() > deadline):
            break
    faults = ", ".join(f"{number:,} {name}" for name, number in sorted(totals.faults.items()))
    print(f"{totals.seeds:,} seeds and {totals.records:,} records were clean, under these faults: {faults}")


if __name__ == "__main__":
    main()
