"""An OpenRTB request with its responses, where each bid counts and no deal, format or length has terms of its own."""

from datetime import tzinfo
from typing import Any, Literal

from msgspec import UNSET

from stream_app.wire.input.auction import Auction, Bid, Currency, Price, Pricing, Text
from stream_app.wire.input.exchanges.openrtb_bids import (
    BARS,
    DEFAULT_CURRENCY,
    MEDIA,
    REQUEST_KEYS,
    RESPONSE_KEYS,
    barred_among,
)
from stream_app.wire.input.limits import MAX_BIDS, MAX_IMPRESSIONS, MAX_TEXT_LENGTH
from stream_app.wire.input.records.lookup import Found, mapped_name
from stream_app.wire.input.records.names import meaning, plain
from stream_app.wire.input.records.signals import Signal, is_signal_key
from stream_app.wire.input.typed.shapes import (
    IDLE,
    LearningDecoder,
    Member,
    Shape,
    idle_if,
    idle_signal,
    list_of,
    many,
    one,
)

_PRICINGS: dict[object, Pricing] = {1: "first", 2: "second"}
_HOLDS_NO_BIDS = idle_if(lambda value: "seat" not in str(value).lower())
_OFF = Member("", Literal[0] | None)


def _shape(members: dict[str, Member], unusual: str = "", fields: str = "", other: Member = IDLE) -> Shape:
    """`members` are by their keys' plain spellings. Keys that are `unusual`, or names of `fields`, are not learned."""

    def member_of(key: str) -> Member | None:
        name = meaning(key)
        if member := members.get(plain(key)) or (name and members.get(f"any {name.field}")):
            return member if key == plain(key) or plain(key) not in ("id", "price", "bidfloor") else None
        if plain(key) in unusual.split() or (name and (fields == "*" or name.field in fields.split())):
            return None
        return idle_signal(key, (None, Signal.OUTBID)) if is_signal_key(key) else other

    return Shape(filter(None, (member.attribute for member in members.values())), member_of)


def _read(**kinds: Any) -> dict[str, Member]:
    return {name: Member(name, kind) for name, kind in kinds.items()}


def _ext(unusual: str, fields: str = "") -> dict[str, Member]:
    return {"ext": one("", _shape({}, unusual, fields))}


def _record() -> Shape:
    publisher = _shape(_read(id=Text))
    floors = "cost cost_currency"
    media = {kind: one("", _shape(_ext("", floors), "durfloors mincpmpersec poddur maxseq")) for kind in MEDIA}
    market = {"pmp": one("", _shape({"privateauction": _OFF}))}
    terms = _read(id=Text, bidfloor=Price | None, bidfloorcur=Currency | None)
    impression = _shape(terms | media | market | _ext("qty"), "qty", floors)
    lists = _read(**dict.fromkeys(("cur", *dict(BARS)), list[str] | None))
    own = _read(id=Text, at=Literal[1, 2] | None) | {"imp": many("imp", impression), "test": _OFF}
    places = {name: one(name, _shape({"publisher": one("publisher", publisher)})) for name in ("site", "app", "dooh")}
    request = _shape(own | lists | places | _ext("prebid", "ts"), "bseat wseat acat auctiontype", "ts")
    priced = _read(impid=Text, price=Price, **dict.fromkeys(dict(BARS).values(), Any)) | _ext("prebid")
    bid = _shape(priced | {"id": IDLE, "dealid": Member("", Literal[""] | None)}, "dur attr", "*")
    seat = _shape(_read(seat=Text) | {"bid": many("bid", bid), "group": _OFF}, "", "buyer")
    answer = _read(id=Text | None, cur=Currency | None) | {"seatbid": many("seatbid", seat), "bidid": _HOLDS_NO_BIDS}
    response = _shape(answer | _ext("prebid"), " ".join(("imp", *RESPONSE_KEYS)), "buyer", _HOLDS_NO_BIDS)
    parts = dict.fromkeys(REQUEST_KEYS, one("request", request))
    parts |= dict.fromkeys(
        RESPONSE_KEYS, Member("responses", lambda struct: list_of(struct | None) | struct | None, response)
    )
    return _shape(parts | {"any ts": Member("ts", int | float | str)}, "imp seatbid args", "*", _HOLDS_NO_BIDS)


class TypedOpenRtb(LearningDecoder):
    def __init__(self) -> None:
        super().__init__(shape := _record())
        self._keys = shape.keys

    def read(self, value: bytes, received: int, zone: tzinfo) -> list[Auction] | None:
        if (record := self.decode(value)) is None or not (request := record.request) or not request.id:
            return None
        place, ts = request.site or request.app or request.dooh, record.ts
        seller = place and place.publisher and place.publisher.id
        if not seller or not 0 < len(request.imp or ()) <= MAX_IMPRESSIONS:
            return None
        if ts is not UNSET and not (type(ts) is int and 10**12 <= ts < 4 * 10**12):
            ts = Found(self._keys["ts"], ts, mapped_name("ts", "")).time(zone)
        auctions, pricing = {}, _PRICINGS.get(request.at)
        for each in request.imp:
            if not each.id or each.id in auctions or len(id := f"{request.id}:{each.id}") > MAX_TEXT_LENGTH:
                return None
            floor = each.bidfloor or 0.0
            currency = each.bidfloorcur or (DEFAULT_CURRENCY if floor else None)
            auction = auctions[each.id] = Auction(
                id, seller, ts, [], floor, None, pricing, currency, revshare_unit="cpm"
            )
            if ts is UNSET:
                auction.ts, auction.revshare_untimed = received, True
        responses = record.responses if type(record.responses) is list else [record.responses]
        return list(auctions.values()) if _add_bids(auctions, request, responses) else None


def _add_bids(auctions: dict[str, Auction], request: Any, responses: list[Any]) -> bool:
    """False if any of them needs a closer look."""
    seats, allowed = set(), request.cur
    bars = [(key, barred) for name, key in BARS if (barred := getattr(request, name))]
    if allowed and not all(len(code) == 3 and code.isascii() and code.isalpha() for code in allowed):
        return False
    for response in responses:
        if not response:
            continue
        currency = response.cur or DEFAULT_CURRENCY
        if (response.id and response.id != request.id) or (allowed and currency not in allowed):
            return False
        for seat in response.seatbid or ():
            if not (buyer := seat.seat) or buyer in seats:
                return False
            seats.add(buyer)
            for bid in seat.bid or ():
                if (auction := auctions.get(bid.impid)) is None or bid.price is UNSET or len(auction.bids) == MAX_BIDS:
                    return False
                if currency != auction.currency:
                    if auction.cost or auction.bids:
                        return False
                    auction.currency = currency
                if bars and any(barred_among(getattr(bid, key) or None, barred) for key, barred in bars):
                    return False
                auction.bids.append(Bid(buyer, bid.price))
    return True
