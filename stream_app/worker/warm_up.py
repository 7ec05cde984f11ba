"""Runs every kernel once before the worker joins its group, where a pause to compile would cost it its partitions."""

import msgspec
import numpy as np

from stream_app.engine.inputs import Close
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step_in_place
from stream_app.kafka.record_batches import record_batches
from stream_app.wire.changelog.records import Checkpoint, changelog_records
from stream_app.wire.input.decode import decode
from stream_app.wire.output.orders import close_record
from stream_app.wire.output.settlements import settlement_keys, settlement_values
from stream_app.worker.restore import rebuilt_book


def warm_up() -> None:
    rules = Rules.model_validate({"min_history": 1, "sellers": {"o": {"policy": "adaptive", "learning": "outcomes"}}})
    bids = [{"buyer": "b", "price": 1}]
    auctions = ({"id": n, "seller": seller, "ts": n * DAY_MS // 2, "bids": bids} for n in range(2) for seller in "so")
    values = list(map(msgspec.json.encode, auctions))
    values[0] = values[0].replace(b'"id":0', b'"id":"0"')  # a record for each of the decoder's two paths
    book, decoded = Book(rules), decode([*values, close_record(Close())], DAY_MS)
    outcome = step_in_place(book, decoded)
    list(record_batches(settlement_keys(outcome), settlement_values(outcome), np.zeros(1, np.int64)))
    latest: dict[bytes, bytes] = {}
    for keys, stored in map(changelog_records, [*book.export_changes(), Checkpoint(0, 1, len(book)).piece()]):
        latest.update(zip(keys.unpacked(), stored.unpacked(), strict=True))
    rebuilt_book(rules, latest)[1].account("s")
