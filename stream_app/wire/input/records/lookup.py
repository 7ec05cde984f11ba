"""Finds the fields of one object: where `[fields]` says, else under their own names, else under their other names."""

import functools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT, as_micros
from stream_app.support.memo import memoized
from stream_app.wire.input.amounts import as_written
from stream_app.wire.input.fields import Document, read_price, read_text, shown
from stream_app.wire.input.limits import check_size
from stream_app.wire.input.records.names import (
    AMOUNTS,
    LAST_RESORT,
    OWN,
    UNITS,
    Name,
    meaning,
    plain,
    unit_in,
    units_beside,
    words_in,
)
from stream_app.wire.input.records.wrappers import HELD, TYPE_TAG, unwrapped
from stream_app.wire.input.times import read_time

MAPPED = -1  # as a rank
NULLS = ["", "null", "NULL", "\\N"]  # as databases export a missing value
_NANOS = UNITS["nanos"]
_AMOUNT_KEYS = ("value", "amount", "floorvalue")
_BASE64 = re.compile(r"(?=.*[A-Z=])(?:[\w+/]{4})*[\w+/]{2}[\w+/=]{2}")
_UNSCALED = (None, 0, "0", "", "cpm", "CPM", "each")
_SCALE = re.compile(r"\b(scale|precision|exponent|decimals?|digits|divisor|denominator|multiplier|minor|unit)\b")


class Found(NamedTuple):
    key: str  # as a message shows it
    value: object
    name: Name
    rival: "Found | None" = None  # under a name that is as good

    def disputed(self) -> Rejection:
        assert self.rival
        doubt = f"{self.key} is {quoted(self.value)} and {self.rival.key} is {quoted(self.rival.value)}"
        return Rejection(Reason.INVALID_FIELD, f"{doubt}; say in [fields] which is the {self.name.field}")

    def text(self) -> str:
        is_padded = self.name.rank != OWN and isinstance(self.value, str)
        return read_text(str(self.value).strip() if is_padded else self.value, self.key)

    def time(self, zone: tzinfo, order: str | None = None) -> int:
        """`ts` is in milliseconds. Under another name, an epoch's size tells its unit."""
        return read_time(self.value, self.key, zone, plain(self.key) != "ts", order)

    def is_amount(self) -> bool:
        """Whether it is meant as one, even if it is out of range."""
        if isinstance(self.value, str):
            return as_micros(as_written(self.value)[0].removeprefix("-")) is not None
        return type(self.value) in (int, float) or self.name.rank == MAPPED

    def amount(self, common: int = 1, decimal: str | None = None) -> tuple[float, str | None]:
        """With the currency or sign that its name or its value states. `common` is the record's own unit."""
        value, currency, per_unit = self.value, self.name.currency, max(common, self.name.per_unit)
        if isinstance(value, dict) and (inner := _amount_within(value)):
            for key, each in value.items():
                if (_SCALE.search(words_in(key)) and each not in _UNSCALED) or re.fullmatch(
                    "[A-Z]{3}/[1-9]", str(each)
                ):
                    raise unread_scale(f"{self.key}.{shown(key)}", each, f"{self.key}.{inner.key}")
            amount, sign = inner._replace(key=f"{self.key}.{inner.key}").amount(per_unit)
            stated = (each.value for field, each in named(value).items() if field.endswith("currency"))
            return amount, str(next(stated, "")).upper() or sign or currency
        if isinstance(value, str):
            value, sign = as_written(value, decimal)
            currency = sign or currency
        if per_unit > 1 and type(value) in (int, float, str):
            with suppress(ArithmeticError):
                if 0 <= (scaled := Decimal(str(value)) / per_unit) <= MAX_AMOUNT:
                    value = scaled
        try:
            amount = read_price(value, self.key)
        except Rejection as rejection:
            if _BASE64.fullmatch(str(value)):
                rejection.message += '; if that is base64 from Debezium, set its decimal.handling.mode to "string"'
            raise
        if self.rival and self.rival.name.currency == self.name.currency and self.rival.amount(common)[0] != amount:
            raise self.disputed()
        return amount, currency


Fields = dict[str, Found]


def unread_scale(key: str, value: object, path: str = "…") -> Rejection:
    advice = f'a source reads such an amount as {{ path = "{path.rpartition("].")[2]}", unit = "cents" }}, or "micros"'
    return Rejection(Reason.UNSUPPORTED, f"{key} is {quoted(value)}, a scale that is not applied; {advice}")


def named(document: Document, within: str = "") -> Fields:
    """A null is as good as no key."""
    fields: Fields = {}
    for key, label, name in _plan(tuple(document)):
        if (value := document[key]) is None:
            continue
        if (name.rank != OWN and value in NULLS) or (
            plain(key) == "floordata" and type(value) is dict and not _amount_within(value)
        ):
            continue
        if name.per_unit == _NANOS and (units := units_beside(key, document)):
            value = _in_nanos(document[units], value) or value
        found = Found(within + label, value, name)
        if (best := fields.setdefault(name.field, found)) is not found and best.name.rank == name.rank != OWN:
            fields[name.field] = best._replace(rival=best.rival or found)
    return fields


