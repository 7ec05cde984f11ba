"""Reads the cells of a table's rows into values, and notes each row's first fault."""

from collections.abc import Mapping

import polars as pl

from stream_app.engine.rejections import Reason
from stream_app.logs.cells.amounts import SIGNS, read_amounts, split_sign
from stream_app.logs.cells.conventions import NULLS, Conventions
from stream_app.logs.cells.dates import read_times
from stream_app.logs.cells.faults import fault, missing, unreadable
from stream_app.logs.cells.nested_bids import read_nested_bids
from stream_app.logs.headers import FIELDS
from stream_app.logs.tables import AMOUNT_FIELDS
from stream_app.market.money import MAX_AMOUNT

_PRICINGS = {"first": "first", "1st": "first", "1": "first", "second": "second", "2nd": "second", "2": "second"}


def read_rows(cells: pl.DataFrame, conventions: Conventions, chosen: Mapping[str, str]) -> pl.DataFrame:
    """`bids` is the row's part of a JSON list. Without a column of times, every time is 0."""
    present = set(cells.columns)
    cells = cells.with_columns(pl.lit(None, pl.String).alias(field) for field in FIELDS if field not in present)
    cells = _with_values(cells, conventions, has_times="ts" in present)
    if "bids" in present:
        cells = cells.with_columns(read_nested_bids(cells["bids"], chosen))
        bids, bid_faults = pl.col("bids"), [fault(pl.col("reason").is_not_null(), pl.col("reason"), pl.col("message"))]
    else:
        bids, bid_faults = _top_two_bids() if "top_bid" in present else _one_bid()
    currency, signs_clash = _currency()
    a_time = f"epoch milliseconds, or a date and time that exists in {conventions.timezone}"
    faults = [
        fault(pl.col("damage").is_not_null(), Reason.INVALID_ROW, pl.col("damage")),
        missing("id"),
        missing("seller"),
        unreadable("ts", Reason.INVALID_TIME, a_time),
        *(unreadable(field, Reason.INVALID_AMOUNT, f"a number from 0 to {MAX_AMOUNT:,}") for field in AMOUNT_FIELDS),
        *bid_faults,
        unreadable("pricing", Reason.INVALID_FIELD, '"second" or "first"'),
        fault(signs_clash, Reason.CURRENCY_MISMATCH, "the row's amounts are in different currencies"),
    ]
    values = {field: pl.col(f"{field}_value") for field in ("ts", "cost", "reserve", "pricing")}
    kept = ("line", "original", "id", "seller", "twice")
    return cells.select(*kept, **values, currency=currency, bids=bids, fault=pl.coalesce(faults))


def _with_values(cells: pl.DataFrame, conventions: Conventions, has_times: bool) -> pl.DataFrame:
    pricing = pl.col("pricing").str.to_lowercase().str.replace("[ _-]?price$", "")
    values: dict[str, pl.Expr | pl.Series] = {
        "pricing_value": pricing.replace_strict(_PRICINGS, default=None),
        "ts_value": pl.lit(0, pl.Int64),
        "twice": pl.lit(False),
    }
    if has_times:
        times = read_times(cells["ts"], conventions.date_order, conventions.has_serials, conventions.timezone)
        values.update(ts_value=times["ts"], twice=times["twice"])
    for field in AMOUNT_FIELDS:
        numerals, values[f"{field}_sign"] = split_sign(cells[field])
        amounts = read_amounts(numerals, conventions.decimal)
        values[f"{field}_value"] = pl.when(amounts <= MAX_AMOUNT).then(amounts)
    return cells.with_columns(**values)


def _one_bid() -> tuple[pl.Expr, list[pl.Expr]]:
    """A row with neither a buyer nor a price stands for an auction that got no bids."""
    no_buyer, no_price = pl.col("buyer").fill_null("").is_in(NULLS), pl.col("price").is_null()
    return _bid(pl.col("buyer"), "price"), [missing("price", no_buyer), missing("buyer", no_price)]


def _top_two_bids() -> tuple[pl.Expr, list[pl.Expr]]:
    top = _bid(pl.col("buyer").fill_null("first"), "top_bid")
    second = pl.when(top.is_not_null()).then(_bid(pl.col("second_buyer").fill_null("second"), "second_bid"))
    bids = pl.concat_str(top, second, separator=",", ignore_nulls=True).replace("", None)
    return bids, [missing("top_bid", pl.col("second_bid_value").fill_null(0) == 0)]


def _bid(buyer: pl.Expr, amount: str) -> pl.Expr:
    price = pl.col(f"{amount}_value")
    return pl.when(price.is_not_null()).then(pl.struct(buyer=buyer, price=price).struct.json_encode())


def _currency() -> tuple[pl.Expr, pl.Expr]:
    """The currency that a row's column or signs state, and whether they disagree."""
    likeliest = {sign: codes[0] for sign, codes in SIGNS.items()}
    signs = [pl.col(f"{field}_sign") for field in AMOUNT_FIELDS]
    currency = pl.coalesce(pl.col("currency").str.to_uppercase(), *signs).replace(likeliest)
    fitting = [sign + code for sign, codes in SIGNS.items() for code in codes]
    return currency, pl.any_horizontal((sign != currency) & ~(sign + currency).is_in(fitting) for sign in signs)
