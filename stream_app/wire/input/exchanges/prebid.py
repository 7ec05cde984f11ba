"""Prebid.js's events: `auctionEnd` as one first-price auction for each ad unit, and a bid shown as an impression."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.floors_file import WILDCARD, Provider
from stream_app.market.outcomes.floors import ARMS, HOLDOUT
from stream_app.wire.input.auction import Auction, Bid, Event, Impression
from stream_app.wire.input.exchanges.our_floors import OurFloors, our_floors
from stream_app.wire.input.exchanges.shared import (
    each_slot,
    in_one_currency,
    number_of,
    publisher_in,
    stated_terms,
    time_in,
)
from stream_app.wire.input.fields import (
    Document,
    check_slot_count,
    label_of,
    read_list,
    read_object,
    read_text,
    required,
    shown,
)
from stream_app.wire.input.records.bid_lists import Entry, counting, read_entries
from stream_app.wire.input.records.lookup import Fields, at_path, folded, mapped, named, unquoted
from stream_app.wire.input.records.names import plain, words_in
from stream_app.wire.input.records.reading import LeftOut, Reading
from stream_app.wire.input.records.signals import truth_of
from stream_app.wire.input.records.terms import Contender, Currencies, amount_in, one_currency

LISTS = ("bidsreceived", "bidderrequests", "adunitcodes", "nobids")
_EVENT_KEYS = ("eventtype", "event", "type", "eventname", "auctionstatus")
_SHOWN = ("bidWon", "adRenderSucceeded")
_DOMAINS = ("ortb2.site.domain", "refererInfo.domain", "ortb2.site.publisher.domain")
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
    winners: list[tuple[Entry, Document]] = field(default_factory=list)  # as the page asked Prebid.js for them

    def first(self, path: str) -> object:
        return next((value for each in self.requests if (value := at_path(each, path)) is not None), None)


def is_prebid(keys: Document) -> bool:
    if "auctionid" in keys and any(isinstance(keys.get(key), list) for key in LISTS):
        return True
    is_event = "args" in keys or ("eventtype" in keys and not keys.keys().isdisjoint(("bid", "adunitcode")))
    return is_event and any(keys.get(key) in _SHOWN for key in _EVENT_KEYS)


def events_in(layers: Sequence[Document]) -> Iterator[tuple[str, str]]:
    """What a record and its envelopes call themselves, each with its key."""
    return (
        (key, name)
        for layer in layers
        for key, name in layer.items()
        if plain(key) in _EVENT_KEYS and isinstance(name, str)
    )


def read_prebid(layers: Sequence[Document], reading: Reading) -> Sequence[Event | Rejection]:
    event, chosen = folded(layers[0]), mapped(layers, reading.context.paths)
    for key, name in events_in(layers):
        if name in _SHOWN:
            return [_read_impression(name, layers, chosen, reading)]
        if words_in(name).replace(" ", "") in ("auctioninit", "inprogress", "started"):  # it would use up the ids
            raise Rejection(Reason.UNSUPPORTED, f"{shown(key)} is {quoted(name)}; only an auctionEnd event is a sale")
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


def _read_impression(name: str, layers: Sequence[Document], chosen: Fields, reading: Reading) -> Impression:
    args = read_object(unquoted(layers[0].get("args", layers[0]), "args"), "args")
    bid = folded(args.get("bid") if isinstance(args.get("bid"), dict) else args)
    try:
        # A bid from the cache is shown after a later auction than its own.
        auction_id = bid.get("latesttargetedauctionid") or required(bid, "auctionid")
        id = f"{read_text(auction_id, 'auctionId')}:{read_text(required(bid, 'adunitcode'), 'adUnitCode')}"
        seller = _seller_in([args, bid, *layers], chosen, reading)
    except Rejection as rejection:
        raise Rejection(rejection.reason, f"{name}: {rejection.message}") from None
    ts = time_in([*layers, {"timestamp": bid.get("responsetimestamp")}], [("args.", args)], chosen, reading)
    return Impression(read_text(id, "auctionId with adUnitCode"), seller, ts, revshare_untimed=reading.is_untimed)


def _objects(value: object) -> Iterator[Document]:
    return (each for each in value if isinstance(each, dict)) if isinstance(value, list) else iter(())


def _seller_in(layers: Sequence[Document], chosen: Fields, reading: Reading) -> str:
    """One that the page's own code added comes before what Prebid.js made of the page's address."""
    found = chosen.get("seller") or next((own for each in layers if (own := named(each).get("seller"))), None)
    if found and not isinstance(found.value, dict):
        reading.trace([("seller", found)])
        return found.text()
    if publisher := publisher_in(folded(layers[0].get("ortb2")), "ortb2.", reading):
        return publisher
    requests = [layers[0], *_objects(folded(layers[0]).get("bidderrequests"))]
    ids = {publisher_in(folded(each.get("ortb2")), "bidderRequests.ortb2.", reading) or "" for each in requests} - {""}
    domains = [(path, name) for path in _DOMAINS for each in requests if (name := label_of(at_path(each, path)))]
    # A bidder's request may have its own account number instead, and Prebid.js shuffles the requests.
    likely = ids & {name for _, name in domains} if len(ids) > 1 else ids
    if ids and len(likely) != 1:
        names = " and ".join(map(quoted, sorted(ids)[:2]))
        raise Rejection(
            Reason.INVALID_FIELD, f"the bidder requests name the publishers {names}; add seller to the event"
        )
    if ids:
        return likely.pop()
    for path, name in domains:
        reading.trace([("seller", f"bidderRequests.{path}")])
        return name
    raise Rejection(
        Reason.MISSING_FIELD, "seller is missing: the page added none, and no bidder request names the site"
    )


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
    for key, name in (("bidsReceived", "received"), ("bidsRejected", "rejected"), ("highestCpmBids", "winners")):
        if key == "bidsReceived" and key.lower() not in event:
            raise Rejection(Reason.MISSING_FIELD, f"{key} is missing; an auction that got no bids has an empty list")
        bids = read_list(unquoted(event.get(key.lower()), key) or [], key)
        for entry, bid in zip(read_entries(bids, key, reading), bids, strict=True):
            code = entry.slot or (next(iter(slots)) if len(slots) == 1 else "")
            if code and (not codes or code in slots):
                getattr(slots[code], name).append((entry, folded(bid)))
            else:
                reading.leave_out(LeftOut.OTHER_REQUEST, f"one of {key} is for none of the auction's ad units")
    if not slots:
        raise Rejection(Reason.MISSING_FIELD, "adUnitCodes is missing or empty")
    check_slot_count(len(slots), "adUnitCodes")
    return slots


def _fill_in(
    auction: Auction, auction_id: str, code: str, slot: _Slot, layers: Sequence[Document], reading: Reading
) -> None:
    bids = {id(entry.contender): bid for entry, bid in (*slot.received, *slot.rejected, *slot.winners)}
    accepted = counting([entry for entry, _ in slot.received], auction_id, reading)
    accepted.sort(key=lambda each: _response_ms(bids[id(each)]))  # of equal bids, Prebid.js takes the quickest
    too_low = _only_too_low(counting([entry for entry, _ in slot.rejected], auction_id, reading), bids, reading)
    if len(accepted) > 1 and slot.first("mediaTypes.video.context") == "adpod":
        raise Rejection(
            Reason.UNSUPPORTED, "video is a pod with room for several ads, and the event does not say which ran"
        )
    possible = [each for each in accepted if each.price]  # Prebid.js shows no bid of 0 unless told to
    if "highestCpmBids" in layers[0]:
        possible = counting([entry._replace(fields={}) for entry, _ in slot.winners], auction_id, reading)
    winner = max(possible, key=lambda each: each.price, default=None)
    # Each size has its own floor, and the slot's is that of the bid which came nearest to winning it.
    top = winner or max(too_low, key=lambda each: each.price, default=None)
    floor_data, currencies = folded(bids[id(top)].get("floordata")) if top else {}, Currencies()
    ours = _whose_floors(slot, floor_data, reading)
    for each in {id(each): each for each in (*accepted, *too_low, *possible)}.values():
        data = folded(bids[id(each)].get("floordata"))
        in_one_currency(each, data.get("floorcurrency"), data.get("cpmafteradjustments"), bool(ours))
    floor = (top.deal.floor if top.deal else top.floor) if top else None
    if top and bids[id(top)].get("auctionid") not in (None, auction_id):  # from the cache, with another auction's floor
        top = floor = None
    # What the page says of an empty slot may be adjusted for a bidder, and the contract tells the holdout's exactly.
    if floor is None and not (ours and ours.arm == ARMS[HOLDOUT] and not winner):
        floor = amount_in(named({"floorValue": slot.first("floorData.floorValue")}), "cost", currencies)
    if ours:
        # Prebid.js says nothing of a floor of 0. Of a slot with no bids it does not tell the floor at all.
        auction.reserve, auction.arm = (
            floor or (0.0 if top or truth_of(slot.first("floorData.skipped")) else None),
            ours.arm,
        )
        matched = floor_data.get("matchedfields") or _fields_matched_elsewhere(layers[0])
        auction.segment = ours.segment(
            floor_data.get("floorrule"),
            matched if isinstance(matched, dict) else {},
            lambda name: _value_of(name, code, slot, layers),
        )
    else:  # the seller's own page let the winner through, so its cost is no higher
        auction.cost = min(floor, winner.price) if floor and winner else floor
        auction.reserve = floor if too_low and not winner else None
    reading.trace((_FROM_OUR_FLOORS if ours else {"cost": "floorData.floorValue"}).items())
    auction.cleared = Bid(winner.buyer, winner.price) if winner else None
    stated_terms(auction, mapped([*slot.requests[:1], *layers], reading.context.paths), currencies, reading)
    standing = accepted if winner else []
    for each in too_low:
        if each.price >= (auction.reserve or floor or 0):
            reading.leave_out(LeftOut.BELOW_OWN_FLOOR, f"{each.path[:-1]} missed the floor of its own size")
        else:
            standing.append(each)
    auction.currency = one_currency(
        [*currencies, *(code for each in (*standing, *possible) for code in each.currencies)]
    )
    auction.bids = [Bid(each.buyer, each.price) for each in standing]


def _whose_floors(slot: _Slot, of_bid: Document, reading: Reading) -> OurFloors | None:
    said = [
        slot.first(f"floorData.{key}") or of_bid.get(key.lower())
        for key in ("floorProvider", "modelVersion", "skipped")
    ]
    if not any(said) and "floorrule" in of_bid and slot.first("src") == "s2s":
        reading.note("a stored impression names no floorProvider or arm, so its floor is taken for ours, in no arm")
        return OurFloors(None, Provider())
    return our_floors(*said)


def _response_ms(bid: Document) -> float:
    return math.inf if (ms := number_of(bid.get("timetorespond"))) is None else ms


def _fields_matched_elsewhere(event: Document) -> Document:
    """Another slot's bid shows which fields the file has, though not their values here."""
    matched = (at_path(event, f"{key}.0.floorData.matchedFields") for key in ("bidsReceived", "bidsRejected"))
    return dict.fromkeys(next((each for each in matched if isinstance(each, dict)), {}))


def _only_too_low(contenders: list[Contender], bids: dict[int, Document], reading: Reading) -> list[Contender]:
    """Of the rejected bids, those that gave no reason do not count either."""
    too_low = []
    for contender in contenders:
        # Prebid.js rejects a bid before it adjusts its `cpm`.
        adjusted = number_of(folded(bids[id(contender)].get("floordata")).get("cpmafteradjustments"))
        if adjusted is not None and adjusted >= 0 and len({code for _, code in contender.currencies}) < 2:
            contender.price = min(contender.price, float(adjusted))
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
    sides = list(map(label_of, size)) if isinstance(size, list) else []
    return "x".join(sides) if len(sides) == 2 and all(map(str.isdecimal, sides)) else WILDCARD
