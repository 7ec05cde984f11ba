"""Reads orders. A new kind needs a decoder here, and a handler in `engine/orders/handlers.py`."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import ValidationError

from stream_app.engine.inputs import (
    Adjustment,
    Close,
    ContractOrder,
    Expire,
    Finalize,
    LateImpression,
    Order,
    Pause,
    PauseAll,
    ResetClock,
    Reversal,
    Sale,
    Shrink,
    Win,
)
from stream_app.engine.periods import DAY_MS, midnight
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract
from stream_app.market.denomination import Unit
from stream_app.market.money import ABSENT, ALPHA_ONE, MAX_AMOUNT, MICROS
from stream_app.market.outcomes.floors import ARMS, HOLDOUT
from stream_app.market.policies import CONTRACT_POLICIES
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
    shown,
)
from stream_app.wire.input.records.names import words_in
from stream_app.wire.input.records.signals import Signal, signals_in
from stream_app.wire.input.times import YEAR_9000_MS, implausible, read_time, why_implausible

_FURTHEST_MS = 5 * 366 * DAY_MS  # from a contract order's `ts` to its date; beyond that it is taken for a typing error
_MOST_MICROS = MAX_AMOUNT * MICROS
_PERIOD_LABEL = re.compile(r"[0-9]{4}-(W(0[1-9]|[1-4][0-9]|5[0-3])|(0[1-9]|1[0-2])(-(0[1-9]|[12][0-9]|3[01]))?)")
_ANY_ORDERS_KEYS = {"type", "format", "revshare"}
_COMMON_KEYS = {*_ANY_ORDERS_KEYS, "seller", "id", "ts", "reason"}
_CURRENCY_KEYS = ("currency", "cur")
# By an adjustment's `unit`: how many of it make one quoted unit, and the contract's unit that it presumes.
_UNITS: dict[str, tuple[int, Unit | None]] = {
    "each": (1, "each"),
    "cpm": (1, "cpm"),
    "cents": (100, "each"),
    "micros": (MICROS, None),
}
_MONEY_WORDS = re.compile(
    r"\b(amounts?|amt|cents?|micros?|millis|nanos|cpm|cur|curr|ccy|currency|scale|exponent|decimals|precision|"
    r"multiplier|divisor|quantity|qty|percent|percentage|pct|fraction|partial|sign|direction|negative|fx|"
    r"(exchange|conversion) rate|(price|money|minor) units?|^units?|^(is )?(debit|credit|refund|rate))$"
    r"|^(amount|currency) "
)


def read_order(document: Document, received: int, zone: tzinfo) -> Order | None:
    """Of a record with no bids and one of the `ORDER_TYPES`. None if its other keys show that it is something else."""
    read, keys = _KINDS[document["type"]]
    # A producer may use the same `type` for its own ends, with other keys beside it.
    return read(document, received, zone) if keys is None or document.keys() <= keys else None


def _read_close(document: Document, received: int, zone: tzinfo) -> Close:
    through, at = (_read_far_time(document, key, zone) for key in ("through", "at"))
    if at is None and through is None:
        at = received
    return Close(_read_sellers_if_any(document), through, at, _read_flag(document, "expire"))


def _read_shrink(document: Document, *_: object) -> Shrink:
    return Shrink(_read_sellers(document))


def _read_expire(document: Document, received: int, zone: tzinfo) -> Expire:
    return Expire(_read_sellers(document), _read_past_time(document, "through", received, zone))


def _read_finalize(document: Document, received: int, zone: tzinfo) -> Finalize:
    period = read_period(required(document, "period"))
    return Finalize(period, _read_past_time(document, "ts", received, zone), _read_sellers_if_any(document))


def read_period(value: object) -> str:
    if not isinstance(value, str) or not _PERIOD_LABEL.fullmatch(value):
        message = f"period should be a label such as 2026-01, 2026-W02 or 2026-01-05, not {quoted(value)}"
        raise Rejection(Reason.INVALID_FIELD, message)
    return value


def _read_pause(document: Document, received: int, zone: tzinfo) -> Pause | PauseAll:
    is_paused = document["type"] == "pause"
    if not _read_flag(document, "all"):
        return Pause(**_read_common(document, received, zone), is_paused=is_paused)
    if document.get("seller") is not None:
        raise Rejection(Reason.INVALID_FIELD, f"all is true, and yet seller is {quoted(document['seller'])}")
    return PauseAll(is_paused, _read_past_time(document, "ts", received, zone))


def _read_reset_clock(document: Document, received: int, zone: tzinfo) -> ResetClock:
    return ResetClock(**_read_common(document, received, zone))


def _read_contract(document: Document, received: int, zone: tzinfo) -> ContractOrder:
    common = _read_common(document, received, zone)
    changes = {key: document[key] for key in document if key not in {*_COMMON_KEYS, "from"}}
    if "default_cost_micros" in changes:
        micros = _read_whole(changes, "default_cost_micros", _MOST_MICROS)
        if changes.get("default_cost") is not None and read_micros(changes["default_cost"], "default_cost") != micros:
            raise Rejection(Reason.INVALID_AMOUNT, "default_cost and default_cost_micros differ")
        changes["default_cost"] = Decimal(micros) / MICROS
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
    common = _read_common(document, received, zone)
    read_text(required(document, "reason"), "reason")
    _require_understood(document, {"amount", "amount_micros", "unit", "period", *_CURRENCY_KEYS})
    stated_unit = document.get("unit")
    if stated_unit is not None and words_in(stated_unit) not in _UNITS:
        raise Rejection(Reason.INVALID_FIELD, f"unit should be one of {', '.join(_UNITS)}, not {quoted(stated_unit)}")
    per_unit, unit = _UNITS.get(words_in(stated_unit), (1, None))
    # Only the engine knows whether `period` counts. Under `final = "at_close"` it may be the producer's own note.
    period = None if document.get("period") is None else label_of(document["period"]) or quoted(document["period"])
    amount, currency = _read_amount(document, per_unit), _read_stated_currency(document)
    return Adjustment(**common, amount=amount, currency=currency, unit=unit, period=period)


def _read_amount(document: Document, per_unit: int) -> int:
    amounts = set()
    if document.get("amount_micros") is not None:
        amounts.add(_read_whole(document, "amount_micros", _MOST_MICROS, -_MOST_MICROS))
    if document.get("amount") is not None or not amounts:
        amount = required(document, "amount")
        with suppress(ArithmeticError):  # what is no number gets its message below
            amount = amount if per_unit == 1 else f"{Decimal(str(amount)) / per_unit}"
        amounts.add(read_signed_micros(amount, "amount"))
    if len(amounts) > 1:
        raise Rejection(Reason.INVALID_AMOUNT, "amount and amount_micros differ")
    return amounts.pop()


def _read_stated_currency(document: Document) -> str | None:
    currencies = {read_currency(document.get(key), key) for key in _CURRENCY_KEYS} - {None}
    if len(currencies) > 1:
        raise Rejection(Reason.CURRENCY_MISMATCH, "currency and cur differ")
    return next(iter(currencies), None)


def _read_reversal(document: Document, received: int, zone: tzinfo) -> Reversal:
    common = _read_common(document, received, zone)
    sale = _read_settlement(document, "sale", common["seller"])
    id, period = (read_text(required(sale, key, "sale."), f"sale.{key}") for key in ("id", "period"))
    if required(sale, "sold", "sale.") is not True:
        raise Rejection(
            Reason.INVALID_FIELD, f"sale.sold is {quoted(sale['sold'])}: the auction {quoted(id)} did not sell"
        )
    amounts = ("cost_micros", "price_micros", "payout_micros")
    cost, price, payout = (_read_whole(sale, key, _MOST_MICROS, within="sale.") for key in amounts)
    if sale.get("fee_micros", price - payout) != price - payout:
        raise Rejection(
            Reason.INVALID_AMOUNT, "sale.price_micros is not the payout plus the fee, so the sale was altered"
        )
    if (policy := required(sale, "policy", "sale.")) not in CONTRACT_POLICIES:
        raise Rejection(Reason.INVALID_FIELD, f"sale.policy should be a policy, not {quoted(policy)}")
    currency = read_currency(required(sale, "currency", "sale."), "sale.currency") or ""
    if (stated := _read_stated_currency(document)) not in (None, currency):
        raise Rejection(Reason.CURRENCY_MISMATCH, f"the order is in {stated}, and its sale in {currency}")
    restated = _keys_that_restate(document, price, payout)
    _require_understood(document, {"sale", *_CURRENCY_KEYS, *restated}, "; for a part of a sale, send an adjustment")
    is_measured = sale.get("holdout") is not None and sale.get("arm") in ARMS and sale.get("paused") is not True
    parts = Sale(
        id=id,
        seq=_read_whole(sale, "seq", 2**62, 1, "sale."),
        period=period,
        policy=CONTRACT_POLICIES.index(policy),
        alpha=_read_fraction(sale, "alpha", ALPHA_ONE - 1),
        currency=currency,
        unit=label_of(sale.get("unit")) or None,
        cost=cost,
        price=price,
        payout=payout,
        holdout=_read_fraction(sale, "holdout", ALPHA_ONE * 99 // 100) if is_measured else None,
        is_held_out=sale.get("arm") == ARMS[HOLDOUT],
        ts=sale["ts"] if type(sale.get("ts")) is int and 0 <= sale["ts"] < YEAR_9000_MS else None,
        winner=label_of(sale.get("winner")) or None,
        segment=label_of(sale.get("segment")) or None,
        offer=_read_offer(sale, "sale.", 0),
    )
    return Reversal(**common, sale=parts)


def _keys_that_restate(document: Document, *whole: int) -> list[str]:
    """An amount beside a reversal changes nothing if it is the sale's whole price or payout."""
    keys = []
    for key, per_unit in (("amount", 1), ("amount_micros", MICROS)):
        with suppress(Rejection):
            if abs(_read_amount({"amount": document.get(key)}, per_unit)) in whole:
                keys.append(key)
    return keys


