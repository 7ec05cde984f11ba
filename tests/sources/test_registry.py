"""Records from Confluent's own serializers, with their schemas in a real registry."""

import asyncio
import base64
import json
import re
import threading
import tomllib
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory

from scripts.faults.exchange_records import AVRO, nested, source_table
from stream_app.cluster.topics import Topic
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.support.processes import LOOPBACK
from stream_app.wire.sources.protobuf_format import ProtobufFile
from stream_app.wire.sources.registry import Registry
from tests.sources.reading import MONDAY, Ended, outcomes, reader_of, reader_with
from tests.sources.registry import apicurio
from tests.sources.test_formats import avro_record
from tests.sources.topics import configure, make_topic, produce, read_through
from tests.worker.harness import until

OWN = {"i": "a", "s": "news", "t": MONDAY, "b": [{"n": "x", "p": 2}]}
PLAIN = {"id": "a", "seller": "news", "ts": MONDAY, "bids": [{"buyer": "x", "price": 2}]}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("registry")) as address:
        yield address


@pytest.fixture
def client(url):
    return SchemaRegistryClient({"url": url})


def of(topic):
    return SerializationContext(topic, MessageField.VALUE, [])


def test_avro_with_a_reference_in_several_versions(client, url):
    bid = avro_record("ssp.Bid", n="string", p="double")
    client.register_schema("bid", Schema(json.dumps(bid), "AVRO"))

    def serialized(**more):
        fields = {"i": "string", "s": "string", "t": "long", "b": {"type": "array", "items": "ssp.Bid"}}
        text = json.dumps(avro_record("ssp.Auction", **fields, **dict.fromkeys(more, "double")))
        return AvroSerializer(client, Schema(text, "AVRO", [SchemaReference("ssp.Bid", "bid", 1)]))(
            OWN | more, of("av")
        )

    older, current = serialized(), serialized(floor=1.5)
    reader = reader_with({"cost": "floor"}, Registry(url), topic="av", format="avro")
    assert reader.check(pack([])) == []
    assert outcomes(reader, [current, older, current]) == [PLAIN | {"cost": 1.5}, PLAIN, PLAIN | {"cost": 1.5}]

    renamed, unknown, bare = outcomes(reader, [serialized(min_price=1.5), b"\0\0\0\x30\x39" + current[5:], current[5:]])
    assert re.match("missing_field: its schema, ssp.Auction with the id .* lacks floor", renamed)
    assert unknown == "invalid_record: the schema registry has no schema 12345"
    assert "has no schema id" in bare
    with pytest.raises(RevshareError, match="the latest schema of av-value lacks floor"):
        reader.check(pack([]))
    with pytest.raises(RevshareError, match='is Avro, so it needs format = "avro"'):
        reader_with((), Registry(url), topic="av", format="protobuf").check(pack([]))