@memoized
def _plan(keys: tuple[str, ...]) -> list[tuple[str, str, Name]]:
    known = [(key, shown(key), name) for key in keys if (name := meaning(key))]
    better = {name.field for *_, name in known if name.rank < LAST_RESORT}  # even if it is null
    known = [each for each in known if each[2].rank < LAST_RESORT or each[2].field not in better]
    return sorted(known, key=lambda each: (each[2].rank, each[0] != each[2].field, each[2].order))


def _amount_within(money: object) -> Found | None:
    """Of an object such as `{"amount": 1.5, "currency": "EUR"}`, or Google's with `units` and `nanos`."""
    if not isinstance(money, dict):
        return None
    if money.keys() & {"units", "nanos"} and (nanos := _in_nanos(money.get("units", 0), money.get("nanos", 0))):
        return Found("units", f"{nanos[:-9]}.{nanos[-9:]}", Name("", OWN))
    for key, value in money.items():
        name, (per_unit, currency) = meaning(key), unit_in(key)
        is_amount = plain(key) in _AMOUNT_KEYS or per_unit > 1 or (name and name.field in AMOUNTS)
        if is_amount and value is not None and not isinstance(value, dict):
            return Found(shown(key), value, Name("", OWN, 0, per_unit, currency))
    return None


def _in_nanos(units: object, nanos: object) -> str | None:
    return f"{units}{nanos:0>9}" if re.fullmatch(r"[0-9]{1,9} [0-9]{1,9}", f"{units} {nanos}") else None


def folded(value: object) -> Document:
    """An object under the plain spellings of its keys. Anything else has no keys."""
    if not isinstance(value, dict):
        return {}
    return value if (keys := _plain_keys(tuple(value))) is None else {new: value[old] for new, old in keys}


@memoized
def _plain_keys(keys: tuple[str, ...]) -> list[tuple[str, str]] | None:
    """A key that is plain already comes last, and so wins."""
    pairs = sorted(((plain(key), key) for key in keys), key=lambda pair: pair[0] == pair[1])
    return None if all(new == old for new, old in pairs) else pairs


def unquoted(value: object, field: str) -> object:
    """Loggers often keep JSON as a string. An empty one holds nothing."""
    if not isinstance(value, str):
        return value
    check_size(value.encode(errors="replace"))
    try:
        return json.loads(value.strip() or "null", object_hook=unwrapped)
    except ValueError:
        raise Rejection(Reason.INVALID_JSON, f"{field} is not JSON: {quoted(value)}") from None


@functools.lru_cache(1024)
def steps_of(path: str) -> tuple[str, ...]:
    return tuple(filter(None, re.split(r"[.\[\]*]", path.removeprefix("$."))))


def at_path(holder: object, path: str) -> object:
    """A path has keys and indexes, as `imp[0].ext.floor` or `imp.0.ext.floor`. A key may itself have dots in it."""
    return _after_steps(holder, steps_of(path) or (path,))


def has_key(holder: object, path: str) -> bool:
    """Even if its value is null."""
    within, _, last = path.rpartition(".")
    return plain(last) in folded(at_path(holder, within) if within else holder)


def _after_steps(holder: object, steps: Sequence[str]) -> object:
    if not steps or holder is None:
        return holder
    inside = holder
    with suppress(Rejection):
        inside = unquoted(holder, "")
    if isinstance(inside, list) and steps[0].isdecimal():
        return _after_steps(inside[int(steps[0])], steps[1:]) if int(steps[0]) < len(inside) else None
    for count in range(1, len(steps) + 1):
        key = ".".join(steps[:count])
        inner = inside.get(key, folded(inside).get(plain(key))) if isinstance(inside, dict) else None
        if inner is None and (
            TYPE_TAG.fullmatch(key) or (key in (*HELD, "seconds") and (steps[count:] or not isinstance(inside, dict)))
        ):
            inner = holder  # the path goes through a wrapper, which is open by now
        if inner is not None and (value := _after_steps(inner, steps[count:])) is not None:
            return value
    return None


def mapped(holders: Iterable[Document], paths: Mapping[str, str]) -> Fields:
    """Each from the first holder that has its path."""
    fields: Fields = {}
    for holder in holders:
        for field, path in paths.items():
            if path and field not in fields and (value := at_path(holder, path)) not in (None, ""):
                fields[field] = Found(shown(path), value, mapped_name(field, path))
    return fields


@functools.lru_cache(1024)
def mapped_name(field: str, path: str) -> Name:
    return Name(field, MAPPED, 0, *unit_in(path))


def overruled(fields: Fields, chosen: Fields, paths: Mapping[str, str], always: bool = False) -> Fields:
    """Where any path fits, the object is that producer's, and a field whose own path does not fit has no other name."""
    taken = {plain(found.key) for found in chosen.values()}
    for field, found in list(fields.items()):
        is_ruled_out = field in paths and (chosen or always or not paths[field])
        if (is_ruled_out and found.name.rank != OWN) or plain(found.key) in taken:
            del fields[field]
    return fields | chosen
