"""JSON objects that can only be read together, as a table: one bid each, no times, or notation that a file settles."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from stream_app.engine.field_paths import AUCTION_FIELDS, TOP_TWO_FIELDS
from stream_app.engine.rejections import Rejection
from stream_app.logs.cells.notation import SERIALS
from stream_app.logs.cells.rows import EXTRA_SCHEMA, extras
from stream_app.logs.headers import NO_COST, OF_A_BID, OF_AN_AUCTION, listed
from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.json_records import JsonRecords
from stream_app.logs.tables import AMOUNT_FIELDS, NO_TIMES, ROW_SCHEMA, Table
from stream_app.market.money import as_micros
from stream_app.support.compiled import Ints
from stream_app.wire.input.fields import label_of
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.bid_lists import names_no_buyer
from stream_app.wire.input.records.envelopes import Layers
from stream_app.wire.input.records.flat import REQUIRED, fields_in
from stream_app.wire.input.records.lookup import Fields, Found, at_path
from stream_app.wire.input.records.names import OWN, meaning, plain
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.records.signals import is_signal_key
from stream_app.wire.input.records.terms import pricing_in

SAMPLED_RECORDS = 200
_SHARED = [field for field in AUCTION_FIELDS if field not in ("ts", "bids")]
_STATED = ("offer", "cleared_buyer", "cleared_price")
_CLEAR_TIME = re.compile(r"[0-9]{10,}(\.[0-9]*)?$|[0-9]{4}-")
_OWN_PARTS = ("order", "openrtb", "prebid")

Passer = Callable[[JsonRecords, ReadContext, Ints], None]


class Sampled(NamedTuple):
    kind: str | None
    layers: Layers
    fields: Fields


def sampled(file: LogFile, first: JsonRecords) -> list[Sampled]:
    """The first records but the orders. Says so if a path fits none of them."""
    reader, records = Reader(file.options.context), []
    for value in first.values[:SAMPLED_RECORDS]:
        with suppress(Rejection):
            records += [Sampled(*each, fields_in(each[1], reader.context)) for each in reader.records_in(value)]
    records = [each for each in records if each.kind != "order"]
    if all(each.kind != "flat" for each in records) and any(map(_is_row_typed_impression, records)):
        records = [each._replace(kind="row") if each.kind == "impression" else each for each in records]
    if records and not any(each.kind in _OWN_PARTS for each in records):
        _check_paths(file, records)
    return records


def _is_row_typed_impression(record: Sampled) -> bool:
    """Then that `type` is the producer's own word."""
    return record.layers[0].get("type") == "impression" and record.fields.keys() >= {"buyer", "price"}


def _check_paths(file: LogFile, records: list[Sampled]) -> None:
    context, keys = file.options.context, list({key: None for each in records for key in each.layers[0]})
    lists = (each.fields["bids"].value for each in records if "bids" in each.fields)
    bids = [bid for value in lists if isinstance(value, list | str) for bid in _listed(value)]
    for field, path in context.paths.items():
        is_found = any(at_path(layer, path) is not None for each in records for layer in each.layers)
        is_in_bids = field in context.bid_paths and (
            not bids or any(at_path(bid, context.bid_paths[field]) for bid in bids)
        )
        if path and not (is_found or is_in_bids):
            if field in file.options.chosen and not any(path in each.layers[0] for each in records):
                raise file.error(f"no column is named {path!r}; {listed(keys)}")
            if not all(_has_own_names(each) and field in each.fields for each in records):
                file.warn(f"none of the first records has {path!r}, which [fields] names for {field}")
    found = {field for each in records for field in each.fields}
    lacks_cost = found >= {"id", "seller"} and "cost" not in found | context.paths.keys()
    if lacks_cost and not any(map(_has_own_names, records)) and not all(map(meaning, keys)):
        file.warn(NO_COST)


def _listed(bids: object) -> Iterator[object]:
    return (bid for index in range(10) if (bid := at_path(bids, str(index))) is not None)


def _has_own_names(record: Sampled) -> bool:
    return all(key in record.layers[0] for key in REQUIRED)


def context_for(file: LogFile, records: list[Sampled]) -> ReadContext:
    """The reader takes an `id` at its word, but a file can show that one covers several slots."""
    context, slots = replace(file.options.context, zone=file.zone), dict[tuple[str, str], Found]()
    for each in records if "slot" not in context.paths else ():
        if (
            each.kind == "flat"
            and each.fields.keys() >= {"id", "seller", "slot"}
            and plain(each.fields["id"].key) == "id"
        ):
            slot, name = each.fields["slot"], (label_of(each.fields["seller"].value), label_of(each.fields["id"].value))
            if slots.setdefault(name, slot).value != slot.value and plain(slot.key) != "transactionid":
                file.warn(
                    f'an id covers several slots; for the topic to tell them apart, set slot = "{slot.key}" in [fields]'
                )
                return replace(context, paths={**context.paths, "slot": slot.key})
    return context


