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
from stream_app.kafka.record_headers import header_values
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.unpacking import Messages, Unpacker
from stream_app.support.packed import pack
from stream_app.support.texts import Texts
from stream_app.wire.changelog.records import Checkpoint, changelog_records
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_keys, settlement_values
from stream_app.wire.sources.reader import SourceReader
from stream_app.wire.sources.settings import REQUIRED, Source

_MEASURED = {"policy": "adaptive", "learning": "outcomes"}
_RULES = {
    "min_history": 1,
    "remembered_ids": 2,
    "final": "manual",
    "sellers": {"o": _MEASURED, "i": _MEASURED | {"bill_on": "impression", "offers": "learned"}},
}


def warm_up() -> None:
    rules, hour = Rules.model_validate(_RULES), DAY_MS // 24
    book, latest = Book(rules), dict[bytes, bytes]()
    auction = {"bids": [{"buyer": "b", "price": 1}], "offer": 0.8, "segment": "a", "arm": "lower"}
    records: list[dict[str, Any]] = [{"type": "impression", "seller": "i", "id": "1", "ts": 0}]
    records += [auction | {"id": str(n), "seller": seller, "ts": 6 * n * hour} for n in range(3) for seller in "soi"]
    records[1]["id"] = 0  # a record for each of the decoder's two paths
    settlements = _settled(book, list(map(msgspec.json.encode, records)), latest)
    sale = next(each for each in settlements if each["sold"] and each["seller"] == "o")
    win = next(each for each in settlements if each.get("unshown"))
    orders = [
        {"type": "reversal", "seller": "o", "id": "r", "ts": sale["ts"], "sale": sale},
        {"type": "late_impression", "seller": "i", "id": win["id"], "ts": win["ts"], "win": win},
        {"type": "adjustment", "seller": "s", "id": "a", "ts": DAY_MS, "amount": 1, "reason": "r"},
        {"type": "reset_clock", "seller": "s", "id": "c", "ts": hour},
        {"type": "pause", "all": True, "ts": hour},
        {"type": "close", "expire": True},
        {"type": "finalize", "period": "1970-01", "ts": hour},
        {"type": "shrink", "sellers": ["s", "i"]},
    ]
    _settled(book, list(map(msgspec.json.encode, orders)), latest)
    book, _ = rebuilt_book(rules, {key: value for key, value in latest.items() if value})
    book.put_all_to_sleep()
    BookView(book).accounts(["s", "o", "i"])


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
    _warm_up_intake(messages)
    partitions_of_keys(settlement_keys(outcome), 1)
    for keys, stored in map(changelog_records, [*book.export_changes(), Checkpoint(0, 1, len(book)).chunk_batch()]):
        latest.update(zip(keys.unpacked(), stored.unpacked(), strict=True))
    return list(map(msgspec.json.decode, settlement_values(outcome).unpacked()))


def _warm_up_intake(messages: Messages) -> None:
    source = Source.model_validate({"topic": "t", "fields": {name: name for name in (*REQUIRED, "top_bid", "buyer")}})
    SourceReader("s", source, None).read(messages.values, 0)
    header_values(messages, b"h")
