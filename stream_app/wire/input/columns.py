"""Turns well-formed auctions into the engine's columns."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from stream_app.engine.inputs import (
    FIRST_PRICE,
    SECOND_PRICE,
    UNIT_CPM,
    UNIT_EACH,
    UNIT_IMPLIED_CPM,
    UNSTATED_CURRENCY,
    UNSTATED_PRICING,
    UNSTATED_UNIT,
    Auctions,
    blank_auctions,
    currency_code,
)
from stream_app.market.clearing import top_two
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Ints, Records
from stream_app.support.packed import Packed
from stream_app.support.texts import Texts
from stream_app.wire.input.amounts import micros_of
from stream_app.wire.input.auction import Auction, Event
from stream_app.wire.input.fields import checked_seq_in, label_of
from stream_app.wire.input.times import epoch_ms

_PRICINGS = {None: UNSTATED_PRICING, "second": SECOND_PRICE, "first": FIRST_PRICE}
_UNITS = {None: UNSTATED_UNIT, "each": UNIT_EACH, "cpm": UNIT_CPM}


class Bids(NamedTuple):
    """How many bids each auction has, and all of them laid end to end."""

    counts: Ints
    buyers: Packed
    prices: Ints


def with_bids(ids: Texts, sellers: Texts, segments: Texts, arms: Texts, numbers: Records, bids: Bids) -> Auctions:
    """Fills in the two top bids. Where an auction `is_cleared`, its last bid is the stated winner and price."""
    winners, top, second = top_two(*bids)
    numbers["top"], numbers["second"] = top, np.where(numbers["pricing"] == FIRST_PRICE, np.maximum(top, 0), second)
    if len(cleared := np.flatnonzero(numbers["is_cleared"])):
        last = np.cumsum(bids.counts)[cleared] - 1
        winners.starts[cleared], winners.ends[cleared] = bids.buyers.starts[last], bids.buyers.ends[last]
        numbers["second"][cleared] = bids.prices[last]
    return Auctions(ids, sellers, Texts(winners), segments, arms, numbers)


def to_columns(events: Sequence[Event]) -> Auctions:
    auctions = list(map(_as_auction, events))
    numbers = blank_auctions(len(auctions))
    numbers["is_impression"] = [type(event) is not Auction for event in events]
    numbers["is_cleared"] = [auction.cleared is not None for auction in auctions]
    numbers["is_untimed"] = _column(auctions, "revshare_untimed", np.int64)
    numbers["unit"] = [_UNITS[each.unit] or UNIT_IMPLIED_CPM * bool(each.revshare_unit) for each in auctions]
    numbers["ts"] = [ts if isinstance(ts := auction.ts, int) else epoch_ms(ts) for auction in auctions]
    for field in ("cost", "reserve", "offer"):
        numbers[field] = _optional_micros(auctions, field)
    numbers["currency"] = [currency_code(each.currency) if each.currency else UNSTATED_CURRENCY for each in auctions]
    bid_lists = [each.bids if each.cleared is None else [*each.bids, each.cleared] for each in auctions]
    bids = list(chain.from_iterable(bid_lists))
    counts = np.fromiter(map(len, bid_lists), np.int64, len(auctions))
    all_bids = Bids(counts, _texts(bids, "buyer").packed, micros_of(_column(bids, "price", float)))
    numbers["checked_seq"] = [checked_seq_in(auction.revshare) for auction in auctions]
    numbers["pricing"] = [_PRICINGS[auction.pricing] for auction in auctions]
    segments, arms, other_ids = (
        Texts.of(map(label_of, map(attrgetter(name), auctions))) for name in ("segment", "arm", "revshare_same_as")
    )
    numbers["same_as"] = other_ids.hashes()  # 0 for no text
    return with_bids(_texts(auctions, "id"), _texts(auctions, "seller"), segments, arms, numbers, all_bids)


def _as_auction(event: Event) -> Auction:
    if isinstance(event, Auction):
        return event
    return Auction(
        event.id, event.seller, event.ts, [], revshare=event.revshare, revshare_untimed=event.revshare_untimed
    )


def _column(structs: Sequence[object], field: str, kind: Any) -> Records:
    return np.fromiter(map(attrgetter(field), structs), kind, len(structs))


def _texts(structs: Sequence[object], field: str) -> Texts:
    return Texts.of(map(attrgetter(field), structs))


def _optional_micros(auctions: Sequence[Auction], field: str) -> Ints:
    amounts = _column(auctions, field, float)  # None becomes NaN
    absent = np.isnan(amounts)
    return np.where(absent, ABSENT, micros_of(np.where(absent, 0, amounts)))
