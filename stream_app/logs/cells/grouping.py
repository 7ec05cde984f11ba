"""Gathers the rows of each auction, wherever in the log they are, into one record of the input topic."""

from collections.abc import Iterator

import polars as pl

from stream_app.engine.rejections import Reason
from stream_app.logs.cells.faults import fault, missing
from stream_app.logs.readers.text import KEPT_LINE_BYTES
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter

_HOUR_MS = 3_600_000
_REMARKS = {
    "two_costs": "auctions whose rows differ in cost or reserve, read with the highest",
    "far_apart": "auctions whose rows are over an hour apart, each read as one auction at its earliest time",
    "twice": "auctions at a local time that came twice as the clocks went back, read as the earlier",
}


class Grouper:
    def __init__(self, scratch: Scratch) -> None:
        self._rows = Sorter(scratch, "bucket")
        self._remarks: dict[str, tuple[int, tuple[int, str]]] = {}  # the count, and the position and id of the first

    def add(self, rows: pl.DataFrame, groups_rows: bool) -> None:
        """`rows` are as `read_rows` gives them, each with its `position` in the log."""
        alone = pl.when(pl.col("id").is_null() | (not groups_rows)).then("position").otherwise(-1)
        rows = rows.with_columns(alone=alone)
        # By id only, so that a row which has lost its seller still meets its auction.
        bucket = pl.when(pl.col("alone") < 0).then((pl.col("id").hash() // 4).cast(pl.Int64)).otherwise("alone")
        self._rows.add(rows.with_columns(bucket=bucket))

    def auctions(self) -> Iterator[pl.DataFrame]:
        """Each has its `position`, `line` and `original`, and either a `record` or a `fault`."""
        for rows in self._rows.batches():
            auctions = _gathered(rows.sort("position"))
            for remark in _REMARKS:
                if (found := auctions.filter(remark, pl.col("fault").is_null())).height:
                    first = found.select("position", "id").row(0)
                    count, earlier = self._remarks.get(remark, (0, first))
                    self._remarks[remark] = count + found.height, min(first, earlier)
            head = pl.struct("id", "seller", "ts", "cost", "reserve", "pricing", "currency").struct.json_encode()
            record = pl.concat_str(head.str.strip_suffix("}"), pl.lit(',"bids":['), "bids", pl.lit("]}"))
            yield auctions.select("position", "line", "original", "fault", record=record.cast(pl.Binary))

    def warnings(self) -> list[str]:
        return [
            f"{_REMARKS[remark]}: {count:,}, such as {name!r}" for remark, (count, (_, name)) in self._remarks.items()
        ]


def _gathered(rows: pl.DataFrame) -> pl.DataFrame:
    """One bad row rejects its whole auction: settling the other bids without it could pay the wrong price."""
    if rows["seller"].has_nulls():
        rows = rows.with_columns(pl.col("seller").forward_fill().backward_fill().over("alone", "id"))
    is_bad = pl.col("fault").is_not_null()
    amounts = [pl.col("cost"), pl.col("reserve")]
    auctions = rows.group_by("alone", "seller", "id", maintain_order=True).agg(
        pl.col("ts").min(),
        pl.col("twice").any(),
        pl.col("bids", "original"),
        pl.col("pricing", "currency").min(),
        pl.col("pricing", "currency").max().name.prefix("other_"),
        pl.col("position", "line").first(),
        pl.col("position", "line", "fault").filter(is_bad).first().name.prefix("bad_"),
        *(amount.max() for amount in amounts),
        two_costs=pl.any_horizontal(amount.max() != amount.min() for amount in amounts),
        far_apart=pl.col("ts").max() - pl.col("ts").min() > _HOUR_MS,
    )
    faults = [pl.col("bad_fault"), missing("ts")]
    faults.append(fault(pl.col("ts") < 0, Reason.INVALID_TIME, "ts is before 1970"))
    for field, reason in (("currency", Reason.CURRENCY_MISMATCH), ("pricing", Reason.INVALID_FIELD)):
        message = pl.format(
            f"the auction's rows differ in {field}: {{}} and {{}}",
            pl.col(field).str.head(20),
            pl.col(f"other_{field}").str.head(20),
        )
        faults.append(fault(pl.col(field) != pl.col(f"other_{field}"), reason, message))
    originals = [b"\n".join(lines)[:KEPT_LINE_BYTES] for lines in auctions["original"].to_list()]
    return auctions.with_columns(
        pl.col("bids").list.join(","),
        pl.col("pricing").fill_null("second"),
        position=pl.coalesce("bad_position", "position"),
        line=pl.coalesce("bad_line", "line"),
        original=pl.Series(originals, dtype=pl.Binary),
        fault=pl.coalesce(faults),
    )
