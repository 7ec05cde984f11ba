"""pandas and Polars frames and Arrow tables, read exactly as a Parquet file of them would be."""

import io
import json
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.rejections import Rejection
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.log_file import InMemory
from stream_app.support.errors import RevshareError
from stream_app.wire.output.rejections import FilePosition


class Rows(NamedTuple):
    """Plain records in time order, and the index of each one's first row."""

    records: list[bytes]
    indexes: list[int]
    rejections: list[tuple[int, Rejection]]
    warnings: list[str]
    has_times: bool


def read_frame(frame: Any, fields: FieldPaths, needs_times: bool) -> Rows:
    options = LogOptions(format="parquet", needs_times=needs_times, fields=fields)
    with open_log([InMemory("the frame", _as_parquet(frame))], options) as log:
        chunks = list(log.chunks())
        return Rows(
            [record for chunk in chunks for record in chunk.records().unpacked()],
            [line - 1 for chunk in chunks for line in chunk.lines],
            [
                (each.source.line - 1, Rejection(each.reason, each.message))
                for each in log.rejected()
                if isinstance(each.source, FilePosition)
            ],
            list(log.warnings),
            log.has_times,
        )


def _as_parquet(frame: Any) -> bytes:
    content = io.BytesIO()
    try:
        if hasattr(frame, "collect"):
            frame = frame.collect()
        if hasattr(frame, "write_parquet"):
            frame.write_parquet(content)
        else:
            pq.write_table(pa.table(_without_mixed_columns(frame) if hasattr(frame, "iloc") else frame), content)
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise RevshareError(f"the frame cannot be read: {'; '.join(map(str, error.args))}") from None
    return content.getvalue()


def _without_mixed_columns(frame: Any) -> Any:
    """A column of pandas may hold both numbers and text, which Arrow cannot. Its cells are read as a CSV's are."""
    frame = frame.copy(deep=False)
    for at in range(frame.shape[1]):
        try:
            pa.array(column := frame.iloc[:, at], from_pandas=True)
        except (pa.ArrowException, OverflowError):
            texts = column.map(
                lambda cell: json.dumps(cell, default=str) if isinstance(cell, list | dict) else str(cell),
                na_action="ignore",
            )
            frame.isetitem(at, texts)
    return frame
