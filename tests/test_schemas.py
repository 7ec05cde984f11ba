import json
from pathlib import Path
from typing import Any, get_args

import msgspec
import pytest
from jsonschema import Draft202012Validator

from stream_app.engine.inputs import Close
from stream_app.engine.outputs import (
    AdjustmentEntry,
    ClockResetEntry,
    FinalizeEntry,
    PeriodClose,
    ReversalEntry,
    SellerModel,
    Window,
)
from stream_app.engine.rejections import Reason, Rejection
from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input.auction import Auction, Bid
from stream_app.wire.input.decode import decode
from stream_app.wire.input.limits import MAX_BIDS, MAX_TEXT_LENGTH
from stream_app.wire.output.orders import close_record
from stream_app.wire.output.rejections import Rejected, TopicPosition, rejected
from tests.markets import CLOSE, MONDAY, as_lines, auction, command, market, run, settings
from tests.wire.settlement_record import Settlement

SCHEMAS = {path.stem: json.loads(path.read_bytes()) for path in (Path(__file__).parents[1] / "docs/schemas").iterdir()}
STRUCTS = {
    "settlements": Settlement | PeriodClose | AdjustmentEntry | ReversalEntry | FinalizeEntry | ClockResetEntry,
    "metrics": Window,
    "reserves": SellerModel,
    "rejected": Rejected,
}


def is_valid(name, record):
    return Draft202012Validator(SCHEMAS[name]).is_valid(record)


def assert_valid_also_with_more_fields(name, records):
    assert records
    validator = Draft202012Validator(SCHEMAS[name])
    for record in records:
        validator.validate(record)
        validator.validate(record | {"added_later": 1})
    assert not validator.is_valid({key: value for key, value in records[0].items() if key != "format"})


def shape(schema):
    """Without the prose."""
    if not isinstance(schema, dict):
        return schema
    ignored = {"$schema", "title", "description", "default", "discriminator", "required"}
    return {key: shape(value) for key, value in schema.items() if key not in ignored}


def schema_of(struct):
    """msgspec describes no union of untagged structs, so a rejection's two kinds of source are put in one by one."""
    if struct is not Rejected:
        return msgspec.json.schema(struct)
    fields = {field.name: field.type for field in msgspec.structs.fields(Rejected)}
    sources, definitions = msgspec.json.schema_components(get_args(fields["source"]))
    schema = msgspec.json.schema(msgspec.defstruct("Rejected", (fields | {"source": Any}).items()))
    schema["$defs"]["Rejected"]["properties"]["source"] = {"anyOf": list(sources)}
    schema["$defs"] |= definitions
    return schema


@pytest.mark.parametrize("name", SCHEMAS)
def test_each_file_is_a_json_schema(name):
    assert Draft202012Validator(Draft202012Validator.META_SCHEMA).is_valid(SCHEMAS[name])


@pytest.mark.parametrize("name", STRUCTS)
def test_each_output_schema_has_the_fields_and_types_of_its_struct(name):
    assert shape(SCHEMAS[name]) == shape(schema_of(STRUCTS[name]))
    for struct, definition in schema_of(STRUCTS[name])["$defs"].items():
        assert set(SCHEMAS[name]["$defs"][struct].get("required", [])) | {"format"} == {"format"} | set(
            definition.get("required", [])
        )


def test_the_auction_schema_has_the_fields_of_its_structs():
    for schema, struct in ((SCHEMAS["auction"], Auction), (SCHEMAS["auction"]["$defs"]["Bid"], Bid)):
        fields = msgspec.structs.fields(struct)
        assert list(schema["properties"]) == [field.name for field in fields]
        assert schema["required"] == [field.name for field in fields if field.required]


def test_what_simulate_writes_is_valid(tmp_path, capsys):
    auctions = market(1, count=120, sellers="a", days=1, applied=0.2)
    (tmp_path / "log.jsonl").write_bytes(as_lines([*auctions, auctions[0], auction("bad", -1)]))
    assert command(capsys, "simulate", tmp_path / "log.jsonl", "--out", tmp_path)[0] == 0
    for name in ("settlements", "metrics", "rejected"):
        lines = (tmp_path / f"{name}.jsonl").read_bytes().splitlines()
        assert_valid_also_with_more_fields(name, list(map(json.loads, lines)))


def test_every_policys_models_are_valid():
    assert_valid_also_with_more_fields("reserves", run(market(2, count=200, days=1), **settings()).models)


def test_a_rejection_from_a_topic_is_valid():
    records = list(rejected((Rejection(reason, "why"), TopicPosition("auctions", 0, 7), b"\xff") for reason in Reason))
    assert_valid_also_with_more_fields("rejected", json.loads(msgspec.json.encode(records)))


@pytest.mark.parametrize(
    ("changes", "accepted"),
    [
        ({"id": 7, "seller": "x" * MAX_TEXT_LENGTH, "unknown": []}, True),
        ({"ts": "2026-01-05T10:00:00Z", "bids": []}, True),
        ({"cost": "0.85", "reserve": MAX_AMOUNT, "pricing": "first", "currency": "usd"}, True),
        ({"cost": None, "reserve": None, "pricing": None, "currency": None}, True),
        ({"bids": [{"buyer": 1, "price": "1e2"}]}, True),
        ({"id": ""}, False),
        ({"seller": "x" * (MAX_TEXT_LENGTH + 1)}, False),
        ({"ts": None}, False),
        ({"cost": -1}, False),
        ({"cost": True}, False),
        ({"cost": "free"}, False),
        ({"reserve": MAX_AMOUNT + 1}, False),
        ({"pricing": "third"}, False),
        ({"currency": "dollars"}, False),
        ({"bids": [{"buyer": "b"}]}, False),
        ({"bids": [{"buyer": "b", "price": 1}] * (MAX_BIDS + 1)}, False),
    ],
)
def test_the_auction_schema_agrees_with_the_worker(changes, accepted):
    record = auction(1, 2) | changes
    assert is_valid("auction", record) == bool(len(decode([json.dumps(record).encode()], MONDAY).auctions)) == accepted


@pytest.mark.parametrize(
    ("order", "accepted"),
    [
        (CLOSE, True),
        (CLOSE | {"sellers": ["a", 7], "through": "2026-02-01T00:00:00Z"}, True),
        (json.loads(close_record(Close(("a",), MONDAY))), True),
        (CLOSE | {"sellers": "a"}, False),
        (CLOSE | {"seller": "a"}, False),
        (CLOSE | {"through": -1}, False),
    ],
)
def test_the_close_order_schema_agrees_with_the_worker(order, accepted):
    assert is_valid("close-order", order) == bool(decode([json.dumps(order).encode()], MONDAY).orders) == accepted
