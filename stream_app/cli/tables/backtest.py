"""A backtest in the terminal."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.table import Table

from stream_app.backtest import wording
from stream_app.backtest.results import Backtest, Result
from stream_app.backtest.wording import amount, percent
from stream_app.cli.terminal import printable, results
from stream_app.market.policies import POLICIES

_LISTED_SELLERS = 20


def print_backtest(backtest: Backtest, wanted_alpha: float) -> None:
    """The totals at every α; the answer, the sweep and the sellers at the α nearest to `wanted_alpha`."""
    cases, lead_alpha = wording.cases(backtest), wording.nearest_alpha(backtest, wanted_alpha)
    results.print(wording.scope(backtest))
    for case in cases:
        _print(_totals_table(backtest.totals(*case)))
    currencies = [currency for alpha, currency in cases if alpha == lead_alpha]
    for currency in currencies:
        if backtest.sweep:
            _print(_sweep_table(backtest, lead_alpha, currency))
        _print(_seller_table(backtest, lead_alpha, currency))
        logged = backtest.logged_in(currency)
        for table in (wording.money_table(backtest, lead_alpha, currency), *wording.evidence_tables(logged)):
            _print_worded(table)
        label = f"{currency}: " if len(currencies) > 1 else ""
        results.print(f"\n{label}{' '.join(wording.answer(backtest, lead_alpha, currency))}", style="bold")
    for caution in backtest.warnings:
        results.print(printable(caution.message), style="bold")
    results.print(f"~ marks a lift that may be noise. {wording.ASSUMPTIONS}")


def _totals_table(totals: Mapping[str, Result]) -> Table:
    naive = totals["naive"]
    title = f"Lift at α = {naive.alpha:g}, over naive's profit of {amount(naive.profit_micros)} {naive.currency}"
    headings = [
        "profit",
        "95% interval",
        "payout",
        "match\nrate",
        "revenue",
        "buyer\nvalue",
        "rev.\nshare",
        "of\nbound",
    ]
    table = _table(title, ["policy", *headings])
    for result in totals.values():
        others = [_lift(result, measure) for measure in ("payout", "match_rate", "revenue", "buyer_value")]
        shares = percent(result.revenue_share, ""), percent(result.share_of_bound, "")
        interval = "" if result is naive else wording.percent_range(result.interval.profit)
        table.add_row(result.policy, _lift(result, "profit"), interval, *others, *shares)
    return table


def _sweep_table(backtest: Backtest, alpha: float, currency: str) -> Table:
    table = _table(f"Profit at α = {alpha:g} as costs are scaled, in {currency}", ["scale", *POLICIES])
    for point in backtest.sweep:
        if (point.alpha, point.currency) == (alpha, currency):
            table.add_row(f"{point.cost_scale:.1f}", *map(amount, point.profit_micros.values()))
    return table


def _seller_table(backtest: Backtest, alpha: float, currency: str) -> Table:
    rows = wording.seller_rows(backtest, alpha, currency)
    cut = f": the busiest {_LISTED_SELLERS} of {len(rows):,} (--json has all)" if len(rows) > _LISTED_SELLERS else ""
    headings = ["seller", "auctions", *POLICIES[1:], "fitted\nμ", "dual's\nμ"]
    table = _table(f"Profit lift at α = {alpha:g} by seller{cut}", headings)
    for (naive, *others), dual in rows[:_LISTED_SELLERS]:
        mus = (f"{dual.fitted_mu:.3f}", f"{dual.training_minimiser:.3f}") if dual else ("–", "–")
        lifts = (_lift(result, "profit") for result in others)
        table.add_row(printable(naive.seller or wording.POOLED_SELLERS), f"{naive.auctions:,}", *lifts, *mus)
    return table


def _lift(result: Result, measure: str) -> str:
    lift, interval = getattr(result.lift, measure), getattr(result.interval, measure)
    return ("~" if lift and not wording.is_clear(interval) else "") + percent(lift)


def _table(title: str, headings: Sequence[str]) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _print_worded(worded: wording.Table) -> None:
    table = _table(worded.title, [heading[0].lower() + heading[1:] for heading in worded.headings])
    table.padding, table.min_width = (0, 0, 0, 1), len(worded.title)
    for row in worded.rows:
        table.add_row(*row)
    _print(table)
    results.print(worded.note)


def _print(table: Table) -> None:
    results.print()
    results.print(table)
