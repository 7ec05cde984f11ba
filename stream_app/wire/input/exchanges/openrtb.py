"""An OpenRTB 2.5 or 2.6 request with its responses, as one auction for each impression."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.floors_file import OUTSTREAM, WILDCARD
from stream_app.wire.input.auction import Auction, Bid, Pricing
from stream_app.wire.input.exchanges.openrtb_bids import (
    DEFAULT_CURRENCY,
    MEDIA,
    REQUEST_KEYS,
    RESPONSE_KEYS,
    TERMS_FOR_BIDS,
    Seated,
    apply_terms,
    bids_in,
    why_barred,
)
from stream_app.wire.input.exchanges.our_floors import our_floors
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
    check_bid_count,
    check_slot_count,
    label_of,
    read_currency,
    read_list,
    read_object,
    read_text,
    required,
)
from stream_app.wire.input.records.bid_lists import counting
from stream_app.wire.input.records.lookup import Fields, at_path, folded, mapped, named, unquoted
from stream_app.wire.input.records.reading import LeftOut, Reading
from stream_app.wire.input.records.signals import read_pricing, require_sale, truth_of
from stream_app.wire.input.records.terms import (
    Contender,
    Currencies,
    amount_in,
    clear,
    has_outcome,
    multiply,
    one_currency,
)

_OUR_TERMS = ("cost", "reserve", "segment", "arm", "offer", "cleared")
_SOURCES = {"id": "request.id:imp.id", "bids": "seatbid.bid", "bid buyer": "seat", "currency": "cur, bidfloorcur"}
# Where Prebid Server finds the fields of a floors file: in the impression, or else in the request.
_SEGMENT_PATHS = {
    "adUnitCode": ("ext.gpid", "tagid", "ext.data.pbadslot", "ext.prebid.storedrequest.id"),
    "gptSlot": ("ext.data.adserver.adslot", "ext.data.pbadslot"),
    "domain": ("site.domain", "site.publisher.domain", "app.domain", "app.publisher.domain"),
    "siteDomain": ("site.domain", "app.domain"),
    "pubDomain": ("site.publisher.domain", "app.publisher.domain"),
    "bundle": ("app.bundle",),
    "channel": ("ext.prebid.channel.name",),
    "country": ("device.geo.country",),
}


@dataclass(frozen=True)
class _Exchange:
    """What a request's impressions share."""

    layers: Sequence[Document]
    request: Document
    request_id: str
    seller: str
    ts: int
    pricing: Pricing | None
    currencies: list[str | None]
    terms: Fields  # our own, beside the request


def is_openrtb(keys: Document) -> bool:
    return "imp" in keys or not keys.keys().isdisjoint(REQUEST_KEYS)


def read_openrtb(layers: Sequence[Document], reading: Reading) -> list[Auction | Rejection]:
    """Raises a fault of the whole request."""
    exchange = _read_exchange(layers, reading)
    listed = _read_impressions(exchange.request)
    impressions, bids = dict(listed), bids_in(layers[0], label_of(exchange.request.get("id")), reading)
    twice = {name: count for name, count in Counter(name for name, _ in listed).items() if count > 1}
    for stray in [name for name in bids if name not in impressions]:
        for _ in bids.pop(stray):
            reading.leave_out(LeftOut.OTHER_REQUEST, f"a bid's impid is {quoted(stray)}, which is not in the request")
    reading.trace(_SOURCES.items())
    if len(listed) > 1 and has_outcome(exchange.terms):
        raise Rejection(Reason.UNSUPPORTED, "cleared and offer fit no one imp; state them in each one's ext.revshare")
    if any(seated.group for own in bids.values() for seated in own):
        _drop_losing_groups(exchange, impressions, bids, reading)

    def read(name: str) -> Auction:
        return _read_auction(exchange, name, impressions[name], bids.get(name, []), reading)[0]

    message = "request.imp has a duplicate id: {} appears {} times, so its bids fit no one imp"
    return [
        *each_slot((name for name in impressions if name not in twice), read, "imp", reading),
        *(Rejection(Reason.INVALID_FIELD, message.format(quoted(name), count)) for name, count in twice.items()),
    ]


