"""From the quoted amounts of the books to real money, and from there to coins and decimals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

from stream_app.books.ledger import PeriodBook, SellerBook
from stream_app.market.denomination import Denomination, Money, Nanos, Quoted, Unit
from stream_app.support.errors import RevshareError

# ISO 4217's minor units, as of 2026, where they are not 2. A change here would change the rows of past periods.
_CODES_BY_DIGITS = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}
_DIGITS = {code: digits for digits, codes in _CODES_BY_DIGITS.items() for code in codes.split()}
_NANO_DIGITS = 9


class Unpayable(RevshareError):
    """What is owed cannot be known yet."""


def zero(currency: str) -> Money:
    return Money(Nanos(0), currency)


def from_micros(micros: int, currency: str) -> Money:
    """For a minimum payout, which is real money under any unit."""
    return Money(Nanos(1000 * micros), currency)


def minor_digits(currency: str) -> int:
    return _DIGITS.get(currency, 2)


def from_coins(coins: int, currency: str) -> Money:
    return Money(Nanos(coins * 10 ** (_NANO_DIGITS - minor_digits(currency))), currency)


def whole_coins(money: Money) -> int:
    """Rounded down."""
    return money.nanos // from_coins(1, money.currency).nanos


def exact(money: Money, least_digits: int = 0) -> Decimal:
    """At any size, and with no more decimals than it needs."""
    nanos, digits = int(money.nanos), _NANO_DIGITS
    while digits > least_digits and not nanos % 10:
        nanos, digits = nanos // 10, digits - 1
    return Decimal(f"{nanos}e-{digits}")


def shown(money: Money) -> str:
    """To be read: exact, and down to the smallest coin at least."""
    return f"{exact(money, minor_digits(money.currency)):,f}"


@dataclass
class Units:
    """`stated` gives a seller's unit for periods whose records state none, or only assume one.

    `applied` has its uses, by seller and period.
    """

    stated: Callable[[str], Unit | None] = lambda _: None
    applied: dict[tuple[str, str], Unit] = field(default_factory=dict)

    def of(self, book: SellerBook, period: PeriodBook) -> Unit | None:
        if period.terms.unit and not period.unit_assumed:
            return period.terms.unit
        if unit := self.stated(book.seller):
            self.applied[book.seller, period.label] = unit
            return unit
        later = book.periods[book.periods.index(period) :] if period.unit_assumed else []
        return "cpm" if any(each.terms.unit == "cpm" for each in later) else None  # which is never a default

    def denomination(self, book: SellerBook, period: PeriodBook) -> Denomination:
        if unit := self.of(book, period):
            return Denomination(period.terms.currency, unit)
        remedy = "give --unit each or --unit cpm, or state unit in the contract of --config"
        if period.unit_assumed:
            cause = "has OpenRTB or Prebid prices, which are per thousand, under a contract that states no unit"
            raise Unpayable(f"period {period.label} {cause} (unit_assumed); {remedy}")
        raise Unpayable(f"the records of period {period.label} do not say if prices are per thousand; {remedy}")

    def real(self, book: SellerBook, period: PeriodBook, amount: Quoted) -> Money:
        """Nothing is nothing in any unit."""
        if not amount and not self.of(book, period):
            return zero(period.terms.currency)
        return self.denomination(book, period).real(amount)


def percent_paid(alpha: float) -> str:
    """The seller's share."""
    return f"{(100 - 100 * Decimal(repr(alpha))).normalize():f}"
