"""The exchange-wide rollup's records: what a batch contributed, and the rollup's own changelog. Both are JSON."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import msgspec

from stream_app.engine.outputs import Pane, Tallies
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.formats import STATE_FORMAT, migrated_tally, require_known_format

_CHECKPOINT_KEY = b"checkpoint"
_PANES_PER_RECORD = 50


def encode_contributions(contributions: Tallies) -> list[bytes]:
    panes = [(*pane, tally) for pane, tally in contributions.items()]
    return [
        _encode(panes=panes[start : start + _PANES_PER_RECORD]) for start in range(0, len(panes), _PANES_PER_RECORD)
    ]


def decode_contributions(value: bytes) -> Iterable[tuple[Pane, list[int]]]:
    with _decoding(value) as record:
        return [((currency, end), migrated_tally(record["format"], tally)) for currency, end, tally in record["panes"]]


def rollup_changes(tallies: Tallies, panes: Iterable[Pane], next_offset: int, topic_id: int = 0) -> dict[bytes, bytes]:
    """A pane that has been forgotten gets an empty value."""
    records = {
        f"{pane[0]} {pane[1]}".encode(): _encode(tally=tallies[pane]) if pane in tallies else b"" for pane in panes
    }
    return records | {_CHECKPOINT_KEY: _encode(next_offset=next_offset, topic_id=topic_id)}


def rebuilt_rollup(latest: Mapping[bytes, bytes], topic_id: int = 0) -> tuple[Tallies, int | None]:
    """There is no offset to go on from if the contributions are now another topic."""
    tallies, next_offset = {}, None
    for key, value in latest.items():
        with _decoding(value) as record:
            if key == _CHECKPOINT_KEY:
                is_same = not topic_id or record.get("topic_id", 0) in (0, topic_id)
                next_offset = record["next_offset"] if is_same else None
            else:
                currency, end = key.decode().split()
                tallies[currency, int(end)] = migrated_tally(record["format"], record["tally"])
    return tallies, next_offset


def _encode(**fields: object) -> bytes:
    return msgspec.json.encode({"format": STATE_FORMAT, **fields})


@contextmanager
def _decoding(value: bytes) -> Iterator[dict[str, Any]]:
    try:
        document = msgspec.json.decode(value)
        require_known_format(document["format"])
        yield document
    except (ValueError, KeyError, TypeError):
        raise UnusableState("the exchange's rollup met a record that no worker wrote") from None
