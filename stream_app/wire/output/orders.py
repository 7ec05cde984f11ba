"""Orders as records of the input topic."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import islice

import msgspec

from stream_app.engine.inputs import Close, Expire
from stream_app.engine.outputs import FORMAT

_SELLERS_PER_RECORD = 64  # the longest names still fit the limit on a record


def close_record(order: Close) -> bytes:
    fields = {"type": "close", "format": FORMAT, **asdict(order)}
    return msgspec.json.encode(
        {name: value for name, value in fields.items() if value is not None and value is not False}
    )


def close_records(order: Close, sellers: Iterable[str]) -> list[bytes]:
    """The same order for these sellers, in as many records as that takes."""
    return [close_record(replace(order, sellers=some)) for some in _in_portions(sellers)]


def shrink_records(sellers: Iterable[str]) -> list[bytes]:
    return [
        msgspec.json.encode({"type": "shrink", "format": FORMAT, "sellers": some}) for some in _in_portions(sellers)
    ]


def expire_records(order: Expire) -> list[bytes]:
    fields = {"type": "expire", "format": FORMAT, "through": order.through}
    return [msgspec.json.encode(fields | {"sellers": some}) for some in _in_portions(order.sellers)]


def _in_portions(sellers: Iterable[str]) -> Iterator[tuple[str, ...]]:
    rest = iter(sellers)
    while some := tuple(islice(rest, _SELLERS_PER_RECORD)):
        yield some