def _read_late_impression(document: Document, received: int, zone: tzinfo) -> LateImpression:
    common = _read_common(document, received, zone)
    win = _read_settlement(document, "win", common["seller"])
    if win.get("unshown") is not True:
        raise Rejection(Reason.INVALID_FIELD, "win.unshown is not true, so that auction awaits no impression")
    if (id := read_text(required(win, "id", "win."), "win.id")) != common["id"]:
        raise Rejection(Reason.INVALID_FIELD, f"win.id is {quoted(id)}, and the order is for {quoted(common['id'])}")
    if (unit := required(win, "unit", "win.")) not in get_args(Unit):
        raise Rejection(Reason.INVALID_FIELD, f'win.unit should be "each" or "cpm", not {quoted(unit)}')
    parts = Win(
        seq=_read_whole(win, "seq", 2**62, 1, "win."),
        ts=_read_whole(win, "ts", YEAR_9000_MS, within="win."),
        currency=read_currency(required(win, "currency", "win."), "win.currency") or "",
        unit=str(unit),
        winner=read_text(required(win, "won_by", "win."), "win.won_by"),
        price=_read_whole(win, "won_price_micros", _MOST_MICROS, within="win."),
        cost=_read_whole(win, "cost_micros", _MOST_MICROS, within="win."),
        reserve=_read_whole(win, "reserve_micros", 2**62, within="win."),
        offer=_read_offer(win, "win.", ABSENT),
        segment=label_of(win.get("segment")),
        arm=label_of(win.get("arm")),
    )
    return LateImpression(**common, win=parts)


