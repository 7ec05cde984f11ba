"""Sources made from TOML, and what they make of some records."""

import json
import tomllib
from decimal import Decimal
from typing import NamedTuple

from stream_app.support.packed import pack
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.settings import Source

MONDAY = 1_767_571_200_000
BASIC = {"id": "i", "seller": "s", "ts": "t", "bids": "b", "buyer": "n", "price": "p"}


class Ended(NamedTuple):
    """How a command did."""

    code: int
    out: str
    err: str


def reader_of(table, registry=None):
    ((name, settings),) = tomllib.loads(table)["sources"].items()
    return SourceReader(name, Source(**settings), registry)


def reader_with(fields=(), registry=None, **settings):
    """BASIC's fields, with others beside or in place of them. None takes one away."""
    fields = {name: path for name, path in (BASIC | dict(fields)).items() if path}
    return SourceReader("own", Source(**{"topic": "t", "fields": fields} | settings), registry)


def outcomes(reader, values):
    """For each record: its plain record with exact amounts, or "reason: message", or None if it was skipped."""
    mapped, found = reader.read(pack(values), MONDAY), [None] * len(values)
    for origin, record, seller, ts in zip(
        mapped.origins, mapped.records.unpacked(), mapped.sellers.unpacked(), mapped.ts, strict=True
    ):
        found[origin] = json.loads(record, parse_float=Decimal)
        assert (found[origin]["seller"], found[origin]["ts"]) == (seller.decode(), ts)
    for origin, why in mapped.rejections:
        assert found[origin] is None
        found[origin] = f"{why.reason}: {why.message}"
    return found
