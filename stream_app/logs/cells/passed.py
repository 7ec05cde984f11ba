"""Cells that mean something only to the reader of records, such as a bid's status, as parts of a JSON object."""

import json
from collections.abc import Mapping

import polars as pl

from stream_app.logs.headers import FILLED_IN, OF_AN_AUCTION, PASSED
from stream_app.wire.input.records.lookup import NULLS
from stream_app.wire.input.records.names import meaning
from stream_app.wire.input.records.signals import is_signal_key, signal_of

PASSED_SCHEMA = {"of_bid": pl.String, "of_auction": pl.String, "is_deal": pl.Boolean}


def member(key: str, value: object) -> str:
    return json.dumps({key: value})[1:-1]


def is_of_auction(key: str) -> bool:
    return (name := meaning(key)) is not None and (name.field in OF_AN_AUCTION or name.field in FILLED_IN)


def is_deal_key(key: str) -> bool:
    return (name := meaning(key)) is not None and name.field == "deal"


def says_something(key: str, value: object) -> bool:
    """Most cells do not, and without them their record stays a plain one."""
    if is_signal_key(key):
        return signal_of(key, value) is not None
    return value is not None and value not in NULLS and not (is_deal_key(key) and value in ("0", 0))


def with_passed(cells: pl.DataFrame, headers: Mapping[str, str]) -> pl.DataFrame:
    if "of_bid" in cells.columns:
        return cells
    parts: dict[str, list[pl.Series]] = {name: [] for name in PASSED_SCHEMA}
    for field, header in headers.items():
        if field.startswith(PASSED) or field == "status":
            key, values = "status" if field == "status" else header, cells[field].drop_nulls().unique()
            members = pl.Series(
                [member(key, each) if says_something(key, each) else None for each in values], dtype=pl.String
            )
            column = cells[field].replace_strict(values, members, default=None, return_dtype=pl.String)
            parts["of_auction" if is_of_auction(key) else "of_bid"].append(column)
            parts["is_deal"] += [column] * is_deal_key(key)
    joined = {name: joined_members(*map(pl.lit, columns)) for name, columns in parts.items()}
    return cells.with_columns(**joined | {"is_deal": joined["is_deal"].is_not_null()})


def joined_members(*members: pl.Expr) -> pl.Expr:
    """Null if all are."""
    if not members:
        return pl.lit(None, pl.String)
    return pl.concat_str(*members, separator=",", ignore_nulls=True).replace("", None)
