"""Parquet. A row's number stands in for its line."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stream_app.logs.log_file import LogFile
from stream_app.logs.tables import (
    AMOUNT_FIELDS,
    BATCH_ROWS,
    Table,
    as_original,
    headers_by_field,
    is_usable,
    locate_columns,
    may_hold_records,
    unmistakable,
    warn_if_rounded,
)
from stream_app.wire.input.records.signals import is_signal_key

_NAMES = ("id", "slot", "seller", "buyer", "second_buyer", "cleared_buyer", "segment", "arm")


def read_parquet(file: LogFile, content: IO[bytes]) -> Table:
    with _naming_damage(file):
        parquet = pq.ParquetFile(content, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
    names = _with_leaves(parquet.schema_arrow.empty_table(), keeps_structs=False).column_names
    structs = [name for name in parquet.schema_arrow.names if name not in names]
    names += filter(is_signal_key, structs)  # a wrapped flag
    if any(map(may_hold_records, structs)) and not is_usable(names, file.options):
        names = parquet.schema_arrow.names
    headers = headers_by_field(names, locate_columns(file, names))
    return Table(headers, _frames(file, parquet, headers))


def _with_leaves(table: pa.Table, keeps_structs: bool = True) -> pa.Table:
    """A struct's fields as columns, under such names as `publisher.domain`."""
    structs = [(field, table[at]) for at, field in enumerate(table.schema) if pa.types.is_struct(field.type)]
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    for field, column in structs if keeps_structs else ():
        table = table.append_column(field, column)
    return table


def _frames(file: LogFile, parquet: pq.ParquetFile, headers: dict[str, str]) -> Iterator[pl.DataFrame]:
    wanted, first = sorted(set(headers.values())), 1
    holders = [name for name in parquet.schema_arrow.names if any(f"{each}.".startswith(f"{name}.") for each in wanted)]
    with _naming_damage(file):
        for batch in parquet.iter_batches(BATCH_ROWS, columns=holders):
            batch.validate(full=True)  # neither library checks by itself that text is UTF-8
            leaves = _with_leaves(pa.table(batch)).select(wanted)
            stored = pl.DataFrame(leaves.cast(pa.schema(map(_for_polars, leaves.schema))))
            cells = pl.DataFrame([_as_text(column) for column in stored])
            fields = {}
            for field, header in headers.items():
                text = pl.nth(cells.get_column_index(header))  # not by name, which Polars may read as a pattern
                if field in _NAMES and stored[header].dtype.is_float():
                    text = text.replace("NaN", None)  # pandas's word for a gap
                    if field in ("id", "seller"):
                        warn_if_rounded(file, header, stored[header])
                is_number = stored[header].dtype.is_numeric() or pa.types.is_decimal(leaves[header].type)
                fields[field] = unmistakable(text) if is_number and field in AMOUNT_FIELDS else text
            lines = pl.int_range(first, first + cells.height)
            yield cells.select(line=lines, original=as_original(cells), damage=pl.lit(None, pl.String), **fields)
            first += cells.height


def _for_polars(field: pa.Field) -> pa.Field:
    """It knows no zone such as +05:30, and no decimal as wide as BigQuery's BIGNUMERIC."""
    kind = field.type
    if pa.types.is_timestamp(kind) and kind.tz:
        return field.with_type(pa.timestamp(kind.unit, "UTC"))
    if pa.types.is_decimal256(kind):
        return field.with_type(pa.string())
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_for_polars, kind)))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return field.with_type(pa.large_list(_for_polars(kind.value_field)))
    return field


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested():
        column = column.cast(_without_float32(column.dtype))
        texts = [None if value is None else json.dumps(value, default=str) for value in column.to_list()]
        return pl.Series(column.name, texts, pl.String)
    if column.dtype.is_float():  # pandas stores whole numbers as floats in a column that has gaps
        return column.cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)


def _without_float32(kind: Any) -> Any:
    """Widened, a 32-bit 16.13 would be 16.129999. Its text is what was meant."""
    if isinstance(kind, pl.List):
        return pl.List(_without_float32(kind.inner))
    if isinstance(kind, pl.Struct):
        return pl.Struct({field.name: _without_float32(field.dtype) for field in kind.fields})
    return pl.String() if kind == pl.Float32 else kind


@contextmanager
def _naming_damage(file: LogFile) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError) as error:
        raise file.error(f"cannot be read as Parquet: {str(error).splitlines()[0]}") from None