def _read_exchange(layers: Sequence[Document], reading: Reading) -> _Exchange:
    record = folded(layers[0])
    if key := next((key for key in REQUEST_KEYS if key in record), None):
        request = folded(read_object(unquoted(record[key], key), key))
    elif "seatbid" in record or record.keys() & RESPONSE_KEYS:
        request = record
    else:
        raise Rejection(Reason.MISSING_FIELD, "responses is missing; a request that got no bids has an empty list")
    if request.get("test") is not None and truth_of(request["test"]) is not False:
        raise Rejection(Reason.UNSUPPORTED, "request.test marks a test auction, which is not billable")
    require_sale(request, "request.")
    chosen, allowed = mapped([*layers, request], reading.context.paths), request.get("cur") or []
    seller = chosen["seller"].text() if "seller" in chosen else publisher_in(request, "request.", reading)
    if seller is None and not (seller := label_of(record.get("seller"))):
        raise Rejection(Reason.MISSING_FIELD, "publisher.id is missing from the request's site, app or dooh")
    kind = request.get("at", request.get("auctiontype"))
    reading.trace([("pricing", "request.at")] if kind is not None else ())
    return _Exchange(
        layers=layers,
        request=request,
        request_id=read_text(
            chosen["id"].value if "id" in chosen else required(request, "id", "request."), "request.id"
        ),
        seller=seller,
        ts=time_in(layers, _dated_parts(record, request), chosen, reading),
        pricing=None if kind is None else read_pricing(kind, "request.at"),
        currencies=[read_currency(code, "request.cur") for code in (allowed if type(allowed) is list else [allowed])],
        terms=named({name: layers[0][name] for name in _OUR_TERMS if name in layers[0]}),
    )


def _dated_parts(record: Document, request: Document) -> Iterator[tuple[str, object]]:
    yield "request.", request
    for path in ("ext", "ext.prebid"):
        yield f"request.{path}.", at_path(request, path)
    yield "response.ext.prebid.", at_path(record, "response.ext.prebid")


def _read_impressions(request: Document) -> list[tuple[str, Document]]:
    entries = read_list(required(request, "imp", "request."), "request.imp")
    if not entries:
        raise Rejection(Reason.MISSING_FIELD, "request.imp is empty")
    check_slot_count(len(entries), "request.imp")
    impressions = []
    for index, entry in enumerate(entries):
        impression = folded(read_object(entry, path := f"request.imp[{index}]"))
        impressions.append((read_text(required(impression, "id", f"{path}."), f"{path}.id"), impression))
    return impressions


def _drop_losing_groups(
    exchange: _Exchange, impressions: dict[str, Document], bids: dict[str | None, list[Seated]], reading: Reading
) -> None:
    """A seat may ask for all of its impressions or none. Each is judged once, against all the other bids."""
    losers = set()
    for name, impression in impressions.items():
        own = bids.get(name, [])
        try:
            copies = [
                each._replace(
                    entry=each.entry._replace(contender=each.entry.contender and replace(each.entry.contender))
                )
                for each in own
            ]
            auction, top = _read_auction(exchange, name, impression, copies, Reading(reading.context, 0))
            path = top.path if top and top.price >= (auction.reserve or auction.cost or 0) else ""
        except Rejection:
            path = ""
        losers |= {each.group for each in own if each.group and not path.startswith(f"{each.group}.")}
    for own in bids.values():
        for each in own:
            if each.group in losers:
                reading.leave_out(LeftOut.GROUP_LOST, f"{each.group} is a group, and did not win all its impressions")
        own[:] = [each for each in own if each.group not in losers]


