"""Statements and invoices as single HTML files that open offline and print well."""

import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from stream_app.books.ledger import PeriodBook, SellerBook
from stream_app.books.reports.invoices import LISTED_SELLERS, Charges, Invoice
from stream_app.books.reports.money import Units, minor_digits, percent_paid, shown, zero
from stream_app.books.reports.payouts import Payout
from stream_app.books.reports.statements import Breakdown, Subtotal, shows_impressions
from stream_app.books.settlements.formulas import date_of, day_of, period_days
from stream_app.market.denomination import Money, Quoted
from stream_app.support.pages.promises import PROMISES

_NAME_CHARACTERS = 60


@dataclass(frozen=True)
class Earnings:
    """One period of a seller, in real money."""

    book: SellerBook
    period: PeriodBook
    units: Units
    by: Breakdown | None = None
    subtotals: Sequence[Subtotal] = ()

    @property
    def is_per_thousand(self) -> bool:
        return self.units.of(self.book, self.period) == "cpm"

    def real(self, amount: Quoted) -> Money:
        return self.units.real(self.book, self.period, amount)

    def day(self, ts: int) -> date:
        return date_of(day_of(ts, self.period.terms.time_zone))


@dataclass(frozen=True)
class StatementPage:
    """Of a seller or a payee. A payee has no `earnings`, and neither has a seller in a period with only a carry."""

    name: str
    label: str
    payouts: Sequence[Payout]
    earnings: Earnings | None = None


def render_statements(pages: Sequence[StatementPage], issuer: str) -> bytes:
    return _environment().get_template("statement.html").render(pages=pages, issuer=issuer).encode()


def render_invoices(invoices: Sequence[Invoice], issuer: str) -> bytes:
    """Of one buyer and period: one for each currency."""
    return _environment().get_template("invoice.html").render(invoices=invoices, issuer=issuer).encode()


def page_name(label: str, name: str, kind: str = "") -> str:
    """The hash keeps apart names that differ only in case, or in what a file's name cannot hold."""
    readable = re.sub("[^A-Za-z0-9.-]+", "-", name)[:_NAME_CHARACTERS]
    return "_".join([label, *filter(None, [kind]), readable, hashlib.sha256(name.encode()).hexdigest()[:12]]) + ".html"


def _digits(money: Money) -> tuple[str, str]:
    """The amount down to the smallest coin, and the digits beyond that, which are set apart so that columns align."""
    digits, text = minor_digits(money.currency), shown(money).replace("-", "−")
    coins_end = text.index(".") + digits + bool(digits) if "." in text else len(text)
    return text[:coins_end], text[coins_end:]


def _dates(label: str) -> str:
    first_day, day_after = period_days(label)
    return " to ".join(dict.fromkeys(map(str, (first_day, day_after - timedelta(1)))))


def _why_nothing_is_paid(payout: Payout) -> str:
    balance = payout.carried_in + payout.earned
    if balance.nanos <= 0:
        return "The balance is negative, and is set against later earnings." if balance.nanos else "Nothing is owed."
    if not payout.is_entry:
        return "There were no auctions in this period. The balance is carried to the next period that has some."
    if payout.minimum.nanos:
        minimum = f"{shown(payout.minimum)} {payout.currency}"
        return f"The balance is under the minimum payout of {minimum}, so it is carried to the next period."
    return "The balance is less than the smallest coin, so it is carried to the next period."


def _by_seller(invoice: Invoice) -> tuple[list[tuple[str, Charges]], Charges]:
    """The largest, and all the others together."""
    listed = sorted(invoice.sellers.items(), key=lambda pair: (-pair[1].gross.nanos, pair[0]))[:LISTED_SELLERS]
    nothing = zero(invoice.charges.gross.currency)
    sales, gross, credits = functools.reduce(Charges.plus, (each for _, each in listed), Charges(0, nothing, nothing))
    return listed, invoice.charges.plus(Charges(-sales, -gross, -credits))


@functools.cache
def _environment() -> Environment:
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, auto_reload=False
    )
    environment.filters |= {"digits": _digits, "dates": _dates, "percent_paid": percent_paid}
    environment.globals |= {"promises": PROMISES, "shows_impressions": shows_impressions}
    environment.globals |= {"why_nothing_is_paid": _why_nothing_is_paid, "by_seller": _by_seller}
    return environment
