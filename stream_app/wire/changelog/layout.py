"""The stored format. A key is a kind, a chunk number and a seller; a value is the format version and varints.

Rings are stored in chunks, keyed by their place in the ring. A commit rewrites only the chunks that it touched, and
compaction alone keeps a changelog as small as the state.
"""

import struct
from typing import Literal, NamedTuple

from stream_app.engine.book import PANE_WIDTH
from stream_app.engine.history import HISTORY_WIDTH
from stream_app.market.curve import CURVE_WIDTH
from stream_app.support.errors import UnusableState

STATE_FORMAT = 2
KEY_HEAD = struct.Struct(">cI")

TableName = Literal["accounts", "history", "reserves"]


class Part(NamedTuple):
    """One of a book's stores. Without `marks` it is no ring, and is stored whole with each new model."""

    kind: bytes
    table: TableName
    store: str
    width: int
    marks: str | None = None
    chunk_rows: int = 0


ACCOUNT_KIND = b"a"
CHECKPOINT_KEY = KEY_HEAD.pack(b"k", 0)
PARTS = (
    Part(b"i", "accounts", "ids", 1, "id_marks", 32),
    Part(b"p", "accounts", "panes", PANE_WIDTH, "pane_marks", 1),
    Part(b"h", "history", "histories", HISTORY_WIDTH, "history_marks", 16),
    Part(b"c", "reserves", "curves", CURVE_WIDTH),  # the smoothed reserves follow from these columns
    Part(b"r", "reserves", "revenue_peaks", 1),
)


class Checkpoint(NamedTuple):
    next_offset: int
    partition_count: int
    seller_count: int


def require_known_format(version: int) -> None:
    if version > STATE_FORMAT:
        message = f"the stored state has format {version}, and this revshare reads up to {STATE_FORMAT}; upgrade it"
        raise UnusableState(message)
