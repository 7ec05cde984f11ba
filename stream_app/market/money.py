"""Amounts in integer micros. Every rounding favours the seller."""

import re
from decimal import ROUND_HALF_UP, Decimal, InvalidOperation
from typing import TypeVar

from stream_app.support.portable import portable

MICROS = 1_000_000
MAX_AMOUNT = 100_000_000
ABSENT = -1  # in place of an amount: no bid, no stated cost, no applied reserve

ALPHA_ONE = 1_000_000  # α is held in millionths
MU_ONE = 1_000  # μ is held in thousandths

Amount = TypeVar("Amount", int, float)  # settling uses exact micros; the search for μ uses floats

_NUMERAL = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*", re.ASCII)
_MICRO = Decimal(1) / MICROS


def as_micros(text: str) -> int | None:
    """To the nearest micro, and a half rounds up. None unless it is a number from 0 to MAX_AMOUNT."""
    try:
        if _NUMERAL.fullmatch(text) and 0 <= (amount := Decimal(text)) <= MAX_AMOUNT:
            return int(amount.quantize(_MICRO, ROUND_HALF_UP) * MICROS)
    except InvalidOperation:  # an exponent too large for Decimal
        pass
    return None


@portable
def scaled_up(amount: int, numerator: int, denominator: int) -> int:
    """amount × numerator / denominator, rounded up, in two parts so that no product overflows."""
    whole, rest = divmod(amount, denominator)
    return whole * numerator + (rest * numerator + denominator - 1) // denominator


@portable
def seller_share(price: int, alpha: int) -> int:
    """s = (1 − α)x"""
    return scaled_up(price, ALPHA_ONE - alpha, ALPHA_ONE)


@portable
def grossed_up(cost: int, alpha: int) -> int:
    """The lowest price whose seller's share covers the cost: c / (1 − α)."""
    return scaled_up(cost, ALPHA_ONE, ALPHA_ONE - alpha)


@portable
def effective_cost(cost: int, mu: int, alpha: int) -> int:
    """c(μ) = c(1 − μ) / (1 − μ(1 − α))"""
    if mu == MU_ONE:
        return 0
    return scaled_up(cost, (MU_ONE - mu) * ALPHA_ONE, MU_ONE * ALPHA_ONE - mu * (ALPHA_ONE - alpha))


@portable
def blended(cost: int, share: int, mu: int) -> int:
    """p = (1 − μ)c + μs"""
    return ((MU_ONE - mu) * cost + mu * share + MU_ONE - 1) // MU_ONE


@portable
def capped_reserve(reserve: Amount, grossed_up_cost: Amount, reserve_at_no_cost: Amount) -> Amount:
    return max(min(grossed_up_cost, reserve), reserve_at_no_cost)
