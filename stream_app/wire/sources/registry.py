"""A schema registry with Confluent's API, and the bytes with which a record names its schema there."""

import base64
import functools
import json
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import numpy as np

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError
from stream_app.support.packed import Packed
from stream_app.wire.sources.schemas import BadSchema, JsonSchema, Schema, SchemaText

if TYPE_CHECKING:
    from stream_app.wire.sources.protobuf_format import ProtobufFile

SCHEMA_ID_HEADER = b"__value_schema_id"
_ID_BYTES, _GUID_BYTES = 5, 17  # each with its first byte, which is 0 or 1
_MOST_INDEXES = 16
_TIMEOUT_SECONDS, _ABSENT_FOR_SECONDS, _MOST_CACHED = 10, 30, 10_000
_NO_SUCH_THING = (40401, 40402, 40403)  # subject, version, schema


class RegistryAway(RevshareError):
    """It says nothing of the records, which wait until the registry answers."""


class Frame(NamedTuple):
    """An id or a GUID, and for Protobuf the indexes of the message within its file."""

    schema: int | uuid.UUID
    indexes: tuple[int, ...]

    @classmethod
    def of(cls, prefix: bytes) -> "Frame":
        schema = uuid.UUID(bytes=prefix[1:_GUID_BYTES]) if prefix[0] else int.from_bytes(prefix[1:_ID_BYTES])
        numbers, bits, shift = [], 0, 0
        for byte in prefix[_GUID_BYTES if prefix[0] else _ID_BYTES :]:
            bits, shift = bits | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                numbers.append(bits >> 1 ^ -(bits & 1))
                bits = shift = 0
        return cls(schema, tuple(numbers[1:]) or (0,))


