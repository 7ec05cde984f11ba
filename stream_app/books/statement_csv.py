"""Statements as CSV, and their amounts as exact decimals."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TextIO

from stream_app.books.statement import Statement

_FORMULA_STARTS = ("=", "+", "-", "@")


def amount(micros: int, cpm: bool) -> Decimal:
    """With `cpm`, prices were quoted per thousand, so the money that changes hands is a thousandth."""
    return Decimal(f"{micros}e{-9 if cpm else -6}")  # arithmetic would round to 28 digits


def unit(statement: Statement, cpm: bool) -> str:
    if cpm:
        return f"{statement.terms.currency}, from prices per thousand"
    return f"{statement.terms.currency} as quoted (CPM is per thousand)"


def write_csv(headers: Sequence[str], rows: Iterable[Mapping[str, object]], out: TextIO) -> None:
    writer = csv.DictWriter(out, headers)
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def statement_row(statement: Statement, cpm: bool) -> dict[str, object]:
    row: dict[str, object] = {
        "seller": statement.seller,
        "period": statement.period,
        "status": "closed" if statement.closed else "open",
        "policy": statement.terms.policy,
        "alpha": Decimal(repr(statement.terms.alpha)),
        "currency": statement.terms.currency,
        "unit": unit(statement, cpm),
        "auctions": statement.auctions,
        "sales": statement.sales,
    }
    for name in ("revenue", "payouts", "refund", "paid", "fee"):
        row[name] = amount(getattr(statement, name), cpm)
    for name, promise in (("cost", statement.cost_promise), ("share", statement.share_promise)):
        row |= {f"{name}_promised": amount(promise.micros, cpm), f"{name}_when": promise.when}
        row[f"{name}_state"] = promise.state
    row |= {"reversals": statement.reversals, "adjustments": statement.adjustments}
    for name in ("reversed_revenue", "taken_back", "adjusted", "delivered"):
        row[name] = amount(getattr(statement, name), cpm)
    return row


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return f"{value:f}" if isinstance(value, Decimal) else value