class _Kind(NamedTuple):
    read: Callable[[Document, int, tzinfo], Order]
    keys: set[str] | None = None  # all that it may have, unless it is an order whatever its keys


_KINDS = {
    "contract": _Kind(_read_contract),
    "adjustment": _Kind(_read_adjustment),
    "reversal": _Kind(_read_reversal),
    "close": _Kind(_read_close, {*_ANY_ORDERS_KEYS, "sellers", "through", "at", "expire"}),
    "shrink": _Kind(_read_shrink, {*_ANY_ORDERS_KEYS, "sellers"}),
    "expire": _Kind(_read_expire, {*_ANY_ORDERS_KEYS, "sellers", "through"}),
    "finalize": _Kind(_read_finalize, {*_ANY_ORDERS_KEYS, "sellers", "period", "ts", "id", "reason"}),
    "pause": _Kind(_read_pause, {*_COMMON_KEYS, "all"}),
    "resume": _Kind(_read_pause, {*_COMMON_KEYS, "all"}),
    "reset_clock": _Kind(_read_reset_clock, _COMMON_KEYS),
    "late_impression": _Kind(_read_late_impression, {*_COMMON_KEYS, "win"}),
}
ORDER_TYPES = frozenset(_KINDS)


def _require_understood(document: Document, own_keys: Collection[str], advice: str = "") -> None:
    """A producer's own keys are ignored, but not one that may change the amount or call the order off."""
    others = {key: value for key, value in document.items() if key not in own_keys and key not in _COMMON_KEYS}
    for key, value in others.items():
        if value is not None and value is not False and value != "" and _MONEY_WORDS.search(words_in(key)):
            message = f"{shown(key)} is {quoted(value)}, which may bear on the amount and is not understood{advice}"
            raise Rejection(Reason.UNSUPPORTED, message)
    for signal, key in signals_in(others):
        if signal is Signal.WITHDRAWN:
            raise Rejection(Reason.UNSUPPORTED, f"{shown(key)} is {quoted(others[key])}, so the order is not booked")


