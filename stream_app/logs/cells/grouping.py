"""Gathers the rows of each auction, wherever in the log they are, into one record of the input topic."""

from collections.abc import Iterator

import polars as pl

from stream_app.engine.rejections import Reason
from stream_app.logs.cells.faults import fault, missing
from stream_app.logs.cells.passed import joined_members
from stream_app.logs.readers.text import KEPT_LINE_BYTES
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter

_TEXTS = ("id", "slot", "seller", "buyer", "pricing", "currency", "segment", "arm", "bids", "of_auction")
ROW_COLUMNS = pl.Schema(
    [
        *((name, pl.Int64) for name in ("position", "line", "ts")),
        *((name, pl.String) for name in _TEXTS),
        *((name, pl.Float64) for name in ("cost", "reserve")),
        *((name, pl.Boolean) for name in ("twice", "is_deal", "is_slot_in_doubt")),
        ("original", pl.Binary),
        ("fault", pl.Struct(dict.fromkeys(("reason", "message", "value"), pl.String))),
    ]
)
_HOUR_MS = 3_600_000
_WHOLE_NUMBER = r"^([0-9]+)\.0+$"
_REMARKS = {
    "two_costs": "auctions whose rows differ in cost or reserve, read with the highest",
    "far_apart": "auctions whose rows are over an hour apart, each read as one auction at its earliest time",
    "twice": "auctions at a local time that came twice as the clocks went back, read as the earlier",
    "two_spellings": "auctions whose id or seller is written both as a whole number and with .0, read as one",
    "is_rounded": "auctions whose id a spreadsheet has rounded, so that several may be read as one",
    "is_split": "slots that share an auction's id, each read as a sale of its own (--column slot= joins them)",
    "is_joined": "auctions with another placement for each bidder, read as one slot (--column slot=HEADER parts them)",
}