def _read_auction(
    exchange: _Exchange, name: str, impression: Document, bids: list[Seated], reading: Reading
) -> tuple[Auction, Contender | None]:
    check_bid_count(len(bids), "seatbid.bid")
    winner = _stated_winner(exchange, bids)
    # Prebid Server answers only with the bids that it let through.
    contenders = (
        counting([each.entry for each in bids], "", reading)
        if winner
        else _allowed_contenders(exchange.request, impression, bids, reading)
    )
    _refuse_pod(impression, contenders)
    id = read_text(f"{exchange.request_id}:{name}", "request.id with imp.id")
    auction, currencies = Auction(id, exchange.seller, exchange.ts, [], pricing=exchange.pricing), Currencies()
    floor = amount_in(named(impression), "cost", currencies) or 0.0
    floor_currency = one_currency(currencies) or read_currency(impression.get("bidfloorcur") or None, "bidfloorcur")
    if floor:  # a floor of 0 is the same in every currency
        floor_currency = floor_currency or DEFAULT_CURRENCY
    currencies.clear()  # the floor's is compared with the bids' below
    is_ours = _note_our_terms(auction, floor, exchange, impression, currencies, reading)
    if winner and (top := winner.entry.contender) and not auction.cleared:
        _settle_as_stated(auction, top, folded(winner.bid.get("ext")), floor and floor_currency, is_ours, reading)
        auction.currency = one_currency([*currencies, *top.currencies])
        auction.bids = [Bid(each.buyer, each.price) for each in contenders if each.currencies[0][1] == auction.currency]
    else:
        currency = _one_currency(exchange, floor, floor_currency, contenders)
        auction.currency = one_currency([*currencies, *([("cur", currency)] if currency else [])])
        if (top := clear(auction, contenders, reading)) and top.floor is not None:
            if is_ours:
                auction.reserve = max(auction.reserve or 0, top.floor)
            else:
                auction.cost = top.floor
    multiply(auction, impression.get("qty") or folded(impression.get("ext")).get("qty"), "qty.multiplier")
    return auction, top


def _stated_winner(exchange: _Exchange, bids: list[Seated]) -> Seated | None:
    """Prebid Server marks it with `hb_bidder`, if asked for targeting. If not, it is the top bid of its answer."""
    record, standing = folded(exchange.layers[0]), [each for each in bids if each.entry.contender]
    if "response" not in record:
        return None
    marked = [each for each in standing if at_path(each.bid, "ext.prebid.targeting.hb_bidder")]
    is_servers = str(record.get("type")).startswith("/openrtb2/") or at_path(exchange.request, "ext.prebid.floors")
    prefers_deals = bool(truth_of(at_path(exchange.request, "ext.prebid.targeting.preferdeals")))
    return max(
        marked or (standing if is_servers and exchange.pricing != "second" else ()),
        key=lambda each: (
            prefers_deals and bool(each.bid.get("dealid")),
            each.entry.contender and each.entry.contender.price,
        ),
        default=None,
    )


def _settle_as_stated(
    auction: Auction, winner: Contender, ext: Document, floor_currency: object, is_ours: bool, reading: Reading
) -> None:
    if floor_currency and floor_currency != (currency := winner.currencies[0][1]):
        winner.floor = auction.cost
        if ext.get("origbidcur") == floor_currency and number_of(ext.get("origbidcpm")) is not None:
            winner.currencies.append(("bidfloorcur", str(floor_currency)))
            in_one_currency(winner, floor_currency, ext["origbidcpm"], is_ours)
            auction.cost = winner.floor
        else:
            reading.note(
                f"a floor in {floor_currency} does not fit the winner's {currency}, so the contract's cost applies"
            )
            auction.cost = auction.reserve = None
    if auction.cost and not is_ours:  # the seller's own server let the winner through, so its cost is no higher
        auction.cost = min(auction.cost, winner.price)
    auction.cleared = Bid(winner.buyer, winner.price)


def _allowed_contenders(
    request: Document, impression: Document, bids: list[Seated], reading: Reading
) -> list[Contender]:
    allowed, has_terms = [], not (TERMS_FOR_BIDS.isdisjoint(request) and TERMS_FOR_BIDS.isdisjoint(impression))
    for seated in bids:
        if contender := (has_terms or "attr" in seated.bid) and seated.entry.contender:
            if why := why_barred(seated, request, impression):
                reading.leave_out(LeftOut.BLOCKED, f"{contender.path[:-1]}: {why}")
                continue
            apply_terms(contender, seated.bid, impression)
        allowed.append(seated.entry)
    return counting(allowed, label_of(request.get("id")), reading)


def _refuse_pod(impression: Document, contenders: list[Contender]) -> None:
    for kind in ("video", "audio") if len(contenders) > 1 else ():
        media = folded(impression.get(kind))
        if media.get("maxseq") not in (1, "1") and (media.get("poddur") or media.get("maxseq")):
            message = f"{kind} is a pod with room for several ads (poddur, maxseq), and the log does not say which ran"
            raise Rejection(Reason.UNSUPPORTED, message)


