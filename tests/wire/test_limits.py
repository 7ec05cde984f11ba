import json

import msgspec
import pytest

from stream_app.wire.input.decode import decode
from stream_app.wire.input.limits import MAX_BIDS, MAX_DEPTH, MAX_RECORD_BYTES, MAX_TEXT_LENGTH
from stream_app.wire.output.rejections import TopicPosition, rejected
from tests.markets import MONDAY, auction

KAFKA_MESSAGE_BYTES = 1_000_000


def encoded(record):
    return json.dumps(record).encode()


def of_size(size):
    return encoded(auction("a", 1)).ljust(size)


def nested(depth):
    return encoded(auction("a", 1))[:-1] + b', "ext": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (of_size, MAX_RECORD_BYTES),
        (nested, MAX_DEPTH),
        (lambda count: encoded(auction("a", *[1] * count)), MAX_BIDS),
        (lambda length: encoded(auction("é" * length)), MAX_TEXT_LENGTH),
        (lambda length: encoded(auction("a", seller="s" * length)), MAX_TEXT_LENGTH),
        (lambda length: encoded(auction("a") | {"bids": [{"buyer": "b" * length, "price": 1}]}), MAX_TEXT_LENGTH),
    ],
    ids=["bytes", "depth", "bids", "id", "seller", "buyer"],
)
def test_a_record_at_a_limit_is_read_and_one_past_it_is_rejected(build, limit):
    decoded = decode([build(limit), build(limit + 1)], MONDAY)
    ((index, rejection),) = decoded.rejections
    assert (decoded.origins.tolist(), index, rejection.reason) == ([0], 1, "too_large")
    assert f"{limit:,}" in rejection.message


def test_brackets_inside_text_are_not_nesting():
    assert len(decode([encoded(auction("a", 1, note='\\"[{' * 1000))], MONDAY).auctions) == 1


@pytest.mark.parametrize(
    "value",
    [
        b"\x01" * 5_000_000,
        b"[" * 400_000,
        encoded(auction("a", cost="\x01" * 80_000)),
        b'{"id":' + b"9" * 400_000 + b"}",
    ],
    ids=["huge", "deep", "long amount", "long integer"],
)
def test_a_rejection_fits_in_a_kafka_message(value):
    ((_, rejection),) = decode([value], MONDAY).rejections
    (record,) = rejected([(rejection, TopicPosition("auctions", 0, 0), value)])
    assert len(msgspec.json.encode(record)) < KAFKA_MESSAGE_BYTES
    assert (record.size, len(record.message) < 300) == (len(value), True)
