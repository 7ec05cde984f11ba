"""Runs a log through the engine and writes what the worker would have published."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import msgspec

from stream_app.engine.inputs import CLOSE_ALL, Auctions, Batch
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.outputs import StepResult
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.logs.log import Chunk, Log
from stream_app.market.performance import Totals
from stream_app.wire.output.rejections import FilePosition, Rejected, rejected
from stream_app.wire.output.settlements import settlement_values

OUTPUTS = ("settlements.jsonl", "metrics.jsonl", "rejected.jsonl")
_encode_lines = msgspec.json.Encoder().encode_lines


@dataclass
class Summary:
    settled: int = 0
    orders_taken: int = 0
    rejected: int = 0
    closed: int = 0
    totals: dict[str, Totals] = field(default_factory=dict)  # by currency
    cautions: dict[str, dict[str, str]] = field(default_factory=dict)  # by code, and then by seller
    first_rejected: str = ""  # where and why


def simulate_log(log: Log, rules: Rules, out: Path, on_progress: Callable[[float], None]) -> Summary:
    """One chunk is written while the next is settled. Kernels release the GIL, so threads are enough for that."""
    book, exchange, summary = Book(rules), Exchange(rules), Summary()

    def write_outcome(outcome: StepResult) -> None:
        values, windows = settlement_values(outcome), exchange.add(outcome.contributions)
        settlements.write(values.as_lines())
        metrics.write(_encode_lines([*(window for _, window in outcome.windows), *windows]))
        summary.settled += outcome.settled
        for _, seller, caution in outcome.cautions:
            summary.cautions.setdefault(caution.code, {}).setdefault(seller, caution.message)
        summary.closed += len(outcome.closes)
        summary.totals.update({window.currency: window.total for window in windows if window.total})

    def write_rejected(records: Iterable[Rejected]) -> None:
        for record in records:
            rejections.write(_encode_lines([record]))
            if not summary.rejected and isinstance(source := record.source, FilePosition):
                summary.first_rejected = f"{source.file}, line {source.line}: {record.message}"
            summary.rejected += 1

    def write_chunk(chunk: Chunk, outcome: StepResult) -> None:
        write_outcome(outcome)
        refused = {row for row, why in outcome.rejections if not why.original}
        summary.orders_taken += len({row for row, _ in chunk.batch.orders} - refused)
        write_rejected(rejected((rejection, *chunk.source(row)) for row, rejection in outcome.rejections))

    def create(name: str) -> BinaryIO:
        return (out / name).open("wb")

    out.mkdir(parents=True, exist_ok=True)
    with create(OUTPUTS[0]) as settlements, create(OUTPUTS[1]) as metrics, create(OUTPUTS[2]) as rejections:
        with ThreadPoolExecutor(2) as threads:
            writing, done = threads.submit(write_rejected, log.rejected()), 0
            for chunk in log.chunks():
                outcome = step(book, chunk.batch)
                book.discard_changes()
                writing.result()
                writing = threads.submit(write_chunk, chunk, outcome)
                on_progress(done := done + len(chunk.times))
            writing.result()
        write_outcome(outcome := step(book, Batch.of(Auctions.joined([]), CLOSE_ALL)))
        # Impressions that still waited for their auctions. The log's last record ended that.
        write_rejected(rejected((why, *chunk.source(-1)) for _, why in outcome.rejections))
    return summary
