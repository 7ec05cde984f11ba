"""A backtest in plain words and figures, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from stream_app.backtest.results import Backtest, Comparison, Dual, Interval, Logged, Result, SellerResult
from stream_app.backtest.split import iso_time
from stream_app.support.pages.promises import PROMISES

ASSUMPTIONS = "Lifts assume that buyers would have bid the same, and that bids below the reserve are in the log."
POOLED_SELLERS = "(too little history)"
_NAMED_LOGS = 3
# Among policies that tie: the stronger promise first, and then the one that suffers least when bids move.
_PREFERENCE = ("single", "adaptive", "prefix", "hybrid", "refund")
_ADVANTAGES = {
    "adaptive": "adaptive corrects its floors after every sale, so it loses far less if bids fall between trainings",
    "prefix": "prefix discounts its floors less, so it loses less if bids fall between trainings",
}


class Table(NamedTuple):
    title: str
    note: str
    headings: list[str]
    rows: list[list[str]]


def percent(fraction: float | None, sign: str = "+") -> str:
    """What rounds to zero has no sign."""
    if fraction is None:
        return "–"
    digits = 2 if 0 < abs(fraction) < 0.01 else 1
    return f"{fraction:{sign if round(100 * fraction, digits) else ''}z.{digits}%}"


def percent_range(interval: Interval) -> str:
    return "–" if interval is None else f"{percent(interval[0])} to {percent(interval[1])}"


def amount(micros: int) -> str:
    """One impression is worth far less than a cent, and should not read as nothing."""
    whole = Decimal(micros).scaleb(-6)
    return f"{whole:,.{max(2, 1 - whole.adjusted()) if micros else 2}f}"


def is_clear(interval: Interval) -> bool:
    """Whether the interval rules out no change at all."""
    return interval is not None and (interval[0] > 0 or interval[1] < 0)


def log_names(logs: Sequence[Path]) -> str:
    """Without their folders, since a report is sent on."""
    names = [log.name.encode(errors="replace").decode() for log in logs[:_NAMED_LOGS]]
    return _listed(names + [f"{len(logs) - len(names):,} more"] * (len(logs) > len(names)))


def cases(backtest: Backtest) -> list[tuple[float, str]]:
    """Each α and currency."""
    return list(dict.fromkeys((result.alpha, result.currency) for result in backtest.results))


def nearest_alpha(backtest: Backtest, wanted: float) -> float:
    return min((alpha for alpha, _ in cases(backtest)), key=lambda alpha: abs(alpha - wanted))


def seller_rows(backtest: Backtest, alpha: float, currency: str) -> list[tuple[list[SellerResult], Dual | None]]:
    """Each seller's results by policy, and its dual if it has a model."""
    duals: dict[str | None, Dual] = {dual.seller: dual for dual in backtest.duals if dual.alpha == alpha}
    chosen = (result for result in backtest.sellers if (result.alpha, result.currency) == (alpha, currency))
    return [(list(results), duals.get(seller)) for seller, results in groupby(chosen, lambda result: result.seller)]


def scope(backtest: Backtest) -> str:
    split = backtest.split
    text = f"Trained on {split.training_auctions:,} auctions and tested on the next {split.test_auctions:,}"
    if split.test_start is None or split.test_end is None:
        text += ", in the log's order."
    else:
        text += f", from {iso_time(split.test_start)} to {iso_time(split.test_end)}."
    if backtest.cost_scale != 1:
        text += f" Costs are {backtest.cost_scale:zg} times those logged."
    if backtest.pinned_mu is not None:
        text += f" μ is pinned at {backtest.pinned_mu:zg}."
    if split.untrained_test_auctions:
        share = percent(split.untrained_test_auctions / split.test_auctions, "")
        text += f" Sellers with too little history have {share} of the test auctions, and no policy gains on those."
    return text


