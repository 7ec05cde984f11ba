"""Log files as one stream of auctions in time order."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.cells.conventions import surveyed
from stream_app.logs.cells.grouping import Grouper
from stream_app.logs.cells.rows import read_rows
from stream_app.logs.chunk import FILE_SHIFT, Chunk, Originals
from stream_app.logs.intake import Intake
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.formats import Content, read_content
from stream_app.logs.readers.json_records import JsonRecords, first_records, records_in_cells
from stream_app.logs.readers.json_rows import SAMPLED_RECORDS, manner_for, read_json_rows, sampled, table_fields
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter
from stream_app.logs.source import InMemory, Sample, Source, check_readable, open_source
from stream_app.logs.tables import BATCH_ROWS, Table
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError
from stream_app.wire.output.rejections import Rejected, rejected

__all__ = ["Chunk", "Log", "LogOptions", "open_log"]
_Block = TypeVar("_Block", pl.DataFrame, JsonRecords)


@dataclass(frozen=True)
class Log:
    """`warnings` says where reading the files took a choice that their owner should know of."""

    has_times: bool
    warnings: Sequence[str]
    _auctions: Sorter
    _rejections: Sorter
    _originals: Originals

    @property
    def auction_count(self) -> int:
        return self._auctions.row_count

    @property
    def rejected_count(self) -> int:
        return self._rejections.row_count

    def chunks(self) -> Iterator[Chunk]:
        """Auctions at the same time keep the order of the files and their lines."""
        for batch in self._auctions.batches():
            for rows in batch.iter_slices(2 * BATCH_ROWS):
                yield Chunk(rows, self._originals)

    def rejected(self) -> Iterator[Rejected]:
        return rejected(
            (Rejection(Reason(reason), message), *self._originals.source(*place))
            for batch in self._rejections.batches()
            for *place, reason, message in batch.sort("position", "message").iter_rows()
        )


@contextmanager
def open_log(
    paths: Sequence[Path | InMemory],
    options: LogOptions,
    on_progress: Callable[[float], None] = lambda _: None,
    sample: Sample | None = None,
) -> Iterator[Log]:
    """`on_progress` is told the fraction that has been read. The path `-` is standard input."""
    for path in paths:
        check_readable(path)
    names, warnings, is_timed = list[str](), list[str](), dict[str, bool]()

    def on_file_progress(part: float) -> None:
        on_progress((len(names) + part) / len(paths))

    with closing(Scratch()) as scratch:
        with closing(Scratch()) as row_scratch:
            intake = Intake(scratch, grouper := Grouper(row_scratch))
            for path in paths:
                opening = open_source(path, options, warnings, sample or Sample(), on_file_progress)
                with opening as source, read_content(source) as content:
                    file = _File(source, len(names) << FILE_SHIFT, intake, grouper)
                    file.take_in(content)
                if file.count:
                    is_timed[source.name] = file.has_times
                else:
                    source.warn("the file holds no auctions")
                names.append(source.name)
            for auctions in grouper.auctions():
                intake.add_gathered(auctions)
        timeless = [name for name, timed in is_timed.items() if not timed]
        if timeless and any(is_timed.values()):
            raise RevshareError(f"{timeless[0]} has no times, so it cannot be put in order with the files that have")
        if intake.undated_count:
            warnings.append(f"OpenRTB auctions with no ts, given the time of reading: {intake.undated_count:,}")
        has_times = not timeless and not 0 < intake.undated_count == intake.auctions.row_count
        # From here on the scratch file is only read, so threads may take the auctions and the rejections at once.
        intake.auctions.spill()
        intake.rejections.spill()
        on_progress(1)
        warnings += grouper.warnings() + intake.remarks.warnings(names)
        yield Log(has_times, warnings, intake.auctions, intake.rejections, Originals(names, scratch))


@dataclass
class _File:
    """Takes in one file. Its rows and records get the positions from `start` on."""

    source: Source
    start: int
    intake: Intake
    grouper: Grouper
    count: int = 0
    has_times: bool = True

    def take_in(self, content: Content) -> None:
        if isinstance(content, Table) and not content.holds_records:
            self._take_table(content._replace(frames=map(self._placed, self._within_limit(content.frames))))
            return
        blocks = self._within_limit(records_in_cells(content) if isinstance(content, Table) else content)
        if not (first := first_records(blocks, self.source.sample.limit or SAMPLED_RECORDS)).values:
            return
        self.source.sample.records = first.values
        records = sampled(self.source, first)
        context, fields = manner_for(self.source, records), table_fields(self.source, records)
        placed = ((block, self._positions(len(block.values))) for block in chain([first], blocks))
        if fields:
            self._take_table(read_json_rows(self.source, context, fields, records, placed, self.intake.add_records))
        else:
            for block, positions in placed:
                self.intake.add_records(block, context, positions)

    def _take_table(self, table: Table) -> None:
        self.has_times = "ts" in table.headers
        with closing(Scratch()) as scratch:
            conventions, frames = surveyed(self.source, table, scratch)
            for cells in frames:
                self.grouper.add(read_rows(cells, table.headers, conventions, self.source), table.groups_rows)

    def _positions(self, count: int) -> Ints:
        self.count += count
        return self.start + np.arange(self.count - count, self.count)

    def _placed(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(position=pl.Series(self._positions(frame.height)))

    def _within_limit(self, blocks: Iterator[_Block]) -> Iterator[_Block]:
        room = self.source.sample.limit or sys.maxsize
        for block in blocks:
            yield block.head(room)
            if (room := room - block.height) <= 0:
                return
