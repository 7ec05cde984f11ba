"""Decodes plainly written auctions straight into columns, which is several times as fast as making objects of them.

It accepts a strict subset of what the full reader accepts, with the same result, and never rejects a record. It knows
no other names for the fields: it sums up the keys that it passed over, and a `KeyCheck` is asked once for each sum.
"""

from typing import NamedTuple, Protocol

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
)
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Bytes, Ints, Record, Records, inlined, kernel
from stream_app.support.packed import Packed, pack
from stream_app.support.texts import Texts
from stream_app.wire.input.columns import Bids, with_bids
from stream_app.wire.input.limits import MAX_BIDS, MAX_RECORD_BYTES
from stream_app.wire.input.scanning import (
    UNUSUAL,
    after_symbol,
    after_text,
    as_word,
    peek,
    scan_integer,
    scan_micros,
    scan_utc_time,
)

_KEYS = (b"id", b"seller", b"ts", b"bids", b"cost", b"reserve", b"pricing", b"currency", b"buyer", b"price")
_ID, _SELLER, _TS, _BIDS, _COST, _RESERVE, _PRICING, _CURRENCY, _BUYER, _PRICE = map(int.from_bytes, _KEYS)
_LATER_KEYS = (b"segment", b"arm", b"cleared", b"offer", b"unit", b"type")
_SEGMENT, _ARM, _CLEARED, _OFFER, _UNIT, _TYPE = map(int.from_bytes, _LATER_KEYS)
# A word has eight characters at most, so a key that starts with "revshare" is known by the rest of it, negated.
_REVSHARE = int.from_bytes(b"revshare")
_SAME_AS, _IMPLIED_UNIT, _UNTIMED = (-int.from_bytes(rest) for rest in (b"_same_as", b"_unit", b"_untimed"))
_EACH, _CPM, _IMPRES, _SION = map(int.from_bytes, (b"each", b"cpm", b'"impres', b'sion"'))
_FIRST, _SECOND, _NULL, _TRUE, _FALSE = map(int.from_bytes, (b"first", b"second", b"null", b"true", b"false"))
_OPEN, _SHUT, _OPEN_LIST, _SHUT_LIST, _COMMA, _COLON, _QUOTE, _CAPITAL_A, _CAPITAL_Z = b'{}[],:"AZ'
_LINE_ENDS = tuple(b"\r\n")
_MULTIPLIER = 0x2545F4914F6CDD1D
_SHORTEST_BID = len('{"buyer":"b","price":0}')

_TEXTS = ("id", "seller", "segment", "arm", "same_as")
_COUNTS = ("bids", "others", "bids_others")  # the last two are sums of the hashes of unknown keys
_FOUND = np.dtype([(name, np.int64) for name in (*_TEXTS, *(f"{text}_end" for text in _TEXTS), *_COUNTS)])


class _BidColumns(NamedTuple):
    starts: Ints
    ends: Ints
    prices: Ints


class KeyCheck(Protocol):
    """Its answers may depend on which keys a record has, on its currency, and on the values of the keys that count."""

    @property
    def is_ever_plain(self) -> bool: ...

    def keys_that_count(self, value: bytes) -> set[str] | None: ...

    def holds_for_json(self, value: bytes) -> bool: ...


def decode_plain(values: Packed, check: KeyCheck) -> tuple[Auctions, Ints]:
    """The auctions, and the index of each one's record."""
    numbers, found, bids, origins = _scanned(values if check.is_ever_plain else values.take(slice(0)), set())
    ids, sellers, segments, arms, other_ids = (
        Texts(Packed(values.data, found[k].copy(), found[f"{k}_end"].copy())) for k in _TEXTS
    )
    numbers["same_as"] = other_ids.hashes()  # 0 for no text
    all_bids = Bids(found["bids"].copy(), Packed(values.data, bids.starts, bids.ends), bids.prices)
    auctions = with_bids(ids, sellers, segments, arms, numbers, all_bids)
    if not found["others"].any() or (is_plain := _checked(values.take(origins), found["others"], check)).all():
        return auctions, origins
    return auctions[is_plain], origins[is_plain]