def _read_common(document: Document, received: int, zone: tzinfo) -> dict[str, Any]:
    fields: dict[str, Any] = {key: read_text(required(document, key), key) for key in ("seller", "id")}
    ts = _read_past_time(document, "ts", received, zone)
    reason = "" if document.get("reason") in (None, "") else read_text(document["reason"], "reason")
    return fields | {"ts": ts, "reason": reason, "checked_seq": checked_seq_in(document.get("revshare"))}


def _read_settlement(document: Document, key: str, seller: str) -> Document:
    """One of the seller's own auctions, as the order quotes it."""
    settlement = read_object(required(document, key), key)
    if (kind := settlement.get("type", "auction")) != "auction":
        raise Rejection(Reason.INVALID_FIELD, f"{key}.type is {quoted(kind)}, and it should be an auction's settlement")
    if (own := read_text(required(settlement, "seller", f"{key}."), f"{key}.seller")) != seller:
        raise Rejection(Reason.INVALID_FIELD, f"{key}.seller is {quoted(own)}, and the order is for {quoted(seller)}")
    return settlement


def _read_offer(settlement: Document, within: str, absent: int) -> int:
    if settlement.get("offer_micros") is None:
        return absent
    return _read_whole(settlement, "offer_micros", _MOST_MICROS, within=within)


def _read_sellers(document: Document) -> tuple[str, ...]:
    return tuple(read_text(seller, "sellers") for seller in read_list(required(document, "sellers"), "sellers"))


def _read_sellers_if_any(document: Document) -> tuple[str, ...] | None:
    return None if document.get("sellers") is None else _read_sellers(document)


def _read_flag(document: Document, key: str) -> bool:
    if not isinstance(value := document.get(key), bool | None):
        raise Rejection(Reason.INVALID_FIELD, f"{key} should be true or false, not {quoted(value)}")
    return value is True


def _read_past_time(document: Document, key: str, received: int, zone: tzinfo) -> int:
    """Or one that is ahead of `received` by no more than a producer's clock may be."""
    time = read_time(required(document, key), key, zone)
    if implausible(np.array([time]), np.array([received]))[0]:
        raise why_implausible(time, key)
    return time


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
