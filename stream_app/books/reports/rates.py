"""Payment in another currency, at the rates that finance gives. No rate changes an amount, a carry or a key."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from stream_app.books.reports.money import Unpayable, from_coins, minor_digits
from stream_app.books.reports.payouts import Conversion, Payout, PayoutRun
from stream_app.engine.rules import Rules

Rates = Mapping[tuple[str, str], Decimal]  # what one of the first currency buys of the second
_HEADERS = {"from_currency": "from", "to_currency": "to", "exchange_rate": "rate", "fx_rate": "rate"}


def read_rates(path: Path, warnings: list[str]) -> Rates:
    from stream_app.logs.spreadsheet import column_name, read_sheet

    sheet = read_sheet(path, ("from", "to", "rate"), warnings=warnings, alias=lambda it: _HEADERS.get(column_name(it)))
    rates: dict[tuple[str, str], Decimal] = {}
    for row in sheet.rows:
        for column in ("from", "to"):
            if not re.fullmatch("[A-Za-z]{3}", row[column]):
                raise sheet.error(f"{column} {row[column]!r} should be a three-letter code such as USD", row.line)
        pair, rate = (row["from"].upper(), row["to"].upper()), sheet.number(row, "rate")
        if rate <= 0:
            raise sheet.error(f"rate {row['rate']!r} should be above 0", row.line)
        if rates.setdefault(pair, rate.normalize()) != rate:
            raise sheet.error(f"a second rate from {pair[0]} to {pair[1]}; keep only the one to pay at", row.line)
    return rates


def convert(run: PayoutRun, rates: Rates, rules: Rules) -> None:
    """A row that lacks its rate is refused."""
    payouts, run.payouts = run.payouts, []
    for each in payouts:
        try:
            run.payouts.append(_converted(each, rates, rules))
        except Unpayable as why:
            (run.refused_payees if each.seller is None else run.refused)[each.name] = str(why)


def _converted(payout: Payout, rates: Rates, rules: Rules) -> Payout:
    """To the nearest coin, and a half rounds up."""
    target = _payout_currency(payout, rules)
    if target in (None, payout.currency) or not payout.is_entry:
        return payout
    if target is None or " and " in target:
        raise Unpayable(f"its sellers are to be paid in {target}; choose one with payout_currency under [payees]")
    if (rate := rates.get((payout.currency, target))) is None:
        raise Unpayable(f"there is no rate from {payout.currency} to {target}; give it in the file of --rates")
    coins = Fraction(payout.amount.amount) * Fraction(rate) * 10 ** minor_digits(target)
    return replace(payout, conversion=Conversion(rate, from_coins(math.floor(coins + Fraction(1, 2)), target)))


def _payout_currency(payout: Payout, rules: Rules) -> str | None:
    if payout.seller is not None:
        return payout.terms.payout_currency or rules.contract_of(payout.seller).payout_currency
    filed = rules.payees.get(payout.name)
    return (filed.payout_currency if filed else None) or payout.terms.payout_currency
