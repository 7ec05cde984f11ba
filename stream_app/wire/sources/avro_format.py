"""Avro: polars-avro decodes a batch, as a container made of its records. fastavro does what that cannot."""

import json
import math
import secrets
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from io import BytesIO
from typing import IO, Any

import fastavro
import msgspec
import pyarrow as pa
from fastavro.schema import SchemaParseException, UnknownType

# Its public reader goes through Polars, which panics on a union anywhere in the schema. So its version is pinned.
from polars_avro._avro_rs import AvroError, AvroSource

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.packed import Packed, pack
from stream_app.wire.sources.arrow_columns import ArrowDecoder, Undecodable, as_undecodable, exact_numeral, spelled
from stream_app.wire.sources.columns import Columns, Decoder, Faults
from stream_app.wire.sources.json_format import JsonDecoder
from stream_app.wire.sources.mapping import joined
from stream_app.wire.sources.paths import EACH, Paths, Step
from stream_app.wire.sources.schemas import ANY_KEY, BadSchema, Members, Schema, SchemaText, Unsupported

_MAGIC = b"Obj\x01"
_SYNC = bytes(16)
_END = "revshare_end"
_encode_json = msgspec.json.Encoder(decimal_format="number").encode


class AvroSchema(Schema):
    format = "avro"

    def __init__(self, schema: SchemaText) -> None:
        self._named: dict[str, Any] = {}
        try:
            for text in (*schema.references.values(), schema.text):
                own = dict(self._named)
                parsed: Any = fastavro.parse_schema(json.loads(text), own, _ignore_default_error=True)
                self._named = own
            self.root = parsed
            self.whole = self._standing_alone(parsed, {})
            self._parsed = fastavro.parse_schema(self.whole)
        except (ValueError, KeyError, TypeError, SchemaParseException, UnknownType) as error:
            cause = f"the type {error} is not defined" if isinstance(error, UnknownType) else error
            raise BadSchema(f"it is not an Avro schema: {cause}") from None
        self.name = parsed.get("name", "Avro") if isinstance(parsed, dict) else "Avro"

    def _standing_alone(self, kind: Any, names: dict[str, str]) -> Any:
        """With its references written in, and with only what bears on the bytes. A UUID stays the text that it is."""
        if isinstance(kind, list):
            return [self._standing_alone(each, names) for each in kind]
        if isinstance(kind, str):
            return names.get(kind) or (self._standing_alone(self._named[kind], names) if kind in self._named else kind)
        if (name := kind.get("name")) in names:
            return names[name]
        own = {key: kind[key] for key in ("type", "symbols", "size", "precision", "scale") if key in kind}
        if kind.get("logicalType", "uuid") != "uuid":
            own["logicalType"] = kind["logicalType"]
        if name:
            own["name"] = names[name] = f"type{len(names)}"
        own |= {key: self._standing_alone(kind[key], names) for key in ("items", "values") if key in kind}
        if "fields" in kind:
            own["fields"] = [
                {"name": each["name"], "type": self._standing_alone(each["type"], names)} for each in kind["fields"]
            ]
        return own

    def members(self, kind: Any) -> Members:
        if isinstance(kind, str):
            return self.members(self._named[kind]) if kind in self._named else {}
        if isinstance(kind, list):
            members: dict[Step, list[Any]] = {}
            for step, kinds in (pair for branch in kind for pair in self.members(branch).items()):
                members.setdefault(step, []).extend(kinds)
            return members
        inside: dict[Step, str] = {EACH: "items", ANY_KEY: "values"}
        fields = {each["name"]: [each["type"]] for each in kind.get("fields", ())}
        return fields | {step: [kind[key]] for step, key in inside.items() if key in kind}

    def decoder(self, paths: Paths) -> Decoder:
        if isinstance(self.whole, dict) and "fields" in self.whole:
            with suppress(Undecodable, Unsupported):  # as for a type that holds itself
                (decoder := _BatchDecoder(self, paths)).table(pack([]))
                decoder.decode(pack([]))
                return decoder
        return _RecordDecoder(self, paths)

    def document(self, value: bytes) -> dict[str, Any]:
        stream = BytesIO(value)
        try:
            document = _as_in_json(fastavro.schemaless_reader(stream, self._parsed))
        except Exception as error:  # damaged bytes can raise anything
            cause = "it ends too soon" if isinstance(error, EOFError) else str(error)[:200] or type(error).__name__
        else:
            if isinstance(document, dict) and stream.tell() == len(value):
                return document
            cause = "it has bytes left over" if isinstance(document, dict) else "it is no record"
        raise Rejection(Reason.INVALID_RECORD, f"the record does not fit the Avro schema {self.name}: {cause}")