def answer(backtest: Backtest, alpha: float, currency: str) -> list[str]:
    """The first sentence is the verdict, and any others qualify it."""
    totals, logged = backtest.totals(alpha, currency), backtest.logged_in(currency)
    if any(each.spoils_lifts for each in backtest.warnings):
        return ["This log cannot show what other floors or offers would earn, but a pilot can.", *_pilot_advice(logged)]
    if all(each.seller is None for each in backtest.sellers if each.currency == currency):
        return [
            "No seller has enough history to be trained, so the policies cannot be compared.",
            f"A seller needs {backtest.split.min_history:,} auctions before the split.",
            "Use a longer log, a later --split or a lower min_history.",
        ]
    sentences, chosen = verdict(totals), choice(totals)
    if chosen and (logged.states_floors or logged.states_offers):
        over = comparison(backtest, chosen)
        sentences.append(
            f"Against the floors and offers in the log, {chosen.policy} would have changed profit by "
            f"{percent(over.profit)} (95% interval {percent_range(over.interval)})."
        )
    return sentences


def verdict(totals: Mapping[str, Result]) -> list[str]:
    """Which policy to choose at one α, and why."""
    naive, *others = totals.values()
    opening, best, winners = f"At α = {naive.alpha:g},", max(others, key=_profit), _winners(totals)
    if best.lift.profit is None:
        rival = f"; {best.policy} would have earned {amount(best.profit_micros)}" if best.profit_micros > 0 else ""
        return [f"{opening} naive would have earned nothing, so there is no lift to measure{rival}."]
    if best.interval.profit is None:
        return [f"{opening} there are too few sales to tell a lift from noise."]
    if not winners:
        sentences = [f"{opening} no policy would have earned clearly more than naive."]
    else:
        chosen, *tied = _leaders(winners)
        sentences = [
            f"{opening} {_gain(chosen)}.",
            f"Sellers' payouts would have changed by {percent(chosen.lift.payout)}.",
        ]
        if tied:
            sentences.append(f"Within noise of it: {_with_lifts(tied)}.")
            sentences += _reasons(chosen.policy, [each.policy for each in tied])
        if chosen.policy == "refund" and (stricter := [each for each in winners if each is not chosen]):
            sentences.append(f"If sellers must get their cost on every sale, {_gain(_leaders(stricter)[0])}.")
    if not is_clear(best.interval.profit) and best.profit_micros > naive.profit_micros:
        lift, interval = percent(best.lift.profit), percent_range(best.interval.profit)
        sentences.append(f"The highest lift is {best.policy}'s {lift}, but it may be noise (95% interval {interval}).")
    if losers := [each for each in others if is_clear(each.interval.profit) and _profit(each) < _profit(naive)]:
        sentences.append(f"Clearly behind naive: {_with_lifts(losers)}.")
    return sentences


def choice(totals: Mapping[str, Result]) -> Result | None:
    """The policy that the verdict names, if any is clearly ahead of naive."""
    return _leaders(winners)[0] if (winners := _winners(totals)) else None


def comparison(backtest: Backtest, result: Result) -> Comparison:
    wanted = result.alpha, result.policy, result.currency
    return next(each for each in backtest.over_logged if (each.alpha, each.policy, each.currency) == wanted)


def money_table(backtest: Backtest, lead_alpha: float, currency: str) -> Table:
    """Both sides' money at each α. A lift cannot show what α costs the sellers, since naive has the same α."""
    logged, chosen = backtest.logged_in(currency), choice(backtest.totals(lead_alpha, currency))
    is_stated = logged.states_floors or logged.states_offers
    rows: list[tuple[str, Logged | Result]] = [("As logged" if is_stated else "Cost-plus floors", logged)]
    for alpha in sorted(alpha for alpha, own in cases(backtest) if own == currency):
        totals = backtest.totals(alpha, currency)
        rows += [
            (f"α = {alpha:g}, {policy}", totals[policy]) for policy in ("naive", *([chosen.policy] if chosen else []))
        ]
    cells = []
    for name, own in rows:
        over = comparison(backtest, own) if isinstance(own, Result) else None
        profit, payout = (percent(over.profit), percent(over.payout)) if over else ("", "")
        cells.append([name, amount(own.profit_micros), profit, amount(own.payout_micros), payout, f"{own.sold:,}"])
    if is_stated:
        base = "the log as it ran, with the floors and offers that it states"
    else:
        base = "a fixed take at the contract's α, with cost-plus floors, since the log states no floors or offers"
    headings = ["Terms", "Exchange's profit", "Change", "Sellers' payout", "Change", "Sales"]
    return Table(f"Both sides' money in the test period, in {currency}", f"Changes are from {base}.", headings, cells)


