"""From a record's bytes to the objects that are in it, out of whatever they were wrapped in on the way."""

import base64
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from stream_app.engine.rejections import Reason, Rejection
from stream_app.wire.input.fields import Document, read_object
from stream_app.wire.input.limits import check_size
from stream_app.wire.input.records.lookup import folded, named, unquoted
from stream_app.wire.input.records.names import plain
from stream_app.wire.input.records.wrappers import unwrapped

Layers = tuple[Document, ...]  # a record, and then its envelopes from the inside out

_SLOT_LISTS = ("slots", "adslots", "adunits", "impressions", "imps", "placements")
# Kafka Connect and kcat, Debezium, CloudEvents, log shippers, queues, Prebid.js's events, and batches.
WRAPPERS = (
    *("payload", "after", "data", "database64", "message", "value", "body", "record", "event", "args", "detail"),
    *("log", "msg", "source", "fulldocument", "new", "jsonpayload", "textpayload", "json", "line", "content"),
    *("auction", "auctions", "records", "events", "messages", "items"),
    *_SLOT_LISTS,
)
_EARLIER_STATES = ("before", "old", "oldimage", "oldvalue", "previous", "fulldocumentbeforechange", "schema", "sale")
_MOST_LAYERS = 8
_DATE = r"\[?(?P<time>[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}[0-9.,]*(?:Z|[+-][0-9:]{4,5})?)"
LOG_LINE = _DATE + r'[^{}"\n]{0,200}(?=\{\s*")'
_LOG_LINE = re.compile(LOG_LINE)
# As a schema registry's serializer starts a record: Apicurio's long id, Confluent's id or GUID, and Glue's.
FRAME = re.compile(rb'(?:\0.{8}|\0.{4}|\x01.{16}|\x03\0.{16})(?=\{\s*")', re.DOTALL)
_BINARY = {
    rb"Obj\x01|\xc3\x01": "Avro",
    rb"\0.{4}\0[\x08-\x1a]": "Protobuf (or Avro) behind a schema registry's id",
    rb"\0.{4}": "Avro (or Protobuf) behind a schema registry's id",
    rb"[\x08\x0a\x12].*[\0-\x08\x0e-\x1a]": "Protobuf (or Avro)",
    rb"[^{\[].*[\0-\x08\x0e-\x1a]": "Avro (or Protobuf)",
}
_BETWEEN_OBJECTS = re.compile(r"[\s,\x1e]*(?=\{)")
_first_value = json.JSONDecoder(object_hook=unwrapped).raw_decode


def parse_json(value: bytes | None, subject: str = "the record") -> object:
    """The standard parser accepts NaN and Infinity, which lets the message name the field that holds one."""
    if not value or value.isspace():
        raise Rejection(Reason.EMPTY, f"{subject} has no value")
    check_size(value)
    try:
        return json.loads(value.decode("utf-8-sig"), object_hook=unwrapped)
    except UnicodeDecodeError as error:
        raise Rejection(Reason.INVALID_JSON, f"{subject} is not UTF-8 at byte {error.start}") from None
    except ValueError as error:
        raise Rejection(Reason.INVALID_JSON, f"{subject} is not JSON: {str(error).partition(';')[0]}") from None


def parse_loosely(value: bytes | None) -> tuple[object, Layers]:
    """Also a logger's line, or objects that run together. Returns the envelope that a line's own time makes, too."""
    try:
        return parse_json(value), ()
    except Rejection as rejection:
        if value and rejection.reason is Reason.INVALID_JSON:
            with suppress(ValueError):
                return _mended(value[frame.end() :] if (frame := FRAME.match(value)) else value)
            for start, name in () if FRAME.match(value) else _BINARY.items():
                if re.match(start, value[:1000], re.DOTALL):
                    advice = "read its topic as a source with that format"
                    raise Rejection(
                        rejection.reason, f"the record is not JSON, and looks like {name}; {advice}"
                    ) from None
        raise


