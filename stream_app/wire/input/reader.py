"""The one step that turns a record into auctions or an order, whatever it is wrapped in and whatever its dialect."""

import functools
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import islice

import msgspec

from stream_app.engine.inputs import UNCHECKED
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.wire.input.auction import Auction, Event
from stream_app.wire.input.exchanges.openrtb import is_openrtb, read_openrtb
from stream_app.wire.input.exchanges.openrtb_bids import REQUEST_KEYS
from stream_app.wire.input.exchanges.prebid import events_in, is_prebid, read_prebid
from stream_app.wire.input.fields import Document, check_slot_count, checked_seq_in, shown
from stream_app.wire.input.limits import ALWAYS_WITHIN_LIMITS_BYTES, check_size
from stream_app.wire.input.orders import ORDER_TYPES, read_order
from stream_app.wire.input.records.envelopes import WRAPPERS, Layers, opened, parse_json, parse_loosely
from stream_app.wire.input.records.flat import read_flat, read_impression
from stream_app.wire.input.records.lookup import at_path, folded, has_key, steps_of
from stream_app.wire.input.records.names import LAST_RESORT, OWN, meaning, plain, ranks_of
from stream_app.wire.input.records.other_keys import OtherKeys
from stream_app.wire.input.records.reading import ReadContext, Reading
from stream_app.wire.input.records.signals import Signal, require_sale
from stream_app.wire.input.times import epoch_ms
from stream_app.wire.input.typed.flat import TypedFlat
from stream_app.wire.input.typed.openrtb import TypedOpenRtb

_MAX_REJECTIONS = 10  # each one carries the whole record
_LAYOUT = ("bids", "buyer", "price", "top_bid", "cleared_buyer")
_NOT_PLAIN = (msgspec.MsgspecError, ValueError, RecursionError, Rejection)
_READERS: dict[str | None, Callable[[Layers, Reading], Sequence[Event | Rejection]]] = {
    "prebid": read_prebid,
    "openrtb": read_openrtb,
    "impression": read_impression,
}
_parse = msgspec.json.Decoder().decode


