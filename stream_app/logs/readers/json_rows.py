"""JSON objects that are not input records as they stand: other names, one bid each, or no times."""

import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import polars as pl

from stream_app.engine.rejections import Rejection
from stream_app.logs.headers import candidates, field_named
from stream_app.logs.readers.json_records import JsonRecords
from stream_app.logs.source import Source
from stream_app.logs.tables import AMOUNT_FIELDS, ROW_SCHEMA, Table, locate_columns
from stream_app.wire.input.decode import parse_json
from stream_app.wire.input.fields import read_object, read_text
from stream_app.wire.input.openrtb_envelope import is_openrtb

_SAMPLED_RECORDS = 200
_REQUIRED = {"id", "seller", "ts"}
_OPTIONAL = ("cost", "reserve", "pricing", "currency")


def sampled_keys(source: Source, records: JsonRecords) -> list[str] | None:
    """The keys that the first objects use, or None if these are records as the input topic has them."""
    documents = [document for document in map(_parsed, records.values[:_SAMPLED_RECORDS]) if isinstance(document, dict)]
    documents = [
        each for each in documents if "bids" in each or each.get("type") not in ("contract", "adjustment", "reversal")
    ]
    keys = list({key: None for document in documents for key in document})
    if any(map(is_openrtb, documents)) or not keys:
        return None
    if source.options.columns:
        return keys
    found = candidates(keys, {})
    if "bids" not in found:
        return None if set(keys) >= _REQUIRED and not found.keys() & {"price", "top_bid"} else keys
    bids = (bid for document in documents if isinstance(document.get("bids"), list) for bid in document["bids"])
    bid_keys = {key for bid in islice(bids, _SAMPLED_RECORDS) if isinstance(bid, dict) for key in bid}
    renamed = (found.keys() & {*_REQUIRED, *_OPTIONAL, "bids"}) - set(keys)
    renamed |= ({"buyer", "price"} & set(map(field_named, bid_keys))) - bid_keys
    return keys if renamed or ("ts" not in found and found.keys() >= {"id", "seller"}) else None


def read_json_rows(source: Source, keys: list[str], blocks: Iterable[JsonRecords]) -> Table:
    chosen = source.options.columns
    columns = locate_columns(source, keys)
    # Objects leave out what they lack, so a field may first appear after the sample.
    fields = list(dict.fromkeys([*columns, *_OPTIONAL]))
    headers = {field: keys[at] for field, at in columns.items()}
    return Table(fields, _frames(blocks, fields, headers, chosen), groups_rows="bids" not in columns)


def _frames(
    blocks: Iterable[JsonRecords], fields: list[str], headers: dict[str, str], chosen: Mapping[str, str]
) -> Iterator[pl.DataFrame]:
    @functools.lru_cache(256)
    def keys_of_fields(keys: tuple[str, ...]) -> list[str | None]:
        found = {field: keys[matches[0]] for field, matches in candidates(keys, chosen).items()}
        return [headers[field] if headers.get(field) in keys else found.get(field) for field in fields]

    schema = pl.Schema({**ROW_SCHEMA, **dict.fromkeys(fields, pl.String)})
    for values, lines in blocks:
        rows = []
        for value, line in zip(values, lines.tolist(), strict=True):
            cells: dict[str, str] = {}
            damage = None
            try:
                document = read_object(parse_json(value), "the record")
                for field, key in zip(fields, keys_of_fields(tuple(document)), strict=True):
                    if key is not None and document[key] is not None:
                        cells[field] = _as_text(document[key], field)
            except Rejection as rejection:
                damage = rejection.message
            rows.append((line, value, damage, *map(cells.get, fields)))
        yield pl.DataFrame(rows, schema, orient="row")


def _parsed(value: bytes) -> object:
    try:
        return parse_json(value)
    except Rejection:
        return None


def _as_text(value: Any, field: str) -> str:
    if value == "":
        return ""
    if field != "bids" and (isinstance(value, str) or field not in ("ts", *AMOUNT_FIELDS)):
        return read_text(value, field)
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # JSON can spell half a character
    text = json.dumps(value)
    return f"{text}e0" if field in AMOUNT_FIELDS and type(value) is float and "e" not in text and "." in text else text
