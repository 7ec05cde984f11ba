"""Whether a record that has `id`, `seller`, `ts` and `bids` means just what they say, whatever other keys it has."""

from typing import NamedTuple

import msgspec

from stream_app.support.memo import memoized
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.exchanges.openrtb_bids import REQUEST_KEYS
from stream_app.wire.input.fields import Document
from stream_app.wire.input.records.envelopes import WRAPPERS
from stream_app.wire.input.records.lookup import steps_of
from stream_app.wire.input.records.names import LAST_RESORT, Name, meaning, plain, ranks_of, unread_field
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.records.signals import NO_SALE, Signal, is_signal_key, signal_of

PLAIN_KEYS = frozenset(Auction.__struct_fields__)
# A producer may have had a use of its own for these before they were plain, so a path to one still applies.
NEWER_KEYS = frozenset(("cleared", "offer", "unit"))
_BID_KEYS = frozenset(("buyer", "price"))
# The fields whose other names change nothing in such a record, and those whose own name overrules them.
_IDLE = {"id", "slot", "seller", "ts", "bids", "buyer", "seat", "price", "top_bid", "second_bid", "second_buyer"}
_OVERRULED = {"cost", "reserve", "pricing", "currency"}
_IDLE_IN_BIDS = _IDLE | {"reserve", "pricing", "segment", "arm", "offer", "cleared"}
_HOLDERS = {*WRAPPERS, *REQUEST_KEYS, "imp"}


class _Keys(NamedTuple):
    """What the other keys of one object ask of it."""

    own_fields: frozenset[str]  # the record has to state these
    signals: tuple[str, ...]  # and these have to say nothing
    currencies: tuple[str, ...]  # and these to repeat the record's


class OtherKeys:
    def __init__(self, context: ReadContext) -> None:
        self._insists = context.insists
        self._mapped = frozenset(plain(step) for path in context.paths.values() for step in (path, *steps_of(path)))
        self._taken = NEWER_KEYS & {*context.paths.values()}

    @property
    def is_ever_plain(self) -> bool:
        """Whether a record may be taken as plain without a look at it, if it has no other keys."""
        return not self._insists and not self._taken

    def keys_that_count(self, value: bytes) -> set[str] | None:
        """The other keys on whose values it depends. None if the record is not plain whatever they are."""
        if (parts := self._parts(msgspec.json.decode(value))) is None:
            return None
        return {key for _, keys in parts for key in (*keys.signals, *keys.currencies)}

    def holds_for_json(self, value: bytes) -> bool:
        return self.holds_for(msgspec.json.decode(value))

    def holds_for(self, document: object) -> bool:
        if type(document) is not dict or (parts := self._parts(document)) is None:
            return False
        for part, keys in parts:
            for key in keys.signals:
                if type(part[key]) is dict:  # it may be a wrapper
                    return False
                signal = signal_of(key, part[key])
                if signal in NO_SALE if part is document else signal not in (None, Signal.OUTBID):
                    return False
            for key in keys.currencies:
                if part[key] != document.get("currency"):
                    return False
        return True

    def _parts(self, document: Document) -> list[tuple[Document, _Keys]] | None:
        """The record and those of its bids that have other keys."""
        bids = [] if _is_plain_impression(document) else document.get("bids")
        if self._insists or type(bids) is not list or not self._taken.isdisjoint(document):
            return None
        if type(cleared := document.get("cleared")) is dict and cleared.keys() != _BID_KEYS:
            return None
        if dict in (type(document.get("segment")), type(document.get("arm"))):
            return None
        parts = []
        for part in (document, *bids):
            if type(part) is not dict:
                return None
            if not part.keys() <= (PLAIN_KEYS if part is document else _BID_KEYS):
                keys = _asked_by((tuple(part), part is not document, self._mapped))
                if keys is None or (keys.own_fields and None in map(document.get, keys.own_fields)):
                    return None
                parts.append((part, keys))
        return parts


@memoized
def _asked_by(shape: tuple[tuple[str, ...], bool, frozenset[str]]) -> _Keys | None:
    keys, are_of_bid, mapped = shape
    own_fields, signals, currencies = set(), [], []
    for key in set(keys) - (_BID_KEYS if are_of_bid else PLAIN_KEYS):
        name = meaning(key)
        if plain(key) in mapped or key == "headers":
            return None
        if (field := unread_field(key)) and not are_of_bid:
            own_fields.add(field)
        if is_signal_key(key):
            signals.append(key)
        elif name is None or plain(key) == "dealid":  # a deal's id alone sets no terms
            continue
        elif not are_of_bid and name.field in _OVERRULED:
            own_fields.add(name.field)
        elif are_of_bid and name.field == "currency":
            currencies.append(key)
        elif name.field not in (_IDLE_IN_BIDS if are_of_bid else _IDLE) or (are_of_bid and _places_a_bid(key, name)):
            return None
    return _Keys(frozenset(own_fields), tuple(signals), tuple(currencies))


def _is_plain_impression(document: Document) -> bool:
    """With no key that could hold an auction's bids."""
    if document.get("type") != "impression":
        return False
    names = ranks_of(tuple(document))
    return {"bids", "top_bid", "cleared"}.isdisjoint(names) and not any(plain(key) in _HOLDERS for key in document)


def _places_a_bid(key: str, name: Name) -> bool:
    """In another auction than the record's, or in one of several slots."""
    return plain(key).endswith("auctionid") or (name.field == "slot" and name.rank < LAST_RESORT)
