"""An amount's currency and unit as types, so that mypy refuses a quoted price where real money is meant."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple, NewType

Unit = Literal["each", "cpm"]
Quoted = NewType("Quoted", int)  # micros of the quoted unit, as settlements state them: under `cpm`, for a thousand
Nanos = NewType("Nanos", int)  # billionths of real money, which hold a quoted micro exactly in either unit


@dataclass(frozen=True, slots=True)
class Money:
    """Real money. It adds up only within its currency, and never with a bare number."""

    nanos: Nanos
    currency: str

    def __add__(self, other: "Money") -> "Money":
        assert self.currency == other.currency, f"{other.currency} cannot be added to {self.currency}"
        return Money(Nanos(self.nanos + other.nanos), self.currency)

    def __neg__(self) -> "Money":
        return Money(Nanos(-self.nanos), self.currency)

    def __sub__(self, other: "Money") -> "Money":
        return self + -other

    @property
    def amount(self) -> Decimal:
        return Decimal(f"{self.nanos}e-9")


class Denomination(NamedTuple):
    """What a contract's prices are quoted in."""

    currency: str
    unit: Unit

    def real(self, amount: Quoted) -> Money:
        return Money(Nanos(amount if self.unit == "cpm" else 1000 * amount), self.currency)
