"""Quotes, offers and reserves from a published model, with nothing but the standard library."""

import functools
import json
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Integral
from typing import Any, TypeVar

from stream_app.market.money import MAX_AMOUNT, as_micros
from stream_app.market.quotes import Offer, Published, Quote, cost_of, offer_for, quote_for, reserve_of
from stream_app.support.errors import RevshareError

Price = float | Decimal | str
Cost = Price | None
_Answer = TypeVar("_Answer", Quote, Offer)
_KNOWN_FORMAT = 1
_POLICIES = ("fixed", "naive", "single", "refund", "prefix", "hybrid", "adaptive")


def quote(
    record: Mapping[str, Any] | str | bytes, id: str | int, cost: Cost = None, segment: str | None = None
) -> Quote:
    """The reserve, in micros, and the arm of one auction, under this record of the reserves topic.

    `cost` is in the quoted unit. Without it, the contract's cost for the segment applies, or else its default cost.
    """
    return _answer(quote_for, record, as_text(id, "id"), _cost(cost), _segment(segment))


def offer(
    record: Mapping[str, Any] | str | bytes, id: str | int, price: Price, cost: Cost = None, segment: str | None = None
) -> Offer:
    """The net amount to bid to the seller, in micros, for an auction that cleared at `price`, and the auction's arm.

    `price` and `cost` are in the quoted unit. The other arguments are those of `quote`, which gives the same arm.
    """
    return _answer(offer_for, record, as_text(id, "id"), _micros(price, "price"), _cost(cost), _segment(segment))


def reserve_micros(record: Mapping[str, Any] | str | bytes, *, cost: Cost = None) -> int:
    """The reserve, in micros, that a worker sets under this record. Under `outcomes` it is the one that quotes vary.

    `cost` is in the quoted unit, like an auction's. Without it, the contract's default cost applies.
    """
    try:
        model = _model(record)
        return int(reserve_of(model, cost_of(model, _cost(cost), None)))
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise _not_a_model(error) from None


def _answer(
    function: Callable[..., _Answer], record: Mapping[str, Any] | str | bytes, id: str, *arguments: object
) -> _Answer:
    try:
        return function(_model(record), id, *arguments)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise _not_a_model(error) from None
    except UnicodeEncodeError:
        raise RevshareError(f"id should be Unicode text, not {id!r}") from None


def _model(record: Mapping[str, Any] | str | bytes) -> Published:
    model = _parsed(record) if isinstance(record, str | bytes) else record
    if (version := model.get("format", _KNOWN_FORMAT)) > _KNOWN_FORMAT:
        raise RevshareError(f"the record has format {version}, which needs a newer revshare")
    if len(model["curve_costs_micros"]) != len(model["curve_reserves_micros"]):
        raise RevshareError("not a reserves record: the curve's two lists differ in length")
    if model["policy"] not in _POLICIES:
        raise RevshareError(f"not a reserves record: there is no policy {model['policy']!r}")
    if not isinstance(model["mu"], Mapping):
        raise RevshareError("not a reserves record: mu should be an object")
    if not 0 <= model["alpha"] < 1 or not all(0 <= mu <= 1 for mu in model["mu"].values()):
        raise RevshareError("not a reserves record: alpha or mu is out of range")
    return model


@functools.lru_cache(1024)
def _parsed(record: str | bytes) -> Published:
    """Parsing takes longer than quoting, so a record that is passed again is not parsed again."""
    try:
        model: Published = json.loads(record)
    except (ValueError, RecursionError) as error:
        raise RevshareError(f"not a reserves record: {error}") from None
    return model


def _not_a_model(error: Exception) -> RevshareError:
    return RevshareError(f"not a reserves record: {f'{error} is missing' if isinstance(error, KeyError) else error}")


def as_text(value: object, name: str) -> str:
    if isinstance(value, str) and value:
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    raise RevshareError(f"{name} should be text or an integer, not {value!r}")


def _segment(segment: str | None) -> str | None:
    return None if segment in (None, "") else as_text(segment, "segment")


def _cost(cost: Cost) -> int | None:
    return None if cost is None else _micros(cost, "cost")


def _micros(amount: Price, name: str) -> int:
    if (micros := as_micros(str(amount))) is None:
        raise RevshareError(f"{name} should be a number from 0 to {MAX_AMOUNT:,}, not {str(amount)[:80]!r}")
    return micros
