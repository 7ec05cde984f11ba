"""Prebid.js's `auctionEnd` event, as one first-price auction for each ad unit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.floors_file import WILDCARD
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.exchanges.our_floors import our_floors
from stream_app.wire.input.exchanges.shared import each_slot, publisher_in, stated_terms, time_in
from stream_app.wire.input.fields import Document, check_slot_count, label_of, read_list, read_text, shown
from stream_app.wire.input.records.bid_lists import Entry, counting, read_entries
from stream_app.wire.input.records.lookup import Fields, at_path, folded, mapped, named, unquoted
from stream_app.wire.input.records.names import plain
from stream_app.wire.input.records.reading import LeftOut, Reading
from stream_app.wire.input.records.signals import words_in
from stream_app.wire.input.records.terms import Contender, Currencies, amount_in, clear, one_currency

_LISTS = ("bidsreceived", "bidderrequests", "adunitcodes", "nobids")
_EVENT_KEYS = ("eventtype", "event", "type", "eventname", "auctionstatus")
_SIZES = {"banner": "sizes", "video": "playerSize", "native": "image.sizes"}
_SOURCES = {"id": "auctionId:adUnitCode", "bids": "bidsReceived, bidsRejected", "pricing": "always first"}
_FROM_OUR_FLOORS = {
    "reserve": "floorData.floorValue",
    "arm": "floorData.modelVersion",
    "segment": "floorData.floorRule",
}


@dataclass
class _Slot:
    requests: list[Document] = field(default_factory=list)  # the ad unit, and what each bidder was asked for it
    received: list[tuple[Entry, Document]] = field(default_factory=list)
    rejected: list[tuple[Entry, Document]] = field(default_factory=list)

    def first(self, path: str) -> object:
        return next((value for each in self.requests if (value := at_path(each, path)) is not None), None)


def is_prebid(keys: Document) -> bool:
    return "auctionid" in keys and any(isinstance(keys.get(key), list) for key in _LISTS)


def read_prebid(layers: Sequence[Document], reading: Reading) -> list[Auction | Rejection]:
    event = folded(layers[0])
    _require_end(layers)
    chosen = mapped(layers, reading.context.paths)
    auction_id = chosen["id"].text() if "id" in chosen else read_text(event["auctionid"], "auctionId")
    seller, ts = _seller_in(layers, chosen, reading), time_in(layers, (), chosen, reading)
    slots = _slots_in(event, reading)
    reading.trace(_SOURCES.items())

    def read(code: str) -> Auction:
        auction = Auction(
            read_text(f"{auction_id}:{code}", "auctionId with adUnitCode"), seller, ts, [], pricing="first"
        )
        _fill_in(auction, auction_id, code, slots[code], layers, reading)
        return auction

    return each_slot(slots, read, "ad unit", reading)


def _require_end(layers: Sequence[Document]) -> None:
    """`auctionInit` has the same shape, and would use up the ids before the bids are in."""
    said = [(key, layer[key]) for layer in layers for key in layer if plain(key) in _EVENT_KEYS]
    for key, value in said:
        if words_in(value).replace(" ", "") in ("auctioninit", "inprogress", "started"):
            raise Rejection(Reason.UNSUPPORTED, f"{shown(key)} is {quoted(value)}; only an auctionEnd event is a sale")


def _objects(value: object) -> Iterator[Document]:
    return (each for each in value if isinstance(each, dict)) if isinstance(value, list) else iter(())


def _seller_in(layers: Sequence[Document], chosen: Fields, reading: Reading) -> str:
    """One that the page's own code added comes before what Prebid.js made of the page's address."""
    found = chosen.get("seller") or next((own for each in layers if (own := named(each).get("seller"))), None)
    if found and not isinstance(found.value, dict):
        reading.trace([("seller", found)])
        return found.text()
    requests = [layers[0], *_objects(folded(layers[0]).get("bidderrequests"))]
    for request in requests:
        if publisher := publisher_in(folded(request.get("ortb2")), "bidderRequests.ortb2.", reading):
            return publisher
    for path in ("ortb2.site.domain", "refererInfo.domain"):
        for request in requests:
            if domain := label_of(at_path(request, path)):
                reading.trace([("seller", f"bidderRequests.{path}")])
                return domain
    raise Rejection(Reason.MISSING_FIELD, "seller is missing: no bidder request has ortb2.site.publisher or a domain")


def _slots_in(event: Document, reading: Reading) -> dict[str, _Slot]:
    slots = defaultdict[str, _Slot](_Slot)
    codes = event.get("adunitcodes")
    for code in codes if isinstance(codes, list) else ():
        slots[read_text(code, "adUnitCodes")] = _Slot()
    asked = [bid for request in _objects(event.get("bidderrequests")) for bid in _objects(folded(request).get("bids"))]
    for request in (*asked, *_objects(event.get("nobids")), *_objects(event.get("adunits"))):
        own = folded(request)
        # The event may also list the page's ad units that were not in this auction.
        if (code := label_of(own.get("adunitcode") or own.get("code"))) and (not codes or code in slots):
            slots[code].requests.append(request)
    for key in ("bidsReceived", "bidsRejected"):
        if key == "bidsReceived" and key.lower() not in event:
            raise Rejection(Reason.MISSING_FIELD, f"{key} is missing; an auction that got no bids has an empty list")
        bids = read_list(unquoted(event.get(key.lower()), key) or [], key)
        for entry, bid in zip(read_entries(bids, key, reading), bids, strict=True):
            code = entry.slot or (next(iter(slots)) if len(slots) == 1 else "")
            if code and (not codes or code in slots):
                (slots[code].received if key == "bidsReceived" else slots[code].rejected).append((entry, folded(bid)))
            else:
                reading.leave_out(LeftOut.OTHER_REQUEST, f"one of {key} is for none of the auction's ad units")
    if not slots:
        raise Rejection(Reason.MISSING_FIELD, "adUnitCodes is missing or empty")
    check_slot_count(len(slots), "adUnitCodes")
    return slots


def _fill_in(
    auction: Auction, auction_id: str, code: str, slot: _Slot, layers: Sequence[Document], reading: Reading
) -> None:
    bids = {id(entry.contender): bid for entry, bid in (*slot.received, *slot.rejected)}
    accepted = counting([entry for entry, _ in slot.received], auction_id, reading)
    accepted.sort(
        key=lambda contender: _response_ms(bids[id(contender)])
    )  # of equal bids, Prebid.js takes the quickest
    too_low = _only_too_low(counting([entry for entry, _ in slot.rejected], auction_id, reading), bids, reading)
    # Each size has its own floor, and the slot's is that of the bid which came nearest to winning it.
    top = max(accepted or too_low, key=lambda contender: contender.price, default=None)
    floor_data = folded(bids[id(top)].get("floordata")) if top else {}
    currencies = Currencies()
    floor = (top.deal.floor if top.deal else top.floor) if top else None
    if floor is None:
        floor = amount_in(named({"floorValue": slot.first("floorData.floorValue")}), "cost", currencies)
    provider, version, is_skipped = (
        slot.first(f"floorData.{key}") or floor_data.get(key.lower())
        for key in ("floorProvider", "modelVersion", "skipped")
    )
    if ours := our_floors(provider, version, is_skipped):
        # Prebid.js says nothing of a floor of 0. Of a slot with no bids it does not tell the floor at all.
        auction.reserve, auction.arm = floor or (0.0 if top or is_skipped is True else None), ours.arm
        matched = floor_data.get("matchedfields") or _fields_matched_elsewhere(layers[0])
        auction.segment = ours.segment(
            floor_data.get("floorrule"),
            matched if isinstance(matched, dict) else {},
            lambda name: _value_of(name, code, slot, layers),
        )
    else:
        auction.cost = floor
    reading.trace((_FROM_OUR_FLOORS if ours else {"cost": "floorData.floorValue"}).items())
    stated_terms(auction, mapped([*slot.requests[:1], *layers], reading.context.paths), currencies, reading)
    if accepted and top and top.price < (floor or 0) and (ours or top.deal):  # Prebid.js lets a deal through
        auction.reserve, auction.cost = top.price, auction.cost and min(auction.cost, top.price)
    for contender in accepted:
        contender.floor = contender.deal = None
    for contender in too_low:
        if contender.price >= (auction.reserve or floor or 0):
            reading.leave_out(LeftOut.BELOW_OWN_FLOOR, f"{contender.path[:-1]} missed the floor of its own size")
        else:
            accepted.append(Contender(contender.path, contender.buyer, contender.price, contender.currencies))
    auction.currency = one_currency([*currencies, *(each for contender in accepted for each in contender.currencies)])
    clear(auction, accepted, reading)


def _response_ms(bid: Document) -> float:
    return ms if isinstance(ms := bid.get("timetorespond"), int | float) else math.inf


def _fields_matched_elsewhere(event: Document) -> Document:
    """Another slot's bid shows which fields the file has, though not their values here."""
    matched = (at_path(event, f"{key}.0.floorData.matchedFields") for key in ("bidsReceived", "bidsRejected"))
    return dict.fromkeys(next((each for each in matched if isinstance(each, dict)), {}))


