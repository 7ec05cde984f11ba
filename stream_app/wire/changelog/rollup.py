"""The exchange-wide rollup's records: what a batch contributed, and the rollup's own changelog. Both are JSON."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import msgspec

from stream_app.engine.outputs import Pane, Tallies
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.formats import STATE_FORMAT, migrated_tally, require_known_format

_CHECKPOINT_KEY = b"checkpoint"


def encode_contributions(contributions: Tallies) -> bytes:
    return _encode(panes=[(*pane, tally) for pane, tally in contributions.items()])


def decode_contributions(value: bytes) -> Iterable[tuple[Pane, list[int]]]:
    with _decoding(value) as record:
        return [((currency, end), migrated_tally(record["format"], tally)) for currency, end, tally in record["panes"]]


def rollup_changes(tallies: Tallies, panes: Iterable[Pane], next_offset: int) -> dict[bytes, bytes]:
    """A pane that has been forgotten gets an empty value."""
    records = {
        f"{pane[0]} {pane[1]}".encode(): _encode(tally=tallies[pane]) if pane in tallies else b"" for pane in panes
    }
    return records | {_CHECKPOINT_KEY: _encode(next_offset=next_offset)}


def rebuilt_rollup(latest: Mapping[bytes, bytes]) -> tuple[Tallies, int | None]:
    tallies, next_offset = {}, None
    for key, value in latest.items():
        with _decoding(value) as record:
            if key == _CHECKPOINT_KEY:
                next_offset = record["next_offset"]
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
