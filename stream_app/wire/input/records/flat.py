"""A record that has an auction's fields as they are, under any names: with a list of bids, or with the top two."""

import re
from collections import defaultdict
from collections.abc import Sequence

from stream_app.engine.field_paths import BID_FIELDS, TOP_TWO_FIELDS
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.wire.input.amounts import CENTS_NOTE, WITHOUT_CENTS
from stream_app.wire.input.auction import Auction, Impression
from stream_app.wire.input.fields import Document, check_slot_count, label_of, read_text, shown
from stream_app.wire.input.records.bid_lists import apply_deals, counting, names_no_buyer, read_entries, require_a_sale
from stream_app.wire.input.records.lookup import (
    MAPPED,
    Fields,
    Found,
    has_key,
    mapped,
    named,
    overruled,
    steps_of,
)
from stream_app.wire.input.records.names import RARE, Name, plain, ranks_of, unread_field
from stream_app.wire.input.records.other_keys import NEWER_KEYS, PLAIN_KEYS
from stream_app.wire.input.records.reading import AdSlot, LeftOut, ReadContext, Reading
from stream_app.wire.input.records.signals import NO_SALE, no_sale, signal_of
from stream_app.wire.input.records.terms import (
    Contender,
    Currencies,
    amount_in,
    clear,
    cleared_in,
    currencies_in,
    has_outcome,
    multiply,
    one_currency,
    pricing_in,
    stated_outcome,
    unit_of,
)

REQUIRED = ("id", "seller", "ts", "bids")
_OF_BIDS = (*BID_FIELDS, *TOP_TWO_FIELDS, "seat")


def fields_in(layers: Sequence[Document], context: ReadContext) -> Fields:
    """`layers` are the record and then its envelopes, which fill in what it lacks."""
    record, paths = layers[0], context.paths
    fields = named(record)
    own_keys = REQUIRED[:-1] if record.get("type") == "impression" else REQUIRED
    if not context.insists and paths and all(key in record for key in own_keys):
        # What `replay` and `redrive` send has been read once already, and must read back as itself.
        paths = {name: path for name, path in paths.items() if not _is_plain_path(path)}
    chosen = mapped(layers, paths) if paths else {}
    for envelope in layers[1:]:
        outer = named(envelope)
        # A bare `id` is most often the message's, and is new when the same sale is sent again.
        is_the_sales = "specversion" not in envelope and ("seller" in outer or bool(mapped([envelope], paths)))
        if "id" in outer and plain(outer["id"].key) == "id" and not is_the_sales:
            del outer["id"]
        fields = outer | fields
    if paths:
        fields = overruled(fields, chosen, paths, context.insists)
    return fields


def _is_plain_path(path: str) -> bool:
    steps = [plain(step) for step in steps_of(path) if not step.isdecimal()]
    return steps in (["bids", "buyer"], ["bids", "price"]) or (len(steps) == 1 and steps[0] in PLAIN_KEYS - NEWER_KEYS)


def _needs_no_list(record: Document, fields: Fields, context: ReadContext) -> bool:
    """The list or the top two are null where there were no bids. A winning bid alone does not tell the price."""
    listed = ranks_of(tuple(record)).keys() | fields.keys()
    is_null = "bids" in listed or has_key(record, context.paths.get("bids") or "bids")
    if fields.keys() & {"top_bid", "second_bid", "price"} and not cleared_in(fields):
        return listed >= {"top_bid", "second_bid"} and ("top_bid" in fields or "second_bid" not in fields)
    return is_null or listed >= {"top_bid", "second_bid"} or bool(cleared_in(fields))


def _slot_in(fields: Fields, record: Document, context: ReadContext) -> Found | None:
    """A producer that says `id` has said what a sale is. An `auction_id` may cover several."""
    if "slot" in context.paths:
        return slot if (slot := fields.get("slot")) and slot.name.rank == MAPPED else None
    if "id" not in fields or plain(fields["id"].key) in ("id", "impressionid"):
        return None
    keys = [key for key in record if plain(key) == "impressionid"]
    slot = fields.get("slot") or next((Found(key, record[key], Name("slot", RARE)) for key in keys), None)
    return slot if slot and label_of(slot.value) else None


def read_impression(layers: Sequence[Document], reading: Reading) -> list[Impression]:
    fields = fields_in(layers, reading.context)
    for field in (field for field in ("id", "seller", "ts") if field not in fields):
        raise Rejection(Reason.MISSING_FIELD, f"the impression's {_what_is_missing(field, fields, reading.context)}")
    id, seller = fields["id"].text(), fields["seller"].text()
    if slot := _slot_in(fields, layers[0], reading.context):
        reading.slots[f"{id}:{slot.text()}"] = AdSlot(seller, id, slot.text())
        id = read_text(f"{id}:{slot.text()}", "id with its slot")
    is_untimed = layers[0].get("revshare_untimed") is True
    return [Impression(id, seller, fields["ts"].time(reading.context.zone), revshare_untimed=is_untimed)]


