"""Orders as records of the input topic."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import islice

import msgspec

from stream_app.engine.inputs import Close, Expire, Finalize, Shrink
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
    return records_for(Shrink(()), sellers)


def expire_records(order: Expire) -> list[bytes]:
    return records_for(order, order.sellers)


def records_for(order: Close | Shrink | Expire | Finalize, sellers: Iterable[str]) -> list[bytes]:
    """The same order for these sellers."""
    if isinstance(order, Close):
        return close_records(order, sellers)
    fields = {"type": type(order).__name__.lower(), "format": FORMAT, **vars(order)}
    return [msgspec.json.encode(fields | {"sellers": some}) for some in _in_portions(sellers)]


def _in_portions(sellers: Iterable[str]) -> Iterator[tuple[str, ...]]:
    rest = iter(sellers)
    while some := tuple(islice(rest, _SELLERS_PER_RECORD)):
        yield some
