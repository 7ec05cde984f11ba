"""The bids in a logged OpenRTB exchange, and which of them its request allows."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import as_micros
from stream_app.wire.input.fields import (
    Document,
    check_slot_count,
    label_of,
    read_currency,
    read_list,
    read_object,
    read_price,
    read_text,
    shown,
)
from stream_app.wire.input.records.bid_lists import Entry, read_entry
from stream_app.wire.input.records.lookup import at_path, folded, named, unquoted
from stream_app.wire.input.records.names import BIDDER_NAMES, plain
from stream_app.wire.input.records.reading import LeftOut, Reading
from stream_app.wire.input.records.signals import truth_of
from stream_app.wire.input.records.terms import Contender, Currencies, Deal, amount_in, deal_rule, one_currency

DEFAULT_CURRENCY = "USD"
REQUEST_KEYS = ("request", "bidrequest", "req", "ortbrequest", "openrtbrequest", "requestbody")
RESPONSE_KEYS = {"response", "responses", "bidresponse", "bidresponses", "resp", "auctionresponse"}
_NO_BIDDERS_NAME = re.compile(r"[0-9]+|(default|seat|none|unknown)[\W_]*[0-9]*", re.IGNORECASE)
# A list of the request's, and the key of a bid that it bars.
BARS = (("badv", "adomain"), ("bcat", "cat"), ("bapp", "bundle"))
MEDIA = ("banner", "video", "audio", "native")  # in the order of `mtype`
TERMS_FOR_BIDS = frozenset(("bseat", "wseat", *dict(BARS), "acat", "pmp", *MEDIA))


class Seated(NamedTuple):
    """One entry of `seatbid.bid`."""

    entry: Entry
    bid: Document
    seat: str
    group: str | None  # the path of a `seatbid` that must win all of its impressions or none


def bids_in(record: Document, request_id: str, reading: Reading) -> dict[str | None, list[Seated]]:
    """By impression id, in the order in which they are listed."""
    bids: dict[str | None, list[Seated]] = defaultdict(list)
    responses = list(_responses_in(record, "", "", reading))
    ids = [label_of(response.get("id")) for _, response, _ in responses]
    if have_ids_of_their_own := len(ids) > 1 and not {"", request_id} & set(ids):
        reading.note("no response has the request's id, so all are taken for answers to it")
    for (path, response, bidder), id in zip(responses, ids, strict=True):
        is_stray = id not in ("", request_id) and "imp" not in response and not have_ids_of_their_own
        try:
            own = list(_bids_of(path, response, bidder, reading))
        except Rejection as fault:
            reading.leave_out(LeftOut.BROKEN, fault.message)
            continue
        for seated in own:
            if is_stray:
                reading.leave_out(LeftOut.OTHER_REQUEST, f"{path}id is {quoted(response['id'])}, not the request's")
            else:
                bids[label_of(seated.bid.get("impid")) or None].append(seated)
    return bids


def _bids_of(path: str, response: Document, bidder: str, reading: Reading) -> Iterator[Seated]:
    currency = read_currency(response.get("cur") or None, f"{path}cur") or DEFAULT_CURRENCY
    place = path.rstrip(".") or "response"
    for index, item in enumerate(read_list(response["seatbid"] or [], f"{path}seatbid")):
        try:
            seatbid = folded(read_object(item, seat_path := f"{path}seatbid[{index}]"))
            listed = read_list(seatbid.get("bid") or [], f"{seat_path}.bid")
            seat = "" if seatbid.get("seat") in (None, "") else read_text(seatbid["seat"], f"{seat_path}.seat")
        except Rejection as fault:
            reading.leave_out(LeftOut.BROKEN, fault.message)
            continue
        # A seat's id is unique only within its bidder, and bidders that name no seat are still rivals.
        owner = _bidder_of(seatbid) or bidder or (place if _NO_BIDDERS_NAME.fullmatch(seat) else "")
        group = seat_path if truth_of(seatbid.get("group")) else None
        for number, bid in enumerate(listed):
            entry = read_entry(bid, f"{seat_path}.bid[{number}].", reading, buyer=seat or owner or place)
            if entry.contender and (length := folded(bid).get("dur")) and as_micros(str(length)) is None:
                broken = Rejection(Reason.INVALID_FIELD, f"{entry.contender.path}dur is {quoted(length)}")
                entry = Entry(entry.fields, fault=broken)
            if contender := entry.contender:
                contender.full_name = f"{owner}:{seat}" if owner and seat else None
                contender.currencies[:] = [(f"{path}cur", one_currency(contender.currencies) or currency)]
            yield Seated(entry, folded(bid), seat, group)


def _responses_in(holder: Document, path: str, bidder: str, reading: Reading) -> Iterator[tuple[str, Document, str]]:
    """Every object with a `seatbid`, wherever it is: a name that we do not know must not make its bids vanish."""
    keys = folded(holder)
    bidder = (_bidder_of(keys) if path else "") or bidder
    if "seatbid" in keys:
        yield path, keys, bidder
        return
    for key, value in holder.items():
        name = plain(key)
        if name in (*REQUEST_KEYS, "imp", "ext") or not (name in RESPONSE_KEYS or isinstance(value, dict | list | str)):
            continue
        within = path + shown(key)
        for entry_path, entry in _entries(value, within, name in RESPONSE_KEYS, reading):
            # Responses in an object are under their bidders' names.
            own = label_of(key) if plain(path.rpartition("]")[2]) in RESPONSE_KEYS and not bidder else bidder
            yield from _responses_in(entry, f"{entry_path}."[-200:], own, reading)


def _entries(value: object, path: str, is_expected: bool, reading: Reading) -> Iterator[tuple[str, Document]]:
    """An empty body is a no-bid. Any other that is no object, such as an error page, is a broken response."""
    try:
        if is_expected or (isinstance(value, str) and "seatbid" in value.lower()):
            value = unquoted(value, path)
        if isinstance(value, list) and not path.endswith("]"):
            for index, each in enumerate(value):
                yield from _entries(each, f"{path}[{index}]", is_expected, reading)
        elif isinstance(value, dict) or (is_expected and value is not None):
            yield path, read_object(value, path)
    except Rejection as fault:
        reading.leave_out(LeftOut.BROKEN, fault.message)


def _bidder_of(keys: Document) -> str:
    return next((label_of(keys[key]) for key in keys if key in BIDDER_NAMES), "")


def why_barred(seated: Seated, request: Document, impression: Document) -> str | None:
    """What in the request keeps this bid out."""
    seat, bid, market = seated.seat, seated.bid, folded(impression.get("pmp"))
    if seat and seat in _listed(request.get("bseat")):
        return f"the seat {quoted(seat)} is in request.bseat"
    if seat and (allowed := _listed(request.get("wseat"))) and seat not in allowed:
        return f"the seat {quoted(seat)} is not in request.wseat"
    for bar, key in BARS:
        if bar in request and (barred := barred_among(bid.get(key), request[bar])):
            return f"its {key} {quoted(barred)} is in request.{bar}"
    for category in _listed(bid.get("cat")) if request.get("acat") else ():
        if not barred_among(category, request["acat"]):
            return f"its cat {quoted(category)} is not in request.acat"
    media = [folded(impression[kind]) for kind in MEDIA if kind in impression] if "attr" in bid else []
    if media and all(barred_among(bid["attr"], each.get("battr")) for each in media):
        return "its attr is in the impression's battr"
    if not (deal_id := label_of(bid.get("dealid"))):
        return "it is for no deal, and pmp.private_auction is set" if truth_of(market.get("privateauction")) else None
    if (deal := _deal_of(bid, impression)) is None:
        return f"the impression offers no deal {quoted(deal_id)}" if market.get("deals") else None
    if seat and (allowed := _listed(deal.get("wseat"))) and seat not in allowed:
        return f"the seat {quoted(seat)} is not in the wseat of the deal {quoted(deal_id)}"
    if deal.get("wadomain") and bid.get("adomain") and not barred_among(bid["adomain"], deal["wadomain"]):
        return f"its adomain is not in the wadomain of the deal {quoted(deal_id)}"
    return None


def _listed(value: object) -> list[str]:
    return [label for each in (value if isinstance(value, list) else [value]) if (label := label_of(each))]


def barred_among(own: object, listed: object) -> str | None:
    """A domain covers those under it, and a category such as IAB7 covers IAB7-39."""
    names = {each.lower() for each in _listed(listed)}
    for each in _listed(own):
        labels = each.lower().split(".")
        wider = {".".join(labels[start:]) for start in range(len(labels))}
        if names & wider or (each.startswith("IAB") and each.partition("-")[0].lower() in names):
            return each
    return None


def _deal_of(bid: Document, impression: Document) -> Document | None:
    deals, wanted = folded(impression.get("pmp")).get("deals"), label_of(bid.get("dealid"))
    check_slot_count(len(listed := read_list(deals or [], "pmp.deals") if wanted else []), "pmp.deals")
    return next((deal for deal in map(folded, listed) if label_of(deal.get("id")) == wanted), None)


def apply_terms(contender: Contender, bid: Document, impression: Document) -> None:
    """Gives the contender its deal, or the floor for its length or its format."""
    kinds = [kind for kind in MEDIA if impression.get(kind)]
    stated = dict(zip("1234", MEDIA, strict=True)).get(label_of(bid.get("mtype"))) or at_path(bid, "ext.prebid.type")
    kind = str(stated or (kinds[0] if len(kinds) == 1 else ""))
    player = folded(impression.get(kind) if kind else impression.get("video") or impression.get("audio"))
    contender.floor = by_length = _floor_for_length(player, bid)
    if (deal := _deal_of(bid, impression)) is None:
        if by_length is None and kind and (own := named(folded(player.get("ext")), f"{kind}.ext.")):
            contender.floor = amount_in(own, "cost", stated_in := Currencies())
            one_currency([*contender.currencies, *stated_in])
        return
    fields, path = named(deal, "deal."), f"the deal {quoted(deal['id'])}"
    floor = _floor_for_length(deal, bid)
    floor = amount_in(fields, "cost", Currencies()) if floor is None else floor
    floor = by_length if floor is None else floor
    floor_currency = read_currency(deal.get("bidfloorcur") or None, "deal.bidfloorcur") or DEFAULT_CURRENCY
    if floor and floor_currency != (currency := contender.currencies[0][1]):
        message = f"the bidfloorcur of {path} is {floor_currency}, but its bid is in {currency}"
        raise Rejection(Reason.CURRENCY_MISMATCH, message)
    contender.deal, contender.floor = (
        Deal(floor or 0.0, deal_rule(fields["pricing"]) if "pricing" in fields else None),
        None,
    )


def _floor_for_length(terms: Document, bid: Document) -> float | None:
    """A bid that states no length has to meet the highest."""
    length, floors = read_price(bid.get("dur") or 0, "dur"), []
    for each in map(folded, read_list(terms.get("durfloors") or [], "durfloors")):
        shortest, longest = (read_price(each.get(key) or 0, f"durfloors.{key}") for key in ("mindur", "maxdur"))
        if not length or shortest <= length <= (longest or length):
            floors.append(read_price(each.get("bidfloor") or 0, "durfloors.bidfloor"))
    if terms.get("mincpmpersec") and (length := length or read_price(terms.get("minduration") or 0, "minduration")):
        floors.append(round(read_price(terms["mincpmpersec"], "mincpmpersec") * length, 6))
    return max(floors, default=None)
