"""Measures the adaptive policy on synthetic markets, against the fitted policies and against hindsight."""

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from itertools import product
from typing import Annotated

import typer

from scripts.evaluation.adaptive_profits import frozen_profits, live_profits
from stream_app.logs.synthetic.market import Market

_COST_LEVELS = {"low": 0.8, "middle": 1.05, "high": 1.3}
_COLUMNS = ("refund", "hybrid", "adaptive", "hindsight")


class Table(StrEnum):
    DAY = "day"
    MONTH = "month"
    SMALL = "small"
    LIVE = "live"


# Sellers, auctions per seller and day, and days. The first day is for training.
_SIZES = {
    Table.DAY: (10, 20_000, 2),
    Table.MONTH: (1, 20_000, 31),
    Table.SMALL: (200, 500, 2),
    Table.LIVE: (4, 20_000, 6),
}


def markets(table: Table, seed: int) -> Iterator[tuple[str, str, Market]]:
    sellers, daily, days = _SIZES[table]
    steady = Market(sellers * daily * days, sellers, days, skew=0, drift_from=1 / days)
    shapes = {
        "steady": steady,
        "falls 25% at once": replace(steady, drift=-0.25, drift_until=1 / days),
        "falls 25% gradually": replace(steady, drift=-0.25),
        "rises 30% at once": replace(steady, drift=0.3, drift_until=1 / days),
        "rises 30% gradually": replace(steady, drift=0.3),
        "±30% wave, peak 06:00": replace(steady, wave=0.3, wave_peak=6),
        "±30% wave, peak 18:00": replace(steady, wave=0.3, wave_peak=18),
        "±30% wave, two peaks a day": replace(steady, wave=0.3, wave_peak=9, waves=2),
        "costs tied to quality": replace(steady, cost_quality=1),
    }
    for index, (shape, level) in enumerate(product(shapes, _COST_LEVELS)):
        yield shape, level, replace(shapes[shape], cost_level=_COST_LEVELS[level], seed=seed + index)


def main(
    tables: Annotated[list[Table] | None, typer.Argument(help="Default: all.")] = None,
    seed: Annotated[int, typer.Option(help="The first market's seed. The next takes the next.")] = 1000,
    only: Annotated[str, typer.Option(help="Only the rows whose market and costs hold this, as in '06:00 high'.")] = "",
) -> None:
    for table in tables or Table:
        columns = _COLUMNS[:-1] if table is Table.LIVE else _COLUMNS
        print(f"\n{table}\n\n| market | costs | {' | '.join(columns)} |\n{'|---' * (2 + len(columns))}|")
        for shape, level, market in markets(table, seed):
            if only in f"{shape} {level}":
                profits = live_profits(market) if table is Table.LIVE else frozen_profits(market)
                lifts = (f"{profits[name] / profits['naive'] - 1:+.1%}" for name in columns)
                print(f"| {' | '.join([shape, level, *lifts])} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
