"""Runs every kernel once before the worker joins its group, where a pause to compile would cost it its partitions."""

import msgspec
import numpy as np

from stream_app.engine.book import Book
from stream_app.engine.inputs import Close
from stream_app.engine.models import reserve_micros
from stream_app.engine.periods import DAY_MS
from stream_app.engine.rules import Rules
from stream_app.engine.snapshots import copy_sellers
from stream_app.engine.step import step_in_place
from stream_app.kafka.record_batches import record_batches
from stream_app.wire.changelog.layout import Checkpoint
from stream_app.wire.changelog.reading import rebuilt_book
from stream_app.wire.changelog.writing import changes
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_keys, settlement_values


def warm_up() -> None:
    rules = Rules(min_history=1)
    bids = [{"buyer": "b", "price": 1}]
    values = [msgspec.json.encode({"id": n, "seller": "s", "ts": n * DAY_MS // 2, "bids": bids}) for n in range(2)]
    values[0] = values[0].replace(b'"id":0', b'"id":"0"')  # one record for each of the decoder's two paths
    book, committed = Book(rules), Book(rules)
    outcome = step_in_place(book, decode(values, DAY_MS).auctions, [(len(values), Close())])
    list(record_batches(settlement_keys(outcome), settlement_values(outcome), np.zeros(1, np.int64)))
    reserve_micros(outcome.models[-1][1], 0)
    slots = committed.slots_for(book.sellers)
    latest: dict[bytes, bytes] = {}
    for _, keys, stored in changes(book, committed, slots, Checkpoint(0, 1, 1)):
        latest.update(zip(keys.unpacked(), stored.unpacked(), strict=True))
    copy_sellers(rebuilt_book(rules, latest)[0], committed, slots)
