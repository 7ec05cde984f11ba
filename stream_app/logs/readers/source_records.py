"""Cuts a file of a source's own records into them: JSON, an Avro container, or Protobuf with a length before each."""

from collections.abc import Iterator

import numpy as np

from stream_app.logs.log_file import LogFile
from stream_app.logs.readers.formats import AVRO_MAGIC, read_content
from stream_app.logs.readers.json_records import JsonRecords
from stream_app.logs.tables import BATCH_ROWS, Table
from stream_app.support.errors import RevshareError
from stream_app.wire.input.limits import MAX_RECORD_BYTES
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.registry import compiled
from stream_app.wire.sources.schemas import Schema, SchemaText


def source_records(file: LogFile, reader: SourceReader) -> Iterator[tuple[SourceReader, JsonRecords]]:
    """Each block with its reader. In a binary file, a record's line is its number."""
    name, source = reader.name, reader.source
    if file.head.startswith(AVRO_MAGIC) != (source.format == "avro") and file.head:
        what = "is no Avro container" if source.format == "avro" else "is an Avro container"
        raise file.error(f'it {what}, and the source {name} has format = "{source.format}"')
    if source.format == "avro":
        own = None
        for schema, records in container_blocks(file) if file.head else ():
            try:  # the file's own schema says how it was written
                own = own or SourceReader(name, source, None, schema)
            except RevshareError as error:
                raise file.error(str(error)) from None
            yield own, records
    elif source.format == "protobuf":
        yield from ((reader, records) for records in _length_delimited(file))
    else:
        with read_content(file) as content:
            if isinstance(content, Table):
                raise file.error(f"it is a table, and the source {name} reads JSON; map a table with --column")
            yield from ((reader, records) for records in content)


def container_blocks(file: LogFile) -> Iterator[tuple[Schema, JsonRecords]]:
    from stream_app.wire.sources.avro_format import container_records

    schema, values, done = None, list[bytes](), 0
    with file.seekable() as content:
        try:
            for text, block in container_records(content):
                schema = schema or compiled(SchemaText("avro", text, {}))[0]
                values += block
                if len(values) >= BATCH_ROWS:
                    yield schema, _numbered(values, done)
                    values, done = [], done + len(values)
        except Exception as error:  # damaged bytes can raise anything
            cause = str(error) or "it ends too soon"
            raise file.error(
                f"the Avro container cannot be read after {done + len(values):,} records: {cause}"
            ) from None
    if schema and values:
        yield schema, _numbered(values, done)


def _length_delimited(file: LogFile) -> Iterator[JsonRecords]:
    data, done = b"", 0
    for piece in file.pieces:
        data, values, at = data + piece, [], 0
        while (span := _span_at(data, at)) and span[1] <= len(data):
            values.append(data[span[0] : (at := span[1])])
        yield _numbered(values, done)
        data, done = data[at:], done + len(values)
        if len(data) > 4 * MAX_RECORD_BYTES:
            break
    if data:
        raise file.error(
            f"record {done + 1:,} is cut short; each Protobuf record needs its length before it, as a varint"
        )


def _span_at(data: bytes, at: int) -> tuple[int, int] | None:
    length = 0
    for count, byte in enumerate(data[at : at + 5]):
        length |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return at + count + 1, at + count + 1 + length
    return None


def _numbered(values: list[bytes], done: int) -> JsonRecords:
    return JsonRecords(values, np.arange(done + 1, done + 1 + len(values)))