class Reader:
    def __init__(self, context: ReadContext) -> None:
        self.context = context
        self.other_keys = OtherKeys(context)
        self._layout = [path for field, path in context.paths.items() if field in _LAYOUT and path]
        self._typed = _typed_decoders(tuple(context.paths.items()))

    def read(
        self, value: bytes | None, received: int, traces: bool = False, declared: str | None = None
    ) -> Auction | Reading:
        """An `Auction` where the record is one as it stands. A record that has no time of its own gets `received`."""
        if not traces and value and (quick := self._read_quickly(value, received, declared)):
            return quick[0] if len(quick) == 1 else Reading(self.context, received, [*quick])
        reading = Reading(self.context, received, sources={} if traces else None, declared=declared)
        try:
            self._read_all(list(opened(*parse_loosely(value), self.kind_of)), reading)
            if reading.left_out or any(isinstance(part, Rejection) for part in reading.parts):
                _require_utf8(value)
        except Rejection as rejection:
            return Reading(self.context, received, [rejection.with_traceback(None)], sources=reading.sources)
        return reading

    def _read_quickly(self, value: bytes, received: int, declared: str | None) -> list[Auction] | None:
        try:
            if len(value) > ALWAYS_WITHIN_LIMITS_BYTES:
                check_size(value)
            for kind, decoder in self._typed.items():
                if declared in (None, kind) and (auctions := decoder.read(value, received, self.context.zone)):
                    return auctions
            if declared or not self.other_keys.holds_for(document := _parse(value)):
                return None
            auction = msgspec.convert(document, Auction)
            auction.ts = epoch_ms(auction.ts, self.context.zone) if isinstance(auction.ts, datetime) else auction.ts
            return [auction] if auction.ts else None
        except _NOT_PLAIN:
            return None

    def read_as(self, kind: str | None, value: bytes | None, received: int) -> Reading:
        """With a source's format, "openrtb" or "prebid", a record of any other kind is rejected, an order too."""
        reading = self.read(value, received, declared=kind)
        return reading if isinstance(reading, Reading) else Reading(self.context, received, [reading])

    def records_in(self, value: bytes) -> Iterator[tuple[str | None, Layers]]:
        """Each with its kind."""
        for layers in opened(*parse_loosely(value), self.kind_of):
            yield self.kind_of(layers[0]), layers

    def kind_of(self, document: Document) -> str | None:
        """One of "flat", "order", "impression", "openrtb" and "prebid", or "row" if it has one bid and no more."""
        is_impression = document.get("type") == "impression"
        if document.get("type") == "contract" and isinstance(document.get("offers"), str):  # a term, and no bids
            document = {key: value for key, value in document.items() if key != "offers"}
        if "bids" in document and not (is_impression and document["bids"] is None):
            return "flat"
        steps = steps_of(path := self.context.paths.get("bids", ""))
        if (
            steps
            and (len(steps) == 1 or plain(steps[0]) not in WRAPPERS)
            and (at_path(document, path) is not None or (not is_impression and has_key(document, path)))
        ):
            return "flat"
        ranks, keys = ranks_of(tuple(document)), folded(document)
        if ranks.get("bids") == OWN and "bids" not in document:
            return "flat"
        # A mapping beats detection: with one, only the whole shape of an exchange's record makes it that.
        if self._layout and (not _is_whole_exchange(keys) or self._fits(document)):
            keys = {}
        if is_prebid(keys):
            return "prebid"
        if is_openrtb(keys) and ranks.get("bids", LAST_RESORT) == LAST_RESORT:
            return "openrtb"
        has_bids = "bids" in ranks or "top_bid" in ranks
        if isinstance(kind := document.get("type"), str) and kind in ORDER_TYPES and not has_bids:
            return "order"
        if "bids" in ranks and any(isinstance(document[key], list | str) for key in document if _is_bids(key)):
            return "flat"
        if ranks.keys() >= {"top_bid", "second_bid"} or ("top_bid" in self.context.paths and not is_impression):
            return "flat"
        if is_impression:
            return "impression"
        price = self.context.paths.get("price")
        return "row" if "price" in ranks or (price and at_path(document, price)) else None

    def _fits(self, document: Document) -> bool:
        holders = [document, *(at_path(document[key], "0") for key in document if _is_bids(key))]
        return any(
            at_path(holder, path.rpartition("[].")[2]) is not None for holder in holders for path in self._layout
        )

    def _read_all(self, records: list[Layers], reading: Reading) -> None:
        check_slot_count(len(records), "the list of records")
        for layers in records:
            first, left_out = len(reading.parts), len(reading.left_out)
            try:
                self._read_one(layers, reading, is_alone=len(records) == 1)
            except Rejection as rejection:
                if rejection.reason is Reason.MISSING_FIELD and self.kind_of(layers[0]) in (None, "row"):
                    for _, name in islice(events_in(layers), 1):  # it may be no auction at all
                        rejection.message += f" in this {quoted(name)} record"
                reading.parts.append(rejection.with_traceback(None))
                del reading.left_out[left_out:]
            seqs = (checked_seq_in(layer.get("revshare")) for layer in layers)
            if (seq := max(seqs)) != UNCHECKED:
                for part in reading.parts[first:]:
                    if isinstance(part, Event):
                        part.revshare = {"checked_seq": seq}
        rejections = [part for part in reading.parts if isinstance(part, Rejection)]
        if len(rejections) > _MAX_REJECTIONS:
            last, *others = rejections[_MAX_REJECTIONS - 1 :]
            rejections[_MAX_REJECTIONS - 1 :] = [
                Rejection(
                    last.reason, f"{last.message}; {len(others):,} more of the record's auctions are rejected too"
                )
            ]
        if rejections:
            reading.parts[:] = [*(part for part in reading.parts if not isinstance(part, Rejection)), *rejections]

    def _read_one(self, layers: Layers, reading: Reading, is_alone: bool) -> None:
        record, kind = layers[0], self.kind_of(layers[0])
        if reading.declared not in (None, kind):
            said = "".join(f"; its {shown(key)} is {quoted(name)}" for key, name in islice(events_in(layers), 1))
            raise Rejection(Reason.UNSUPPORTED, f"the record is not in the source's format, {reading.declared}{said}")
        if kind == "order":
            for envelope in layers[1:]:  # its own type may well say "reversal"
                require_sale(envelope, heeded=(Signal.WITHDRAWN,))
            marks = [layer["revshare"] for layer in layers if "revshare" in layer]
            document = record | {"revshare": marks[0]} if marks and "id" in record else record
            if order := read_order(document, reading.received, self.context.zone):
                if not is_alone:
                    raise Rejection(Reason.UNSUPPORTED, f"a {quoted(record['type'])} order needs a record of its own")
                reading.parts.append(order)
                reading.order = document
                return
        for layer in layers:
            require_sale(layer)
        reading.parts += _READERS.get(kind, read_flat)(layers, reading)
        if len(layers) == 1 and kind in self._typed:
            self._typed[kind].learn(record)


@functools.lru_cache(16)
def _typed_decoders(paths: tuple[tuple[str, str], ...]) -> dict[str | None, TypedFlat | TypedOpenRtb]:
    """By kind. They outlast a batch's reader, so that they learn once."""
    context = ReadContext(paths=dict(paths))
    decoders: dict[str | None, TypedFlat | TypedOpenRtb] = {} if paths else {"openrtb": TypedOpenRtb()}
    return decoders | ({"flat": TypedFlat(context)} if TypedFlat.suits(context) else {})


def _require_utf8(value: bytes | None) -> None:
    try:
        (value or b"").decode()
    except UnicodeDecodeError:
        parse_json(value)


def _is_whole_exchange(keys: Document) -> bool:
    impressions = (keys.get("imp"), *(at_path(keys.get(key), "imp") for key in REQUEST_KEYS))
    return is_prebid(keys) or any(isinstance(each, list) for each in impressions)


def _is_bids(key: str) -> bool:
    return (name := meaning(key)) is not None and name.field == "bids"
