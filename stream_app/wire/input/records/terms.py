"""Bids with the terms that they come under, and the plain auction that clears as they would."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.wire.input.amounts import SIGNS
from stream_app.wire.input.auction import Auction, Bid, Pricing
from stream_app.wire.input.fields import label_of, read_currency, read_price, read_text
from stream_app.wire.input.records.lookup import NULLS, Fields, Found, folded, named, unquoted, unread_scale
from stream_app.wire.input.records.names import LAST_RESORT, OWN, UNITS, words_in
from stream_app.wire.input.records.reading import LeftOut, Reading
from stream_app.wire.input.records.signals import (
    DIGITS_NOTE,
    is_fixed_price,
    needs_digits_note,
    read_pricing,
    truth_of,
)

Currencies = list[tuple[str, str]]  # each code or sign that is stated, after the field that states it


class Deal(NamedTuple):
    """A floor of 0 is none. At a fixed price it is that price. A rule that is not known matters only if it wins."""

    floor: float
    rule: Pricing | Literal["fixed"] | Rejection | None


@dataclass(slots=True)
class Contender:
    path: str
    buyer: str
    price: float
    currencies: Currencies
    floor: float | None = None  # its own, outside any deal
    deal: Deal | None = None
    full_name: str | None = None  # with its bidder, for when two bidders give their seats the same name


def pricing_in(fields: Fields, note: Callable[[str], None]) -> Pricing | None:
    found, rules = fields.get("pricing"), set[Pricing]()
    for each in filter(None, (found, found and found.rival)):
        if rule := read_pricing(each.value, each.key, may_be_idle=each.name.rank > OWN):
            rules.add(rule)
            if needs_digits_note(each.key, each.value):
                note(DIGITS_NOTE.format(each.key))
    if found and len(rules) > 1:
        raise found.disputed()
    for name, is_first in (("first_price", True), ("second_price", False)):
        flag = fields.get(name)
        is_amount = flag and flag.name.rank == OWN and str(flag.value)[:1].isdigit()  # as a `second_price` of 1 is
        if flag and not (rules or is_amount) and (truth := truth_of(flag.value)) is not None:
            rules.add("first" if truth == is_first else "second")
    return next(iter(rules), None)


def deal_rule(found: Found) -> Pricing | Literal["fixed"] | Rejection | None:
    try:
        return "fixed" if is_fixed_price(found.value) else read_pricing(found.value, found.key, may_be_idle=True)
    except Rejection as unknown:
        return unknown


def amount_in(fields: Fields, field: str, currencies: Currencies, per_unit: int = 1) -> float | None:
    """Adds the currencies that are stated for it. An amount of 0 is the same in all of them."""
    if (found := fields.get(field)) is None or (found.value in NULLS and found.key != field):
        return None
    amount, sign = found.amount(per_unit)
    if amount and sign:
        currencies.append((found.key, sign))
    if amount and (stated := fields.get(f"{field}_currency")):
        currencies.append(currency_in(stated))
    return amount


def currency_in(found: Found) -> tuple[str, str]:
    if found.rival and str(found.rival.value).upper() != str(found.value).upper():
        raise found.disputed()
    is_sign = isinstance(found.value, str) and found.value in SIGNS
    return found.key, str(found.value if is_sign else read_currency(found.value, found.key))


def currencies_in(fields: Fields) -> Currencies:
    return [currency_in(fields[name]) for name in ("currency", "price_currency") if name in fields]


def unit_of(fields: Fields, note: Callable[[str], None]) -> int | None:
    """Any other `unit` is some producer's own."""
    if (scale := fields.get("scale")) and scale.value not in (0, "0"):
        if scale.name.rank < LAST_RESORT:
            raise unread_scale(scale.key, scale.value)
        note(f"{scale.key.rpartition('.')[2]} is not applied to the amounts beside it")  # it may be a picture's
    return UNITS.get(words_in(fields["unit"].value).rpartition(" ")[2]) if "unit" in fields else None


def stated_outcome(
    auction: Auction, fields: Fields, currencies: Currencies, note: Callable[[str], None], per_unit: int = 1
) -> None:
    """`segment`, `arm`, `cleared`, `offer` and `unit`. A value of any other shape there is some producer's own."""
    for name in ("segment", "arm"):
        if name in fields:
            setattr(auction, name, label_of(fields[name].value) or None)
    if (found := fields.get("offer")) and found.is_amount():
        auction.offer = amount_in(fields, "offer", currencies, per_unit)
    if "unit" in fields and (unit := words_in(fields["unit"].value)) in ("each", "cpm"):
        auction.unit = "cpm" if unit == "cpm" else "each"
    if (outcome := cleared_in(fields)) is not None:
        within = f"{fields['cleared'].key}." if "cleared" in fields else "cleared_"
        for field in {"buyer", "price"} - outcome.keys():
            raise Rejection(Reason.MISSING_FIELD, f"{within}{field} is missing")
        currencies += [currency_in(outcome["currency"])] if "currency" in outcome else []
        price = amount_in(outcome, "price", currencies, unit_of(outcome, note) or per_unit)
        auction.cleared = Bid(outcome["buyer"].text(), price or 0.0)


