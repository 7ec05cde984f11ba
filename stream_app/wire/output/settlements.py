"""Settlements as JSON. A kernel writes the digits; all text is escaped by the JSON library beforehand."""

import msgspec
import numpy as np

from stream_app.engine.outputs import FORMAT, StepResult
from stream_app.engine.periods import PERIODS, period_label
from stream_app.market.money import ABSENT, MU_ONE
from stream_app.market.sums import BASE, HIGH, LOW
from stream_app.support.compiled import Bytes, Ints, Record, Records, inlined, kernel
from stream_app.support.packed import Packed, inserted, pack, pack_json, put
from stream_app.support.texts import Texts

_LITERALS = pack(
    [
        b'{"type":"auction","seller":"',
        b'","seq":',
        b',"id":"',
        b'","ts":',
        b',"model":',
        b',"late":false',
        b',"late":true',
        b',"sold":false,"winner":null',
        b',"sold":true,"winner":"',
        b',"cost_micros":',
        b',"reserve_micros":',
        b',"price_micros":',
        b',"payout_micros":',
        b',"fee_micros":',
        b',"bank_micros":',
        b',"format":%d' % FORMAT,
        b',"segment":"',
        b',"arm":"',
        b',"early":true',
        b',"mu":',
        b',"offer_micros":',
        b',"offer_above_price":true',
        b',"cleared":true',
        b',"auction_ts":',
        b',"unshown":true',
        b',"won_by":"',
        b'","won_price_micros":',
        b',"unshown_seq":',
        b',"paused":true',
        b',"unit_assumed":true',
    ]
)
_SELLER, _SEQ, _ID, _TS, _MODEL, _ON_TIME, _LATE, _UNSOLD, _SOLD, _FIRST_AMOUNT = range(10)
_BANK, _FORMAT, _SEGMENT, _ARM, _EARLY, _MU = range(14, 20)
_OFFER, _ABOVE_PRICE, _CLEARED, _AUCTION_TS, _UNSHOWN, _WON_BY, _WON_PRICE, _UNSHOWN_SEQ, _PAUSED, _ASSUMED = range(
    20, 30
)
# No literal is written twice, and each is followed by at most one number, but for the bank's two words.
_ROOM_BESIDE_TEXT = len(_LITERALS.data) + (_LITERALS.size + 1) * len(str(-(2**63)))
_SPACE, _QUOTE, _BACKSLASH, _ZERO, _MINUS, _SHUT, _POINT = b' "\\0-}.'


def settlement_values(result: StepResult) -> Packed:
    """The auctions' settlements and the other entries, in order."""
    settlements, auctions = result.settlements, result.auctions
    used, own_terms = np.unique(settlements["terms"], return_inverse=True)
    terms = pack([b"," + msgspec.json.encode(result.terms[index].shown)[1:-1] for index in used.tolist()])
    codes, own_periods = np.unique(4 * settlements["period_day"] + settlements["period_kind"], return_inverse=True)
    periods = pack([f',"period":"{period_label(PERIODS[code % 4], code // 4)}"'.encode() for code in codes.tolist()])
    texts = map(_escaped, (auctions.sellers, auctions.ids, auctions.winners, auctions.segments, auctions.arms))
    values = Packed(*_encode(settlements, periods.take(own_periods), terms.take(own_terms), _LITERALS, *texts))
    return _with_entries(values, result, pack_json([entry for _, entry in result.entries]))


def settlement_keys(result: StepResult) -> Packed:
    return _with_entries(
        result.auctions.sellers.packed, result, pack([entry.seller.encode() for _, entry in result.entries])
    )


def _escaped(texts: Texts) -> Packed:
    """As inside JSON's quotes."""
    packed = texts.packed.compacted()
    if ((packed.data < _SPACE) | (packed.data == _QUOTE) | (packed.data == _BACKSLASH)).any():
        data, starts, ends = pack_json(list(texts))
        return Packed(data, starts + 1, ends - 1)
    return packed


def _with_entries(settled: Packed, result: StepResult, entries: Packed) -> Packed:
    return inserted(settled, np.array([row for row, _ in result.entries]), entries) if result.entries else settled


