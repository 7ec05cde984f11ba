import json
import random
import subprocess
import sys
import uuid
from datetime import UTC, datetime
from decimal import Decimal
from io import BytesIO

import fastavro
import pytest
from google.protobuf import json_format, message_factory
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.faults.exchange_records import FORMATS, encoder, source_table
from stream_app import Engine
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.wire.sources.protobuf_format import ProtobufFile
from tests.sources.reading import MONDAY, outcomes, reader_of, reader_with


@pytest.fixture(scope="module")
def formats(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schemas")
    return {name: (reader_of(source_table("own", "t", name, folder)), encoder(name, folder)) for name in FORMATS}


_PRICES = st.integers(0, 50_000_000).map(lambda micros: micros / 1e6)
_NAMES = st.sampled_from(["a", "b", "ç", 'd"\\'])
_BIDS = st.fixed_dictionaries({"buyer": _NAMES, "price": _PRICES})
_AUCTIONS = st.fixed_dictionaries(
    {"id": st.text(min_size=1, max_size=3), "seller": _NAMES, "ts": st.integers(MONDAY, MONDAY + 3 * 86_400_000)}
    | {"bids": st.lists(_BIDS, max_size=4)},
    optional={"cost": _PRICES, "segment": _NAMES, "cleared": _BIDS, "offer": _PRICES},
).map(lambda each: {key: value for key, value in each.items() if key != "offer" or "cleared" in each})


def settled(records):
    engine = Engine({"period": "day", "min_history": 2})
    result = engine.settle(records)
    return result.settlements, [each["reason"] for each in result.rejected], engine.close().settlements


@settings(max_examples=25)
@given(st.lists(_AUCTIONS, min_size=1, max_size=25))
def test_the_same_auctions_settle_alike_in_every_format(formats, auctions):
    expected = settled([json.dumps(each).encode() for each in auctions])
    for reader, encode in formats.values():
        mapped = reader.read(pack(list(map(encode, auctions))), MONDAY + 3 * 86_400_000)
        assert not mapped.rejections
        assert settled(mapped.records.unpacked()) == expected


@pytest.mark.parametrize("format", FORMATS)
def test_damaged_records_change_nothing_for_the_others(formats, format):
    (reader, encode), chance = formats[format], random.Random(1)
    bids = [{"buyer": "b", "price": 2}]
    values = [encode({"id": f"a{n}", "seller": "s", "ts": MONDAY, "cost": n, "bids": bids}) for n in range(600)]
    whole, damaged = outcomes(reader, values), chance.sample(range(len(values)), 40)
    for row in damaged:
        value, at = values[row], chance.randrange(1, len(values[row]))
        values[row] = chance.choice([value[:at], value + b"\2a", value[:at] + chance.randbytes(1) + value[at + 1 :]])
    values[damaged[0]] = b"\x12" + b"\xff" * 9 + b"\1"  # in Protobuf, a length that overflows
    found = outcomes(reader, values)
    for row, value in enumerate(values):
        assert found[row] == (outcomes(reader, [value])[0] if row in damaged else whole[row])
    assert sum(isinstance(each, str) for each in found) > 15


def avro_record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


@pytest.mark.parametrize(
    "unmapped", ["null", ["null", "string", "double"], ["null", "Auction"]], ids=["plain", "union", "recursive"]
)
@pytest.mark.parametrize("price", ["double", ["null", "string", "double"]], ids=["double", "union"])
def test_avro_types(tmp_path, unmapped, price):
    schema = avro_record(
        "Auction",
        other=unmapped,
        i={"type": "string", "logicalType": "uuid"},
        s={"type": "map", "values": "string"},
        t={"type": "long", "logicalType": "timestamp-micros"},
        b={"type": "array", "items": avro_record("Bid", n=["long", "null"], p=price)},
        cost={"type": "fixed", "name": "Cost", "size": 16, "logicalType": "decimal", "precision": 38, "scale": 18},
        reserve=["null", avro_record("Scaled", scale="int", value="bytes")],
        at={"type": "enum", "name": "Pricing", "symbols": ["FIRST_PRICE", "SECOND_PRICE"]},
    )
    (tmp_path / "a.avsc").write_text(json.dumps(schema))
    document = {"other": None, "i": str(uuid.UUID(int=7)), "s": {"domain": "news"}, "at": "SECOND_PRICE"}
    document |= {"t": datetime(2026, 1, 5, microsecond=1999, tzinfo=UTC), "b": [{"n": 12, "p": 0.1 + 0.2}]}
    document |= {"cost": Decimal("12345678.0000004999999"), "reserve": {"scale": 3, "value": b"\x01\x00"}}
    values = []
    for each in (document, document | {"b": [{"n": 1, "p": float("nan")}]}):
        fastavro.schemaless_writer(stream := BytesIO(), schema, each)
        values.append(stream.getvalue())
    fields = {"seller": "s.domain", "cost": "cost", "reserve": "reserve", "pricing": "at", "segment": "b[3].n"}
    good, bad = outcomes(reader_with(fields, format="avro", schema=tmp_path / "a.avsc"), values)
    assert good == {"id": document["i"], "seller": "news", "ts": MONDAY + 1, "pricing": "second"} | {
        "bids": [{"buyer": "12", "price": Decimal("0.3")}],
        "cost": 12345678,
        "reserve": Decimal("0.256"),
    }
    assert bad.startswith("invalid_amount: b[].p")


PROTO = """syntax = "proto3"; package ssp;
import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto"; import "google/type/money.proto";
import "confluent/type/decimal.proto"; import "parts/bid.proto"; // import "nothing.proto";
message Other { string name = 1; }
message Auction {
  enum Pricing { SECOND_PRICE = 0; FIRST_PRICE = 1; }
  uint64 i = 1; map<string, string> s = 2; google.protobuf.Timestamp t = 3; repeated parts.Bid b = 4;
  google.type.Money cost = 5; confluent.type.Decimal reserve = 6; google.protobuf.DoubleValue offer = 7;
  Pricing at = 8; Auction parent = 9; oneof won { string buyer = 10; bool passed = 11; } double paid = 12;
}"""


@pytest.fixture(scope="module")
def proto(tmp_path_factory):
    (path := tmp_path_factory.mktemp("proto") / "auction.proto").write_text(PROTO)
    (path.parent / "parts").mkdir()
    (path.parent / "parts/bid.proto").write_text(
        'syntax = "proto2"; package parts; message Bid { required string n = 1; optional float p = 2; }'
    )
    return path


def test_protobuf_types(proto):
    fields = {"seller": "s.domain", "cost": "cost", "reserve": "reserve", "offer": "offer", "pricing": "at"}
    fields |= {"currency": "cost.currency_code", "segment": "parent.parent.i"}
    fields |= {"cleared_buyer": "buyer", "cleared_price": "paid"}
    reader = reader_with(fields, format="protobuf", schema=proto, message="ssp.Auction")
    least = {"i": 2**64 - 1, "s": {"domain": "news"}, "t": "2026-01-05T00:00:00.001999Z"}
    most = least | {"b": [{"n": "x", "p": 100.1}, {"n": "y"}], "offer": 0, "at": 1, "parent": {"parent": {"i": 5}}}
    most |= {"cost": {"units": 1, "nanos": 5000, "currencyCode": "EUR"}, "reserve": {"value": "AQA=", "scale": 2}}
    message = message_factory.GetMessageClass(ProtobufFile.of_file(proto).message_named("ssp.Auction").root)
    documents = [least, most | {"buyer": "x", "paid": 2.5}, least | {"t": None}, least | {"at": 7}]
    found = outcomes(reader, [json_format.ParseDict(each, message()).SerializeToString() for each in documents])
    plain = {"id": str(2**64 - 1), "seller": "news", "ts": MONDAY + 1}
    assert found[0] == plain | {"bids": [], "pricing": "second"}
    assert found[1] == plain | {"bids": [{"buyer": "x", "price": Decimal("100.1")}], "pricing": "first", "offer": 0} | {
        "cost": Decimal("1.000005"),
        "reserve": Decimal("2.56"),
        "cleared": {"buyer": "x", "price": 2.5},
        "currency": "EUR",
        "segment": "5",
    }
    assert [each.partition(":")[0] for each in found[2:]] == ["missing_field", "invalid_field"]


def test_a_descriptor_set_serves_as_a_schema(formats, tmp_path):
    table = source_table("own", "t", "protobuf", tmp_path)
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_out=auction.desc", "auction.proto"]
    subprocess.run(protoc, cwd=tmp_path, check=True)
    value = formats["protobuf"][1]({"id": "a", "seller": "s", "ts": MONDAY})
    assert outcomes(reader_of(table.replace("auction.proto", "auction.desc")), [value])[0]["seller"] == "s"


@pytest.mark.parametrize("format", ["avro", "protobuf"])
@pytest.mark.parametrize(
    ("wrong", "expected"),
    [("site.domian", "did you mean domain"), ("responses.cpm", "responses is a list"), ("site", "not a single value")],
)
def test_a_path_that_the_schema_lacks_stops_the_start(tmp_path, format, wrong, expected):
    with pytest.raises(RevshareError, match=expected):
        reader_of(source_table("own", "t", format, tmp_path).replace("site.domain", wrong))


def test_a_schema_file_that_cannot_be_used_is_explained(proto, tmp_path):
    (tmp_path / "bad.proto").write_text('syntax = "proto3"; message A { strin a = 1; }')
    for format, path, expected in (
        ("protobuf", proto, "message = one of ssp.Other, ssp.Auction"),
        ("protobuf", tmp_path / "bad.proto", '"strin" is not defined'),
        ("avro", proto, "not an Avro schema"),
        ("avro", tmp_path / "none.avsc", "cannot read"),
    ):
        with pytest.raises(RevshareError, match=expected):
            reader_with(format=format, schema=path)