def frame_ends(values: Packed, has_indexes: bool) -> Ints:
    """Where each value's body starts. That is at its own start, if it has no whole prefix."""

    def byte_at(places: Ints) -> Ints:
        inside = places < values.ends
        return np.where(inside, values.data[places * inside].astype(np.int64), -1) if inside.any() else places * 0 - 1

    first = byte_at(values.starts)
    is_framed, ends = (first == 0) | (first == 1), values.starts + np.where(first, _GUID_BYTES, _ID_BYTES)
    if has_indexes:  # a count and that many indexes, as zigzag varints
        doubled, ends = byte_at(ends), ends + 1
        is_framed &= (doubled % 2 == 0) & (doubled <= 2 * _MOST_INDEXES)
        for index in range(int((doubled * is_framed).max(initial=0)) // 2):
            ends += (doubled > 2 * index) * (1 + (byte_at(ends) >= 0x80))
    return np.where(is_framed & (ends <= values.ends), ends, values.starts)


class Registry:
    """It blocks, so a worker calls it in a thread. A schema never changes, and is asked for once."""

    def __init__(self, url: str, login: tuple[str, str] | None = None) -> None:
        self.url, self._login = url, login
        self._answers: dict[str, dict[str, Any]] = {}
        self._absent_until: dict[str, float] = {}

    def schema(self, id: int | uuid.UUID) -> SchemaText | None:
        answer = self._cached(f"/schemas/{'ids' if isinstance(id, int) else 'guids'}/{id}")
        return None if answer is None else self._with_references(answer)

    def latest(self, subject: str) -> SchemaText | None:
        answer = self._get(f"/subjects/{quote(subject, safe='')}/versions/latest")
        return None if answer is None else self._with_references(answer)

    def _with_references(self, answer: dict[str, Any]) -> SchemaText:
        texts: dict[str, str] = {}
        seen: set[str] = set()

        def add(schema: dict[str, Any]) -> None:
            for each in schema.get("references") or ():
                if each["name"] not in seen:
                    seen.add(each["name"])
                    path = f"/subjects/{quote(each['subject'], safe='')}/versions/{int(each['version'])}?deleted=true"
                    if referred := self._cached(path):  # if it is gone, the schema says what it lacks
                        add(referred)
                        texts[each["name"]] = referred["schema"]

        add(answer)
        return SchemaText((answer.get("schemaType") or _kind_of(answer["schema"])).lower(), answer["schema"], texts)

    def _cached(self, path: str) -> dict[str, Any] | None:
        if path not in self._answers and self._absent_until.get(path, 0) < time.monotonic():
            if answer := self._get(path):
                self._answers[path] = answer
            else:
                if len(self._absent_until) >= _MOST_CACHED:  # damaged records can name any id
                    self._absent_until.clear()
                self._absent_until[path] = time.monotonic() + _ABSENT_FOR_SECONDS
        return self._answers.get(path)

    def _get(self, path: str) -> dict[str, Any] | None:
        """None only if the registry itself says that there is no such thing. A proxy's 404 is no such word."""
        request = urllib.request.Request(self.url + path, headers={"Accept": "application/json, */*"})
        if self._login:  # not to wherever a redirect points
            secret = base64.b64encode(":".join(self._login).encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
                if isinstance((answer := _as_object(response.read())).get("schema"), str):
                    return answer
            trouble = f"has no schema in its answer to {path}; check schema_registry"
        except urllib.error.HTTPError as error:
            with error:
                if error.code == 404 and _as_object(error.read()).get("error_code") in _NO_SUCH_THING:
                    return None
            advice = "; check schema_registry_username and its password" if error.code in (401, 403) else ""
            trouble = f"answers {path} with HTTP {error.code}{advice}"
        except (OSError, HTTPException) as error:
            trouble = f"does not answer: {getattr(error, 'reason', error)}"
        raise RegistryAway(f"the schema registry at {self.url} {trouble}")


class Schemas:
    """A registry's schemas, compiled once."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._compiled: dict[Frame, Schema] = {}

    def of(self, frame: Frame | None) -> Schema:
        """It raises the Rejection of a record that starts with this frame."""
        if not frame:
            message = "the record has no schema id, at its start or in a header; one that is bare needs a schema file"
            raise Rejection(Reason.INVALID_RECORD, message)
        if frame not in self._compiled:
            if not (text := self._registry.schema(frame.schema)):
                raise Rejection(Reason.INVALID_RECORD, f"the schema registry has no schema {frame.schema}")
            try:
                self._compiled[frame] = compiled(text, frame.indexes)[0]
            except BadSchema as error:
                raise Rejection(Reason.INVALID_RECORD, f"the schema {frame.schema} cannot be used: {error}") from None
        return self._compiled[frame]

    def latest(self, subject: str) -> list[Schema]:
        """Each message of a Protobuf file is one."""
        text = self._registry.latest(subject)
        try:
            return compiled(text) if text else []
        except BadSchema as error:
            raise BadSchema(f"the latest schema of {subject} cannot be used: {error}") from None


def compiled(schema: SchemaText, indexes: Sequence[int] = ()) -> list[Schema]:
    """A format's libraries are imported only when it is met, since they take time and memory."""
    if schema.format == "protobuf":
        file = _protobuf_file(schema.text, *schema.references.items())
        return [file.message_at(indexes)] if indexes else list(file.messages())
    if schema.format == "avro":
        from stream_app.wire.sources.avro_format import AvroSchema

        return [AvroSchema(schema)]
    return [JsonSchema(schema.text)]


@functools.lru_cache(256)
def _protobuf_file(text: str, *references: tuple[str, str]) -> "ProtobufFile":
    from stream_app.wire.sources.protobuf_format import ProtobufFile

    return ProtobufFile.of_text(SchemaText("protobuf", text, dict(references)))


def schema_in_file(path: Path, format: str, message: str | None) -> Schema:
    try:
        if format == "avro":
            return compiled(SchemaText("avro", path.read_text("utf-8-sig", "replace"), {}))[0]
        from stream_app.wire.sources.protobuf_format import ProtobufFile

        return ProtobufFile.of_file(path).message_named(message)
    except OSError as error:
        raise RevshareError(f"cannot read {path}: {error.strerror}") from None
    except BadSchema as error:
        raise BadSchema(f"{path}: {error}") from None


def _as_object(body: bytes) -> dict[str, Any]:
    try:
        return answer if isinstance(answer := json.loads(body), dict) else {}
    except ValueError:
        return {}


def _kind_of(schema: str) -> str:
    """No type means Avro, but Apicurio states none for any version of a subject."""
    if not schema.lstrip().startswith(("{", "[", '"')):
        return "protobuf"
    document = _as_object(schema.encode())
    return "json" if "$schema" in document or document.get("type") == "object" else "avro"
