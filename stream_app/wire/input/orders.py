"""Reads orders. A new kind needs a decoder here, and a handler in `engine/orders.py`."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, tzinfo
from decimal import Decimal
from typing import Any

import numpy as np
from pydantic import ValidationError

from stream_app.engine.inputs import Adjustment, Close, ContractOrder, Order, Reversal, Sale, Shrink
from stream_app.engine.periods import DAY_MS, midnight
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract
from stream_app.market.money import ALPHA_ONE, MAX_AMOUNT, MICROS
from stream_app.market.outcomes.floors import ARMS, HOLDOUT
from stream_app.market.policies import POLICIES
from stream_app.support.settings import problem_in
from stream_app.wire.input.amounts import read_micros, read_signed_micros
from stream_app.wire.input.fields import (
    Document,
    checked_seq_in,
    label_of,
    read_currency,
    read_list,
    read_object,
    read_text,
    required,
)
from stream_app.wire.input.times import YEAR_9000_MS, implausible, read_time, why_implausible

_FURTHEST_MS = 5 * 366 * DAY_MS  # from a contract order's `ts` to its date; beyond that it is taken for a typing error
_COMMON_KEYS = {"type", "format", "seller", "id", "ts", "reason", "revshare"}


def read_order(document: Document, received: int, zone: tzinfo) -> Order | None:
    """Of a record with no bids and one of the `ORDER_TYPES`. None if its other keys show that it is something else."""
    return _DECODERS[document["type"]](document, received, zone)


def _read_close(document: Document, received: int, zone: tzinfo) -> Close | None:
    if not document.keys() <= {"type", "format", "sellers", "through", "at", "expire"}:
        return None
    through, at = (_read_far_time(document, key, zone) for key in ("through", "at"))
    sellers = None if document.get("sellers") is None else _read_sellers(document)
    return Close(sellers, through, received if at is None and through is None else at, document.get("expire") is True)


def _read_shrink(document: Document, *_: object) -> Shrink | None:
    return Shrink(_read_sellers(document)) if document.keys() <= {"type", "format", "sellers"} else None


def _read_contract(document: Document, received: int, zone: tzinfo) -> ContractOrder:
    common, changes = (
        _read_common(document, received, zone),
        {key: document[key] for key in document if key not in {*_COMMON_KEYS, "from"}},
    )
    if "default_cost_micros" in changes:
        changes["default_cost"] = Decimal(_read_whole(changes, "default_cost_micros", MAX_AMOUNT * MICROS)) / MICROS
        del changes["default_cost_micros"]
    try:
        contract = Contract.model_validate(changes)
    except ValidationError as errors:
        error = errors.errors()[0]
        problem = (
            "is no term of a contract"
            if error["type"] == "extra_forbidden"
            else f"{problem_in(error)}, not {quoted(error['input'])}"
        )
        raise Rejection(Reason.INVALID_FIELD, f"{quoted('.'.join(map(str, error['loc'])))[1:-1]} {problem}") from None
    stated, starts = required(document, "from"), _read_date(document["from"], zone)
    if (time := starts if isinstance(starts, int) else midnight(starts, "UTC")) > common["ts"] + _FURTHEST_MS:
        raise Rejection(Reason.FUTURE_TIME, f"from is {quoted(stated)}, which is more than five years after ts")
    if implausible(np.array([time]), np.array([time]))[0]:
        raise why_implausible(time, "from")
    return ContractOrder(**common, starts=starts, changes=contract.model_dump(mode="json", exclude_unset=True))


def _read_adjustment(document: Document, received: int, zone: tzinfo) -> Adjustment:
    common, limit = _read_common(document, received, zone), MAX_AMOUNT * MICROS
    read_text(required(document, "reason"), "reason")
    if document.get("amount_micros") is None:
        amount = read_signed_micros(required(document, "amount"), "amount")
    else:
        amount = _read_whole(document, "amount_micros", limit, -limit)
        if document.get("amount") is not None and read_signed_micros(document["amount"], "amount") != amount:
            raise Rejection(Reason.INVALID_AMOUNT, "amount and amount_micros differ")
    return Adjustment(**common, amount=amount, currency=read_currency(document.get("currency"), "currency"))


def _read_reversal(document: Document, received: int, zone: tzinfo) -> Reversal:
    common, sale = _read_common(document, received, zone), read_object(required(document, "sale"), "sale")
    id, seller, period = (read_text(required(sale, key, "sale."), f"sale.{key}") for key in ("id", "seller", "period"))
    if sale.get("type", "auction") != "auction":
        raise Rejection(
            Reason.INVALID_FIELD, f"sale.type is {quoted(sale['type'])}, and only an auction's sale can be reversed"
        )
    if seller != common["seller"]:
        raise Rejection(
            Reason.INVALID_FIELD, f"sale.seller is {quoted(seller)}, and the order is for {quoted(common['seller'])}"
        )
    if required(sale, "sold", "sale.") is not True:
        raise Rejection(
            Reason.INVALID_FIELD, f"sale.sold is {quoted(sale['sold'])}: the auction {quoted(id)} did not sell"
        )
    amounts = ("cost_micros", "price_micros", "payout_micros")
    cost, price, payout = (_read_whole(sale, key, MAX_AMOUNT * MICROS, within="sale.") for key in amounts)
    if sale.get("fee_micros", price - payout) != price - payout:
        raise Rejection(
            Reason.INVALID_AMOUNT, "sale.price_micros is not the payout plus the fee, so the sale was altered"
        )
    if (policy := required(sale, "policy", "sale.")) not in POLICIES:
        raise Rejection(Reason.INVALID_FIELD, f"sale.policy should be a policy, not {quoted(policy)}")
    is_measured = sale.get("holdout") is not None and bool(label_of(sale.get("arm")))
    parts = Sale(
        id=id,
        seq=_read_whole(sale, "seq", 2**62, 1, "sale."),
        period=period,
        policy=POLICIES.index(policy),
        alpha=_read_fraction(sale, "alpha", ALPHA_ONE - 1),
        currency=read_currency(required(sale, "currency", "sale."), "sale.currency") or "",
        unit=label_of(sale.get("unit")) or None,
        cost=cost,
        price=price,
        payout=payout,
        holdout=_read_fraction(sale, "holdout", ALPHA_ONE // 2) if is_measured else None,
        is_held_out=sale.get("arm") == ARMS[HOLDOUT],
    )
    return Reversal(**common, sale=parts)


_DECODERS: dict[str, Callable[[Document, int, tzinfo], Order | None]] = {
    "close": _read_close,
    "shrink": _read_shrink,
    "contract": _read_contract,
    "adjustment": _read_adjustment,
    "reversal": _read_reversal,
}
ORDER_TYPES = frozenset(_DECODERS)


def _read_common(document: Document, received: int, zone: tzinfo) -> dict[str, Any]:
    fields: dict[str, Any] = {key: read_text(required(document, key), key) for key in ("seller", "id")}
    ts = read_time(required(document, "ts"), zone=zone)
    if implausible(np.array([ts]), np.array([received]))[0]:
        raise why_implausible(ts)
    reason = "" if document.get("reason") in (None, "") else read_text(document["reason"], "reason")
    return fields | {"ts": ts, "reason": reason, "checked_seq": checked_seq_in(document.get("revshare"))}


def _read_sellers(document: Document) -> tuple[str, ...]:
    return tuple(read_text(seller, "sellers") for seller in read_list(required(document, "sellers"), "sellers"))


def _read_far_time(document: Document, key: str, zone: tzinfo) -> int | None:
    time = None if document.get(key) is None else read_time(document[key], key, zone)
    if time is not None and time >= YEAR_9000_MS:  # as epoch microseconds are
        raise why_implausible(time, key)
    return time


def _read_date(value: object, zone: tzinfo) -> date | int:
    with suppress(ValueError):
        if isinstance(value, str):
            return date.fromisoformat(value.strip())
    return read_time(value, "from", zone)


def _read_whole(document: Document, key: str, highest: int, lowest: int = 0, within: str = "") -> int:
    if type(value := required(document, key, within)) is not int or not lowest <= value <= highest:
        reason = Reason.INVALID_AMOUNT if key.endswith("micros") else Reason.INVALID_FIELD
        raise Rejection(
            reason, f"{within}{key} should be a whole number from {lowest:,} to {highest:,}, not {quoted(value)}"
        )
    return value


def _read_fraction(sale: Document, key: str, highest: int) -> int:
    """In millionths."""
    if (value := read_micros(required(sale, key, "sale."), f"sale.{key}")) > highest:
        raise Rejection(Reason.INVALID_FIELD, f"sale.{key} is out of range: {quoted(sale[key])}")
    return value