@kernel
def _encode(
    settlements: Records,
    periods: Packed,
    terms: Packed,
    literals: Packed,
    sellers: Packed,
    ids: Packed,
    winners: Packed,
    segments: Packed,
    arms: Packed,
) -> tuple[Bytes, Ints, Ints]:
    texts = len(sellers.data) + len(ids.data) + len(winners.data) + len(segments.data) + len(arms.data)
    texts += (terms.ends - terms.starts).sum() + (periods.ends - periods.starts).sum()
    out = np.empty(texts + len(settlements) * _ROOM_BESIDE_TEXT, np.uint8)
    bounds, at = np.zeros(len(settlements) + 1, np.int64), 0
    for row, settled in enumerate(settlements):
        at = put(out, put(out, at, literals, _SELLER), sellers, row)
        at = _put_number(out, put(out, at, literals, _SEQ), settled.seq)
        at = put(out, put(out, at, literals, _ID), ids, row)
        at = _put_number(out, put(out, at, literals, _TS), settled.ts)
        at = put(out, put(out, at, periods, row), terms, row)
        at = _put_number(out, put(out, at, literals, _MODEL), settled.model)
        at = put(out, at, literals, _LATE if settled.late else _ON_TIME)
        at = put(out, at, literals, _SOLD if settled.sold else _UNSOLD)
        if settled.sold:
            at = _put_byte(out, put(out, at, winners, row), _QUOTE)
        amounts = (settled.cost, settled.reserve, settled.price, settled.payout, settled.price - settled.payout)
        for offset, amount in enumerate(amounts):
            at = _put_number(out, put(out, at, literals, _FIRST_AMOUNT + offset), amount)
        at = _put_sum(out, put(out, at, literals, _BANK), settled.bank[HIGH], settled.bank[LOW])
        at = put(out, at, literals, _FORMAT)
        if segments.ends[row] > segments.starts[row]:
            at = _put_byte(out, put(out, put(out, at, literals, _SEGMENT), segments, row), _QUOTE)
        if arms.ends[row] > arms.starts[row]:
            at = _put_byte(out, put(out, put(out, at, literals, _ARM), arms, row), _QUOTE)
        if settled.early:
            at = put(out, at, literals, _EARLY)
        if settled.mu != ABSENT:
            at = _put_byte(out, _put_number(out, put(out, at, literals, _MU), settled.mu // MU_ONE), _POINT)
            at = _put_digits(out, at, settled.mu % MU_ONE, 3)
        if settled.offer != ABSENT or settled.has_entry or settled.cleared or settled.paused or settled.unit_assumed:
            at = _put_rarer_fields(out, at, settled, literals, winners, row)
        bounds[row + 1] = at = _put_byte(out, at, _SHUT)
    return out[:at], bounds[:-1], bounds[1:]


@kernel
def _put_rarer_fields(out: Bytes, at: int, settled: Record, literals: Packed, winners: Packed, row: int) -> int:
    if settled.unshown and settled.won_price != ABSENT:
        at = put(out, put(out, at, literals, _WON_BY), winners, row)
        at = _put_number(out, put(out, at, literals, _WON_PRICE), settled.won_price)
    numbers = (
        (_OFFER, settled.offer),
        (_AUCTION_TS, settled.auction_ts if settled.sold else ABSENT),
        (_UNSHOWN_SEQ, settled.unshown_seq or ABSENT),
    )
    for literal, number in numbers:
        if number != ABSENT:
            at = _put_number(out, put(out, at, literals, literal), number)
    flags = (
        (_ABOVE_PRICE, settled.offer > settled.won_price),
        (_CLEARED, settled.cleared != 0),
        (_UNSHOWN, settled.unshown != 0),
        (_PAUSED, settled.paused != 0),
        (_ASSUMED, settled.unit_assumed != 0),
    )
    for literal, is_set in flags:
        if is_set:
            at = put(out, at, literals, literal)
    return at


@inlined
def _put_byte(out: Bytes, at: int, byte: int) -> int:
    out[at] = byte
    return at + 1


@inlined
def _put_sum(out: Bytes, at: int, high: int, low: int) -> int:
    if high in (0, -1):
        return _put_number(out, at, high * BASE + low)
    if high < 0 and low:
        high, low = high + 1, BASE - low
    return _put_digits(out, _put_number(out, at, high), low, 18)


@inlined
def _put_number(out: Bytes, at: int, number: int) -> int:
    if number < 0:
        out[at] = _MINUS
        at, number = at + 1, -number
    digits, bound = 1, 10
    while digits < 19 and number >= bound:
        digits, bound = digits + 1, bound * 10
    return _put_digits(out, at, number, digits)


@inlined
def _put_digits(out: Bytes, at: int, number: int, digits: int) -> int:
    rest, ten = np.uint64(number), np.uint64(10)
    for place in range(at + digits - 1, at - 1, -1):
        out[np.uint64(place)] = np.uint64(_ZERO) + rest % ten
        rest //= ten
    return at + digits