def _mended(value: bytes) -> tuple[object, Layers]:
    text = value.decode("utf-8-sig", "surrogateescape").rstrip()  # such bytes do no harm in a field that is not read
    line, objects = _LOG_LINE.match(text), []
    at = line.end() if line else 0
    while at < len(text):
        if not (gap := _BETWEEN_OBJECTS.match(text, at)):
            raise ValueError
        document, at = _first_value(text, gap.end())
        objects.append(document)
    return objects, ({"log_time": line["time"]},) if line else ()


def opened(value: object, outer: Layers, kind_of: Callable[[Document], str | None]) -> Iterator[Layers]:
    """Each record in the value. `kind_of` tells a record from an envelope, and says "row" of what may be either."""
    if isinstance(value, str):
        value = _decoded(value) or value
    if isinstance(value, list) and value and len(outer) < _MOST_LAYERS and all(map(_may_be_record, value)):
        for each in value:
            yield from opened(each, outer, kind_of)
        return
    document = read_object(value, "the record")
    inner = _content_of(document, kind_of, _MOST_LAYERS - len(outer))
    if inner is None and kind_of(document) is None and len(outer) < _MOST_LAYERS:
        # Nothing in it is known, but the message should name what the record lacks, and not what its envelope does.
        inner = next(
            (each for key, each in _contents(document) if key in WRAPPERS[:6] and isinstance(each, dict)), None
        )
    if inner is None:
        yield document, *outer
    else:
        yield from opened(inner, (document, *outer), kind_of)


def _may_be_record(value: object) -> bool:
    return isinstance(value, dict) or (isinstance(value, str) and isinstance(_decoded(value), dict))


def _content_of(document: Document, kind_of: Callable[[Document], str | None], depth: int) -> object:
    """None unless it is an envelope with a record somewhere inside."""
    if depth <= 0 or kind_of(document) not in (None, "row", "impression"):
        return None
    for key, content in _contents(document):
        first = content[0] if isinstance(content, list) else content
        if isinstance(first := _decoded(first) if isinstance(first, str) else first, dict):
            kind = kind_of(first)
            # Under a key that is no wrapper's, something with a price is more likely a part of this record.
            is_record = kind not in (None, "row", "order", "impression") or (
                kind and key in WRAPPERS and not kind_of(document)
            )
            if is_record or _content_of(first, kind_of, depth - (1 if key in WRAPPERS else 4)) is not None:
                return _as_slots(content, document) if key in _SLOT_LISTS and isinstance(content, list) else content
    return None


def _as_slots(slots: list[object], auction: Document) -> list[object]:
    """A slot's own id is unique only within its auction."""
    auction_id = {"auction_id": found.value} if (found := named(auction).get("id")) else {}
    records: list[object] = []
    for index, slot in enumerate(slots):
        slot = read_object(slot, "a slot")
        own, rest = named(slot).get("slot"), {key: value for key, value in slot.items() if plain(key) != "id"}
        name = own.value if own else next(filter(None, map(folded(slot).get, ("id", "code", "name"))), index)
        records.append(auction_id | rest | {"slot": name})
    return records


def _contents(document: Document) -> Iterator[tuple[str, object]]:
    keys = [(plain(key), key) for key, value in document.items() if value and isinstance(value, dict | list | str)]
    for name, key in sorted((each for each in keys if each[0] in WRAPPERS), key=lambda each: WRAPPERS.index(each[0])):
        if content := _decoded(value) if isinstance(value := document[key], str) else value:
            yield name, content
    for name, key in keys:
        if name not in WRAPPERS and name not in _EARLIER_STATES and isinstance(document[key], dict):
            yield name, document[key]


def _decoded(text: str, times: int = _MOST_LAYERS) -> object:
    """The object or list that a string holds as JSON, in base64 or not, or as a logger's line."""
    with suppress(Rejection, ValueError):
        if text.startswith(("eyJ", "eyA", "ewo", "ew0", "W3s")):
            text = base64.b64decode(text, validate=True).decode()
        elif line := _LOG_LINE.match(text):
            text = text[line.end() :]
        if text.lstrip()[:1] in ("{", "[", '"'):
            value = unquoted(text, "")
            return _decoded(value, times - 1) if isinstance(value, str) and times else value or None
    return None