def read_flat(layers: Sequence[Document], reading: Reading) -> list[Auction]:
    fields = fields_in(layers, reading.context)
    if "status" in fields and "bids" in fields and signal_of("status", fields["status"].value) in NO_SALE:
        raise no_sale(fields["status"].key, fields["status"].value)
    for field in REQUIRED:
        if field not in fields and not (field == "bids" and _needs_no_list(layers[0], fields, reading.context)):
            raise Rejection(Reason.MISSING_FIELD, _what_is_missing(field, fields, reading.context))
    id, seller, own_slot = fields["id"].text(), fields["seller"].text(), _slot_in(fields, layers[0], reading.context)
    if slot := own_slot.text() if own_slot else "":
        reading.slots[f"{id}:{slot}"] = AdSlot(seller, id, slot)
    ts, per_unit = fields["ts"].time(reading.context.zone), unit_of(fields, reading.note) or 1
    slots = _contenders_by_slot(fields, id, per_unit, reading) if "bids" in fields else {"": _top_two(fields, per_unit)}
    if len(slots) > 1 and has_outcome(fields):
        raise Rejection(Reason.UNSUPPORTED, "the bids are for several slots, so cleared and offer fit no one of them")
    auctions = []
    for name, contenders in slots.items():
        auction = Auction(id, seller, ts, [], revshare_same_as=label_of(layers[0].get("revshare_same_as")) or None)
        auction.revshare_unit = "cpm" if layers[0].get("revshare_unit") == "cpm" else None
        auction.revshare_untimed = layers[0].get("revshare_untimed") is True
        if name or slot:
            auction.id, auction.revshare_same_as = read_text(f"{id}:{name or slot}", "id with its slot"), id
        _fill_in(auction, fields, contenders, per_unit, reading)
        auctions.append(auction)
    _warn_of_doubtful_keys(layers[0], auction, reading)
    if reading.sources is not None:
        heeded = {"slot": own_slot, "pricing": auction.pricing and fields.get("pricing"), "unit": None}
        heeded |= {name: None for name in ("offer", "cleared") if getattr(auction, name) is None}
        heeded |= dict.fromkeys(_OF_BIDS if "bids" in fields else ()) | (
            {"unit": fields["unit"]} if per_unit > 1 or auction.unit else {}
        )
        reading.trace((name, found) for name, found in (fields | heeded).items() if found)
    return auctions


def _warn_of_doubtful_keys(record: Document, auction: Auction, reading: Reading) -> None:
    for key, value in record.items():
        name = unread_field(key) if type(value) in (bool, int, float) else None
        if name and getattr(auction, name) is None and name not in reading.context.paths:
            reading.note(f"{shown(key)} is not read, though it may state the {name}")
    if auction.currency in WITHOUT_CENTS and re.search(r"(\b|_)cents?\b|Cents?\b", str(record)):
        reading.note(CENTS_NOTE.format(auction.currency))


def _fill_in(auction: Auction, fields: Fields, contenders: list[Contender], per_unit: int, reading: Reading) -> None:
    """A record that states no cost has the floor of its top bid, if its bids have floors."""
    currencies = currencies_in(fields)
    cost, auction.reserve = (amount_in(fields, name, currencies, per_unit) for name in ("cost", "reserve"))
    floors = (contender.floor for contender in contenders if contender.floor is not None)
    auction.cost = min(floors, default=None) if cost is None else cost
    auction.pricing = pricing_in(fields, reading.note)
    stated_outcome(auction, fields, currencies, reading.note, per_unit)
    auction.currency = one_currency([*currencies, *(each for contender in contenders for each in contender.currencies)])
    if (top := clear(auction, contenders, reading)) and top.floor is not None and cost is None:
        auction.cost = top.floor
    if "multiplier" in fields:
        multiply(auction, fields["multiplier"].value, fields["multiplier"].key)


def _what_is_missing(field: str, fields: Fields, context: ReadContext) -> str:
    if path := context.paths.get(field):
        return f"{field} is missing: the record has no {quoted(path)}"
    if field == "bids" and "price" in fields:
        return "bids is missing; only a log file can have one bid in each record"
    return f"{field} is missing"


def _contenders_by_slot(fields: Fields, id: str, per_unit: int, reading: Reading) -> dict[str, list[Contender]]:
    """Under "" unless they are for several."""
    bids = fields["bids"]
    require_a_sale(entries := read_entries(bids.value, bids.key, reading, per_unit), bool(cleared_in(fields)))
    if fields.keys() & {"deal", "deal_floor", "deal_price", "deal_type"}:
        apply_deals(fields, entries, per_unit)
    by_slot = defaultdict(list)
    for entry in entries:
        by_slot[entry.slot].append(entry)
    if len(by_slot.keys() - {""}) < 2 or reading.context.paths.get("slot") == "":
        return {"": counting(entries, id, reading)}
    for contender in counting(by_slot.pop("", []), id, reading):
        reading.leave_out(LeftOut.BROKEN, f"{contender.path[:-1]} names no slot, and the other bids are for several")
    check_slot_count(len(by_slot), bids.key)
    return {slot: counting(own, id, reading) for slot, own in by_slot.items()}


def _top_two(fields: Fields, per_unit: int) -> list[Contender]:
    contenders = []
    for amount, buyer, default in (("top_bid", "buyer", "first"), ("second_bid", "second_buyer", "second")):
        if (price := amount_in(fields, amount, currencies := Currencies(), per_unit)) is not None:
            is_named = buyer in fields and not names_no_buyer(fields[buyer])
            contenders.append(Contender(f"{amount}.", fields[buyer].text() if is_named else default, price, currencies))
    return contenders
