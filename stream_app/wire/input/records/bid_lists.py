"""A list of bids, each an object with a buyer and a price. A bad one is left out, and the others go on."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.market.money import MAX_AMOUNT
from stream_app.support.memo import memoized
from stream_app.wire.input.fields import (
    Document,
    check_bid_count,
    check_slot_count,
    label_of,
    read_list,
    read_object,
    shown,
)
from stream_app.wire.input.limits import MAX_TEXT_LENGTH
from stream_app.wire.input.records.lookup import (
    NULLS,
    Fields,
    Found,
    folded,
    mapped,
    named,
    overruled,
    steps_of,
    unquoted,
)
from stream_app.wire.input.records.names import LAST_RESORT, OWN, RARE, plain, words_in
from stream_app.wire.input.records.reading import LeftOut, ReadContext, Reading
from stream_app.wire.input.records.signals import (
    Signal,
    is_signal_key,
    no_sale,
    signal_of,
    signals_in,
    truth_of,
)
from stream_app.wire.input.records.terms import (
    Contender,
    Currencies,
    Deal,
    amount_in,
    currencies_in,
    deal_rule,
    unit_of,
)

_IGNORED = ("id", "seller", "ts", "bids", "reserve", "pricing", "segment", "arm", "offer", "cleared")
_OF_A_DEAL = {
    "cost": "deal_floor",
    "cost_currency": "deal_floor_currency",
    "price": "deal_price",
    "pricing": "deal_type",
}


class Entry(NamedTuple):
    """It has a `contender` if it counts, a `fault` if it is broken, and else the `signal` that keeps it out."""

    fields: Fields
    contender: Contender | None = None
    fault: Rejection | None = None
    signal: tuple[Signal, str, object] | None = None  # with the key and the value that give it

    @property
    def slot(self) -> str:
        """A placement or a tag is each bidder's own, and so tells nothing here."""
        found = self.fields.get("slot")
        return label_of(found.value) if found and found.name.rank < LAST_RESORT else ""


def read_entries(value: object, key: str, reading: Reading, per_unit: int = 1) -> list[Entry]:
    listed = read_list(unquoted(value, key) if isinstance(value, str) and "[" in value else value, key)
    check_bid_count(len(listed), key)
    return [read_entry(item, f"{key}[{index}].", reading, per_unit) for index, item in enumerate(listed)]


def read_entry(item: object, path: str, reading: Reading, per_unit: int = 1, buyer: str = "") -> Entry:
    """`buyer` is for where the bid does not name its own."""
    if reading.sources is None and per_unit == 1 and (contender := _simple_contender(item, path, reading, buyer)):
        return Entry({}, contender)
    fields = Fields()
    try:
        fields = _fields_of(bid := read_object(item, path[:-1]), path, reading)
        if reading.sources is not None:
            heeded = (name for name in fields if name not in _IGNORED and not (buyer and name in ("buyer", "seat")))
            reading.trace((f"bid {name}", fields[name].key.removeprefix(path)) for name in heeded)
        if signal := _signal_against(bid, fields, path, reading):
            return Entry(fields, signal=signal)
        return Entry(fields, _read_contender(fields, path, per_unit, buyer, reading))
    except Rejection as fault:
        return Entry(fields, fault=fault.with_traceback(None))


def _simple_contender(item: object, path: str, reading: Reading, buyer: str) -> Contender | None:
    """Most bids have a buyer, a price and nothing else that counts, and this way is several times as fast."""
    if type(item) is not dict or not (keys := _simple_keys((tuple(item), reading.context.bid_path_pairs, bool(buyer)))):
        return None
    name, price = buyer or item[keys[0]], item[keys[1]]
    is_name = type(name) is str and name.isascii() and len(name) <= MAX_TEXT_LENGTH and name == name.strip()
    if is_name and name not in NULLS and (type(price) is float or type(price) is int) and 0 <= price <= MAX_AMOUNT:
        return Contender(path, name, float(price), [])
    return None


