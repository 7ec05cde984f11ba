"""What to pay each seller for a period: whole coins of real money, with the rest carried to the next."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from stream_app.books.settlements.formulas import period_days
from stream_app.books.settlements.records import Unit
from stream_app.books.statement import Statement, label_range
from stream_app.support.errors import RevshareError

COLUMNS = ("seller", "period", "currency", "earned", "carried_in", "amount_minor", "carried_out", "key")
# ISO 4217's minor units, as of 2026, where they are not 2. A change here would change the rows of past periods.
_CODES_BY_DIGITS = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}
_DIGITS = {code: digits for digits, codes in _CODES_BY_DIGITS.items() for code in codes.split()}
_NANO_DIGITS = 9  # a micro of a price per thousand is a billionth of real money
_NANOS_PER_MICRO = {"each": 1000, "cpm": 1}


class Unpayable(RevshareError):
    """What the seller is owed cannot be known yet."""


@dataclass(frozen=True)
class Payout:
    """Amounts are billionths of real money. Without `has_records`, it only shows what is still carried."""

    seller: str
    period: str
    currency: str
    earned: int
    carried_in: int
    minimum: int
    has_records: bool = True

    @property
    def amount_minor(self) -> int:
        coins = (self.carried_in + self.earned) // self._coin
        return coins if self.has_records and coins * self._coin >= self.minimum else 0

    @property
    def amount(self) -> int:
        return self.amount_minor * self._coin

    @property
    def carried_out(self) -> int:
        return self.carried_in + self.earned - self.amount

    @property
    def key(self) -> str:
        """A late auction can still give a quiet seller this period. That row must not be taken for one already seen."""
        identity = json.dumps([self.seller, self.period, self.currency, self.has_records])
        return hashlib.sha256(identity.encode()).hexdigest()[:32]

    def row(self) -> dict[str, object]:
        row = {name: getattr(self, name) for name in COLUMNS}
        return row | {name: real_money(row[name]) for name in ("earned", "carried_in", "carried_out")}

    @property
    def _coin(self) -> int:
        return int(10 ** (_NANO_DIGITS - minor_digits(self.currency)))


def minor_digits(currency: str) -> int:
    return _DIGITS.get(currency, 2)


def real_money(nanos: int, least_digits: int = 0) -> Decimal:
    """Exact at any size, and with no more decimals than it needs."""
    digits = _NANO_DIGITS
    while digits > least_digits and not nanos % 10:
        nanos, digits = nanos // 10, digits - 1
    return Decimal(f"{nanos}e-{digits}")


@dataclass
class Units:
    """`fallback` gives a seller's unit for periods whose records state none. `assumed` has its uses."""

    fallback: Callable[[str], Unit | None]
    assumed: dict[tuple[str, str], Unit] = field(default_factory=dict)  # by seller and period

    def is_per_thousand(self, statement: Statement) -> bool:
        return self._of(statement) == "cpm"

    def in_nanos(self, micros: int, statement: Statement) -> int:
        if unit := self._of(statement):
            return micros * _NANOS_PER_MICRO[unit]
        if not micros:
            return 0
        remedy = "give --unit each or --unit cpm, or state unit in the contract of --config"
        raise Unpayable(f"the records of period {statement.period} do not say if prices are per thousand; {remedy}")

    def _of(self, statement: Statement) -> Unit | None:
        if not statement.terms.unit and (unit := self.fallback(statement.seller)):
            self.assumed[statement.seller, statement.period] = unit
            return unit
        return statement.terms.unit


def sellers_payouts(statements: Sequence[Statement], period: str, units: Units) -> list[Payout]:
    """From all of one seller's periods, oldest first: a row for each currency that it earned in or carries."""
    is_own, first_day = any(each.period == period for each in statements), period_days(period)[0]
    latest: dict[str, Payout] = {}
    for each in statements:
        if not is_own and period_days(each.period)[1] > first_day:
            break
        if not each.closed:
            raise Unpayable(f"period {each.period} is open; revshare close ends it once its time is over")
        carried = latest[currency].carried_out if (currency := each.terms.currency) in latest else 0
        earned, minimum = units.in_nanos(each.paid, each), each.minimum_payout * _NANOS_PER_MICRO["each"]
        latest[currency] = Payout(each.seller, each.period, currency, earned, carried, minimum)
        if each.period == period:
            break
    return [
        last if last.period == period else Payout(last.seller, period, currency, 0, last.carried_out, 0, False)
        for currency, last in sorted(latest.items())
        if last.period == period or last.carried_out
    ]


@dataclass
class PayoutRun:
    """`payouts` and `refused` are by seller. `out_of_step` names sellers whose periods then had another length."""

    payouts: dict[str, list[Payout]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    out_of_step: list[str] = field(default_factory=list)


def payout_run(statements: Mapping[str, Sequence[Statement]], period: str, units: Units) -> PayoutRun:
    """From the statements of the sellers that have passed the audit."""
    run, (first_day, day_after) = PayoutRun(), period_days(period)
    for seller, own in sorted(statements.items()):
        during = [
            each.period
            for each in own
            if first_day < period_days(each.period)[1] and period_days(each.period)[0] < day_after
        ]
        if during and period not in during:
            run.out_of_step.append(seller)
            continue
        try:
            run.payouts[seller] = sellers_payouts(own, period, units)
        except Unpayable as why:
            run.refused[seller] = str(why)
    return run


def require_period(statements: Mapping[str, Sequence[Statement]], period: str) -> None:
    labels = sorted({each.period for own in statements.values() for each in own}, key=period_days)
    if not labels:
        raise RevshareError("there are no settlements")
    if period not in labels:
        raise RevshareError(
            f"no seller has the period {period}; the settlements cover {label_range(labels[0], labels[-1])}"
        )