def cleared_in(fields: Fields) -> Fields | None:
    """The winner and the price, from an object or from two fields. A price with no buyer beside it says nothing."""
    if isinstance(stated := fields["cleared"].value if "cleared" in fields else None, str):
        with suppress(Rejection):
            stated = unquoted(stated, "")  # as a table's cell holds it
    if isinstance(stated, dict):
        is_ours = stated.get("buyer") is not None or stated.get("price") is not None
        return named(stated, f"{fields['cleared'].key}.") if is_ours else None
    if "cleared_buyer" in fields and fields["cleared_buyer"].value not in NULLS:
        return {name.removeprefix("cleared_"): found for name, found in fields.items() if name.startswith("cleared_")}
    return None


def has_outcome(fields: Fields) -> bool:
    return bool(cleared_in(fields)) or ("offer" in fields and fields["offer"].is_amount())


def one_currency(currencies: Currencies) -> str | None:
    """Nothing is converted, so all that are stated must be the same."""
    if not currencies:
        return None
    first_key, first = min(currencies, key=lambda each: each[1] in SIGNS)
    currency = SIGNS[first][0] if first in SIGNS else read_currency(first, first_key)
    for key, stated in currencies:
        if currency not in SIGNS.get(stated, [stated]):
            raise Rejection(
                Reason.CURRENCY_MISMATCH, f"{key} says {quoted(stated)[1:-1]}, but {first_key} says {first}"
            )
    return currency


def clear(auction: Auction, contenders: Iterable[Contender], reading: Reading) -> Contender | None:
    """Gives the auction the bids that count, and the terms of a deal that wins. Returns the top bid."""
    lowest, standing = max(auction.cost or 0, auction.reserve or 0), []
    for contender in contenders:
        if contender.deal == Deal(auction.cost or 0, None):  # it only repeats the auction's own floor
            contender.deal = None
        own = contender.deal.floor if contender.deal and contender.deal.floor else contender.floor or 0
        # One that misses only the auction's floor still counts, since another floor could have let it win.
        if contender.price < own and (own > lowest or contender.deal):
            reading.leave_out(
                LeftOut.BELOW_OWN_FLOOR, f"{contender.path}price is {contender.price:g}, and its floor {own:g}"
            )
            continue
        if contender.deal and contender.deal.rule == "fixed" and contender.deal.floor:
            contender.price = contender.deal.floor
        standing.append(contender)
    if any(contender.deal and contender.deal.floor for contender in standing):  # a deal may sell below the open floor
        standing = [
            contender for contender in standing if contender.price >= lowest or contender.deal or contender.floor
        ]
    _tell_seats_apart(standing)
    auction.bids = [Bid(contender.buyer, contender.price) for contender in standing]
    top = max(standing, key=lambda contender: contender.price, default=None)
    if top and top.deal:
        if isinstance(top.deal.rule, Rejection):
            raise top.deal.rule
        auction.pricing = "first" if top.deal.rule == "fixed" else top.deal.rule or auction.pricing
        # The deal was agreed, so it sells at its own floor whatever reserve has been learned.
        if agreed := top.price if top.deal.rule == "fixed" else top.deal.floor:
            auction.reserve, auction.cost = agreed, auction.cost and min(auction.cost, agreed)
    return top


def _tell_seats_apart(contenders: Sequence[Contender]) -> None:
    owners = defaultdict(set)
    for contender in contenders:
        if contender.full_name:
            owners[contender.buyer].add(contender.full_name)
    for contender in contenders if owners else ():
        if contender.full_name and len(owners[contender.buyer]) > 1:
            contender.buyer = read_text(contender.full_name, f"{contender.path}seat with its bidder")


def multiply(auction: Auction, quantity: object, field: str) -> None:
    """Out of home, one sale is many impressions, and every amount is for one."""
    if (value := folded(quantity).get("multiplier") if isinstance(quantity, dict) else quantity) is None:
        return
    factor = Decimal(str(read_price(value, field)))

    def times(amount: float) -> float:
        return read_price(Decimal(str(amount)) * factor, f"an amount times {field}")

    auction.cost, auction.reserve = auction.cost and times(auction.cost), auction.reserve and times(auction.reserve)
    auction.bids = [Bid(bid.buyer, times(bid.price)) for bid in auction.bids]
    auction.offer = auction.offer and times(auction.offer)
    auction.cleared = auction.cleared and Bid(auction.cleared.buyer, times(auction.cleared.price))
