"""Measures the adaptive policy on synthetic markets, against HYBRID and against hindsight."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from itertools import product
from statistics import fmean, stdev
from typing import Annotated

import typer

from scripts.evaluation.adaptive_profits import foresight_profit, frozen_profits, live_profits
from stream_app.logs.synthetic import Market

_COST_LEVELS = {"low": 0.8, "middle": 1.05, "high": 1.3}
_SEEDS_APART = 1000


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
        "costs tied to quality": replace(steady, cost_quality=1),
    }
    levels = _COST_LEVELS if table is Table.DAY else ("low", "high")
    for index, (shape, level) in enumerate(product(shapes, levels)):
        yield shape, level, replace(shapes[shape], cost_level=_COST_LEVELS[level], seed=seed + index)


def missed_targets(lifts: dict[str, float]) -> list[str]:
    needed = {"hindsight": min(0.9 * lifts["hindsight"], lifts["hindsight"] - 0.01), "hybrid": lifts["hybrid"] - 0.01}
    return [name for name, lift in needed.items() if lifts["adaptive"] < lift]


def part_of_hindsight(by_draw: list[dict[str, float]]) -> str:
    """The ratio of the mean lifts, with its standard error if there are several draws."""
    hindsight = fmean(each["hindsight"] for each in by_draw)
    ratio = fmean(each["adaptive"] for each in by_draw) / hindsight
    if len(by_draw) == 1:
        return f"{ratio:.1%}"
    spread = stdev(each["adaptive"] - ratio * each["hindsight"] for each in by_draw) / abs(hindsight)
    return f"{ratio:.2%} ± {100 * spread / math.sqrt(len(by_draw)):.2f}"


def frozen_row(market: Market, table: Table, day_draws: int) -> list[str]:
    count = day_draws if table is Table.DAY else 1
    draws = [replace(market, seed=market.seed + draw * _SEEDS_APART) for draw in range(count)]
    profits = [frozen_profits(draw) for draw in draws]
    by_draw = [{name: profit / each["naive"] - 1 for name, profit in each.items()} for each in profits]
    lifts = {name: fmean(each[name] for each in by_draw) for name in by_draw[0]}
    cells = [f"{lifts[name]:+.1%}" for name in ("refund", "hybrid", "adaptive", "hindsight")]
    cells += [part_of_hindsight(by_draw), ", ".join(missed_targets(lifts))]
    if table is not Table.DAY:
        return cells
    if "hindsight" in missed_targets(lifts):
        ratio = fmean(foresight_profit(draw) / each["naive"] for draw, each in zip(draws, profits, strict=True))
        cells[-1] += f" (foresight {ratio - 1:+.1%})"
    return [*cells, str(sum(not missed_targets(each) for each in by_draw))]


def live_row(market: Market) -> list[str]:
    profits = live_profits(market)
    return [f"{profits[name] / profits['naive'] - 1:+.1%}" for name in ("refund", "hybrid", "adaptive")]


def main(
    tables: Annotated[list[Table] | None, typer.Argument(help="Default: all.")] = None,
    seed: Annotated[int, typer.Option(help="The first market's seed. The next takes the next.")] = 1000,
    draws: Annotated[int, typer.Option(min=1, help="How many draws each row of the day's table averages.")] = 10,
    only: Annotated[str, typer.Option(help="Only the rows whose market and costs hold this, as in '06:00 high'.")] = "",
) -> None:
    for table in tables or Table:
        headings = ["market", "costs", "refund", "hybrid", "adaptive"]
        headings += [] if table is Table.LIVE else ["hindsight", "of hindsight", "misses"]
        headings += ["draws on target"] if table is Table.DAY else []
        print(f"\n{table}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
        for shape, level, market in markets(table, seed):
            if only not in f"{shape} {level}":
                continue
            cells = live_row(market) if table is Table.LIVE else frozen_row(market, table, draws)
            print(f"| {' | '.join([shape, level, *cells])} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
