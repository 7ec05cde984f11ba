"""Measures learning from outcomes on synthetic buyers: its profit, and how often its interval holds the true lift."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

import numpy as np
import typer

from scripts.evaluation.closed_loop_runs import CONFIG, UNSCORED_DAYS, Oracle, run_loop
from stream_app.logs.synthetic.buyers import BUYER_KINDS, pricing_of
from stream_app.logs.synthetic.lines import Market

_STEADY = Market(auctions=80_000, sellers=1, days=8, drift_from=0.25)
_SHAPES: dict[str, dict[str, Any]] = {
    "steady": {},
    "values fall by a quarter": {"drift": -0.25, "drift_from": 0.5, "drift_until": 0.5},
    "values rise by 30%": {"drift": 0.3, "drift_from": 0.5, "drift_until": 0.5},
    "three segments": {"segments": 3},
    "low costs": {"cost_level": 0.15},
    "one cost for all": {"cost_spread": 0},
    "a daily wave of ±20%": {"wave": 0.2},
    "500 auctions a day": {"auctions": 4_000},
    "round prices": {},
    "zero cost": {"cost_level": 0},
    "a month-long period": {"auctions": 270_000, "days": 27},
}
app = typer.Typer(help=__doc__)


def _markets(seed: int, only: str) -> Iterator[tuple[str, str, Market]]:
    for index, (shape, kind) in enumerate(product(_SHAPES, BUYER_KINDS)):
        if re.search(only, f"{shape} {kind}"):
            cost_level = 1 if pricing_of(kind) == "second" else 0.6  # at first price, buyers bid less than their value
            yield (
                shape,
                kind,
                replace(
                    _STEADY, **{"buyers": kind, "seed": seed + 100 * index, "cost_level": cost_level, **_SHAPES[shape]}
                ),
            )


@app.command()
def profit(
    seed: int = 70_000,
    draws: Annotated[int, typer.Option(min=1)] = 3,
    only: Annotated[str, typer.Option(help="A pattern for the rows, such as 'steady meet'.")] = "",
) -> None:
    """Profit after the first two days, as a share of the best possible."""
    print("| market | buyers | cost-plus | informed naive | revshare | lowest draw |\n|---|---|---|---|---|---|")
    for shape, kind, market in _markets(seed, only):
        config, round_to, shares = (
            CONFIG | ({"period": "month"} if "month" in shape else {}),
            0.5 * ("round" in shape),
            [],
        )
        for drawn in (replace(market, seed=market.seed + draw) for draw in range(draws)):
            oracle = Oracle(drawn, round_to)
            earned = (oracle.cost_plus(), oracle.naive(), run_loop(drawn, config, round_to).fees)
            best = oracle.best_by_day()[UNSCORED_DAYS:].sum()
            shares.append([fees[oracle.days >= UNSCORED_DAYS].sum() / best for fees in earned])
        cells = (f"{share:.1%}" for share in (*np.mean(shares, axis=0), np.min(shares, axis=0)[-1]))
        print(f"| {shape} | {kind} | {' | '.join(cells)} |", flush=True)


@app.command()
def coverage(seed: int = 90_000, runs: Annotated[int, typer.Option(min=1)] = 200) -> None:
    """The true lift is the fee of the quoted auctions, over what cost-plus floors would have earned on them all."""
    small = replace(_STEADY, auctions=20_000, days=2)
    markets = {
        "hidden buyers": replace(small, buyers="hidden"),
        "stubborn buyers, three segments": replace(small, buyers="stubborn", cost_level=0.6, segments=3),
        "forty bids an auction, so no floor matters": replace(small, buyers="hidden", thickness=40, cost_level=0.15),
    }
    print("| market | mean true lift | held | mean width |\n|---|---|---|---|")
    for index, (name, market) in enumerate(markets.items()):
        found = []
        for drawn in (replace(market, seed=seed + 10_000 * index + each) for each in range(runs)):
            run = run_loop(drawn)
            assert run.lift
            truth, lift = run.fees[~run.is_held_out].mean() / Oracle(drawn).cost_plus().mean() - 1, run.lift["profit"]
            found.append((truth, lift["low"] <= truth <= lift["high"], lift["high"] - lift["low"]))
        truth, held, width = np.mean(found, axis=0)
        print(f"| {name} | {truth:+.1%} | {held:.1%} | {width:.1%} |", flush=True)


if __name__ == "__main__":
    app()
