"""An auction with a list of bids, under other names or where `[fields]` says."""

from collections.abc import Callable, Mapping
from datetime import tzinfo
from functools import partial
from operator import attrgetter
from typing import Annotated, Any

from msgspec import UNSET, Meta

from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input.amounts import WITHOUT_CENTS
from stream_app.wire.input.auction import Auction, Bid, Currency, Price, Pricing
from stream_app.wire.input.exchanges.openrtb_bids import REQUEST_KEYS
from stream_app.wire.input.exchanges.prebid import LISTS
from stream_app.wire.input.limits import MAX_BIDS
from stream_app.wire.input.records.envelopes import WRAPPERS
from stream_app.wire.input.records.lookup import Found, mapped_name, steps_of
from stream_app.wire.input.records.names import LAST_RESORT, OWN, UNITS, meaning, plain, unit_in, unread_field
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.records.signals import Signal, is_signal_key
from stream_app.wire.input.typed.shapes import (
    IDLE,
    LearningDecoder,
    Member,
    Name,
    Shape,
    idle_signal,
    list_of,
    many,
    one,
)

_TEXT = Name | Annotated[int, Meta(ge=0, lt=2**62)]
_OF_RECORD = {"id": _TEXT, "seller": _TEXT, "ts": int | float | str, "bids": None}
_OF_RECORD |= dict.fromkeys(("cost", "reserve", "offer"), Price | None)
_OF_RECORD |= {"pricing": Pricing | None, "currency": Currency | None, "segment": Name | None, "arm": Name | None}
_OF_BID = {"buyer": _TEXT, "price": Price}
_REQUIRED = ("id", "seller", "ts", "bids", "buyer", "price")
_IDLE_IN_BIDS = ("id", "seller", "ts", "reserve", "pricing", "segment", "arm")
_HARMLESS = (None, Signal.OUTBID)
_PLAIN_MS = range(10**12, 4 * 10**12)


class _Holder:
    """A record or a bid: where each of its fields is."""

    def __init__(self, kinds: dict[str, Any], paths: Mapping[str, str], taken: set[str], bid: "_Holder | None") -> None:
        self._kinds, self._paths, self._bid = kinds, paths, bid
        self._steps = {field: steps_of(path) for field, path in paths.items() if path and field in kinds}
        self._taken = taken | {plain(steps[0]) for steps in self._steps.values()}
        # Other names are ruled out only in a record that a path fits, which that of a required field always does.
        self._is_mapped = any(plain(paths[field]) != field for field in self._steps.keys() & _REQUIRED)
        self._heads = self._members(self._steps)
        self.shape = Shape([*kinds, *map(_attribute, self._heads)], self._member_of)
        self.values: Callable[[Any], Any] = attrgetter(*kinds)
        if self._steps:
            routes = [
                tuple(map(_attribute, self._steps[field])) if field in self._steps else (field,) for field in kinds
            ]
            self.values = _getter(routes)

    def key_of(self, field: str) -> str:
        return self._paths.get(field) or self.shape.keys.get(field, field)

    def _members(self, routes: Mapping[str, tuple[str, ...]]) -> dict[str, Member | None]:
        """By each route's first step."""
        members: dict[str, Member | None] = {}
        for head in {steps[0] for steps in routes.values()}:
            rests = {field: steps[1:] for field, steps in routes.items() if steps[0] == head}
            is_list = all(rest[1:] and rest[0].isdecimal() for rest in rests.values())
            if all(rests.values()):
                inner = self._members({field: rest[is_list:] for field, rest in rests.items()})
                shape = Shape(map(_attribute, inner), partial(_on_the_way, inner))
                is_usual = not any(map(str.isdecimal, inner))
                members[head] = (many if is_list else one)(_attribute(head), shape) if is_usual else None
            else:
                field, *others = rests
                members[head] = None if others else self._leaf(field, _attribute(head), self._paths[field])
        return members

    def _leaf(self, field: str, attribute: str, key: str) -> Member | None:
        per_unit, currency = unit_in(key) if field in ("cost", "reserve", "offer", "price") else (1, None)
        if self._bid and field == "bids":
            may_be_null = key == "bids" or field in self._steps
            return Member(
                attribute, lambda struct: list_of(struct) | None if may_be_null else list_of(struct), self._bid.shape
            )
        if per_unit == UNITS["nanos"]:  # its whole units may be under another key
            return None
        scaled = Annotated[int, Meta(ge=0, le=min(MAX_AMOUNT * per_unit, 2**53))]
        return None if currency else Member(attribute, self._kinds[field] if per_unit == 1 else scaled)

    def _member_of(self, key: str) -> Member | None:
        name, is_bid = meaning(key), self._bid is None
        is_ruled_out = (
            name and name.rank != OWN and name.field in self._paths and (self._is_mapped or not self._paths[name.field])
        )
        if key in self._heads:
            is_leaf = (key,) in self._steps.values()
            return None if is_signal_key(key) or (name and not is_leaf and not is_ruled_out) else self._heads[key]
        if plain(key) in self._taken or (plain(key).endswith("auctionid") and is_bid):
            return None
        if is_signal_key(key):
            return idle_signal(key, _HARMLESS)
        if name is None:
            is_exchanges = plain(key) in ("imp", *REQUEST_KEYS, *LISTS) and "bids" not in self._steps
            return None if is_exchanges or unread_field(key) not in (None, *self._paths) else IDLE
        if plain(key) != "impressionid" and (is_ruled_out or (is_bid and name.field in _IDLE_IN_BIDS)):
            return IDLE
        is_read = name.field in self._kinds and name.field not in self._steps and name.rank < LAST_RESORT
        return self._leaf(name.field, name.field, key) if is_read and plain(key) != "impressionid" else None


