"""An archive's Parquet files. Each row has a record's own bytes, which are what is read back, and typed columns."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from stream_app.books.settlements.records import Stretch
from stream_app.support.errors import RevshareError

ARCHIVE_FORMAT = 1
_FORMAT_KEY = b"revshare.archive.format"
_STRETCH_ROWS = 10_000
_TYPES = {
    pa.string(): "type seller id period policy currency unit contract winner segment arm reason sale_id sale_period",
    pa.int64(): "seq sale_seq",
    pa.timestamp("ms", "UTC"): "ts",
    pa.float64(): "alpha",
    pa.bool_(): "sold late",
    # With 38 digits, a query's sum cannot overflow.
    pa.decimal128(38): "price_micros payout_micros fee_micros cost_micros reserve_micros bank_micros",
}
_TYPED = pa.struct((name, kind) for kind, names in _TYPES.items() for name in names.split())
_KAFKA = pa.schema(
    {"kafka_partition": pa.int32(), "kafka_offset": pa.int64(), "kafka_key": pa.binary(), "record": pa.binary()}
)
_ORDER = [("kafka_partition", "ascending"), ("kafka_offset", "ascending")]
_NO_FIT = (pa.ArrowException, msgspec.MsgspecError, RecursionError, ValueError, TypeError, OverflowError)
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def as_table(records: Sequence[Any]) -> pa.Table:
    """From Kafka's records. One that does not fit the typed columns is kept all the same, with nulls in them."""
    values = [record.value or b"" for record in records]
    try:
        typed = pa.array(list(map(_decode, values)), _TYPED)
    except _NO_FIT:
        typed = pa.concat_arrays(list(map(_typed_or_null, values)))
    own = [[getattr(record, name) for record in records] for name in ("partition", "offset", "key")]
    return pa.Table.from_arrays([*typed.flatten(), *own, values], schema=pa.schema([*_TYPED, *_KAFKA]))


def write_part(table: pa.Table, file: IO[bytes]) -> None:
    table = table.replace_schema_metadata({_FORMAT_KEY: str(ARCHIVE_FORMAT)})
    pq.write_table(table, file, compression="zstd", write_page_checksum=True)


def part_stretches(paths: Sequence[Path]) -> Iterator[Stretch]:
    """The records of parts that were written together, in the topic's order."""
    tables = [_read(path) for path in paths]
    rows = pa.concat_tables(
        table.append_column("file", pa.repeat(index, len(table))) for index, table in enumerate(tables)
    ).sort_by(_ORDER)
    del tables
    for batch in rows.to_batches(_STRETCH_ROWS):
        keys = batch["kafka_key"].fill_null(b"").to_pylist()
        yield Stretch(batch["record"].to_pylist(), keys, partial(_place, paths, batch))


def require_known_format(path: Path, version: int) -> None:
    if version > ARCHIVE_FORMAT:
        raise RevshareError(f"{path} has the archive format {version}, which needs a newer revshare")


def _typed_or_null(value: bytes) -> pa.Array:
    try:
        return pa.array([_decode(value)], _TYPED)
    except _NO_FIT:
        return pa.array([{}], _TYPED)


def _read(path: Path) -> pa.Table:
    try:
        with path.open("rb") as opened, pq.ParquetFile(opened, page_checksum_verification=True) as file:
            if not (version := (file.schema_arrow.metadata or {}).get(_FORMAT_KEY, b"")).isdigit():
                raise RevshareError(f"{path} is a Parquet file that revshare archive did not write")
            require_known_format(path, int(version))
            return file.read(_KAFKA.names).select(_KAFKA.names)
    except (pa.ArrowException, OSError, KeyError):
        raise RevshareError(f"cannot read {path}: it is a Parquet file that is damaged or cut short") from None


def _place(paths: Sequence[Path], batch: pa.RecordBatch, row: int) -> str:
    file, partition, offset = (batch[name][row].as_py() for name in ("file", "kafka_partition", "kafka_offset"))
    return f"{paths[file]}, partition {partition}, offset {offset}"
