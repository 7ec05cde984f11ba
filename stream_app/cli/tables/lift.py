"""Totals in the terminal: the real money, the measured lift, the shadows' estimates, and any warnings."""

from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stream_app.cli.terminal import printable

if TYPE_CHECKING:
    from stream_app.engine.outputs import Window
    from stream_app.market.outcomes.measured import Measured
    from stream_app.market.performance import Performance, Totals

_NEARLY_ALL = 0.9


def totals_view(title: str, totals: "Totals | Window") -> RenderableType:
    parts: list[RenderableType] = [printable(title)]
    if actual := totals.actual:
        amounts = map(_amount, (actual.revenue_micros, actual.payout_micros, actual.fee_micros))
        parts.append("Revenue {}, payouts {}, fees {}".format(*amounts))
        if decided := actual.impressions + actual.unshown:
            parts.append(f"Shown: {actual.impressions:,} of {decided:,} wins, {actual.impressions / decided:.1%}")
    if totals.measured:
        parts.append(_measured_table(totals.measured))
    if _has_shadows(totals):
        parts.append(_shadow_table(totals.policies))
    return Group(*parts, *(Text(f"warning: {each.message}", "yellow") for each in totals.warnings))


def since_first_view(currency: str, totals: "Totals") -> RenderableType:
    subject = "Lift over naive" if _has_shadows(totals) else "Lift over the holdout"
    return totals_view(f"{subject}: {totals.auctions:,} auctions in {currency}", totals)


def _has_shadows(totals: "Totals | Window") -> bool:
    """Sellers that learn from outcomes have none, and where nearly all auctions are measured they add nothing."""
    measured = totals.measured.auctions + totals.measured.holdout_auctions if totals.measured else 0
    return totals.policies["naive"].match_rate is not None and measured < _NEARLY_ALL * totals.auctions


def _measured_table(measured: "Measured") -> Table:
    title = f"Measured against a holdout of {measured.holdout_auctions:,}"
    table = _table(title, "per auction", "lift", "95% interval")
    for name in ("profit", "payout", "revenue"):
        lift = getattr(measured, name)
        interval = "too few" if lift.low is None else f"{_percent(lift.low)} to {_percent(lift.high)}"
        table.add_row(name, _percent(lift.estimate), interval)
    return table


def _shadow_table(policies: Mapping[str, "Performance"]) -> Table:
    lifts = (f"{name}\nlift" for name in ("profit", "payout", "match", "revenue", "value"))
    table = _table(
        "Estimated in shadow, as if buyers would have bid the same", "policy", "profit", "revenue\nshare", *lifts
    )
    for policy, result in policies.items():
        lift = result.lift
        changes = map(_percent, (lift.profit, lift.payout, lift.match_rate, lift.revenue, lift.buyer_value))
        table.add_row(policy, _amount(result.profit_micros), _percent(result.revenue_share, ""), *changes)
    return table


def _table(title: str, first: str, *others: str) -> Table:
    table = Table(first, title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _amount(micros: int) -> str:
    return f"{Decimal(micros).scaleb(-6):z,.2f}"


def _percent(fraction: float | None, sign: str = "+") -> str:
    return "–" if fraction is None else f"{fraction:{sign}z.1%}"
