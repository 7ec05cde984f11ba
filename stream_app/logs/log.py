"""Log files as one stream of auctions in time order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.cells.conventions import surveyed
from stream_app.logs.cells.grouping import Grouper
from stream_app.logs.cells.rows import read_rows
from stream_app.logs.chunk import Chunk, Originals
from stream_app.logs.intake import Intake
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.formats import Content, read_content
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter
from stream_app.logs.source import Source, check_readable, open_source
from stream_app.logs.tables import BATCH_ROWS, Table
from stream_app.support.errors import RevshareError
from stream_app.wire.output.rejections import Rejected, rejected

__all__ = ["Chunk", "Log", "LogOptions", "open_log"]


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
    paths: Sequence[Path], options: LogOptions, on_progress: Callable[[float], None] = lambda _: None
) -> Iterator[Log]:
    """`on_progress` is told the fraction that has been read. The path `-` is standard input."""
    for path in paths:
        check_readable(path)
    names, warnings, is_timed = list[str](), list[str](), dict[str, bool]()

    def on_file_progress(part: float) -> None:
        on_progress((len(names) + part) / len(paths))

    with closing(Scratch()) as scratch:
        intake = Intake(scratch)
        with closing(Scratch()) as row_scratch:
            grouper = Grouper(row_scratch)
            for path in paths:
                intake.start_file(len(names))
                with open_source(path, options, warnings, on_file_progress) as source, read_content(source) as content:
                    if _take_in(source, content, intake, grouper):
                        is_timed[source.name] = not isinstance(content, Table) or "ts" in content.fields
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
        originals = Originals(names, scratch, options.zone)
        yield Log(has_times, warnings + grouper.warnings(), intake.auctions, intake.rejections, originals)


def _take_in(source: Source, content: Content, intake: Intake, grouper: Grouper) -> int:
    """Returns how many rows or records there were."""
    options, count = source.options, 0
    if isinstance(content, Table):
        with closing(Scratch()) as scratch:
            conventions, frames = surveyed(source, content, scratch)
            for cells in frames:
                rows = read_rows(cells, conventions, options.columns)
                grouper.add(rows.with_columns(position=pl.Series(intake.positions(rows.height))), content.groups_rows)
                count += rows.height
    else:
        for records in content:
            intake.add_records(records, options.zone)
            count += len(records.values)
    return count
