"""What the readers of OpenRTB and of Prebid.js share: one record is several slots' auctions."""

from collections.abc import Callable, Iterable, Sequence

from stream_app.engine.rejections import Rejection, quoted
from stream_app.market.money import as_micros
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.fields import Document, read_object, read_price, read_text
from stream_app.wire.input.records.lookup import Fields, Found, folded, named
from stream_app.wire.input.records.names import meaning
from stream_app.wire.input.records.reading import Reading
from stream_app.wire.input.records.terms import (
    Contender,
    Currencies,
    amount_in,
    currency_in,
    pricing_in,
    stated_outcome,
)


def each_slot(
    names: Iterable[str], read: Callable[[str], Auction], kind: str, reading: Reading
) -> list[Auction | Rejection]:
    """A fault of one leaves the others standing."""
    parts: list[Auction | Rejection] = []
    for name in names:
        try:
            parts.append(auction := read(name))
            auction.revshare_unit, auction.revshare_untimed = "cpm", reading.is_untimed
        except Rejection as rejection:
            parts.append(Rejection(rejection.reason, f"{kind} {quoted(name)}: {rejection.message}"))
    return parts


def publisher_in(request: Document, within: str, reading: Reading) -> str | None:
    for medium in ("site", "app", "dooh"):
        path = f"{within}{medium}.publisher"
        place = folded(read_object(request.get(medium) or {}, within + medium))
        publisher = folded(read_object(place.get("publisher") or {}, path))
        for key in ("id", "domain", "name"):
            if publisher.get(key) not in (None, ""):
                reading.trace([("seller", f"{path}.{key}")])
                return read_text(publisher[key], f"{path}.{key}")
    return None


def time_in(layers: Sequence[Document], inner: Iterable[tuple[str, object]], chosen: Fields, reading: Reading) -> int:
    """The record's own, else that of one of the `inner` objects, else an envelope's, else when it was received."""

    def times(holders: Iterable[tuple[str, object]]) -> Iterable[Found]:
        for path, holder in holders:
            if isinstance(holder, dict):
                keys = [key for key in holder if (name := meaning(key)) and name.field == "ts"]
                yield from named({key: holder[key] for key in keys}, path).values()

    reading.is_untimed = False
    for holders in ([("", layers[0])], inner, [("", each) for each in layers[1:]]):
        if found := chosen.get("ts") or next(iter(times(holders)), None):
            reading.trace([("ts", found)])
            return found.time(reading.context.zone)
    reading.is_untimed = True
    return reading.received


def number_of(value: object) -> float | None:
    """A logger may have written every number as text."""
    if isinstance(value, str):
        return None if as_micros(value) is None else float(value)
    return value if type(value) is int or type(value) is float else None


def in_one_currency(contender: Contender, floor_currency: object, converted: object, is_our_floor: bool) -> None:
    """Both Prebids convert a bid to compare it with a floor. Ours is in the contract's currency, which then counts."""
    codes = {code for _, code in contender.currencies}
    if len(codes) == 2 and floor_currency in tuple(codes) and number_of(converted) is not None:
        price = read_price(converted, f"{contender.path}price in {floor_currency}")
        contender.currencies[:] = [each for each in contender.currencies if (each[1] == floor_currency) == is_our_floor]
        if is_our_floor:
            contender.price = price
        elif contender.floor and price:
            contender.floor = read_price(round(contender.floor * contender.price / price, 6), f"{contender.path}floor")


def stated_terms(auction: Auction, stated: Fields, currencies: Currencies, reading: Reading) -> None:
    """What the record's producer says in our own words overrules what the exchange's words seemed to say."""
    for name in ("cost", "reserve"):
        if (amount := amount_in(stated, name, currencies)) is not None:
            setattr(auction, name, amount)
    stated_outcome(auction, stated, currencies, reading.note)
    if "currency" in stated:
        currencies.append(currency_in(stated["currency"]))
    auction.pricing = pricing_in(stated, reading.note) or auction.pricing
    reading.trace(stated.items())
