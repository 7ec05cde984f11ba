"""Input records to auctions, orders, and rejections. Every record ends as at least one of these."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from operator import itemgetter

import msgspec
import numpy as np

from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.inputs import Auctions, Batch, Order
from stream_app.engine.outputs import Outcome
from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.columns import to_columns
from stream_app.wire.input.fields import read_auction, read_object
from stream_app.wire.input.limits import ALWAYS_WITHIN_LIMITS_BYTES, check_size
from stream_app.wire.input.openrtb import read_openrtb
from stream_app.wire.input.openrtb_envelope import is_openrtb
from stream_app.wire.input.orders import read_order
from stream_app.wire.input.plain import decode_plain
from stream_app.wire.input.times import epoch_ms, implausible, why_implausible

_decode_well_formed = msgspec.json.Decoder(Auction).decode
_NOT_WELL_FORMED = (msgspec.MsgspecError, ValueError, RecursionError, Rejection)
_SLICE = 600  # so many records' objects stay in the processor's cache, which halves the time of a large batch


@dataclass(frozen=True)
class Decoded(Batch):
    """Records are numbered from 0. `irregular` lists those that were not one well-formed auction as they stood."""

    rejections: list[tuple[int, Rejection]]
    irregular: list[int]
    left_out: list[tuple[int, str]] = field(default_factory=list)  # each bid that did not count: its record, and why

    def all_rejections(self, outcome: Outcome) -> list[tuple[int, Rejection]]:
        """With the engine's, in the order of their records."""
        return sorted([*self.rejections, *outcome.rejections], key=itemgetter(0))


def decode(
    values: Packed | Sequence[bytes | None], received: Ints | int, zone: tzinfo = UTC, fields: FieldPaths | None = None
) -> Decoded:
    """`received` is when the records reached Kafka or were read from a file: one time for each, or for all."""
    packed = values if isinstance(values, Packed) else pack([value or b"" for value in values])
    times = np.broadcast_to(received, packed.size)
    decoded = Decoded(*decode_plain(packed), [], [], [])
    if len(decoded.origins) < packed.size:
        decoded = _with_the_others(decoded, packed, times, zone)
    ts, origins = decoded.auctions.numbers["ts"], decoded.origins
    if (wrong := implausible(ts, times[origins])).any():
        wrong_times = dict(zip(origins[wrong].tolist(), ts[wrong].tolist(), strict=True))  # one for each record
        decoded.rejections.extend((index, why_implausible(time)) for index, time in wrong_times.items())
        return replace(decoded, auctions=decoded.auctions[~wrong], origins=origins[~wrong])
    return decoded


def _with_the_others(plain: Decoded, values: Packed, times: Ints, zone: tzinfo) -> Decoded:
    others = np.delete(np.arange(values.size), plain.origins).tolist()
    slices, origins, orders, rejections, irregular = [plain.auctions], [], [], [], []
    for start in range(0, len(others), _SLICE):
        auctions: list[Auction] = []
        for index in others[start : start + _SLICE]:
            try:
                if len(value := values.at(index)) > ALWAYS_WITHIN_LIMITS_BYTES:
                    check_size(value)
                auctions.append(_decode_well_formed(value))
                origins.append(index)
            except _NOT_WELL_FORMED:
                irregular.append(index)
                for part in read_record(value, int(times[index]), zone):
                    if isinstance(part, Auction):
                        auctions.append(part)
                        origins.append(index)
                    elif isinstance(part, Rejection):
                        rejections.append((index, part))
                    else:
                        orders.append((index, part))
        if zone is not UTC:
            for auction in auctions:
                auction.ts = epoch_ms(auction.ts, zone) if isinstance(auction.ts, datetime) else auction.ts
        slices.append(to_columns(auctions))
    all_origins = np.append(plain.origins, np.array(origins, np.int64))
    order = np.argsort(all_origins, kind="stable")
    return Decoded(Auctions.joined(slices)[order], all_origins[order], orders, rejections, irregular)


def auctions_in(value: bytes, received: int, zone: tzinfo, fields: FieldPaths | None = None) -> list[Auction]:
    """The auctions that `decode` finds in a record, with all their bids."""
    try:
        return [_decode_well_formed(value)]
    except _NOT_WELL_FORMED:
        return [part for part in read_record(value, received, zone) if isinstance(part, Auction)]


def read_record(
    value: bytes | None, received: int, zone: tzinfo = UTC, fields: FieldPaths | None = None
) -> Sequence[Auction | Order | Rejection]:
    """The slow way, for a record that is not a well-formed auction. OpenRTB without a time gets `received`."""
    try:
        document = read_object(parse_json(value), "the record")
        if order := read_order(document, received, zone):
            return [order]
        return read_openrtb(document, received, zone) if is_openrtb(document) else [read_auction(document, zone)]
    except Rejection as rejection:
        return [rejection.with_traceback(None)]


def parse_json(value: bytes | None, subject: str = "the record") -> object:
    """The standard parser accepts NaN and Infinity, which lets the message name the field that holds one."""
    if not value or value.isspace():
        raise Rejection(Reason.EMPTY, f"{subject} has no value")
    check_size(value)
    try:
        return json.loads(value.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise Rejection(Reason.INVALID_JSON, f"{subject} is not UTF-8 at byte {error.start}") from None
    except ValueError as error:
        raise Rejection(Reason.INVALID_JSON, f"{subject} is not JSON: {str(error).partition(';')[0]}") from None