class Grouper:
    def __init__(self, scratch: Scratch) -> None:
        self._rows = Sorter(scratch, "bucket")
        self._remarks: dict[str, tuple[int, tuple[int, str]]] = {}  # the count, and the position and id of the first

    def add(self, rows: pl.DataFrame, groups_rows: bool) -> None:
        """`rows` have `ROW_COLUMNS`."""
        alone = pl.when(pl.col("id").is_null() | (not groups_rows)).then("position").otherwise(-1)
        rows = rows.with_columns(alone=alone)
        # By id only, so that a row which has lost its seller still meets its auction.
        by_id = (_without_point("id").hash() // 4).cast(pl.Int64)
        bucket = pl.when((pl.col("alone") < 0) | (pl.col("id") + pl.col("slot")).is_not_null()).then(by_id)
        self._rows.add(rows.with_columns(bucket=bucket.otherwise("alone")))

    def auctions(self) -> Iterator[pl.DataFrame]:
        """Each has its `position`, `line` and `original`, and either a `record` or a `fault`."""
        for rows in self._rows.batches():
            auctions = _with_slots(_gathered(_told_apart(rows.sort("position"))))
            for remark in _REMARKS:
                if (found := auctions.filter(remark, pl.col("fault").is_null())).height:
                    first = found.select("position", "id").row(0)
                    count, earlier = self._remarks.get(remark, (0, first))
                    self._remarks[remark] = count + found.height, min(first, earlier)
            yield auctions.select("position", "line", "original", "fault", record=_record().cast(pl.Binary))

    def warnings(self) -> list[str]:
        return [
            f"{_REMARKS[remark]}: {count:,}, such as {name!r}" for remark, (count, (_, name)) in self._remarks.items()
        ]


def _without_point(field: str) -> pl.Expr:
    return pl.col(field).str.replace(_WHOLE_NUMBER, "${1}")


def _told_apart(rows: pl.DataFrame) -> pl.DataFrame:
    """Gives the rows of one auction the same seller, id and slot, and those of two auctions different ones."""
    rows = rows.with_columns(two_spellings=False, is_joined=False, slots=pl.lit(0, pl.UInt32))
    if rows["seller"].has_nulls():
        rows = rows.with_columns(pl.col("seller").forward_fill().backward_fill().over("alone", "id"))
    # pandas writes a column of whole numbers as floats if it has a gap, and so one file may differ from the next.
    for field in (field for field in ("id", "seller") if rows[field].str.contains(_WHOLE_NUMBER).any()):
        differs = pl.col(field).n_unique().over("alone", _without_point("seller"), _without_point("id")) > 1
        spelling = pl.when(differs).then(_without_point(field)).otherwise(field).alias(field)
        rows = rows.with_columns(spelling, two_spellings=pl.col("two_spellings") | differs)
    if rows["slot"].null_count() == rows.height:
        return rows
    slots, auction = pl.col("slot").drop_nulls().n_unique(), ("seller", "id")
    one_each = (slots > 1) & (slots == pl.len()) & (pl.col("buyer").n_unique() == pl.len())
    rows = rows.with_columns(is_joined=(one_each & pl.col("is_slot_in_doubt").all()).over(auction))
    rows = rows.with_columns(slot=pl.when(~pl.col("is_joined")).then("slot")).with_columns(slots=slots.over(auction))
    return rows.with_columns(
        slot=pl.when(pl.col("slots") > 1).then("slot").otherwise(pl.col("slot").max().over(auction))
    )


def _gathered(rows: pl.DataFrame) -> pl.DataFrame:
    """A row that cannot be read rejects its whole auction, since nobody knows what it held."""
    is_bad = pl.col("fault").is_not_null()
    # The floor in a deal's row is that deal's, if another row has the auction's.
    rows = rows.with_columns(open_cost=pl.when(~pl.col("is_deal")).then("cost"))
    amounts = [pl.col("open_cost"), pl.col("reserve")]
    auctions = rows.group_by("alone", "seller", "id", "slot", maintain_order=True).agg(
        pl.col("ts").min(),
        pl.col("twice", "two_spellings", "is_joined").any(),
        pl.col("bids", "original"),
        pl.col("pricing", "currency").min(),
        pl.col("pricing", "currency").max().name.prefix("other_"),
        pl.col("segment", "arm", "of_auction", "reserve").max(),
        pl.col("position", "line", "slots").first(),
        pl.col("position", "line", "fault").filter(is_bad).first().name.prefix("bad_"),
        cost=pl.col("open_cost").max().fill_null(pl.col("cost").max()),
        two_costs=pl.any_horizontal(amount.max() != amount.min() for amount in amounts),
        far_apart=pl.col("ts").max() - pl.col("ts").min() > _HOUR_MS,
    )
    faults = [pl.col("bad_fault"), missing("ts"), missing("slot", pl.col("slots") < 2)]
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
        position=pl.coalesce("bad_position", "position"),
        line=pl.coalesce("bad_line", "line"),
        original=pl.Series(originals, dtype=pl.Binary),
        fault=pl.coalesce(faults),
        is_rounded=pl.col("id").str.contains(r"^[0-9][.,][0-9]+E\+[0-9]+$"),
    )


def _with_slots(auctions: pl.DataFrame) -> pl.DataFrame:
    """An id that has one slot in the whole log stays as it is. Either way, the other spelling is the same sale."""
    is_split, with_slot = pl.col("slots") > 1, pl.col("id") + ":" + pl.col("slot")
    return auctions.with_columns(
        is_split=is_split,
        id=pl.when(is_split).then(with_slot).otherwise("id"),
        revshare_same_as=pl.when(is_split).then("id").otherwise(with_slot),
    )


def _record() -> pl.Expr:
    def members(*fields: str) -> pl.Expr:
        return pl.struct(*fields).struct.json_encode().str.strip_prefix("{").str.strip_suffix("}")

    optional = ("pricing", "currency", "segment", "arm", "revshare_same_as")
    stated = (pl.when(pl.col(field).is_not_null()).then(members(field)) for field in optional)
    head = joined_members(members("id", "seller", "ts", "cost", "reserve"), *stated, pl.col("of_auction"))
    return pl.concat_str(pl.lit("{"), head, pl.lit(',"bids":['), "bids", pl.lit("]}"))
