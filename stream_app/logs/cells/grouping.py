"""Gathers the rows of each auction, wherever in the log they are, into one record of the input topic."""

import json
from collections.abc import Iterator

import polars as pl

from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.readers.text import KEPT_LINE_BYTES
from stream_app.logs.scratch import Scratch
from stream_app.logs.sorting import Sorter

# `bids` and `terms` are the insides of a JSON list and of a JSON object. A `fault` is a reason and then a message.
ROW_COLUMNS = pl.Schema(
    {
        **dict.fromkeys(("position", "line", "ts"), pl.Int64),
        **dict.fromkeys(("id", "slot", "seller", "buyer", "bids", "terms", "fault"), pl.String),
        **dict.fromkeys(("cost", "reserve"), pl.Float64),
        **dict.fromkeys(("twice", "is_deal", "is_slot_in_doubt", "is_impression"), pl.Boolean),
        "original": pl.Binary,
    }
)
_MUST_AGREE = {"currency": Reason.CURRENCY_MISMATCH} | dict.fromkeys(
    ("pricing", "cleared", "unit"), Reason.INVALID_FIELD
)
_MERGED = dict.fromkeys(("terms", "fault"), pl.String)
_HOUR_MS = 3_600_000
_WHOLE_NUMBER = r"^([0-9]+)\.0+$"
_WARNINGS = {
    "two_costs": "auctions whose rows differ in cost or reserve, read with the highest",
    "far_apart": "auctions whose rows are over an hour apart, each read as one auction at its earliest time",
    "bids_again": "auctions in which a buyer bids again minutes later, as under a reused id, each read as one",
    "twice": "auctions at a local time that came twice as the clocks went back, read as the earlier",
    "two_spellings": "auctions whose id or seller is written both as a whole number and with .0, read as one",
    "is_rounded": "auctions whose id a spreadsheet has rounded, so that several may be read as one",
    "is_split": "slots that share an auction's id, each read as a sale of its own (--column slot= joins them)",
    "is_joined": "auctions with another placement for each bidder, read as one slot (--column slot=HEADER parts them)",
}


def as_fault(rejection: Rejection) -> str:
    return f"{rejection.reason} {rejection.message}"


def as_rejection(fault: str) -> Rejection:
    reason, _, message = fault.partition(" ")
    return Rejection(Reason(reason), message)


def fault(when: pl.Expr, reason: Reason, message: str | pl.Expr) -> pl.Expr:
    return pl.when(when).then(pl.lit(f"{reason} ") + message)


def missing(field: str, excused: pl.Expr | bool = False) -> pl.Expr:
    return fault(pl.col(field).is_null() & (excused ^ True), Reason.MISSING_FIELD, f"{field} is missing")


def as_member(key: str, column: str | pl.Expr) -> pl.Expr:
    """Of a JSON object. It is null where the column is."""
    value = pl.col(column) if isinstance(column, str) else column
    member = pl.struct(value.alias(key)).struct.json_encode().str.strip_prefix("{").str.strip_suffix("}")
    return pl.when(value.is_not_null()).then(member)


def joined(*members: pl.Expr) -> pl.Expr:
    """Null if all are."""
    return pl.concat_str(*members, separator=",", ignore_nulls=True).replace("", None)