def test_protobuf_with_a_reference_and_a_nested_message(client, url, tmp_path):
    (tmp_path / "bid.proto").write_text('syntax = "proto3"; package ssp; message Bid { string n = 1; double p = 2; }')
    (tmp_path / "events.proto").write_text("""syntax = "proto3"; package ssp;
        import "bid.proto"; import "google/protobuf/timestamp.proto";
        message Click { string kind = 1; }
        message Events { message Other {} message Auction {
          string kind = 1; string i = 2; string s = 3; google.protobuf.Timestamp t = 4; repeated Bid b = 5; } }""")
    file, values = ProtobufFile.of_file(tmp_path / "events.proto"), []
    for name, fields in (("Events.Auction", OWN | {"t": {"seconds": MONDAY // 1000}}), ("Click", {})):
        message = message_factory.GetMessageClass(file.message_named(f"ssp.{name}").root)
        values.append(ProtobufSerializer(message, client)(message(kind=name, **fields), of("pb")))
    reader = reader_with((), Registry(url), topic="pb", format="protobuf", only={"kind": "Events.Auction"})
    assert reader.check(pack(values)) == []
    assert outcomes(reader, values) == [PLAIN, None]
    assert "the record is Protobuf" in outcomes(reader_with((), Registry(url), format="avro"), values)[0]


def test_json_with_a_schema(client, url):
    properties = {
        "i": {"type": "string"},
        "s": {},
        "t": {},
        "b": {"type": "array", "items": {"$ref": "#/definitions/bid"}},
    }
    schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Auction", "type": "object"}
    schema |= {"properties": properties, "definitions": {"bid": {"type": "object", "properties": {"n": {}, "p": {}}}}}
    value = JSONSerializer(json.dumps(schema), client)(OWN, of("js"))
    assert reader_with((), Registry(url), topic="js").check(pack([value])) == []
    assert outcomes(reader_with(), [value]) == [PLAIN]
    with pytest.raises(RevshareError, match=r"lacks b\[\].cpm"):
        reader_with({"price": "cpm"}, Registry(url), topic="js").check(pack([]))


def auctions(count):
    bids = [{"buyer": "dsp-1", "price": 3}, {"buyer": "dsp-2", "price": 2}]
    return [{"id": f"a-{n}", "seller": "news.example", "ts": MONDAY + n, "cost": 1, "bids": bids} for n in range(count)]


async def test_inspect_a_paste_and_a_worker_lead_to_a_first_settlement(exchange, revshare, client, url):
    topic, serializer = await make_topic(exchange, "own", 1), AvroSerializer(client, json.dumps(AVRO))
    await produce(exchange, topic, [serializer(nested(each), of(topic)) for each in auctions(5)])
    refused = Ended(*await revshare("inspect", "--topic", topic))
    assert (refused.code, "give --schema-registry" in refused.err) == (1, True)

    manual = (Path(__file__).parents[2] / "docs/sources.md").read_text()
    words = re.search(r"^revshare (inspect --topic .*) > revshare.toml$", manual, re.MULTILINE)[1].split()
    own = {"ssp.auctions": topic, "http://127.0.0.1:8081": url}
    printed = Ended(*await revshare(*(own.get(word, word) for word in words)))
    assert printed.code == 0
    fields = tomllib.loads(printed.out)["sources"]["auctions"]["fields"]
    assert (fields["seller"], fields["cost"]) == ("site.domain", {"path": "imp.floor", "unit": "micros"})
    configure(exchange, printed.out)
    async with exchange.worker() as worker:
        await read_through(exchange, worker)
    first, *others = await exchange.read(Topic.SETTLEMENTS)
    assert (first["id"], first["price_micros"], first["cost_micros"], len(others)) == ("a-0", 2_000_000, 1_000_000, 4)
    assert "sources.auctions reads 5, skips 0 and rejects 0" in (await revshare("inspect", "--topic", topic))[1]


class StandIn(BaseHTTPRequestHandler):
    """For what Apicurio 2.3 lacks: GUIDs, a login, and being away."""

    def do_GET(self):
        self.server.asked.append(self.path)
        status, body = 404, {"error_code": 40401}
        if self.headers["Authorization"] != "Basic " + base64.b64encode(b"user:secret").decode():
            status = 401
        elif self.path == f"/schemas/guids/{self.server.guid}":
            status, body = (404, {}) if self.server.is_away else (200, {"schema": json.dumps(AVRO)})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_): ...


async def test_a_registry_that_is_away_stalls_records_whose_schema_is_in_a_header(exchange, client, monkeypatch):
    server = ThreadingHTTPServer((LOOPBACK, 0), StandIn)
    server.asked, server.guid, server.is_away = [], uuid.UUID(int=7), True
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    monkeypatch.setenv("REVSHARE_SCHEMA_REGISTRY_PASSWORD", "secret")
    topic = await make_topic(exchange, "own", 1)
    table = source_table("own", topic, "avro", None).replace("records =", 'idle_after = "1s"\nrecords =')
    configure(
        exchange,
        f'schema_registry = "http://{LOOPBACK}:{server.server_port}"\n{table}',
        schema_registry_username="user",
    )

    def in_header(payload, context, schema_id):
        schema_id.guid = server.guid
        return header_schema_id_serializer(payload, context, schema_id)

    serializer = AvroSerializer(client, json.dumps(AVRO), conf={"schema.id.serializer": in_header})
    contexts = [of(topic) for _ in range(3)]
    values = [serializer(nested(each), context) for each, context in zip(auctions(3), contexts, strict=True)]
    values[1] = values[1][:-9]
    try:
        async with exchange.worker() as worker:
            await produce(exchange, topic, values, headers=[[("trace", b"1"), *each.headers] for each in contexts])
            (problem,) = await until(worker.problems)
            assert re.match("source own is stalled: the schema registry at .* HTTP 404", problem)
            assert await exchange.read(Topic.REJECTED) == []
            server.is_away = False
            await read_through(exchange, worker)
            await until(lambda: worker.is_ready)
            asked = len(server.asked)
            await produce(exchange, topic, values[:1], headers=[contexts[0].headers])
            await read_through(exchange, worker)
            assert len(server.asked) == asked
        cut, repeat = sorted(await exchange.read(Topic.REJECTED), key=lambda each: each["reason"] == "duplicate")
        assert [each["id"] for each in await exchange.read(Topic.SETTLEMENTS)] == ["a-0", "a-2"]
        assert base64.b64decode(cut["original_base64"]) == b"\1" + server.guid.bytes + values[1]
        assert json.loads(repeat["original"])["revshare_source"] == f"{topic}/0/3"
        with pytest.raises(RevshareError, match="HTTP 401; check schema_registry_username"):
            await asyncio.to_thread(reader_of(table, Registry(exchange.deployment.schema_registry)).check, pack([]))
    finally:
        server.shutdown()
        server.server_close()