def evidence_tables(logged: Logged) -> list[Table]:
    """What the log shows whatever buyers would do."""
    tables = []
    for unit, group in groupby(logged.shown, lambda each: each.unit):
        cells = {(each.take, each.price_from_micros): each for each in group}
        prices, rows = sorted({price for _, price in cells}), []
        for take in dict.fromkeys(take for take, _ in cells):
            shares = (cells.get((take, price)) for price in prices)
            texts = [f"{each.shown / each.wins:.0%} of {each.wins:,}" if each else "–" for each in shares]
            rows.append(["No offer" if take is None else f"{take:.0%}", *texts])
        title = f"Share of wins shown, by take and price in {logged.currency}{' CPM' * (unit == 'cpm')}"
        note = "A take is the part of the price that was not offered. Only takes set at random show what a take causes."
        tables.append(Table(title, note, ["Take", *(f"From {amount(price)}" for price in prices)], rows))
    if logged.pilots:
        rows = [
            [f"{each.lift:.0%} lift, {each.holdout * 100:g}% holdout", f"{each.auctions:,}", _duration(each.days)]
            for each in logged.pilots
        ]
        note = "After so many auctions like the log's, the 95% interval of such a lift is above 0 four times in five."
        title = f"How long a pilot must run, for sellers in {logged.currency}"
        tables.append(Table(title, note, ["To see", "Auctions", "At the log's rate"], rows))
    return tables


def _pilot_advice(logged: Logged) -> list[str]:
    if not logged.pilots:
        return ["The log has too little profit to say how long a pilot must run."]
    holdout = logged.pilots[0].holdout
    needs = []
    for each in (each for each in logged.pilots if each.holdout == holdout):
        length = f"{each.auctions:,} auctions" if each.days is None else _duration(each.days)
        needs.append(f"{length} to show a lift of {each.lift:.0%}")
    return [f"With a holdout of {holdout * 100:g}%, a pilot on this traffic needs about {', or '.join(needs)}."]


def _duration(days: float | None) -> str:
    """Rounded up."""
    if days is None:
        return "–"
    count, unit = (math.ceil(days), "day") if days > 2 else (max(math.ceil(24 * days), 1), "hour")
    return f"{count:,} {unit}{'s' * (count > 1)}"


def _profit(result: Result) -> int:
    return result.profit_micros


def _winners(totals: Mapping[str, Result]) -> list[Result]:
    return [
        each for each in totals.values() if is_clear(each.interval.profit) and _profit(each) > _profit(totals["naive"])
    ]


def _leaders(winners: list[Result]) -> list[Result]:
    """The one that earned most and those whose interval reaches its lift, in the order of preference."""
    highest = max(winners, key=_profit)
    reach = highest.lift.profit or 0
    tied = [each for each in winners if each is highest or (each.interval.profit and each.interval.profit[1] >= reach)]
    return sorted(tied, key=lambda each: _PREFERENCE.index(each.policy))


def _reasons(chosen: str, tied: list[str]) -> list[str]:
    reasons = []
    if alike := [policy for policy in tied if PROMISES[policy] == PROMISES[chosen]]:
        reasons.append(f"Prefer {chosen} to {_listed(alike)}: the promise is the same, but {_ADVANTAGES[chosen]}.")
    if looser := [policy for policy in tied if policy not in alike]:
        reasons.append(f"Prefer {chosen} to {_listed(looser)}: it promises sellers more.")
    return reasons


def _gain(result: Result) -> str:
    lift, interval = percent(result.lift.profit, ""), percent_range(result.interval.profit)
    return f"{result.policy} would have earned {lift} more profit than naive (95% interval {interval})"


def _with_lifts(results: list[Result]) -> str:
    return _listed([f"{each.policy} ({percent(each.lift.profit)})" for each in results])


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
