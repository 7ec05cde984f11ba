"""Measures learned offers against synthetic rivals: their fees, and how often their interval holds the true lift."""

import re
from collections import deque
from dataclasses import replace
from itertools import chain
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from stream_app import Engine
from stream_app.logs.synthetic.rivals import Rival, Wins, WrapperMarket
from stream_app.market.money import MICROS
from stream_app.support.compiled import Floats, Records

ALPHA, UNSCORED_DAYS = 0.2, 2
RIVALS = {
    "plain": Rival(),
    "strong": Rival(level=1.2),
    "weak": Rival(level=0.3),
    "close": Rival(0.75, 0.85, 0.25),
    "three segments": Rival(0.7, 0.8, 0.3, segment_levels=(0.5, 1, 1.4)),
    "rises by 40% on day 4": Rival(rise=0.4, rise_day=3),
    "proportional": Rival(0.8, 1, 0.5),
    "resells our own buyer": Rival(level=0.5, resold=0.4),
}
_CONTRACT = {"policy": "adaptive", "bill_on": "impression", "impression_within": "30m", "offers": "learned"}
_LOTS_AHEAD = 2
_TAKES = np.linspace(0, 0.5, 101)

app = typer.Typer(help=__doc__)
Only = Annotated[str, typer.Option(help="A pattern for the rivals' names.")]
Count = Annotated[int, typer.Option(min=1)]


class Run(NamedTuple):
    """Each win's fee, in the quoted unit, and whether it was held out."""

    fees: Floats
    is_held_out: Records
    lift: dict[str, Any] | None


def run_loop(
    market: WrapperMarket, period: str = "day", history_cap: int = 2000, holdout: float = 0.05, lots_a_day: int = 100
) -> Run:
    """Each offer's model is up to two lots old."""
    engine = Engine({"period": period, "history_cap": history_cap, "contract": _CONTRACT | {"holdout": holdout}})
    waiting, settled, ids = deque[list[dict[str, Any]]](), [], []
    for lot in market.lots(max(1, round(market.auctions / market.days / lots_a_day))):
        requests = market.requests(lot)
        ids += [id for _, id, _, _ in requests]
        offers = [engine.offer(seller, id, price, segment=segment) for seller, id, price, segment in requests]
        waiting.append(market.records(lot, offers))
        if len(waiting) >= _LOTS_AHEAD:
            settled += engine.settle(waiting.popleft()).settlements
    settled += engine.settle(chain.from_iterable(waiting)).settlements + engine.close().settlements
    by_id = {each["id"]: each for each in settled if each["type"] == "auction"}
    fees = np.array([by_id[id]["fee_micros"] for id in ids]) / MICROS
    return Run(fees, np.array([by_id[id]["arm"] == "holdout" for id in ids]), engine.lift())


def fixed_fees(rival: Rival, wins: Wins) -> Floats:
    """What a fixed take would have earned on each win, with the same luck."""
    return ALPHA * wins.prices * (rival.chance(wins, (1 - ALPHA) * wins.prices) > wins.luck)


def best_gain(rival: Rival, wins: Wins) -> float:
    """In expected fees, for an exchange that knows the rival, holds nothing out, and keeps the share over each day."""
    best = fixed = 0.0
    for day in np.unique(wins.days.astype(int)):
        own = Wins._make(column[wins.days.astype(int) == day] for column in wins)
        revenues = np.array([own.prices * rival.chance(own, (1 - take) * own.prices) for take in _TAKES])
        # The least value of the dual, over μ, is the most that offers can earn while they keep the share.
        best += min(
            (revenues * ((1 - mu) * _TAKES + mu * ALPHA)[:, None]).max(axis=0).sum() for mu in np.linspace(0, 1, 51)
        )
        fixed += ALPHA * np.sum(own.prices * rival.chance(own, (1 - ALPHA) * own.prices))
    return best / fixed - 1


@app.command()
def fees(
    seed: int = 50_000,
    draws: Count = 3,
    daily: Annotated[int, typer.Option(min=1, help="Wins a day.")] = 10_000,
    days: Annotated[int, typer.Option(min=UNSCORED_DAYS + 1)] = 8,
    period: str = "day",
    history_cap: Count = 2000,
    only: Only = "",
) -> None:
    """Fees over a fixed take's, after the first two days. They include the holdout's cost."""
    print("| rival | best possible | learned | lowest draw |\n|---|---|---|---|")
    for index, (name, rival) in enumerate(RIVALS.items()):
        if re.search(only, name):
            gains = []
            for draw in range(draws):
                market = WrapperMarket(rival, daily * days, days, seed + 100 * index + draw)
                wins = market.wins()
                scored = Wins._make(column[wins.days >= UNSCORED_DAYS] for column in wins)
                earned = run_loop(market, period, history_cap).fees[wins.days >= UNSCORED_DAYS]
                gains.append(earned.sum() / fixed_fees(rival, scored).sum() - 1)
            print(
                f"| {name} | {best_gain(rival, scored):+.1%} | {np.mean(gains):+.1%} | {min(gains):+.1%} |", flush=True
            )


@app.command()
def coverage(
    seed: int = 60_000,
    runs: Count = 100,
    wins: Count = 5_000,
    holdout: float = 0.2,
    only: Only = "plain|segments|proportional",
) -> None:
    """The true lift is the fee of a win outside the holdout, over what a fixed take would have earned on it."""
    print("| rival | mean true lift | held | mean width |\n|---|---|---|---|")
    for index, (name, rival) in enumerate(RIVALS.items()):
        if re.search(only, name):
            found, market = [], WrapperMarket(rival, wins, days=1)
            for drawn in (replace(market, seed=seed + 10_000 * index + each) for each in range(runs)):
                run = run_loop(drawn, holdout=holdout, lots_a_day=24)
                assert run.lift
                truth = run.fees[~run.is_held_out].mean() / fixed_fees(rival, drawn.wins())[~run.is_held_out].mean() - 1
                lift = run.lift["profit"]
                found.append((truth, lift["low"] <= truth <= lift["high"], lift["high"] - lift["low"]))
            truth, held, width = np.mean(found, axis=0)
            print(f"| {name} | {truth:+.1%} | {held:.1%} | {width:.1%} |", flush=True)


if __name__ == "__main__":
    app()
