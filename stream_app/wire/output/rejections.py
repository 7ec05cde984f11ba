"""The record that says why another was not settled, and holds its bytes."""

import base64
from collections.abc import Iterable, Iterator

from msgspec import Struct

from stream_app.engine.outputs import Published
from stream_app.engine.rejections import Reason, Rejection

_KEPT_BYTES = 600_000  # as base64, and with the preview, this still fits Kafka's default limit of 1 MB
_PREVIEW_BYTES = 2_000


class TopicPosition(Struct, frozen=True, gc=False):
    topic: str
    partition: int
    offset: int


class FilePosition(Struct, frozen=True, gc=False):
    file: str
    line: int


class Rejected(Published, frozen=True, kw_only=True):
    """`original_base64` is the record's bytes, all of them unless `truncated`. `original` is their start, to read."""

    reason: Reason
    message: str
    source: TopicPosition | FilePosition
    original: str
    original_base64: str
    size: int
    truncated: bool
    received: int | None = None  # the record's Kafka time. Older rejections, and those of files, lack it.
    source_name: str | None = None  # of the `[sources.NAME]` that could not map it


def rejected(faults: Iterable[tuple[Rejection, TopicPosition | FilePosition, bytes | None]]) -> Iterator[Rejected]:
    """A request can have a thousand rejected impressions, so only its first rejection carries all of a large record."""
    previous = None
    for rejection, source, value in faults:
        value = rejection.original or value
        original, kept = value or b"", _PREVIEW_BYTES if (source, value) == previous else _KEPT_BYTES
        yield Rejected(
            reason=rejection.reason,
            message=rejection.message,
            source=source,
            original=original[:_PREVIEW_BYTES].decode(errors="replace"),
            original_base64=base64.b64encode(original[:kept]).decode(),
            size=len(original),
            truncated=len(original) > kept,
        )
        previous = source, value