def table_fields(file: LogFile, records: list[Sampled]) -> list[str] | None:
    """The table's fields, or None if each record can be read on its own."""
    if file.options.format == "openrtb" or any(each.kind in _OWN_PARTS for each in records):
        return None
    found, kinds = {field for each in records for field in each.fields}, [each.kind for each in records]
    if not found >= {"id", "seller"}:
        return None
    if "ts" not in found and file.options.needs_times:
        raise file.error(f"{NO_TIMES}; {listed(list({key: None for each in records for key in each.layers[0]}))}")
    shared = [*_SHARED, *found & {"ts"}, *(f"{field}_currency" for field in AMOUNT_FIELDS)]
    if kinds.count("row") > kinds.count("flat"):
        return [*shared, "buyer", "price"]
    is_told = bool(file.options.decimal or file.options.date_order)
    if "flat" in kinds and ("ts" not in found or any(_needs_the_file(each, is_told) for each in records)):
        return [*shared, *(["bids"] if "bids" in found else ["buyer", *TOP_TWO_FIELDS])]
    return None


def _is_clear_time(value: object) -> bool:
    if isinstance(value, str):
        return bool(_CLEAR_TIME.match(value))
    return not (isinstance(value, int | float) and SERIALS[0] <= value <= SERIALS[1])


def _needs_the_file(record: Sampled, is_told: bool) -> bool:
    """Whether it has a date or an amount that the rest of the file may have to explain, as it does in a CSV."""
    if _has_own_names(record) and not is_told:
        return False
    texts = (found.value for field, found in record.fields.items() if field in AMOUNT_FIELDS and field not in _STATED)
    ts = record.fields.get("ts")
    is_odd_time = ts is not None and not _is_clear_time(ts.value)
    return is_odd_time or any(isinstance(text, str) and (is_told or as_micros(text) is None) for text in texts)


def read_json_rows(
    file: LogFile,
    context: ReadContext,
    fields: list[str],
    records: list[Sampled],
    blocks: Iterable[tuple[JsonRecords, Ints]],
    pass_on: Passer,
) -> Table:
    """`pass_on` gets the records that are none of the table's, such as orders."""
    # Units are applied here, since each object may have its own.
    headers = {field: field for field in fields}
    for field in ("ts", "slot"):
        if key := next((each.fields[field].key for each in records if field in each.fields), None):
            headers[field] = key
    kinds = {"row" if "price" in fields else "flat", None}
    kinds |= {"impression" for each in records if each.kind == "row" and _is_row_typed_impression(each)}
    frames = (_frame(file, Reader(context), fields, kinds, *block, pass_on) for block in blocks)
    return Table(headers, frames, groups_rows="bids" not in fields)


def _frame(
    file: LogFile,
    reader: Reader,
    fields: list[str],
    kinds: set[str | None],
    block: JsonRecords,
    positions: Ints,
    pass_on: Passer,
) -> pl.DataFrame:
    rows, others = [], []
    for index, (value, line) in enumerate(zip(block.values, block.lines.tolist(), strict=True)):
        try:
            records = [(kind, layers, fields_in(layers, reader.context)) for kind, layers in reader.records_in(value)]
        except Rejection:
            records = []
        if records and all(kind in kinds and "id" in found for kind, _, found in records):
            rows += [
                (positions[index], line, value, *_cells(file, layers, found, fields)) for _, layers, found in records
            ]
        else:
            others.append(index)
    if others:
        pass_on(
            JsonRecords([block.values[index] for index in others], block.lines[others]),
            reader.context,
            positions[others],
        )
    return pl.DataFrame(
        rows,
        pl.Schema({"position": pl.Int64, **ROW_SCHEMA, **dict.fromkeys(fields, pl.String), **EXTRA_SCHEMA}),
        orient="row",
    )


def _cells(file: LogFile, layers: Layers, found: Fields, fields: Sequence[str]) -> list[object]:
    """The row's damage, its fields' cells, and what is passed on."""
    buyer, extra = found.get("buyer"), (OF_A_BID | OF_AN_AUCTION) - {"buyer", "seat"}
    if "price" in fields and buyer and buyer.name.rank > OWN and ("seat" in found or names_no_buyer(buyer)):
        extra |= {"buyer", "seat"}
    elif "seat" in found:
        found.setdefault("buyer", found["seat"])
    if "slot" in found and "price" in fields and plain(found["slot"].key) == "transactionid":
        del found["slot"]
    pairs = [(each.key, each.value) for field, each in found.items() if field in extra]
    if "status" in file.options.context.paths:
        pairs += [("status", found["status"].value)] if "status" in found else []
    else:
        pairs += [(key, value) for layer in layers for key, value in layer.items() if is_signal_key(key)]
    cells, damage = {}, None
    for field in fields:
        try:
            if field in found and field not in extra:
                cells[field] = _as_text(file, found[field], field)
        except Rejection as rejection:
            damage = damage or rejection.message
    return [damage, *map(cells.get, fields), *extras(pairs)]


def _as_text(file: LogFile, found: Found, field: str) -> str | None:
    value = found.value
    if value == "" or field in ("segment", "arm", "slot"):
        return label_of(value) or None
    if field == "ts" and type(value) is int and _is_clear_time(value):  # its own key may tell its unit
        with suppress(Rejection):
            return str(found.time(file.zone))
    if field == "pricing":
        return pricing_in({field: found}, file.warn)
    if field in AMOUNT_FIELDS and (not isinstance(value, str) or found.name.per_unit > 1 or found.name.currency):
        with suppress(Rejection):  # the table will say what is wrong with it
            amount, currency = found.amount()
            return f"{amount!r}{'' if 'e' in repr(amount) else 'e0'} {currency or ''}"
    if field not in ("ts", "bids", *AMOUNT_FIELDS):
        return found.text()
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)
