"""Plain records as an exchange might write them: nested, with much that revshare does not need, in three formats."""

import json
import zlib
from collections.abc import Callable
from decimal import Decimal
from io import BytesIO
from pathlib import Path
from typing import Any

import fastavro
import msgspec
from google.protobuf import json_format, message_factory

from stream_app.wire.sources.protobuf_format import ProtobufFile

Record = dict[str, Any]
FORMATS = ("json", "avro", "protobuf")


def _record(name: str, /, **fields: object) -> Record:
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


_PRICE = {"type": "bytes", "logicalType": "decimal", "precision": 18, "scale": 6}
_RESPONSE = _record("Response", dsp=_record("Dsp", name="string"), cpm=_PRICE, latencyMs="int")
AVRO = _record(
    "Auction",
    event={"type": "enum", "name": "Event", "symbols": ["AUCTION", "IMPRESSION"]},
    eventId="string",
    eventTime={"type": "long", "logicalType": "timestamp-millis"},
    site=_record("Site", domain="string", page="string"),
    device=_record("Device", ua="string", country="string"),
    imp=["null", _record("Imp", floor=["null", "long"], size="string", segment=["null", "string"])],
    responses={"type": "array", "items": _RESPONSE},
    winner=["null", _record("Winner", dsp="string", price=_PRICE, net=["null", _PRICE])],
)
PROTO = """syntax = "proto3";
package ssp;

message Auction {
  enum Event { AUCTION = 0; IMPRESSION = 1; }
  message Site { string domain = 1; string page = 2; }
  message Device { string ua = 1; string country = 2; }
  message Imp { optional int64 floor = 1; string size = 2; string segment = 3; }
  message Dsp { string name = 1; }
  message Response { Dsp dsp = 1; double cpm = 2; int32 latencyMs = 3; }
  message Winner { string dsp = 1; string price = 2; string net = 3; }
  Event event = 1;
  string eventId = 2;
  int64 eventTime = 3;
  Site site = 4;
  Device device = 5;
  Imp imp = 6;
  repeated Response responses = 7;
  Winner winner = 8;
}
"""
_IMPRESSION_FIELDS = 'id = "eventId"\nseller = "site.domain"\nts = { path = "eventTime", unit = "ms" }\n'
_AUCTION_FIELDS = """cost = { path = "imp.floor", unit = "micros" }
segment = "imp.segment"
bids = "responses"
buyer = "dsp.name"
price = "cpm"
cleared_buyer = "winner.dsp"
cleared_price = "winner.price"
offer = "winner.net"
"""
_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36"
_encode_json = msgspec.json.Encoder(decimal_format="number").encode


def source_table(name: str, topic: str, format: str, folder: Path | None, records: str = "auction") -> str:
    """The source's TOML. With a `folder`, it names a schema file that is written there, and needs no registry."""
    table = f'[sources.{name}]\ntopic = "{topic}"\nformat = "{format}"\nrecords = "{records}"\n'
    if folder and format != "json":
        table += f"schema = {json.dumps(str(schema_file(format, folder)))}\n"
    return f"{table}[sources.{name}.fields]\n{_IMPRESSION_FIELDS}{_AUCTION_FIELDS * (records == 'auction')}"


def schema_file(format: str, folder: Path) -> Path:
    path = folder / ("auction.avsc" if format == "avro" else "auction.proto")
    path.write_text(json.dumps(AVRO) if format == "avro" else PROTO)
    return path


def nested(plain: Record) -> Record:
    """About 640 bytes as JSON, with four bids. `ts` must be in milliseconds."""
    noise, cleared = zlib.crc32(plain["id"].encode()), plain.get("cleared")
    floor, offer = _exact(plain.get("cost")), _exact(plain.get("offer"))
    micros = None if floor is None else int(floor.scaleb(6))
    return {
        "event": plain.get("type", "auction").upper(),
        "eventId": plain["id"],
        "eventTime": plain["ts"],
        "site": {"domain": plain["seller"], "page": f"https://pages.example/articles/{noise:x}"},
        "device": {"ua": _AGENT, "country": ("US", "DE", "JP")[noise % 3]},
        "imp": {"floor": micros, "size": "300x250", "segment": plain.get("segment")},
        "responses": [
            {"dsp": {"name": bid["buyer"]}, "cpm": _exact(bid["price"]), "latencyMs": (noise >> place) % 200}
            for place, bid in enumerate(plain.get("bids", ()))
        ],
        "winner": cleared and {"dsp": cleared["buyer"], "price": _exact(cleared["price"]), "net": offer},
    }


def _exact(amount: object) -> Any:
    return None if amount is None else Decimal(str(amount)).quantize(Decimal("0.000001"))


def protobuf_class(folder: Path) -> Any:
    return message_factory.GetMessageClass(
        ProtobufFile.of_file(schema_file("protobuf", folder)).message_named(None).root
    )


def as_message(document: Record, message_class: Any) -> Any:
    """Decimals become text, which a double also takes."""
    return json_format.ParseDict(msgspec.to_builtins(document), message_class())


def encoder(format: str, folder: Path) -> Callable[[Record], bytes]:
    """From a plain record to the bare bytes, with no schema id."""
    if format == "json":
        return lambda plain: _encode_json(nested(plain))
    if format == "protobuf":
        message_class = protobuf_class(folder)
        return lambda plain: as_message(nested(plain), message_class).SerializeToString()
    schema = fastavro.parse_schema(AVRO)

    def encode(plain: Record) -> bytes:
        fastavro.schemaless_writer(stream := BytesIO(), schema, nested(plain))
        return stream.getvalue()

    return encode
