"""A backtest in plain words and figures, for the terminal and the report alike."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import groupby
from pathlib import Path

from stream_app.backtest.results import Backtest, Dual, Interval, Result, SellerResult
from stream_app.backtest.split import iso_time

ASSUMPTIONS = "Lifts assume that buyers would have bid the same, and that bids below the reserve are in the log."
POOLED_SELLERS = "(too little history)"
_NAMED_LOGS = 3


def percent(fraction: float | None, sign: str = "+") -> str:
    """What rounds to zero has no sign."""
    if fraction is None:
        return "–"
    digits = 2 if 0 < abs(fraction) < 0.01 else 1
    return f"{fraction:{sign if round(100 * fraction, digits) else ''}z.{digits}%}"


def percent_range(interval: Interval) -> str:
    return "–" if interval is None else f"{percent(interval[0])} to {percent(interval[1])}"


def amount(micros: int) -> str:
    return f"{Decimal(micros).scaleb(-6):z,.2f}"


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


def answer(totals: Mapping[str, Result]) -> list[str]:
    """The first sentence is the verdict, and any others qualify it."""
    naive, *others = totals.values()
    opening = f"At α = {naive.alpha:g},"
    ranked = sorted(others, key=lambda result: -result.profit_micros)
    best, clear = ranked[0], [result for result in ranked if is_clear(result.interval.profit)]
    winners = [result for result in clear if result.profit_micros > naive.profit_micros]
    if best.lift.profit is None:
        rival = f"; {best.policy} would have earned {amount(best.profit_micros)}" if best.profit_micros > 0 else ""
        return [f"{opening} naive would have earned nothing, so there is no lift to measure{rival}."]
    if best.interval.profit is None:
        return [f"{opening} there are too few sales to tell a lift from noise."]
    if not winners:
        sentences = [f"{opening} no policy would have earned clearly more than naive."]
    else:
        leaders = _leaders(winners)
        sentences = [f"{opening} {_gain(leaders)}."]
        if len(leaders) > 1:
            sentences.append("Their 95% intervals overlap, so choose among them by what they promise.")
        sentences.append(f"Sellers' payouts would have changed by {_span([each.lift.payout for each in leaders])}.")
        if winners[0].policy == "refund" and len(winners) > 1:
            sentences.append(f"If sellers must get their cost on every sale, {_gain(_leaders(winners[1:]))}.")
    if best not in clear and best.profit_micros > naive.profit_micros:
        lift, interval = percent(best.lift.profit), percent_range(best.interval.profit)
        sentences.append(f"The highest lift is {best.policy}'s {lift}, but it may be noise (95% interval {interval}).")
    if losers := [result for result in clear if result.profit_micros < naive.profit_micros]:
        listed = ", ".join(f"{result.policy} ({percent(result.lift.profit)})" for result in losers)
        sentences.append(f"Clearly behind naive: {listed}.")
    return sentences


def _leaders(ranked: list[Result]) -> list[Result]:
    """The first, and those whose interval reaches its interval."""
    assert ranked[0].interval.profit
    return [each for each in ranked if each.interval.profit and each.interval.profit[1] >= ranked[0].interval.profit[0]]


def _gain(leaders: list[Result]) -> str:
    names, lifts = _listed([each.policy for each in leaders]), _span([each.lift.profit for each in leaders], "")
    gain = f"{names} would have earned {lifts} more profit than naive"
    if len(leaders) > 1:
        return f"{gain}, and tie within noise"
    return f"{gain} (95% interval {percent_range(leaders[0].interval.profit)})"


def _span(fractions: list[float | None], sign: str = "+") -> str:
    known = sorted(each for each in fractions if each is not None)
    return " to ".join(dict.fromkeys(percent(each, sign) for each in known[:1] + known[-1:])) or percent(None)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
