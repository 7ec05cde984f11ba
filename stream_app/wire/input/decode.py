"""Input records to auctions, orders, and rejections. Every record ends as at least one of these."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from operator import itemgetter

import numpy as np

from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.inputs import Auctions, Batch, Order
from stream_app.engine.outputs import StepResult
from stream_app.engine.rejections import Rejection
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, pack
from stream_app.wire.input.auction import Auction, Event
from stream_app.wire.input.columns import to_columns
from stream_app.wire.input.plain import decode_plain
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.times import implausible, why_implausible

_SLICE = 600  # so many records' objects stay in the processor's cache, which halves the time of a large batch


@dataclass(frozen=True)
class Decoded(Batch):
    """Records are numbered from 0."""

    rejections: list[tuple[int, Rejection]]
    left_out: list[tuple[int, str]] = field(default_factory=list)  # each bid that did not count: its record, and why
    warnings: list[tuple[int, str, str]] = field(default_factory=list)  # those in words, and choices that were made

    def all_rejections(self, outcome: StepResult) -> list[tuple[int, Rejection]]:
        """With the engine's, in the order of their records."""
        return sorted([*self.rejections, *outcome.rejections], key=itemgetter(0))


def decode(
    values: Packed | Sequence[bytes | None], received: Ints | int, zone: tzinfo = UTC, fields: FieldPaths | None = None
) -> Decoded:
    """`received` is when the records reached Kafka or were read from a file: one time for each, or for all."""
    packed = values if isinstance(values, Packed) else pack([value or b"" for value in values])
    times = np.broadcast_to(received, packed.size)
    reader = Reader(ReadContext(zone, fields or {}))
    decoded = Decoded(*decode_plain(packed, reader.other_keys), [], [])
    if len(decoded.origins) < packed.size:
        decoded = _with_the_others(decoded, packed, times, reader)
    return with_times_checked(decoded, times)


def with_times_checked(decoded: Decoded, received: Ints) -> Decoded:
    ts, origins = decoded.auctions.numbers["ts"], decoded.origins
    if (wrong := implausible(ts, received[origins])).any():
        wrong_times = dict(zip(origins[wrong].tolist(), ts[wrong].tolist(), strict=True))  # one for each record
        decoded.rejections.extend((index, why_implausible(time)) for index, time in wrong_times.items())
        return replace(decoded, auctions=decoded.auctions[~wrong], origins=origins[~wrong])
    return decoded


def _with_the_others(plain: Decoded, values: Packed, times: Ints, reader: Reader) -> Decoded:
    others = np.delete(np.arange(values.size), plain.origins).tolist()
    slices, origins = [plain.auctions], []
    for start in range(0, len(others), _SLICE):
        auctions: list[Event] = []
        for index in others[start : start + _SLICE]:
            reading = reader.read(values.at(index), int(times[index]))
            if isinstance(reading, Auction):
                auctions.append(reading)
                origins.append(index)
                continue
            plain.left_out.extend((index, why.value) for why, _ in reading.left_out)
            plain.warnings.extend((index, *each) for each in reading.warnings())
            for part in reading.parts:
                if isinstance(part, Event):
                    auctions.append(part)
                    origins.append(index)
                elif isinstance(part, Rejection):
                    plain.rejections.append((index, part))
                else:
                    plain.orders.append((index, part))
        slices.append(to_columns(auctions))
    all_origins = np.append(plain.origins, np.array(origins, np.int64))
    order = np.argsort(all_origins, kind="stable")
    return replace(plain, auctions=Auctions.joined(slices)[order], origins=all_origins[order])


def auctions_in(value: bytes, received: int, zone: tzinfo, fields: FieldPaths | None = None) -> list[Event]:
    """The auctions and impressions in a record, with all their bids. Each one's JSON reads back as itself."""
    return [part for part in read_record(value, received, zone, fields) if isinstance(part, Event)]


def read_record(
    value: bytes | None, received: int, zone: tzinfo = UTC, fields: FieldPaths | None = None
) -> Sequence[Event | Order | Rejection]:
    """What `decode` makes of one record, but for its check of the times."""
    return Reader(ReadContext(zone, fields or {})).read_as(None, value, received).parts