class Grouper:
    def __init__(self, scratch: Scratch) -> None:
        self._rows = Sorter(scratch, "bucket")
        self._found: dict[str, tuple[int, tuple[int, str]]] = {}  # the count, and the position and id of the first

    def add(self, rows: pl.DataFrame, groups_rows: bool) -> None:
        """`rows` have `ROW_COLUMNS`."""
        alone = (
            pl.when(pl.col("id").is_null() | pl.col("is_impression") | (not groups_rows)).then("position").otherwise(-1)
        )
        rows = rows.with_columns(alone=alone)
        # By id only, so that a row which has lost its seller still meets its auction.
        by_id = (_without_point("id").hash() // 4).cast(pl.Int64)
        bucket = pl.when((pl.col("alone") < 0) | (pl.col("id") + pl.col("slot")).is_not_null()).then(by_id)
        self._rows.add(rows.with_columns(bucket=bucket.otherwise("alone")))

    def auctions(self) -> Iterator[pl.DataFrame]:
        """Each has its `position`, `line` and `original`, and either a `record` or a `fault`."""
        for rows in self._rows.batches():
            auctions = _with_slots(_gathered(_told_apart(rows.sort("position"))))
            for kind in _WARNINGS:
                if (found := auctions.filter(kind, pl.col("fault").is_null())).height:
                    first = found.select("position", "id").row(0)
                    count, earlier = self._found.get(kind, (0, first))
                    self._found[kind] = count + found.height, min(first, earlier)
            yield auctions.select("position", "line", "original", "fault", record=_record().cast(pl.Binary))

    def warnings(self) -> list[str]:
        return [f"{_WARNINGS[kind]}: {count:,}, such as {name!r}" for kind, (count, (_, name)) in self._found.items()]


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
    rows = rows.with_columns(is_joined=(one_each & pl.col("is_slot_in_doubt").all()).over(*auction, "is_impression"))
    rows = rows.with_columns(slot=pl.when(~pl.col("is_joined")).then("slot")).with_columns(slots=slots.over(auction))
    # An auction of several positions logs each buyer once, with the place that it got, or 0, and what it was charged.
    is_placed = (pl.col("slot").cast(pl.UInt8, strict=False) > 0).eq_missing(pl.col("cost").fill_null(0) > 0).all()
    has_places = is_placed & (slots > 2) & (pl.col("slot") == "0").any() & (pl.col("buyer").n_unique() == pl.len())
    places = "each buyer has one row, so the slots seem to be positions in one auction, and the costs buyers' charges"
    return rows.with_columns(
        fault=pl.coalesce("fault", fault(has_places.over(auction), Reason.UNSUPPORTED, places)),
        slot=pl.when(pl.col("slots") > 1).then("slot").otherwise(pl.col("slot").max().over(auction)),
    )


def _gathered(rows: pl.DataFrame) -> pl.DataFrame:
    """A row that cannot be read rejects its whole auction, since nobody knows what it held."""
    is_bad = pl.col("fault").is_not_null()
    # The floor in a deal's row is that deal's, if another row has the auction's.
    rows = rows.with_columns(open_cost=pl.when(~pl.col("is_deal")).then("cost"))
    amounts = [pl.col("open_cost"), pl.col("reserve")]
    auctions = rows.group_by("alone", "seller", "id", "slot", maintain_order=True).agg(
        pl.col("ts").min(),
        pl.col("twice", "two_spellings", "is_joined", "is_impression").any(),
        pl.col("bids", "original"),
        pl.col("terms").drop_nulls().unique(),
        pl.col("reserve").max(),
        pl.col("position", "line", "slots").first(),
        pl.col("position", "line", "fault").filter(is_bad).first().name.prefix("bad_"),
        cost=pl.col("open_cost").max().fill_null(pl.col("cost").max()),
        two_costs=pl.any_horizontal(amount.max() != amount.min() for amount in amounts),
        far_apart=(span := pl.col("ts").max() - pl.col("ts").min()) > _HOUR_MS,
        bids_again=span.is_between(60_000, _HOUR_MS) & (pl.col("buyer").n_unique() < pl.len()),
    )
    several = auctions["terms"].list.len() > 1
    merged = pl.DataFrame(map(_merged, auctions["terms"].filter(several).to_list()), _MERGED, orient="row")
    terms, conflicts = auctions["terms"].list.first(), auctions["id"].clear(auctions.height)
    terms, conflicts = (
        terms.scatter(several.arg_true(), merged["terms"]),
        conflicts.scatter(several.arg_true(), merged["fault"]),
    )
    faults = [pl.col("bad_fault"), missing("ts"), missing("slot", pl.col("slots") < 2), conflicts]
    originals = [b"\n".join(lines)[:KEPT_LINE_BYTES] for lines in auctions["original"].to_list()]
    return auctions.with_columns(
        pl.col("bids").list.join(","),
        position=pl.coalesce("bad_position", "position"),
        line=pl.coalesce("bad_line", "line"),
        original=pl.Series(originals, dtype=pl.Binary),
        terms=terms,
        fault=pl.coalesce(faults),
        is_rounded=pl.col("id").str.contains(r"^[0-9][.,][0-9]+E\+[0-9]+$"),
    )


def _merged(terms: list[str]) -> tuple[str | None, str | None]:
    """The terms of rows that do not all state the same, or the fault. An offer that differs is each bid's own."""
    rows, merged = [json.loads(f"{{{each}}}") for each in terms], {}
    for key in sorted({key for row in rows for key in row}):
        values = sorted({str(row[key]): row[key] for row in rows if key in row}.items())
        if len(values) > 1 and key in _MUST_AGREE:
            return (
                None,
                f"{_MUST_AGREE[key]} the auction's rows differ in {key}: {values[0][0]:.80} and {values[1][0]:.80}",
            )
        if len(values) == 1 or key != "offer":
            merged[key] = values[-1][1]
    return json.dumps(merged)[1:-1] or None, None


def _with_slots(auctions: pl.DataFrame) -> pl.DataFrame:
    """An id that has one slot in the whole log stays as it is. Either way, the other spelling is the same sale."""
    is_split, with_slot = pl.col("slots") > 1, pl.col("id") + ":" + pl.col("slot")
    return auctions.with_columns(
        is_split=is_split & ~pl.col("is_impression"),
        id=pl.when(is_split).then(with_slot).otherwise("id"),
        revshare_same_as=pl.when(is_split).then("id").otherwise(with_slot),
    )


def _record() -> pl.Expr:
    head = (as_member(name, name) for name in ("id", "seller", "ts"))
    amounts = (as_member(name, name) for name in ("cost", "reserve", "revshare_same_as"))
    rest = pl.when("is_impression").then(pl.lit('"type":"impression"'))
    return (
        "{" + joined(*head, rest.otherwise(joined(*amounts, pl.format('"bids":[{}]', "bids"))), pl.col("terms")) + "}"
    )