class _BatchDecoder(ArrowDecoder):
    """Avro does not say where a record ends, so a damaged one would shift the rest. A mark after each one shows it."""

    def __init__(self, schema: AvroSchema, paths: Paths) -> None:
        super().__init__(schema, paths)
        self._mark = secrets.randbits(62)
        marked = schema.whole | {"fields": [*schema.whole["fields"], {"name": _END, "type": "long"}]}
        metadata = _encoded({"type": "map", "values": "bytes"}, {"avro.schema": json.dumps(marked).encode()})
        self._header, self._end = _MAGIC + metadata + _SYNC, _encoded("long", self._mark)
        wanted = {_END, *(steps[0] for _, steps in paths.whole())}
        self._columns = [each["name"] for each in marked["fields"] if each["name"] in wanted]

    def table(self, values: Packed) -> pa.StructArray:
        body = joined(values, self._end).data.data
        block: list[bytes | memoryview] = [_encoded("long", values.size), _encoded("long", len(body)), body, _SYNC]
        container = b"".join([self._header, *(block if values.size else ())])
        with as_undecodable(AvroError, ValueError):
            source = AvroSource([lambda: nullcontext(BytesIO(container))], False, False)
            if not values.size:
                return pa.record_batch(source.schema()).to_struct_array()
            # Named, since dropping it loses the error that it is raising.
            batches = source.batch_iter(values.size, self._columns)
            # Only the first: asked for another, it would spin for ever on any bytes that are left over.
            batch = pa.record_batch(next(batches))
            batch.validate(full=True)  # as for an enum's index that has no symbol
        if len(batch) != values.size or (batch[_END].to_numpy() != self._mark).any():
            raise Undecodable("its length is wrong")
        return batch.to_struct_array()


class _RecordDecoder:
    def __init__(self, schema: AvroSchema, paths: Paths) -> None:
        self._schema, self._json = schema, JsonDecoder(paths)

    def decode(self, values: Packed) -> Columns:
        unreadable: Faults = {}
        documents = []
        for row, value in enumerate(values.unpacked()):
            try:
                documents.append(_encode_json(self._schema.document(value)))
            except Rejection as rejection:
                unreadable[row] = rejection
                documents.append(b"{}")
        columns = self._json.decode(pack(documents))
        columns.unreadable |= unreadable
        return columns


def container_records(stream: IO[bytes]) -> Iterator[tuple[str, list[bytes]]]:
    """Each block of a container file, as the file's schema and the block's records."""
    blocks = fastavro.block_reader(stream)
    text = blocks.metadata["avro.schema"]
    schema = fastavro.parse_schema(json.loads(text), _ignore_default_error=True)
    for block in blocks:
        body: BytesIO = block.bytes_  # type: ignore[attr-defined]
        data, ends = body.getvalue(), [0]
        for _ in range(block.num_records):
            fastavro.schemaless_reader(body, schema)
            ends.append(body.tell())
        yield text, [data[ends[index] : end] for index, end in enumerate(ends[1:])]


def _encoded(kind: Any, value: object) -> bytes:
    fastavro.schemaless_writer(stream := BytesIO(), kind, value)
    return stream.getvalue()


def _as_in_json(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"scale", "value"} and isinstance(value["value"], bytes):
            return exact_numeral(value)
        return {key: _as_in_json(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_as_in_json, value))
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON would make it null, which means absent
    return spelled(value) if isinstance(value, bytes) else value
