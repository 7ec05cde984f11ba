"""A column that holds all of an auction's bids, as a JSON list."""

import ast
import json
from contextlib import suppress

import polars as pl

from stream_app.engine.rejections import Rejection
from stream_app.wire.input.fields import read_list
from stream_app.wire.input.limits import MAX_RECORD_BYTES
from stream_app.wire.input.records.envelopes import parse_json
from stream_app.wire.input.records.lookup import mapped
from stream_app.wire.input.records.reading import ReadContext

_SCHEMA = pl.Schema(dict.fromkeys(("bids", "reason", "message"), pl.String))


def read_nested_bids(cells: pl.Series, context: ReadContext) -> pl.DataFrame:
    """`bids` as the inside of a JSON list, or the `reason` and `message` that say why not."""

    def renamed(bid: object) -> object:
        if not isinstance(bid, dict):
            return bid
        chosen = mapped([bid], context.bid_paths)
        own = {field: found.value for field, found in chosen.items()}
        if price := chosen.get("price"):
            with suppress(Rejection):  # then the reader of records will say what is wrong with it
                own["price"] = "{!r} {}".format(*price.amount()).removesuffix(" None")
        return bid | own

    def read(cell: str | None) -> tuple[str | None, str | None, str | None]:
        try:
            bids = read_list(_parsed(cell) if cell else None, "bids")
        except Rejection as rejection:
            return None, rejection.reason.value, rejection.message
        return json.dumps(list(map(renamed, bids)) if context.bid_paths else bids)[1:-1] or None, None, None

    return pl.DataFrame(list(map(read, cells)), _SCHEMA, orient="row")


def _parsed(cell: str) -> object:
    try:
        return parse_json(cell.encode(), "bids")
    except Rejection:
        if cell.startswith("[{'") and len(cell) < MAX_RECORD_BYTES:  # as pandas writes a list
            with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
                return parse_json(json.dumps(ast.literal_eval(cell)).encode())
        raise
