"""Log files as one stream of auctions in time order."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.cells.grouping import Grouper
from stream_app.logs.cells.notation import surveyed
from stream_app.logs.cells.rows import read_rows
from stream_app.logs.chunk import FILE_SHIFT, Chunk, Originals
from stream_app.logs.collector import Collector
from stream_app.logs.log_file import InMemory, LogFile, Sample, check_readable, open_file
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.formats import Content, read_content
from stream_app.logs.readers.json_records import JsonRecords, first_records, records_in_cells
from stream_app.logs.readers.json_rows import SAMPLED_RECORDS, context_for, read_json_rows, sampled, table_fields
from stream_app.logs.readers.source_records import source_records
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter
from stream_app.logs.tables import BATCH_ROWS, Table
from stream_app.support.compiled import Ints
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.wire.output.rejections import Rejected, rejected
from stream_app.wire.sources.reader import SourceReader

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
            collector = Collector(scratch, grouper := Grouper(row_scratch))
            for path, source in zip_longest(paths, options.sources):
                with open_file(path, options, warnings, sample or Sample(), on_file_progress) as file:
                    loader = _Loader(file, len(names) << FILE_SHIFT, collector, grouper)
                    if source:
                        loader.take_mapped(source)
                    else:
                        with read_content(file) as content:
                            loader.take_in(content)
                if loader.count:
                    is_timed[file.name] = loader.has_times
                else:
                    file.warn("the file holds no auctions")
                if file.zone.is_used and options.billing_zone != "UTC":
                    file.warn(
                        f"times with no zone are read as UTC; for local ones, give --timezone {options.billing_zone}"
                    )
                names.append(file.name)
            for auctions in grouper.auctions():
                collector.add_gathered(auctions)
        timeless = [name for name, timed in is_timed.items() if not timed]
        if timeless and any(is_timed.values()):
            raise RevshareError(f"{timeless[0]} has no times, so it cannot be put in order with the files that have")
        if collector.undated_count:
            warnings.append(f"OpenRTB auctions with no ts, given the time of reading: {collector.undated_count:,}")
        has_times = not timeless and not 0 < collector.undated_count == collector.auctions.row_count
        # From here on the scratch file is only read, so threads may take the auctions and the rejections at once.
        collector.auctions.spill()
        collector.rejections.spill()
        on_progress(1)
        warnings += grouper.warnings() + collector.warnings(names)
        yield Log(has_times, warnings, collector.auctions, collector.rejections, Originals(names, scratch))


@dataclass
class _Loader:
    """Takes in one file. Its rows and records get the positions from `start` on."""

    file: LogFile
    start: int
    collector: Collector
    grouper: Grouper
    count: int = 0
    has_times: bool = True

    def take_in(self, content: Content) -> None:
        if isinstance(content, Table) and not content.holds_records:
            self._take_table(content._replace(frames=map(self._placed, self._within_limit(content.frames))))
            return
        blocks = self._within_limit(records_in_cells(content) if isinstance(content, Table) else content)
        if not (first := first_records(blocks, self.file.sample.limit or SAMPLED_RECORDS)).values:
            return
        self.file.sample.records = first.values
        records = sampled(self.file, first)
        context, fields = context_for(self.file, records), table_fields(self.file, records)
        placed = ((block, self._positions(len(block.values))) for block in chain([first], blocks))
        if fields:
            self._take_table(read_json_rows(self.file, context, fields, records, placed, self.collector.add_records))
        else:
            for block, positions in placed:
                self.collector.add_records(block, context, positions)

    def take_mapped(self, source: SourceReader) -> None:
        written = 0
        for reader, block in source_records(self.file, source):
            block = block.head((self.file.sample.limit or sys.maxsize) - self.count)
            if not self.count and reader.source.format == "json":
                for warning in reader.unseen_paths(pack(block.values)):
                    self.file.warn(warning)
            written += self.collector.add_mapped(block, reader, self._positions(block.height))
            if self.count == self.file.sample.limit:
                break
        if self.count and not written:
            self.file.warn(f"the source {source.name} makes nothing of its {self.count:,} records")

    def _take_table(self, table: Table) -> None:
        self.has_times = "ts" in table.headers
        with closing(Scratch()) as scratch:
            notation, frames = surveyed(self.file, table, scratch)
            for cells in frames:
                self.grouper.add(read_rows(cells, table.headers, notation, self.file), table.groups_rows)

    def _positions(self, count: int) -> Ints:
        self.count += count
        return self.start + np.arange(self.count - count, self.count)

    def _placed(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(position=pl.Series(self._positions(frame.height)))

    def _within_limit(self, blocks: Iterator[_Block]) -> Iterator[_Block]:
        room = self.file.sample.limit or sys.maxsize
        for block in blocks:
            yield block.head(room)
            if (room := room - block.height) <= 0:
                return