@memoized
def _simple_keys(shape: tuple[tuple[str, ...], tuple[tuple[str, str], ...], bool]) -> tuple[str, str] | None:
    """Those of the buyer and the price."""
    keys, paths, has_buyer = shape
    if any(is_signal_key(key) or plain(key).endswith("auctionid") for key in keys):
        return None
    if any(path in ("buyer", "price") and path != name for name, path in paths):  # then it depends on who asks
        return None
    if any(len(steps := steps_of(path)) > 1 and plain(steps[0]) in map(plain, keys) for _, path in paths):
        return None
    fields = _fields_of(dict.fromkeys(keys, 1), "", Reading(ReadContext(paths=dict(paths)), 0))
    buyer, price = fields.pop("buyer", None), fields.pop("price", None)
    others = fields.keys() - {*_IGNORED, *(("slot", "seat") if has_buyer else ())}
    if others or not price or price.key not in keys or price.rival or price.name.per_unit > 1 or price.name.currency:
        return None
    if has_buyer:
        return "", price.key
    return (buyer.key, price.key) if buyer and buyer.key in keys and buyer.name.rank < LAST_RESORT else None


def require_a_sale(entries: Sequence[Entry], is_cleared: bool = False) -> None:
    """To leave out a winner's refunded bid would sell to the loser. With no good bid there is no sale to lose."""
    signals = [entry.signal for entry in entries if entry.signal]
    is_withdrawn = len(signals) == len(entries) and all(each[0] is Signal.WITHDRAWN for each in signals)
    for signal, key, value in signals:
        if signal is Signal.UNDONE or is_withdrawn:
            raise no_sale(key, value)
    has_sale = is_cleared or any(entry.contender for entry in entries)
    for fault in (entry.fault for entry in entries if entry.fault):
        if not has_sale or fault.reason is Reason.UNSUPPORTED:  # a bid that is not understood may be the winner
            raise fault


def counting(entries: Sequence[Entry], auction_id: str, reading: Reading) -> list[Contender]:
    """Leaves out the others, and says so."""
    strays = [_is_for_another(entry, auction_id) for entry in entries]
    has_ids_of_its_own = all(strays)  # then they are no sign of another auction
    contenders = []
    for entry, is_stray in zip(entries, strays, strict=True):
        if entry.fault:
            reading.leave_out(LeftOut.BROKEN, entry.fault.message)
        elif entry.signal:
            signal, key, value = entry.signal
            if signal is not Signal.NO_BID and "price" in entry.fields and entry.fields["price"].value not in NULLS:
                reading.leave_out(LeftOut.BLOCKED, f"{key} is {quoted(value)}")
        elif is_stray and not has_ids_of_its_own:
            reading.leave_out(LeftOut.OTHER_REQUEST, f"{entry.fields['id'].key} is {quoted(entry.fields['id'].value)}")
        elif entry.contender:
            contenders.append(entry.contender)
    return contenders


def _is_for_another(entry: Entry, auction_id: str) -> bool:
    found = entry.fields.get("id")
    if found is None or not plain(found.key).endswith("auctionid") or not (own := label_of(found.value)):
        return False
    return not re.search(rf"(?<![^\W_]){re.escape(own)}(?![^\W_])", auction_id) if own != auction_id else False


def _fields_of(bid: Document, path: str, reading: Reading) -> Fields:
    fields, paths = named(bid, path), reading.context.bid_paths
    if "id" in fields and fields["id"].name.rank == OWN:  # the bid's own, which may hide that of its auction
        fields |= named({key: bid[key] for key in bid if plain(key) == "auctionid"}, path)
    if paths:
        is_whole = not reading.context.insists and "buyer" in bid and "price" in bid
        paths = {name: each for name, each in paths.items() if not (is_whole and each in ("buyer", "price"))}
        chosen = {name: each._replace(key=path + each.key) for name, each in mapped([bid], paths).items()}
        fields = overruled(fields, chosen, paths)
    return fields


def _signal_against(bid: Document, fields: Fields, path: str, reading: Reading) -> tuple[Signal, str, object] | None:
    said = {signal: (path + shown(key), bid[key]) for signal, key in signals_in(bid)}
    if reading.context.paths.get("status") == "":
        return None
    if (found := fields.get("status")) and (own := signal_of("status", found.value)):
        said[own] = found.key, found.value
    if not said:
        return None
    if Signal.OUTBID in said and re.search("floor|reserve|low", words_in(said[Signal.OUTBID][1])):
        said.pop(Signal.REFUSED, None)  # it was refused, but only for its price
    for signal in (Signal.UNDONE, Signal.WITHDRAWN, Signal.NO_BID, Signal.REFUSED):
        if signal in said:
            return signal, *said[signal]
    if Signal.UNCLEAR in said:
        key, value = said[Signal.UNCLEAR]
        reading.note(f"a bid whose {key.removeprefix(path)} is {quoted(value)} counts, as that says nothing against it")
    return None


