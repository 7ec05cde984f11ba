"""A column that holds all of an auction's bids, as a JSON list."""

import functools
from collections.abc import Mapping

import msgspec
import polars as pl

from stream_app.engine.rejections import Rejection
from stream_app.logs.headers import candidates
from stream_app.wire.input.decode import parse_json
from stream_app.wire.input.fields import read_bids

_SCHEMA = pl.Schema(dict.fromkeys(("bids", "reason", "message"), pl.String))


def read_nested_bids(cells: pl.Series, chosen: Mapping[str, str]) -> pl.DataFrame:
    """`bids` as the inside of a JSON list, or the `reason` and `message` that say why not."""

    @functools.lru_cache(256)
    def renaming(keys: tuple[str, ...]) -> dict[str, str]:
        found = candidates(keys, chosen)
        return {
            field: keys[found[field][0]]
            for field in ("buyer", "price")
            if field in found and (field in chosen or field not in keys)
        }

    def renamed(bid: object) -> object:
        return bid | {field: bid[key] for field, key in renaming(tuple(bid)).items()} if isinstance(bid, dict) else bid

    def read(cell: str | None) -> tuple[str | None, str | None, str | None]:
        try:
            entries = parse_json(cell.encode(), "bids") if cell else None
            bids = read_bids(list(map(renamed, entries)) if isinstance(entries, list) else entries)
        except Rejection as rejection:
            return None, rejection.reason.value, rejection.message
        return msgspec.json.encode(bids)[1:-1].decode() or None, None, None

    return pl.DataFrame(list(map(read, cells)), _SCHEMA, orient="row")
