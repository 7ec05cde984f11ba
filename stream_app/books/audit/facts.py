"""What the audit remembers of each record that has an id, in 64 bits: its kind, its buyer, and a fingerprint.

A later record with that id is held to these facts. The functions take integers, or numpy's unsigned columns.
"""

from typing import Any

from stream_app.books.ledger import Ledger
from stream_app.books.settlements.records import AdjustmentEntry, AuctionEntry, Entry, ReversalEntry

UNSOLD, UNSHOWN, SALE, REVERSAL, ADJUSTMENT = range(5)
MOST_EARLIER = 64  # facts of one id that a record is held to, so that an id on every record costs no square
_KIND_BITS, _BUYER_BITS = 3, 24
_LOW_BITS = _KIND_BITS + _BUYER_BITS
_WORD = 2**64 - 1
_FACTORS = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0xD6E8FEB86659FD93)


def fact(kind: Any, buyer: Any, seq: Any, cost: Any, price: Any, payout: Any) -> Any:
    """Stored in archives, so a change needs a new format of the books."""
    mixed = seq * _FACTORS[0] + cost * _FACTORS[1] + price * _FACTORS[2] + payout * _FACTORS[3]
    return (mixed & _WORD) >> _LOW_BITS << _LOW_BITS | (buyer & 2**_BUYER_BITS - 1) << _KIND_BITS | kind


def kind_of(known: int) -> int:
    return known % (1 << _KIND_BITS)


def buyer_of(known: int) -> int:
    return (known >> _KIND_BITS) % (1 << _BUYER_BITS)


def sale_among(earlier: list[int], reversal: ReversalEntry) -> int | None:
    """The fact of the sale that the reversal states, whoever bought it."""
    stated = reversal.sale_seq, reversal.sale_cost_micros, -reversal.price_micros, reversal.sale_payout_micros
    return next((each for each in earlier if each == fact(SALE, buyer_of(each), *stated)), None)


def id_and_fact(entry: Entry, ledger: Ledger) -> tuple[str, int] | None:
    """A reversal is remembered under its sale's id."""
    if isinstance(entry, AuctionEntry):
        if entry.sold:
            amounts = entry.cost_micros, entry.price_micros, entry.payout_micros
            return entry.id, fact(SALE, ledger.buyer_code(entry.winner), entry.seq, *amounts)
        if entry.unshown:
            won = entry.won_price_micros, entry.offer_micros or 0
            return entry.id, fact(UNSHOWN, ledger.buyer_code(entry.won_by), entry.seq, 0, *won)
        return entry.id, UNSOLD
    if isinstance(entry, ReversalEntry):
        return entry.sale_id, fact(REVERSAL, 0, entry.sale_seq, 0, 0, 0)
    return (entry.id, ADJUSTMENT) if isinstance(entry, AdjustmentEntry) else None