def _read_contender(fields: Fields, path: str, per_unit: int, buyer: str, reading: Reading) -> Contender:
    currencies, per_unit = Currencies(), unit_of(fields, reading.note) or per_unit
    buyer, full_name = (buyer, None) if buyer else _buyer_in(fields, path)
    if "price" not in fields:
        raise Rejection(Reason.MISSING_FIELD, f"{path}price is missing")
    price, sign = fields["price"].amount(per_unit)
    contender = Contender(path, buyer, price, currencies, full_name=full_name)
    if sign:
        currencies.append((fields["price"].key, sign))
    if fields.keys() - {"buyer", "price"}:
        currencies += currencies_in(fields)
        if "cost" in fields and not plain(fields["cost"].key).endswith("cost"):  # what a bid cost is not its floor
            contender.floor = amount_in(fields, "cost", currencies, per_unit)
        if deal := _deal_in(fields, contender, per_unit):
            contender.deal, contender.floor = deal, None
    return contender


def _buyer_in(fields: Fields, path: str) -> tuple[str, str | None]:
    buyer, seat = fields.get("buyer"), fields.get("seat")
    if buyer and (names_no_buyer(buyer) or (seat and buyer.name.rank == LAST_RESORT)):
        if not seat:
            raise Rejection(Reason.MISSING_FIELD, f"{path}buyer is missing: {buyer.key} is a flag, and names no buyer")
        buyer = None
    if buyer and seat and buyer.name.rank > OWN:
        return (seat if buyer.name.rank == RARE else buyer).text(), f"{buyer.text()}:{seat.text()}"
    if not (found := buyer or seat):
        raise Rejection(Reason.MISSING_FIELD, f"{path}buyer is missing")
    return found.text(), None


def is_flag(value: object) -> bool:
    return truth_of(value) is not None or words_in(value) in ("won", "lost", "win", "loss")


def names_no_buyer(buyer: Found) -> bool:
    return buyer.name.rank == LAST_RESORT and is_flag(buyer.value)


def apply_deals(fields: Fields, entries: Sequence[Entry], per_unit: int) -> None:
    """Terms that stand beside the bids are for those with the deal's id, or for all if no bid names a deal."""
    stated = fields["deal"].value if "deal" in fields else None
    own_ids = [label_of(entry.fields["deal"].value) if "deal" in entry.fields else "" for entry in entries]
    check_slot_count(len(listed := stated if isinstance(stated, list) else [stated]), "deals")
    for terms in listed:
        deal_id = label_of(folded(terms).get("id") or folded(terms).get("dealid") if isinstance(terms, dict) else terms)
        beside = fields | {"deal": fields["deal"]._replace(value=terms)} if "deal" in fields else fields
        for (_, contender, *_), own_id in zip(entries, own_ids, strict=True):
            is_for_all = not any(own_ids) and not isinstance(stated, list)
            if contender and not contender.deal and (is_for_all or (own_id and deal_id in ("", own_id))):
                contender.deal = _deal_in(beside, contender, per_unit)


def _deal_in(fields: Fields, contender: Contender, per_unit: int) -> Deal | None:
    if "deal" in fields and isinstance(terms := fields["deal"].value, dict):
        inner = named(terms, f"{fields['deal'].key}.")
        fields = {_OF_A_DEAL.get(name, name): found for name, found in inner.items()} | fields
    is_fixed = False
    if found := fields.get("deal_price"):
        if not isinstance(found.value, bool) and (
            price := amount_in(fields, "deal_price", contender.currencies, per_unit)
        ):
            return Deal(price, "fixed")
        is_fixed = found.value is True
    floor = amount_in(fields, "deal_floor", contender.currencies, per_unit)
    if floor is None and "deal" in fields:
        floor = contender.floor
    rule = "fixed" if is_fixed else deal_rule(fields["deal_type"]) if "deal_type" in fields else None
    return Deal(floor or 0.0, rule) if floor or rule else None