def _note_our_terms(
    auction: Auction, floor: float, exchange: _Exchange, impression: Document, currencies: Currencies, reading: Reading
) -> bool:
    """`bidfloor` is the cost, unless the record shows that it was our quote. Returns whether it does."""
    request, record = exchange.request, exchange.layers[0]
    stated, marked = dict(exchange.terms), Fields()
    for path, holder in (("", record), ("request.ext.", request.get("ext")), ("imp.ext.", impression.get("ext"))):
        if isinstance(holder, dict) and isinstance(mark := holder.get("revshare"), dict):
            marked |= named(mark, f"{path}revshare.")
    marked = {name: marked[name] for name in _OUR_TERMS if name in marked}
    stated |= marked | mapped([impression, *exchange.layers, request], reading.context.paths)
    is_from_file = _note_floors_file(auction, floor, request, impression)
    stated_terms(auction, stated, currencies, reading)
    is_ours = is_from_file or "arm" in marked or auction.cost not in (None, floor) or auction.reserve == floor > 0
    if is_ours and auction.reserve is None and (floor or auction.cost is None):
        auction.reserve = floor
    elif not is_ours:
        auction.cost = floor
    reading.trace(
        [("reserve" if is_ours else "cost", "imp.bidfloor")] if "reserve" not in stated or not is_ours else ()
    )
    return is_ours


def _note_floors_file(auction: Auction, floor: float, request: Document, impression: Document) -> bool:
    """Prebid Server keeps the model group that it drew in the request."""
    if "ext" not in request or not (floors := folded(at_path(request, "ext.prebid.floors"))):
        return False
    data = folded(floors.get("data"))
    groups = data.get("modelgroups")
    group = folded(groups[0]) if isinstance(groups, list) and len(groups) == 1 else {}
    provider = data.get("floorprovider") or floors.get("floorprovider")
    # A floor that stands where ours were skipped is the seller's own.
    if not (ours := our_floors(provider, group.get("modelversion"), floors.get("skipped"))) or (
        floor and truth_of(floors.get("skipped"))
    ):
        return False
    fields = at_path(group, "schema.fields")
    matched = dict.fromkeys(map(label_of, fields[:8])) if isinstance(fields, list) else {}
    rule = at_path(impression, "ext.prebid.floors.floorRule")
    auction.arm, auction.segment = (
        ours.arm,
        ours.segment(rule, matched, lambda name: _value_of(name, request, impression)),
    )
    return True


def _value_of(name: str, request: Document, impression: Document) -> object:
    media = [kind for kind in MEDIA if impression.get(kind) is not None]
    if name == "mediaType":
        is_outstream = media == ["video"] and 1 not in (
            number_of(at_path(impression, f"video.{key}")) for key in ("placement", "plcmt")
        )
        return WILDCARD if len(media) != 1 else OUTSTREAM if is_outstream else media[0]
    if name == "size":
        terms = folded(impression.get("banner") or impression.get("video"))
        sizes = terms["format"] if isinstance(terms.get("format"), list) and terms["format"] else [terms]
        size = [label_of(folded(sizes[0]).get(side)) for side in "wh"]
        return "x".join(size) if len(sizes) == 1 and all(size) else WILDCARD
    values = (at_path(holder, path) for path in _SEGMENT_PATHS.get(name, ()) for holder in (impression, request))
    return next(filter(None, values), None)


def _one_currency(
    exchange: _Exchange, floor: float, floor_currency: str | None, contenders: list[Contender]
) -> str | None:
    if not contenders:
        return floor_currency
    currency, *others = sorted({code for contender in contenders for _, code in contender.currencies})
    if others:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"the responses' cur is both {currency} and {others[0]}")
    if floor and currency != floor_currency:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"bidfloorcur is {floor_currency}, but the bids are in {currency}")
    if exchange.currencies and currency not in exchange.currencies:
        raise Rejection(Reason.CURRENCY_MISMATCH, f"the bids are in {currency}, which request.cur does not allow")
    return currency
