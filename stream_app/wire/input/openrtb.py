"""An OpenRTB 2.5 or 2.6 request with its responses, as one auction for each impression."""

from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.wire.input.auction import Auction, Bid, Pricing
from stream_app.wire.input.fields import (
    Document,
    check_bid_count,
    read_currency,
    read_list,
    read_object,
    read_price,
    read_text,
    required,
)
from stream_app.wire.input.limits import MAX_IMPRESSIONS
from stream_app.wire.input.openrtb_envelope import DEFAULT_CURRENCY, Offer, offers_in, request_in, time_in

_MAX_REJECTIONS = 10  # each one carries the whole record


@dataclass(frozen=True)
class _Terms:
    """What a request's impressions share."""

    request_id: str
    seller: str
    ts: int
    pricing: Pricing | None
    currencies: list[str | None]


def read_openrtb(envelope: Document, received: int, zone: tzinfo) -> list[Auction | Rejection]:
    """Raises a fault of the whole request. A fault of one impression leaves the others standing."""
    request = request_in(envelope)
    terms = _read_terms(request, time_in(envelope, received, zone))
    impressions = _read_impressions(request)
    offers = offers_in(envelope)
    auctions, rejections = [], []
    for name, count in Counter(name for name, _ in impressions).items():
        if count > 1:
            message = (
                f"request.imp has a duplicate id: {quoted(name)} appears {count} times, so its bids fit no one imp"
            )
            rejections.append(Rejection(Reason.INVALID_FIELD, message))
            impressions = [entry for entry in impressions if entry[0] != name]
            offers.pop(name, None)
    for name, impression in impressions:
        try:
            auctions.append(_read_auction(terms, name, impression, offers.pop(name, [])))
        except Rejection as rejection:
            rejections.append(Rejection(rejection.reason, f"imp {quoted(name)}: {rejection.message}"))
    for stray, (offer, *_) in offers.items():
        message = f"{offer.path}.impid is {quoted(stray)}, which is not an impression of the request"
        rejections.append(Rejection(Reason.INVALID_FIELD, message))
    if len(rejections) > _MAX_REJECTIONS:
        last, *others = rejections[_MAX_REJECTIONS - 1 :]
        message = f"{last.message}; {len(others):,} more of the record's impressions are rejected too"
        rejections[_MAX_REJECTIONS - 1 :] = [Rejection(last.reason, message)]
    return [*auctions, *rejections]


def _read_terms(request: Document, ts: int) -> _Terms:
    if request.get("test") not in (None, 0, "0"):
        raise Rejection(Reason.UNSUPPORTED, "request.test marks a test auction, which is not billable")
    if (kind := request.get("at")) not in (None, 1, 2, "1", "2") or kind is True:
        raise Rejection(
            Reason.INVALID_FIELD, f"request.at should be 1 or 2 (first or second price), not {quoted(kind)}"
        )
    allowed = request.get("cur") or []
    return _Terms(
        request_id=read_text(required(request, "id", "request."), "request.id"),
        seller=_read_publisher(request),
        ts=ts,
        pricing="first" if kind in (1, "1") else "second" if kind else None,
        currencies=[read_currency(code, "request.cur") for code in (allowed if type(allowed) is list else [allowed])],
    )


def _read_publisher(request: Document) -> str:
    for medium in ("site", "app", "dooh"):
        within = f"request.{medium}.publisher"
        publisher = read_object(
            read_object(request.get(medium) or {}, f"request.{medium}").get("publisher") or {}, within
        )
        for key in ("id", "domain", "name"):
            if publisher.get(key) not in (None, ""):
                return read_text(publisher[key], f"{within}.{key}")
    raise Rejection(Reason.MISSING_FIELD, "publisher.id is missing from the request's site, app or dooh")


def _read_impressions(request: Document) -> list[tuple[str, Document]]:
    entries = read_list(required(request, "imp", "request."), "request.imp")
    if not entries:
        raise Rejection(Reason.MISSING_FIELD, "request.imp is empty")
    if len(entries) > MAX_IMPRESSIONS:
        raise Rejection(Reason.TOO_LARGE, f"request.imp has {len(entries):,} entries; the limit is {MAX_IMPRESSIONS:,}")
    impressions = []
    for index, entry in enumerate(entries):
        impression = read_object(entry, path := f"request.imp[{index}]")
        impressions.append((read_text(required(impression, "id", f"{path}."), f"{path}.id"), impression))
    return impressions


def _read_auction(terms: _Terms, name: str, impression: Document, offers: list[Offer]) -> Auction:
    check_bid_count(len(offers), "seatbid.bid")
    bids = [offer.read_bid() for offer in offers]
    _refuse_deals(impression, offers, bids)
    floor = 0.0 if impression.get("bidfloor") is None else read_price(impression["bidfloor"], "bidfloor")
    return Auction(
        id=read_text(f"{terms.request_id}:{name}", "request.id with imp.id"),
        seller=terms.seller,
        ts=terms.ts,
        bids=bids,
        cost=floor,
        pricing=terms.pricing,
        currency=_one_currency(terms, floor, read_currency(impression.get("bidfloorcur"), "bidfloorcur"), offers),
    )


def _refuse_deals(impression: Document, offers: list[Offer], bids: list[Bid]) -> None:
    """A deal has a floor and a price rule of its own, so the open auction's would pay the wrong amount."""
    if read_object(impression.get("pmp") or {}, "pmp").get("private_auction") in (1, "1"):
        raise Rejection(Reason.UNSUPPORTED, "pmp.private_auction restricts it to deals, which are not settled")
    if offers:
        top, _ = max(zip(offers, bids, strict=True), key=lambda pair: pair[1].price)
        if deal := top.bid.get("dealid"):
            raise Rejection(Reason.UNSUPPORTED, f"the top bid has the dealid {quoted(deal)}; deals are not settled")


def _one_currency(terms: _Terms, floor: float, floor_currency: str | None, offers: list[Offer]) -> str | None:
    if floor:  # a floor of 0 is the same in every currency
        floor_currency = floor_currency or DEFAULT_CURRENCY
    if not offers:
        return floor_currency
    currency, *others = sorted({offer.read_currency() for offer in offers})
    if others:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"the responses' cur is both {currency} and {others[0]}")
    if floor and currency != floor_currency:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"bidfloorcur is {floor_currency}, but the bids are in {currency}")
    if terms.currencies and currency not in terms.currencies:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"the bids are in {currency}, which request.cur does not allow")
    return currency
