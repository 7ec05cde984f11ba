"""`inspect --topic`: what a topic holds, as the table that would read it. All that it prints is TOML, to be pasted."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from pydantic import ValidationError

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.sources import framed_value, latest_records, open_readers, open_registry
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.logs.log_file import Sample, open_file
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.formats import AVRO_MAGIC
from stream_app.logs.readers.source_records import container_blocks
from stream_app.operations.source_guessing import Document, Guess, GuessedTable, guess_tables
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.registry import Frame, Registry, Schemas, frame_ends, schema_in_file
from stream_app.wire.sources.schemas import JsonSchema, Schema
from stream_app.wire.sources.settings import Source

_SHOWN, _SHOWN_MONEY = 3, 30


@dataclass
class SourceReport:
    lines: list[str] = field(default_factory=list)
    read: int = 0  # how many plain records its tables made of the sample

    def say(self, *comments: str) -> None:
        self.lines += [f"# {comment}".rstrip() for comment in comments]

    def try_out(self, reader: SourceReader, values: Sequence[bytes]) -> None:
        mapped = reader.read(pack(values), now_ms())
        rejected = {row for row, _ in mapped.rejections}
        skipped = len(values) - len(rejected | set(mapped.origins.tolist()))
        self.read += mapped.records.size
        self.say(
            f"sources.{reader.name} reads {mapped.records.size:,}, skips {skipped:,} and rejects {len(rejected):,}:"
        )
        self.say(*(f"  {mapped.records.at(row).decode()[:400]}" for row in range(min(_SHOWN, mapped.records.size))))
        reasons = Counter(why.message for _, why in mapped.rejections)
        self.say(*(f"  rejected ({count:,}): {message}" for message, count in reasons.most_common(_SHOWN)))


async def inspect_source_topic(
    deployment: Deployment, topic: str, limit: int, schema_file: Path | None, message: str | None
) -> SourceReport:
    """A topic that has sources already is read as they say."""
    values, report = list(map(framed_value, await latest_records(deployment, topic, limit))), SourceReport()
    if not values:
        raise RevshareError(f"{topic} has no records to look at")
    if readers := [each for each in open_readers(deployment).values() if each.source.topic == topic]:
        report.say(f"{topic}: the latest {len(values):,} records, as the configuration's sources read them")
        for reader in readers:
            report.say("", *reader.check(pack(values)))
            report.try_out(reader, values)
        return report
    settings: dict[str, Any] = {"topic": topic}
    registry, schema = open_registry(deployment), None
    if schema_file:
        format = "avro" if schema_file.suffix in (".avsc", ".json") else "protobuf"
        schema = schema_in_file(schema_file, format, message)
        settings |= {"schema": str(schema_file.resolve())} | ({"message": message} if message else {})
    return _guessed(report, f"{topic}: the latest", values, settings, registry, schema)


def inspect_container(path: Path, options: LogOptions, limit: int) -> SourceReport | None:
    """None unless it is an Avro container, which needs a source as a topic does."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open_file(path, options, [], Sample(), lambda _: None) as file:
        if not file.head.startswith(AVRO_MAGIC):
            return None
        for schema, records in container_blocks(file):
            settings = {"topic": "your-topic"}
            return _guessed(SourceReport(), f"{path}: the first", records.values[:limit], settings, None, schema)
    raise RevshareError(f"{path} has no records to look at")


def _guessed(
    report: SourceReport,
    title: str,
    values: Sequence[bytes],
    settings: dict[str, Any],
    registry: Registry | None,
    schema: Schema | None,
) -> SourceReport:
    format, documents = _documents(values, registry, schema)
    settings = {"topic": settings["topic"], "format": format} | settings
    report.say(f"{title} {len(values):,} records, of which {len(documents):,} are {format}")
    if format in ("openrtb", "prebid"):
        report.lines += ["", "[sources.auctions]", *_keys(settings), ""]
        report.try_out(SourceReader("auctions", Source(**settings), None), values)
        return report
    for table in guess_tables(documents):
        name = f"{table.records}s"
        report.lines += ["", *_table_lines(name, settings, table), ""]
        if table.unmapped_money:
            money = list(table.unmapped_money.items())[:_SHOWN_MONEY]
            report.say("Not mapped, and may be money:", *(f"  {path} = {quoted(value)}" for path, value in money))
        with suppress(ValidationError):  # the table says what it lacks
            report.try_out(SourceReader(name, Source(**settings | table.settings()), registry, schema), values)
    return report