def _only_too_low(contenders: list[Contender], bids: dict[int, Document], reading: Reading) -> list[Contender]:
    """Of the rejected bids, those that gave no reason do not count either."""
    too_low = []
    for contender in contenders:
        if "floor" in words_in(bids[id(contender)].get("rejectionreason")) or contender.price < (contender.floor or 0):
            too_low.append(contender)
        else:
            reading.leave_out(LeftOut.BLOCKED, f"{contender.path[:-1]} was rejected")
    return too_low


def _value_of(name: str, code: str, slot: _Slot, layers: Sequence[Document]) -> object:
    """As the floors module sees the slot before any bid: one of several media types or sizes is a wildcard."""
    media = slot.first("mediaTypes")
    if name == "adUnitCode":
        return code
    if name == "gptSlot":
        return slot.first("ortb2Imp.ext.data.adserver.adslot")
    if name == "domain":
        page = label_of(at_path(layers[0], "bidderRequests.0.refererInfo.topmostLocation"))
        return page.partition("//")[2].partition("/")[0].partition(":")[0]
    if name not in ("mediaType", "size") or not isinstance(media, dict):
        return None
    if len(media) != 1:
        return WILDCARD
    if name == "mediaType":
        return next(iter(media))
    ((kind, terms),) = media.items()
    sizes = at_path(terms, _SIZES.get(kind, "sizes"))
    size = sizes[0] if isinstance(sizes, list) and len(sizes) == 1 else sizes
    is_one = isinstance(size, list) and len(size) == 2 and all(type(each) is int for each in size)
    return "x".join(map(str, size)) if is_one and isinstance(size, list) else WILDCARD
