"""A seller's statement as one HTML file that opens offline and prints well."""

import functools
import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from stream_app.books.payouts import Payout, Units, minor_digits, real_money
from stream_app.books.settlements.formulas import period_days
from stream_app.books.settlements.records import AdjustmentEntry, ReversalEntry
from stream_app.books.statement import Statement

_NAME_CHARACTERS = 60


def render_statements(pages: Sequence[tuple[Statement, Sequence[Payout]]], units: Units) -> str:
    """Of one seller that has passed the audit. Each period comes with its payouts, which an open one lacks."""
    return _template().render(pages=[_page(statement, payouts, units) for statement, payouts in pages])


def page_name(statement: Statement) -> str:
    """The hash keeps apart names that differ only in case, or in what a file's name cannot hold."""
    readable = re.sub("[^A-Za-z0-9.-]+", "-", statement.seller)[:_NAME_CHARACTERS]
    return f"{statement.period}_{readable}_{hashlib.sha256(statement.seller.encode()).hexdigest()[:12]}.html"


def _page(statement: Statement, payouts: Sequence[Payout], units: Units) -> dict[str, Any]:
    reversals = defaultdict[tuple[str, str], list[ReversalEntry]](list)
    for each in statement.corrections:
        if isinstance(each, ReversalEntry):
            reversals[each.sale_period, each.reason].append(each)
    first_day, day_after = period_days(statement.period)
    return {
        "statement": statement,
        "days": (first_day, day_after - timedelta(1)),
        "percent": f"{(100 - 100 * Decimal(repr(statement.terms.alpha))).normalize():f}",
        "is_per_thousand": units.is_per_thousand(statement),
        "payouts": sorted(payouts, key=lambda payout: not payout.has_records),
        "reversals": reversals,
        "adjustments": [each for each in statement.corrections if isinstance(each, AdjustmentEntry)],
        "money": lambda micros: _shown(units.in_nanos(micros, statement), statement.terms.currency),
    }


def _shown(nanos: int, currency: str) -> tuple[str, str]:
    """The amount down to the smallest coin, and the digits beyond that, which are set apart so that columns align."""
    digits = minor_digits(currency)
    text = f"{real_money(nanos, digits):,f}".replace("-", "−")
    coins_end = text.index(".") + digits + bool(digits) if "." in text else len(text)
    return text[:coins_end], text[coins_end:]


@functools.cache
def _template() -> Template:
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.get_template("statement.html", globals={"shown": _shown})