def _checked(values: Packed, sums: Ints, check: KeyCheck) -> Records:
    """One record stands for all that have its sum. Where values count, a second scan adds them to the sums."""
    _, examples, kind_of_row = np.unique(sums, return_index=True, return_inverse=True)
    counting = [check.keys_that_count(values.at(row)) if sums[row] else set() for row in examples]
    is_plain = np.array([keys is not None for keys in counting])[kind_of_row]
    if len(rows := np.flatnonzero(np.array(list(map(bool, counting)))[kind_of_row])):
        sums = _scanned(values.take(rows), set().union(*filter(None, counting)))[1]["others"]
        _, examples, kind_of_row = np.unique(sums, return_index=True, return_inverse=True)
        is_plain[rows] = np.array([check.holds_for_json(values.at(row)) for row in rows[examples]])[kind_of_row]
    return is_plain


def _scanned(values: Packed, counting: set[str]) -> tuple[Records, Records, _BidColumns, Ints]:
    numbers, found = blank_auctions(values.size), np.empty(values.size, _FOUND)
    bids = _BidColumns(*np.empty((3, len(values.data) // _SHORTEST_BID + 1), np.int64))
    origins = _scan_records(values, numbers, found, bids, pack([key.encode() for key in counting]))
    return numbers[: len(origins)], found[: len(origins)], bids, origins


@kernel
def _scan_records(values: Packed, numbers: Records, found: Records, bids: _BidColumns, keys: Packed) -> Ints:
    origins, count, bid_count = np.empty(len(numbers), np.int64), 0, 0
    counting = np.empty(len(keys.starts), np.int64)
    for key in range(len(counting)):
        counting[key] = _mixed(0, keys.data, keys.starts[key], keys.ends[key])
    for index in range(len(numbers)):
        start, end, row, own = values.starts[index], values.ends[index], numbers[count], found[count]
        while end > start and values.data[end - 1] in _LINE_ENDS:
            end -= 1
        within_limit = values.ends[index] - start <= MAX_RECORD_BYTES
        if within_limit and _scan_auction(values.data, start, end, row, own, bids, bid_count, counting):
            if own.others or own.bids_others:
                stated = 8 * row.currency + 4 * (row.cost == ABSENT) + 2 * (row.reserve == ABSENT) + (row.pricing > 0)
                stated = 2 * stated + row.is_impression
                own.others += (own.bids_others + stated * _MULTIPLIER) * _MULTIPLIER
            origins[count], bid_count = index, bid_count + own.bids
            count += 1
    return origins[:count]


@inlined
def _scan_auction(
    data: Bytes, at: int, end: int, row: Record, found: Record, bids: _BidColumns, first: int, counting: Ints
) -> bool:
    row.ts = row.cost = row.reserve = row.offer = found.id = found.seller = found.bids = ABSENT
    row.currency, row.pricing, row.unit = UNSTATED_CURRENCY, UNSTATED_PRICING, UNSTATED_UNIT
    row.is_cleared = row.is_impression = row.is_untimed = found.others = found.bids_others = 0
    found.segment = found.segment_end = found.arm = found.arm_end = found.same_as = found.same_as_end = 0
    separator, winner, winner_end, price, type_sum, auction_keys = _OPEN, 0, 0, 0, 0, 0
    while peek(data, at, end) == separator:
        start, key = _scan_key(data, at, end, separator)
        auction_keys += key not in (_ID, _SELLER, _TS, _UNTIMED)
        if key == _BIDS and _is(data, start, end, _NULL, 4):
            at, found.bids, auction_keys = start + 4, 0, auction_keys - 1
        elif key == _BIDS:
            at, found.bids, found.bids_others = _scan_bids(data, start, end, bids, first, counting)
        elif key == _TS and peek(data, start, end) == _QUOTE:
            at, row.ts = scan_utc_time(data, start, end)
        elif key == _TS:
            at, row.ts = scan_integer(data, start, end)
        elif key in (_COST, _RESERVE, _OFFER):
            at, amount = (start + 4, ABSENT) if _is(data, start, end, _NULL, 4) else scan_micros(data, start, end)
            row.cost = amount if key == _COST else row.cost
            row.reserve = amount if key == _RESERVE else row.reserve
            row.offer = amount if key == _OFFER else row.offer
        elif key in (_ID, _SELLER, _PRICING, _CURRENCY, _UNIT, _IMPLIED_UNIT, _SAME_AS):
            at = after_text(data, start, end)
            if at == UNUSUAL or not _note_text(data, start + 1, at - 1, key, row, found):
                return False
        elif key in (_SEGMENT, _ARM):
            at, label, label_end = _scan_label(data, start, end)
            if key == _SEGMENT:
                found.segment, found.segment_end = label, label_end
            else:
                found.arm, found.arm_end = label, label_end
        elif key == _CLEARED and peek(data, start, end) == _OPEN:
            at, winner, winner_end, price, other = _scan_bid(data, start, end, counting)
            at, row.is_cleared = UNUSUAL if other else at, 1
        elif key == _CLEARED:
            at, row.is_cleared = _after_ignored(data, start, end), 0
        elif key == _UNTIMED:
            at, row.is_untimed = start + 4 if _is(data, start, end, _TRUE, 4) else UNUSUAL, 1
        else:
            at, other = _pass_over(data, at, start, end, counting)
            found.others, auction_keys = found.others + other, auction_keys - 1
            if key == _TYPE:
                type_sum = other * (_is(data, start, end, _IMPRES, 7) and _is(data, start + 7, end, _SION, 5))
        separator = _COMMA
    if type_sum and not auction_keys:
        row.is_impression, found.bids, found.others = 1, 0, found.others - type_sum
    if after_symbol(data, at, end, _SHUT) != end or ABSENT in (row.ts, found.id, found.seller, found.bids):
        return False
    if row.is_cleared:
        last, found.bids = first + found.bids, found.bids + 1
        bids.starts[last], bids.ends[last], bids.prices[last] = winner, winner_end, price
    return True


@inlined
def _note_text(data: Bytes, start: int, end: int, key: int, row: Record, found: Record) -> bool:
    if key == _ID:
        found.id, found.id_end = start, end
    elif key == _SELLER:
        found.seller, found.seller_end = start, end
    elif key == _SAME_AS:
        found.same_as, found.same_as_end = start, end
    elif key == _PRICING:
        row.pricing = FIRST_PRICE if as_word(data, start, end) == _FIRST else SECOND_PRICE
        return as_word(data, start, end) in (_FIRST, _SECOND)
    elif key == _UNIT:
        row.unit = UNIT_CPM if as_word(data, start, end) == _CPM else UNIT_EACH
        return as_word(data, start, end) in (_EACH, _CPM)
    elif key == _IMPLIED_UNIT:
        row.unit = row.unit or UNIT_IMPLIED_CPM
        return as_word(data, start, end) == _CPM
    else:
        row.currency, capitals = as_word(data, start, end), 0
        for at in range(start, end):
            capitals += _CAPITAL_A <= data[at] <= _CAPITAL_Z
        return capitals == end - start == 3
    return True


@inlined
def _scan_label(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Returns the position after a segment or an arm, and the span of its text, which may be an integer's digits."""
    after = _after_ignored(data, at, end)
    if peek(data, at, end) == _QUOTE:
        return after, at + 1, after - 1
    return (after, at, after) if after == scan_integer(data, at, end)[0] else (after, 0, 0)


@inlined
def _scan_bids(data: Bytes, at: int, end: int, bids: _BidColumns, first: int, counting: Ints) -> tuple[int, int, int]:
    """Returns the position after the list, its length, and the sum of its unknown keys."""
    at, bid, keys = after_symbol(data, at, end, _OPEN_LIST), first, 0
    while at < end and peek(data, at, end) != _SHUT_LIST and bid - first < MAX_BIDS:
        at = after_symbol(data, at, end, _COMMA) if bid > first else at
        at, buyer, buyer_end, price, others = _scan_bid(data, at, end, counting)
        if at == UNUSUAL:
            return UNUSUAL, 0, 0
        bids.starts[bid], bids.ends[bid], bids.prices[bid] = buyer, buyer_end, price
        bid, keys = bid + 1, keys + others
    return after_symbol(data, at, end, _SHUT_LIST), bid - first, keys


@inlined
def _scan_bid(data: Bytes, at: int, end: int, counting: Ints) -> tuple[int, int, int, int, int]:
    """Returns the position after it, the span of its buyer, its price, and the sum of its unknown keys."""
    separator, buyer, buyer_end, price, keys = _OPEN, ABSENT, ABSENT, ABSENT, 0
    while peek(data, at, end) == separator:
        start, key = _scan_key(data, at, end, separator)
        if key == _BUYER:
            at = after_text(data, start, end)
            buyer, buyer_end = start + 1, at - 1
        elif key == _PRICE:
            at, price = scan_micros(data, start, end)
        else:
            at, other = _pass_over(data, at, start, end, counting)
            keys += other
        separator = _COMMA
    return UNUSUAL if ABSENT in (buyer, price) else after_symbol(data, at, end, _SHUT), buyer, buyer_end, price, keys


@inlined
def _scan_key(data: Bytes, at: int, end: int, separator: int) -> tuple[int, int]:
    """Returns the position of its value, and the key as a word."""
    start = after_symbol(data, at, end, separator)
    at = after_text(data, start, end)
    if at == UNUSUAL:
        return UNUSUAL, 0
    is_ours = at - start > 10 and _is(data, start + 1, end, _REVSHARE, 8)
    word = -as_word(data, start + 9, at - 1) if is_ours else as_word(data, start + 1, at - 1)
    return after_symbol(data, at, end, _COLON), word


@inlined
def _pass_over(data: Bytes, at: int, value: int, end: int, counting: Ints) -> tuple[int, int]:
    """From the separator before an unknown key. Returns the position after its value, and what it adds to the sum."""
    after = _after_ignored(data, value, end)
    if after == UNUSUAL:
        return UNUSUAL, 0
    start = at + 2 + (peek(data, at + 1, end) != _QUOTE)
    state = _mixed(0, data, start, value - 2 - (peek(data, value - 1, end) != _COLON))
    for index in range(len(counting)):
        if state == counting[index]:
            return after, _mixed(state, data, value, after)
    return after, state


@inlined
def _mixed(state: int, data: Bytes, start: int, end: int) -> int:
    for at in range(start, end):
        state = (state ^ peek(data, at, end)) * _MULTIPLIER
        state ^= state >> 29
    return state


@inlined
def _after_ignored(data: Bytes, at: int, end: int) -> int:
    """The value of an unknown field, if it is not nested."""
    if _is(data, at, end, _NULL, 4) or _is(data, at, end, _TRUE, 4) or _is(data, at, end, _FALSE, 5):
        return at + 4 + _is(data, at, end, _FALSE, 5)
    if peek(data, at, end) == _QUOTE:
        return after_text(data, at, end)
    after_amount = scan_micros(data, at, end)[0]
    return after_amount if after_amount != UNUSUAL else scan_integer(data, at, end)[0]


@inlined
def _is(data: Bytes, at: int, end: int, word: int, length: int) -> bool:
    return at + length <= end and as_word(data, at, at + length) == word
