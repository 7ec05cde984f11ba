"""The committed state that this worker may answer from.

While it is out of touch with its group it has none, since another worker may already have taken over.
"""

from stream_app.engine.book import Book
from stream_app.engine.exchange import Exchange
from stream_app.worker.worker import Worker


def held_books(worker: Worker) -> dict[int, Book]:
    partitions = worker.partitions.values() if worker.is_current else ()
    return {partition.number: partition.committed for partition in partitions if partition.committed}


def held_exchange(worker: Worker) -> Exchange | None:
    return worker.rollup.committed if worker.is_current and worker.rollup else None
