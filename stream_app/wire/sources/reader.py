"""One source's records to plain records: it finds each record's schema, decodes by it, and applies the mapping."""

import logging
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.clock import now_ms
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError
from stream_app.support.packed import Packed, pack, pack_json
from stream_app.support.texts import Texts
from stream_app.wire.input.auction import Event
from stream_app.wire.input.limits import MAX_RECORD_BYTES
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.input.times import implausible, why_implausible
from stream_app.wire.sources.columns import Columns, Decoder, is_present
from stream_app.wire.sources.json_format import JsonDecoder
from stream_app.wire.sources.mapping import Mapped, plain_records, selected
from stream_app.wire.sources.paths import path_of
from stream_app.wire.sources.registry import Frame, Registry, RegistryAway, Schemas, frame_ends, schema_in_file
from stream_app.wire.sources.schemas import BadSchema, Schema, Unsupported
from stream_app.wire.sources.settings import Source

log = logging.getLogger(__name__)

_TITLES = {"avro": "Avro", "protobuf": "Protobuf", "json": "JSON"}


@dataclass(frozen=True)
class _Version:
    """One schema of the source. Its records get `fault`, unless `only` skips them."""

    decoder: Decoder
    fault: Rejection | None = None


class SourceReader:
    """Threads may share it. With `schema`, as for a container file, records are bare whatever the source says."""

    def __init__(self, name: str, source: Source, registry: Registry | None, schema: Schema | None = None) -> None:
        self.name, self.source, self._schemas = name, source, Schemas(registry) if registry else None
        self._versions: dict[Frame, _Version] = {}
        self._learning = threading.Lock()
        self._exchanges = Reader(ReadContext(UTC))
        self._bare: _Version | None = None
        if source.schema_file and not schema:
            schema = schema_in_file(source.schema_file, source.format, source.message)
        if schema:
            self._require_paths([schema], f"{source.schema_file or 'the schema'}")
            self._bare = _Version(self._decoder(schema))
        elif not source.needs_registry:
            self._bare = _Version(JsonDecoder(source.paths))

    def check(self, sample: Packed) -> list[str]:
        """Raises unless the registry's schema has every path. Without a schema, it warns of paths that seem wrong."""
        source = self.source
        if source.needs_registry:
            subject, schemas = source.subject or f"{source.topic}-value", self._registered()
            if not (candidates := schemas.latest(subject)) and source.subject:
                raise RevshareError(f"sources.{self.name}: the schema registry has no subject {subject}")
            whose = f"the latest schema of {subject}" if candidates else "the schema of the topic's latest records"
            if source.only or not candidates:  # other kinds of record may share the topic
                candidates += [schemas.of(frame) for frame, _, _ in self._by_frame(sample) if self._is_known(frame)]
            self._require_paths(candidates, whose)
        elif source.format == "json" and self._schemas:
            with suppress(RegistryAway):  # JSON is read without it
                subject = source.subject or f"{source.topic}-value"
                self._require_paths(self._schemas.latest(subject), f"the latest schema of {subject}")
        return self.unseen_paths(sample) if source.format == "json" else []

    def read(self, values: Packed, received: Ints | int) -> Mapped:
        """`received` is their Kafka time, which bounds `ts`. It raises RegistryAway, and then reads none."""
        sizes, times = values.ends - values.starts, np.full(values.size, received)
        times[(times <= 0) | (times > now_ms())] = now_ms()  # a producer may send none, or have a fast clock
        unusable = {row: Rejection(Reason.EMPTY, "the record is empty") for row in np.flatnonzero(sizes == 0).tolist()}
        for row in np.flatnonzero(sizes > MAX_RECORD_BYTES).tolist():
            unusable[row] = Rejection(Reason.TOO_LARGE, f"the record has over {MAX_RECORD_BYTES:,} bytes")
        usable = np.delete(np.arange(values.size), list(unusable))
        parts = [(Mapped.rejecting(unusable), np.arange(values.size))] if unusable else []
        for version, rows, bodies in self._by_version(values.take(usable)):
            if isinstance(version, Rejection):
                mapped = Mapped.rejecting(dict.fromkeys(range(len(rows)), version))
            else:
                columns = self._decoded(version, values.take(usable[rows]), bodies)
                if self.source.is_mapped:
                    mapped = plain_records(self.source, columns, times[usable[rows]])
                else:
                    mapped = self._of_exchange(bodies, columns, times[usable[rows]])
            parts.append((mapped, usable[rows]))
        return parts[0][0] if len(parts) == 1 and not unusable else Mapped.joined(parts)

    def _by_version(self, values: Packed) -> Iterator[tuple[_Version | Rejection, Ints, Packed]]:
        if not values.size:
            return
        if self._bare:
            is_json = isinstance(self._bare.decoder, JsonDecoder)
            starts = frame_ends(values, has_indexes=False) if is_json else values.starts
            yield self._bare, np.arange(values.size), Packed(values.data, starts, values.ends)
            return
        for frame, rows, bodies in self._by_frame(values):
            try:
                yield self._version(frame), rows, bodies
            except Rejection as rejection:
                yield rejection, rows, bodies

    def _by_frame(self, values: Packed) -> Iterator[tuple[Frame | None, Ints, Packed]]:
        ends = frame_ends(values, has_indexes=self.source.format == "protobuf")
        prefixes = Packed(values.data, values.starts, ends)
        _, examples, kinds = np.unique(Texts(prefixes).hashes(), return_index=True, return_inverse=True)
        for kind, example in enumerate(examples.tolist()):
            rows, prefix = np.flatnonzero(kinds == kind), prefixes.at(example)
            yield Frame.of(prefix) if prefix else None, rows, Packed(values.data, ends[rows], values.ends[rows])

    def _registered(self) -> Schemas:
        if not self._schemas:
            raise RevshareError(
                f'sources.{self.name} has format = "{self.source.format}", which needs schema_registry or a schema'
            )
        return self._schemas

    def _is_known(self, frame: Frame | None) -> bool:
        with suppress(Rejection):
            return bool(self._registered().of(frame))
        return False

    def _version(self, frame: Frame | None) -> _Version:
        with self._learning:
            if frame in self._versions:
                return self._versions[frame]
            schema, source = self._registered().of(frame), self.source
            assert frame
            whose = f"its schema, {schema.name} with the id {frame.schema},"
            if schema.format != source.format:
                message = f"the record is {_TITLES[schema.format]}, and the source's format is {source.format}"
                raise Rejection(Reason.INVALID_RECORD, message)
            try:
                decoder = self._decoder(schema)
            except RevshareError as error:
                raise Rejection(Reason.INVALID_RECORD, f"{whose} cannot be read: {error}") from None
            fault, lacks = None, schema.lacks(source.paths)
            if lacks and self._is_older(schema):
                log.warning("Source %s: schema %s is older, and lacks %s", self.name, frame.schema, ", ".join(lacks))
            elif lacks:  # as when a field has been renamed: a cost must not fall back to the default in silence
                fault = Rejection(Reason.MISSING_FIELD, f"{whose} lacks {next(iter(lacks.values()))}")
            return self._versions.setdefault(frame, _Version(decoder, fault))

    def _is_older(self, schema: Schema) -> bool:
        """Whether the subject's latest version of the same record has every path."""
        with suppress(BadSchema):
            latest = self._registered().latest(self.source.subject or f"{self.source.topic}-value")
            return any(each.name == schema.name and not each.lacks(self.source.paths) for each in latest)
        return False

    def _decoder(self, schema: Schema) -> Decoder:
        try:
            (decoder := schema.decoder(self.source.paths)).decode(pack([]))
        except (Unsupported, BadSchema) as error:
            raise RevshareError(f"sources.{self.name}: {error}") from None
        return decoder

    def _require_paths(self, candidates: list[Schema], whose: str) -> None:
        if not candidates:
            return
        if not (own := [each for each in candidates if each.format == self.source.format]):
            found = candidates[0].format
            raise RevshareError(f'sources.{self.name}: {whose} is {_TITLES[found]}, so it needs format = "{found}"')
        best = min(own, key=lambda each: len(each.lacks(self.source.paths)))
        if lacks := best.lacks(self.source.paths):
            raise RevshareError(f"sources.{self.name}: {whose} lacks {'; and '.join(lacks.values())}")
        self._decoder(best)

    def _decoded(self, version: _Version, values: Packed, bodies: Packed) -> Columns:
        if not (self.source.is_mapped or self.source.only):
            return Columns({}, np.zeros(values.size, np.int64))
        columns = version.decoder.decode(bodies)
        if version.fault:
            columns.faults = dict.fromkeys(range(values.size), version.fault)
        if version is self._bare:
            columns.unreadable = {
                row: self._other_format(values.at(row)) or why for row, why in columns.unreadable.items()
            }
        return columns

    def _other_format(self, value: bytes) -> Rejection | None:
        """A better word for a record that could not be decoded."""
        is_json, is_framed = self.source.format not in ("avro", "protobuf"), value[0] == 0 and len(value) > 5
        if is_json and is_framed and value[5:].lstrip()[:1] not in b"{[":
            seen = f"Avro or Protobuf with the schema id {int.from_bytes(value[1:5])}"
        elif is_json and not is_framed and any(byte < 9 for byte in value[:200]):
            seen = "binary, such as Avro or Protobuf"
        elif not is_json and value.startswith(b'{"'):
            seen = "JSON"
        elif not is_json and is_framed and value[1] == 0:
            message = "the record starts with a registry's schema id; use schema_registry in place of schema"
            return Rejection(Reason.INVALID_RECORD, message)
        else:
            return None
        return Rejection(
            Reason.INVALID_RECORD, f"the record is {seen}, and the source's format is {self.source.format}"
        )

    def unseen_paths(self, sample: Packed) -> list[str]:
        """JSON has no schema to show a slip in a path, and a missing cost would settle at the default."""
        if not (self._bare and sample.size):
            return []
        columns = self._bare.decoder.decode(Packed(sample.data, frame_ends(sample, False), sample.ends))
        return [
            f"sources.{self.name}: none of {sample.size:,} records has a value at {path_of(steps)}; check that path"
            for name, steps in self.source.paths.whole()
            if not is_present(columns.texts[name]).any()
        ]

    def _of_exchange(self, values: Packed, columns: Columns, received: Ints) -> Mapped:
        """OpenRTB and Prebid have readers of their own. A record may give several auctions, and no order."""
        events, origins, rejections = list[Event](), list[int](), list(columns.unreadable.items())
        for row in np.setdiff1d(np.flatnonzero(selected(self.source, columns)), list(columns.unreadable)).tolist():
            for part in self._exchanges.read_as(self.source.format, values.at(row), int(received[row])).parts:
                if isinstance(part, Rejection):
                    rejections.append((row, self._other_format(values.at(row)) or part))
                else:
                    assert isinstance(part, Event)
                    events.append(part)
                    origins.append(row)
        ts, rows = np.array([each.ts for each in events], np.int64), np.array(origins, np.int64)
        is_good = ~implausible(ts, received[rows])
        rejections += {
            int(row): why_implausible(int(at)) for row, at in zip(rows[~is_good], ts[~is_good], strict=True)
        }.items()
        records, sellers = pack_json(events), Texts.of(each.seller for each in events).packed
        rejections.sort(key=lambda each: each[0])
        return Mapped(records.take(is_good), sellers.take(is_good), ts[is_good], rows[is_good], rejections)