def _documents(values: Sequence[bytes], registry: Registry | None, schema: Schema | None) -> tuple[str, list[Document]]:
    """The commonest format, and its records."""
    schemas, exchanges = Schemas(registry) if registry else None, Reader(ReadContext())
    found: dict[str, list[Document]] = {}
    faults = Counter[str]()
    for value in filter(None, values):
        try:
            own, body = (schema, value) if schema else _schema_of(value, schemas)
            document = own.document(body)
        except Rejection as rejection:
            faults[rejection.message] += 1
            continue
        kind = exchanges.kind_of(msgspec.json.decode(msgspec.json.encode(document))) if own.format == "json" else None
        is_exchange = kind == "prebid" or (kind == "openrtb" and _has_auction(exchanges, body))
        found.setdefault(str(kind) if is_exchange else own.format, []).append(document)
    if not found:
        raise RevshareError(f"no record could be read: {faults.most_common(1)[0][0] if faults else 'all are empty'}")
    return max(found.items(), key=lambda each: len(each[1]))


def _has_auction(exchanges: Reader, body: bytes) -> bool:
    return any(not isinstance(part, Rejection) for part in exchanges.read_as("openrtb", body, now_ms()).parts)


def _schema_of(value: bytes, schemas: Schemas | None) -> tuple[Schema, bytes]:
    start = int(frame_ends(packed := pack([value]), has_indexes=False)[0])
    with suppress(Rejection):
        JsonSchema().document(value[start:])
        return JsonSchema(), value[start:]
    if not start and not any(byte < 9 for byte in value[:200]):
        return JsonSchema(), value
    if not start:
        raise Rejection(Reason.INVALID_RECORD, "they are binary with no schema id; give the Avro or Protobuf --schema")
    frame = Frame.of(value[:start])
    if not schemas:
        seen = f"Avro or Protobuf with the schema id {frame.schema}"
        raise Rejection(
            Reason.INVALID_RECORD, f"they are {seen}; give --schema-registry, or else --schema if they are bare"
        )
    if schemas.of(frame).format == "protobuf":
        start = int(frame_ends(packed, has_indexes=True)[0]) or start
    return schemas.of(Frame.of(value[:start])), value[start:]


def _table_lines(name: str, settings: dict[str, Any], table: GuessedTable) -> Iterator[str]:
    yield from (f"[sources.{name}]", *_keys(settings))
    if table.records != "auction":
        yield f'records = "{table.records}"'
    for path, values in table.only.items():
        key = path if re.fullmatch(r"\w+", path, re.ASCII) else _text(path)
        yield f"only = {{ {key} = {_text(values[0] if len(values) == 1 else values)} }}"
    yield from ("", f"[sources.{name}.fields]")
    lines = {_field_line(name, guess): _remarks(guess) for name, guess in table.fields.items()}
    width = min(max(map(len, lines), default=0), 60)
    yield from (f"{line:{width}}  # {remarks}" if remarks else line for line, remarks in lines.items())
    yield from (f'# {name} = "?"  # not found: give its path' for name in table.missing)


def _field_line(name: str, guess: Guess) -> str:
    value = f'{{ path = {_text(guess.path)}, unit = "{guess.unit}" }}' if guess.unit else _text(guess.path)
    return f"{'# ' * (not guess.is_on)}{name} = {value}"


def _remarks(guess: Guess) -> str:
    examples = ", ".join(each if len(each) <= 40 else each[:40] + "…" for each in guess.examples)
    return "; ".join(filter(None, [examples, "check: " * bool(guess.doubts) + "; ".join(guess.doubts)]))


def _keys(settings: dict[str, Any]) -> list[str]:
    return [f"{key} = {_text(value)}" for key, value in settings.items()]


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
