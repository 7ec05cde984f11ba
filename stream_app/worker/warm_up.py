"""Runs every kernel once before the worker joins its group, where a pause to compile would cost it its partitions."""

from typing import Any

import msgspec

from stream_app.cluster.restore import rebuilt_book
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.engine.views import BookView
from stream_app.kafka.aiokafka_seam import FetchedBatch
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.record_batches import record_batches
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.unpacking import Unpacker
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.wire.changelog.records import Checkpoint, changelog_records
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_keys, settlement_values


def warm_up() -> None:
    rules = Rules.model_validate({"min_history": 1, "sellers": {"o": {"policy": "adaptive", "learning": "outcomes"}}})
    bids = [{"buyer": "b", "price": 1}]
    auctions = ({"id": n, "seller": seller, "ts": n * DAY_MS // 2, "bids": bids} for n in range(2) for seller in "so")
    values = list(map(msgspec.json.encode, auctions))
    values[0] = values[0].replace(b'"id":0', b'"id":"0"')  # a record for each of the decoder's two paths
    book, latest = Book(rules), dict[bytes, bytes]()
    sale = next(each for each in _settled(book, values, latest) if each["sold"] and each["seller"] == "o")
    orders = [
        {"type": "reversal", "seller": "o", "id": "r", "ts": sale["ts"], "sale": sale | {"arm": "a"}},
        {"type": "close"},
        {"type": "shrink", "sellers": ["s"]},
    ]
    _settled(book, list(map(msgspec.json.encode, orders)), latest)
    book, _ = rebuilt_book(rules, {key: value for key, value in latest.items() if value})
    BookView(book).accounts(["s", "o"])


def _settled(book: Book, values: list[bytes], latest: dict[bytes, bytes]) -> list[dict[str, Any]]:
    """Through a record batch, compressed, as from Kafka."""
    (batch,) = record_batches(pack([b""]), pack([b" " * 200]), 1, most_bytes=100)
    batches = [batch, *record_batches(Texts.blank(len(values)).packed, pack(values), 1)]
    for each in batches:
        (unpacker := Unpacker(0)).add(
            [Fetch(0, 0, each.count, [FetchedBatch(None, memoryview(each.sealed(False, -1, -1, -1)))], 0)]
        )
        messages = unpacker.peek(len(values), 1 << 20)
    outcome = step(book, decode(messages.values, DAY_MS), budget=1 << 20)
    partitions_of_keys(settlement_keys(outcome), 1)
    for keys, stored in map(changelog_records, [*book.export_changes(), Checkpoint(0, 1, len(book)).piece()]):
        latest.update(zip(keys.unpacked(), stored.unpacked(), strict=True))
    return list(map(msgspec.json.decode, settlement_values(outcome).unpacked()))