class TypedFlat(LearningDecoder):
    @staticmethod
    def suits(context: ReadContext) -> bool:
        """Not if a path names another plain field, since that applies only to some records, or leads to an envelope."""
        for field, path in context.paths.items():
            own, steps = (
                _OF_BID if field in _OF_BID else _OF_RECORD,
                steps_of(context.bid_paths[field] if field in _OF_BID else path),
            )
            if path and (
                field not in own or not steps or (len(steps) == 1 and plain(steps[0]) in own.keys() - {field, "offer"})
            ):
                return False
            if path and (
                (field == "bids" and plain(steps[0]) in WRAPPERS)
                or (field not in ("bids", *_OF_BID) and plain(steps[0]) == "bids")
            ):
                return False
        return True

    def __init__(self, context: ReadContext) -> None:
        heads = {field: plain(steps[0]) for field, path in context.bid_paths.items() if (steps := steps_of(path))}
        self._bid = _Holder(_OF_BID, context.bid_paths, set(heads.values()), None)
        self._record = _Holder(_OF_RECORD, context.paths, set(heads.values()), self._bid)
        super().__init__(self._record.shape)
        self._units: dict[str, int] = {}

    def read(self, value: bytes, received: int, zone: tzinfo) -> list[Auction] | None:
        if (record := self.decode(value)) is None:
            return None
        id, seller, ts, listed, cost, reserve, offer, pricing, currency, segment, arm = self._record.values(record)
        if UNSET in (id, seller, ts, listed) or len(listed or ()) > MAX_BIDS or currency in WITHOUT_CENTS:
            return None
        if type(ts) is not int or ts not in _PLAIN_MS:
            ts = Found(self._record.key_of("ts"), ts, mapped_name("ts", "")).time(zone)
        bids, per_unit = [], self._per_unit(self._bid, "price") if listed else 1
        for buyer, price in map(self._bid.values, listed or ()):
            if buyer is UNSET or price is UNSET:
                return None
            bids.append(Bid(str(buyer), price / per_unit))
        auction = Auction(
            str(id), str(seller), ts, bids, None, None, pricing or None, currency or None, segment or None, arm or None
        )
        for field, amount in (("cost", cost), ("reserve", reserve), ("offer", offer)):
            if amount is not UNSET and amount is not None:
                setattr(auction, field, amount / self._per_unit(self._record, field))
        return [auction]

    def _per_unit(self, holder: _Holder, field: str) -> int:
        return self._units.get(field) or self._units.setdefault(field, unit_in(holder.key_of(field))[0])


def _on_the_way(members: Mapping[str, Member | None], key: str) -> Member | None:
    """In an object that a path goes through. Another spelling of a step would be found by the forgiving reader."""
    return members.get(key, None if plain(key) in map(plain, members) else IDLE)


def _attribute(step: str) -> Any:
    return int(step) if step.isdecimal() else f"at{step.encode(errors='replace').hex()}"


def _getter(routes: list[tuple[Any, ...]]) -> Callable[[Any], Any]:
    def one_by_one(holder: Any) -> list[Any]:
        values = []
        for route in routes:
            value = holder
            for step in route:
                is_index = type(step) is int
                value = (
                    (value[step] if value and step < len(value) else UNSET) if is_index else getattr(value, step, UNSET)
                )
            values.append(value)
        return values

    if any(type(step) is int for route in routes for step in route):
        return one_by_one
    at_once = attrgetter(*map(".".join, routes))

    def values_in(holder: Any) -> Any:
        try:
            return at_once(holder)
        except AttributeError:  # an object on the way is missing
            return one_by_one(holder)

    return values_in
