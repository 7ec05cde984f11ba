"""Turns well-formed auctions into the engine's columns."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from stream_app.engine.inputs import AUCTION, UNSTATED_CURRENCY, Auctions, currency_code
from stream_app.market.clearing import top_two
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Ints, Records
from stream_app.support.packed import Packed
from stream_app.support.texts import Texts
from stream_app.wire.input.amounts import micros_of
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.times import epoch_ms


class Bids(NamedTuple):
    """How many bids each auction has, and all of them laid end to end."""

    counts: Ints
    buyers: Packed
    prices: Ints


def with_bids(ids: Texts, sellers: Texts, numbers: Records, bids: Bids, is_first_price: Records | bool) -> Auctions:
    """Fills in the two top bids."""
    winners, top, second = top_two(*bids)
    numbers["top"], numbers["second"] = top, np.where(is_first_price, np.maximum(top, 0), second)
    return Auctions(ids, sellers, Texts(winners), numbers)


def to_columns(auctions: Sequence[Auction]) -> Auctions:
    numbers = np.empty(len(auctions), AUCTION)
    numbers["ts"] = [ts if isinstance(ts := auction.ts, int) else epoch_ms(ts) for auction in auctions]
    numbers["cost"], numbers["reserve"] = _optional_micros(auctions, "cost"), _optional_micros(auctions, "reserve")
    numbers["currency"] = [currency_code(each.currency) if each.currency else UNSTATED_CURRENCY for each in auctions]
    bid_lists = list(map(attrgetter("bids"), auctions))
    bids = list(chain.from_iterable(bid_lists))
    counts = np.fromiter(map(len, bid_lists), np.int64, len(auctions))
    all_bids = Bids(counts, _texts(bids, "buyer").packed, micros_of(_column(bids, "price", float)))
    is_first_price = _column(auctions, "pricing", object) == "first"
    return with_bids(_texts(auctions, "id"), _texts(auctions, "seller"), numbers, all_bids, is_first_price)


def _column(structs: Sequence[object], field: str, kind: Any) -> Records:
    return np.fromiter(map(attrgetter(field), structs), kind, len(structs))


def _texts(structs: Sequence[object], field: str) -> Texts:
    return Texts.of(map(attrgetter(field), structs))


def _optional_micros(auctions: Sequence[Auction], field: str) -> Ints:
    amounts = _column(auctions, field, float)  # None becomes NaN
    absent = np.isnan(amounts)
    return np.where(absent, ABSENT, micros_of(np.where(absent, 0, amounts)))
