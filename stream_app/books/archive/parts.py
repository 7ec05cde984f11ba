"""An archive's Parquet files. Each row has a record's own bytes, which are what is read back, and typed columns."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stream_app.books.settlements.columns import ABSENT, AuctionColumns, Batch, as_arrow, from_arrow
from stream_app.support.compiled import Ints, Records
from stream_app.support.errors import RevshareError
from stream_app.support.texts import Texts

ARCHIVE_FORMAT = 1
_FORMAT_KEY = b"revshare.archive.format"
_ROW_GROUP = 50_000  # a look-up reads one of these
_NAMES = pa.dictionary(pa.int32(), pa.string())  # which Parquet holds as plain text
_MONEY = pa.decimal128(38)  # with 38 digits, a query's sum cannot overflow
_TERMS = ("period", "policy", "currency", "unit", "contract")
_AMOUNTS = ("price_micros", "payout_micros", "fee_micros", "cost_micros", "reserve_micros", "bank_micros")
_TEXTS = ("type", "seller", "id", *_TERMS, "winner", "segment", "arm", "reason", "sale_id", "sale_period")
_TYPED = pa.struct(
    dict.fromkeys(_TEXTS, pa.string())
    | {"seq": pa.int64(), "sale_seq": pa.int64(), "ts": pa.timestamp("ms", "UTC"), "alpha": pa.float64()}
    | {"sold": pa.bool_(), "late": pa.bool_()}
    | dict.fromkeys(_AMOUNTS, _MONEY)
)
_KAFKA = {"kafka_partition": pa.int32(), "kafka_offset": pa.int64(), "kafka_key": pa.binary(), "record": pa.binary()}
_SCHEMA = pa.schema(
    {each.name: _NAMES if each.name in _TEXTS and each.name != "id" else each.type for each in _TYPED}
    | _KAFKA
    | {"record": pa.large_binary()}
)
_NO_FIT = (pa.ArrowException, msgspec.MsgspecError, RecursionError, ValueError, TypeError, OverflowError)
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def as_tables(batch: Batch) -> list[pa.Table]:
    """The plain auctions, and the others. One that does not fit the typed columns is kept, with nulls in them."""
    assert batch.keys is not None
    is_read, tables = batch.auctions.is_read, []
    for rows, typed in ((np.flatnonzero(is_read), _typed_auctions), (np.flatnonzero(~is_read), _typed_others)):
        if len(rows):
            records = batch.records if len(rows) == len(batch) else batch.records.take(rows)
            own = np.full(len(rows), batch.partition), batch.offsets[rows], as_arrow(batch.keys.take(rows)), records
            columns = typed(batch, rows) | dict(zip(_KAFKA, own, strict=True))
            arrays = [columns.get(each.name, pa.nulls(len(rows), each.type)) for each in _SCHEMA]
            tables.append(pa.Table.from_arrays(arrays, schema=_SCHEMA))
    return tables


def write_part(tables: Sequence[pa.Table], file: IO[bytes]) -> None:
    """Only the columns that tell one row group from another have statistics, which are slow to make."""
    with pq.ParquetWriter(
        file,
        _SCHEMA,
        compression={name: "zstd" if name in ("record", "id") else "lz4" for name in _SCHEMA.names},
        column_encoding=dict.fromkeys(("seq", "ts", "kafka_partition", "kafka_offset"), "DELTA_BINARY_PACKED"),
        write_batch_size=4096,
        use_dictionary=[each.name for each in _SCHEMA if each.type == _NAMES],
        write_statistics=["type", "period", "ts", "kafka_partition", "kafka_offset"],
        write_page_checksum=True,
        store_schema=False,
    ) as writer:
        writer.add_key_value_metadata({_FORMAT_KEY: str(ARCHIVE_FORMAT)})
        for table in tables:
            writer.write_table(table, _ROW_GROUP)


def part_batches(paths: Sequence[Path]) -> Iterator[Batch]:
    """The records of parts that were written together, a partition at a time and in its order."""
    rows = pa.concat_tables(map(_read, paths))
    origin = str(paths[0] if len(paths) == 1 else paths[0].parent.with_name("*") / paths[0].name)
    for partition in sorted(rows["kafka_partition"].unique().to_pylist()):
        own = rows.filter(pc.equal(rows["kafka_partition"], partition))
        order = np.argsort(offsets := own["kafka_offset"].to_numpy(), kind="stable")
        values, keys = (from_arrow(own[name]).take(order) for name in ("record", "kafka_key"))
        yield Batch(values, keys, offsets[order], f"{origin}, partition {partition}, offset", partition)


def require_known_format(path: Path, version: int) -> None:
    if version > ARCHIVE_FORMAT:
        raise RevshareError(f"{path} has the archive format {version}, which needs a newer revshare")


def _typed_auctions(batch: Batch, rows: Ints) -> dict[str, Any]:
    columns = batch.auctions
    typed = {name: _names(columns, name, rows) for name in ("seller", "winner", "segment", "arm")}
    typed["type"] = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), ["auction"])
    terms = pa.array(columns.terms_index[rows])
    for name in (*_TERMS, "alpha"):
        values = pa.array([each and getattr(each, name) for each in columns.terms], _TYPED.field(name).type)
        typed[name] = (values if name == "alpha" else values.dictionary_encode()).take(terms)
    typed["id"] = as_arrow(columns.text("id").packed.take(rows))
    typed |= {name: columns[name][rows] for name in ("seq", "ts")}
    typed |= {name: columns.is_set(name)[rows] for name in ("sold", "late")}
    return typed | {name: _decimals(columns[name][rows]) for name in _AMOUNTS}


def _names(columns: AuctionColumns, name: str, rows: Ints) -> pa.Array:
    distinct, indexes = columns.text(name).distinct
    codes = pa.array(indexes[rows].astype(np.int32), mask=columns[name][rows] == ABSENT)
    return pa.DictionaryArray.from_arrays(codes, as_arrow(Texts.of(distinct).packed).cast(pa.string()))


def _decimals(numbers: Records) -> pa.Array:
    words = np.stack([numbers, numbers >> 63], axis=1)
    return pa.Array.from_buffers(_MONEY, len(numbers), [None, pa.py_buffer(words)])


def _typed_others(batch: Batch, rows: Ints) -> dict[str, Any]:
    values = batch.values.take(rows).unpacked()
    try:
        typed = pa.array(list(map(_decode, values)), _TYPED)
    except _NO_FIT:
        typed = pa.concat_arrays(list(map(_typed_or_null, values)))
    return {each.name: column for each, column in zip(_TYPED, typed.flatten(), strict=True)}


def _typed_or_null(value: bytes) -> pa.Array:
    try:
        return pa.array([_decode(value)], _TYPED)
    except _NO_FIT:
        return pa.array([{}], _TYPED)


def _read(path: Path) -> pa.Table:
    try:
        with path.open("rb") as opened, pq.ParquetFile(opened, page_checksum_verification=True) as file:
            if not (version := (file.metadata.metadata or {}).get(_FORMAT_KEY, b"")).isdigit():
                raise RevshareError(f"{path} is a Parquet file that revshare archive did not write")
            require_known_format(path, int(version))
            return file.read(list(_KAFKA)).select(list(_KAFKA)).replace_schema_metadata()
    except (pa.ArrowException, OSError, KeyError):
        raise RevshareError(f"cannot read {path}: it is a Parquet file that is damaged or cut short") from None
