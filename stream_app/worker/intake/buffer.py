"""One source partition between its fetches and its commits: what has been mapped, and waits for its time."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.cluster.source_progress import ENDLESS, SourceProgress
from stream_app.kafka.record_headers import header_values
from stream_app.kafka.unpacking import Messages, Unpacker
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, concatenated, pack
from stream_app.wire.output.rejections import Rejected, TopicPosition, rejected
from stream_app.wire.sources.mapping import Mapped, joined
from stream_app.wire.sources.numerals import numerals_of
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.registry import SCHEMA_ID_HEADER
from stream_app.wire.sources.settings import Source
from stream_app.worker.intake.alignment import Mark, release_times

_NONE = np.empty(0, np.int64)
_LIVE_MS = 60_000  # a record that is younger than this is no backlog
_REJECTION_BYTES = 400  # beside what it holds of the record


class Release(NamedTuple):
    """What one transaction takes of a partition."""

    records: Packed
    sellers: Packed
    times: Ints
    rejections: list[Rejected]


class PartitionBuffer:
    """`progress` moves as records are released. If their transaction fails, the buffer is dropped."""

    def __init__(self, source: Source, progress: SourceProgress, lookahead: int) -> None:
        self.source, self.progress, self.partition = source, progress, progress.partition
        self.unpacker, self.fetched_to = Unpacker(progress.offset), progress.offset
        self.is_at_end = False  # whether a recent fetch showed nothing beyond `fetched_to`
        self.times = _NONE  # when each record is due
        self._first_end: int | None = None  # of the log, when we came
        self._arrived_at = time.monotonic()  # when a record last came beyond that
        self._mapped_to, self._lookahead = progress.offset, lookahead
        self._sent = np.full(lookahead, progress.sent_through)  # the latest times that were written, at the worst
        self._records = self._sellers = pack([])
        self._ts = self._offsets = self._read = self._skipped = _NONE
        self._rejections: deque[Rejected] = deque()

    @property
    def has_impressions(self) -> bool:
        return self.source.records == "impression"

    @property
    def sizes(self) -> Ints:
        return self._records.ends - self._records.starts + self._sellers.ends - self._sellers.starts

    @property
    def held_bytes(self) -> int:
        return int(self.sizes.sum()) + 16 * len(self._read) + sum(map(_size_of, self._rejections))

    @property
    def is_idle(self) -> bool:
        """One that we hold back is not. Nor is one that has just had an old record: a backlog may be on its way."""
        if len(self.times) or self.unpacker or not self.is_at_end:
            return False
        is_live = self.progress.sent_through > now_ms() - _LIVE_MS
        return is_live or time.monotonic() - self._arrived_at >= self.source.idle_after / 1000

    def note_log_end(self, end: int | None) -> None:
        """None while Kafka has not said so lately."""
        self.is_at_end = end is not None and self.fetched_to >= end
        self._first_end = end if self._first_end is None else self._first_end

    @property
    def held_through(self) -> int:
        return int(self.times[-1]) if len(self.times) else self.progress.sent_through

    def mark(self, slowest: int) -> Mark:
        """For its own task, which writes what it holds in order. So only what comes after that can be overtaken."""
        ahead = len(self._sent) - int(self._sent.searchsorted(slowest, "right"))
        return Mark(self.held_through, self._horizon(self._lookahead - ahead), self.has_impressions)

    def _horizon(self, lookahead: int) -> int:
        if len(self.times) > lookahead:
            return int(self.times[lookahead]) - 1
        if self.is_at_end and not self.unpacker:
            return ENDLESS
        return self.held_through

    def add(self, messages: Messages, values: Packed, mapped: Mapped) -> None:
        """`mapped` is what came of the messages, whose `values` have their schema ids in front."""
        name, topic, number = self.partition
        offsets, records = messages.offsets[mapped.origins], mapped.records
        origin = f',"revshare_source":"{topic}/{number}/'.encode()
        records = joined(records._replace(ends=records.ends - 1).compacted(), origin, numerals_of(offsets, 0), b'"}')
        self._records = concatenated([self._records, records]) if len(self._ts) else records
        self._sellers = concatenated([self._sellers, mapped.sellers])
        self._ts, self._offsets = np.append(self._ts, mapped.ts), np.append(self._offsets, offsets)
        self.times = release_times(self._ts, now_ms())

        rows = [row for row, _ in mapped.rejections]
        faults = (
            (why, TopicPosition(topic, number, int(messages.offsets[row])), values.at(row))
            for row, why in mapped.rejections
        )
        for row, record in zip(rows, rejected(faults), strict=True):
            size, received = max(record.size, int(messages.sizes[row])), int(messages.timestamps[row]) or None
            self._rejections.append(msgspec.structs.replace(record, size=size, received=received, source_name=name))
        is_skipped = np.ones(len(messages.offsets), np.bool_)
        is_skipped[mapped.origins] = is_skipped[rows] = False
        self._read = np.append(self._read, messages.offsets)
        self._skipped = np.append(self._skipped, messages.offsets[is_skipped])
        self._mapped_to = messages.next_offset
        self.unpacker.pass_to(messages.next_offset)
        if len(offsets) and offsets[-1] >= (self._first_end or 0):
            self._arrived_at = time.monotonic()

    def release(self, count: int, rejection_bytes: int) -> Release:
        """About so many records, and the rejections and skipped records among them. It ends between two messages."""
        count = count and int(self._offsets.searchsorted(self._offsets[count - 1], "right"))
        offset = int(self._offsets[count]) if count < len(self._offsets) else self._mapped_to
        rejections: list[Rejected] = []
        while self._rejections and (at := _offset_of(self._rejections[0])) < offset:
            if rejection_bytes <= 0 and rejections and at > _offset_of(rejections[-1]):
                offset = at
            else:
                rejections.append(self._rejections.popleft())
                rejection_bytes -= _size_of(rejections[-1])
        count, read, skipped = (int(each.searchsorted(offset)) for each in (self._offsets, self._read, self._skipped))
        taken, kept = slice(count), slice(count, None)
        release = Release(self._records.take(taken), self._sellers.take(taken), self.times[taken], rejections)
        self._records, self._sellers = self._records.take(kept), self._sellers.take(kept)
        self._ts, self._offsets, self.times = self._ts[kept], self._offsets[kept], self.times[kept]
        self._read, self._skipped = self._read[read:], self._skipped[skipped:]

        self._sent = np.sort(np.append(self._sent, release.times), kind="stable")[count:] if count else self._sent
        before = self.progress
        sent_through = int(release.times[-1]) if count else before.sent_through
        self.progress = msgspec.structs.replace(
            before,
            offset=offset,
            watermark=int(self.times[0]) if len(self.times) else sent_through,
            sent_through=sent_through,
            read=before.read + read,
            written=before.written + count,
            skipped=before.skipped + skipped,
            rejected=before.rejected + len(rejections),
        )
        self.progress = msgspec.structs.replace(
            self.progress, horizon=self._horizon(self._lookahead), is_idle=self.is_idle
        )
        return release


def map_into(buffers: Sequence[PartitionBuffer], reader: SourceReader, most_bytes: int) -> None:
    """The next records of some partitions of one source, in one call, since each call has its price."""
    messages = [buffer.unpacker.peek(2**31, most_bytes) for buffer in buffers]
    values = [_framed(each) if reader.source.needs_registry else each.values for each in messages]
    whole = concatenated(values) if len(values) > 1 else values[0]
    mapped, first = reader.read(whole, np.concatenate([each.timestamps for each in messages])), 0
    for buffer, own_messages, own_values in zip(buffers, messages, values, strict=True):
        buffer.add(own_messages, own_values, mapped.part(first, first + own_values.size))
        first += own_values.size


def _framed(messages: Messages) -> Packed:
    """A schema id that came in a header goes in front, where a rejection keeps it too."""
    headers = header_values(messages, SCHEMA_ID_HEADER)
    return joined(headers.compacted(), messages.values) if (headers.ends > headers.starts).any() else messages.values


def _offset_of(record: Rejected) -> int:
    assert isinstance(record.source, TopicPosition)
    return record.source.offset


def _size_of(record: Rejected) -> int:
    return _REJECTION_BYTES + len(record.original) + len(record.original_base64)
