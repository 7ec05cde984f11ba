"""Reads the cells of a table's rows into values, and notes each row's first fault."""

from collections.abc import Mapping

import polars as pl

from stream_app.engine.field_paths import FIELDS
from stream_app.engine.rejections import Reason, Rejection
from stream_app.logs.cells.amounts import read_amounts, split_sign
from stream_app.logs.cells.conventions import Conventions
from stream_app.logs.cells.dates import in_milliseconds, read_times
from stream_app.logs.cells.faults import fault, missing, unreadable
from stream_app.logs.cells.grouping import ROW_COLUMNS
from stream_app.logs.cells.nested_bids import read_nested_bids
from stream_app.logs.cells.passed import joined_members, with_passed
from stream_app.logs.source import Source
from stream_app.logs.tables import AMOUNT_FIELDS
from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input.amounts import SIGNS
from stream_app.wire.input.fields import shown
from stream_app.wire.input.records.lookup import NULLS
from stream_app.wire.input.records.names import LAST_RESORT, meaning, plain, unit_in
from stream_app.wire.input.records.signals import DIGITS_NOTE, is_idle_name, needs_digits_note, read_pricing

_CURRENCY_FIELDS = tuple(f"{field}_currency" for field in AMOUNT_FIELDS)
_UNREADABLE = "?"


def read_rows(
    cells: pl.DataFrame, headers: Mapping[str, str], conventions: Conventions, source: Source
) -> pl.DataFrame:
    """Gives `ROW_COLUMNS`. `bids` is the row's part of a JSON list. Without a column of times, every time is 0."""
    cells = with_passed(cells, headers)
    absent = [field for field in (*FIELDS, *_CURRENCY_FIELDS) if field not in headers]
    cells = _with_values(
        cells.with_columns(pl.lit(None, pl.String).alias(field) for field in absent), headers, conventions
    )
    cells = cells.with_columns(pricing_value=_pricings(cells["pricing"], headers.get("pricing", "pricing"), source))
    names = {field: shown(header) for field, header in headers.items()}
    if "bids" in headers:
        cells = cells.with_columns(read_nested_bids(cells["bids"], source.options.context))
        bids, bid_faults = pl.col("bids"), [fault(pl.col("reason").is_not_null(), pl.col("reason"), pl.col("message"))]
    else:
        bids, bid_faults = _top_two_bids() if "top_bid" in headers else (_one_bid(), [])
    currency, clashes = _currency(names)
    a_time = f"epoch milliseconds, or a date and time that exists in {conventions.timezone}"
    an_amount, a_rule = f"a number from 0 to {MAX_AMOUNT:,}", '"second" or "first"'
    faults = [
        fault(pl.col("damage").is_not_null(), Reason.INVALID_ROW, pl.col("damage")),
        missing("id"),
        missing("seller"),
        unreadable("ts", names, Reason.INVALID_TIME, a_time),
        *(unreadable(field, names, Reason.INVALID_AMOUNT, an_amount) for field in AMOUNT_FIELDS if field != "price"),
        *bid_faults,
        fault(
            pl.col("pricing_value") == _UNREADABLE,
            Reason.INVALID_FIELD,
            f"{names.get('pricing')} should be {a_rule}, not",
            "pricing",
        ),
        *clashes,
    ]
    # What is said of a row that is not one bid is said of its auction.
    of_bid = pl.when(bids.is_null() | ("price" not in headers)).then("of_bid")
    return cells.with_columns(
        **{field: pl.col(f"{field}_value") for field in ("ts", "cost", "reserve", "pricing")},
        currency=currency,
        bids=bids,
        fault=pl.coalesce(faults),
        of_auction=joined_members(pl.col("of_auction"), of_bid),
        is_slot_in_doubt="price" in headers and _may_be_a_bidders(headers.get("slot", ""), source),
    ).select(list(ROW_COLUMNS))


def _may_be_a_bidders(header: str, source: Source) -> bool:
    name = meaning(header)
    is_weak = name is not None and (name.rank == LAST_RESORT or name.field == "id")
    return is_weak and "slot" not in source.options.context.paths


def _with_values(cells: pl.DataFrame, headers: Mapping[str, str], conventions: Conventions) -> pl.DataFrame:
    values: dict[str, pl.Expr | pl.Series] = {"ts_value": pl.lit(0, pl.Int64), "twice": pl.lit(False)}
    if "ts" in headers:
        stated = cells["ts"] if plain(headers["ts"]) == "ts" else in_milliseconds(cells["ts"])
        times = read_times(stated, conventions.date_order, conventions.has_serials, conventions.timezone)
        values.update(ts_value=times["ts"], twice=times["twice"])
    for field in AMOUNT_FIELDS:
        per_unit, currency = unit_in(headers.get(field, field))
        numerals, signs = split_sign(cells[field])
        amounts = read_amounts(numerals, conventions.decimal) / per_unit
        values[f"{field}_value"] = pl.when(amounts <= MAX_AMOUNT).then(amounts)
        values[f"{field}_sign"] = signs.fill_null(currency) if currency else signs
    return cells.with_columns(**values)


def _pricings(cells: pl.Series, header: str, source: Source) -> pl.Series:
    def read(cell: str) -> str | None:
        try:
            pricing = read_pricing(cell, header, is_idle_name(header) and "pricing" not in source.options.context.paths)
        except Rejection:
            return _UNREADABLE
        if pricing and needs_digits_note(header, cell):
            source.warn(DIGITS_NOTE.format(shown(header)))
        return pricing

    known = cells.drop_nulls().unique()
    return cells.replace_strict(
        known, pl.Series(map(read, known), dtype=pl.String), default=None, return_dtype=pl.String
    )


def _one_bid() -> pl.Expr:
    """A row with neither a buyer nor a price stands for no bid. A price that is no number is passed on as it is."""
    no_bid = pl.col("buyer").fill_null("").is_in(NULLS) & pl.col("price").is_null()
    as_written = pl.struct("buyer", "price").struct.json_encode()
    own = pl.coalesce(_bid(pl.col("buyer"), "price"), as_written).str.strip_suffix("}")
    deal_floor = pl.when("is_deal").then(pl.format('"floor":{}', "cost_value"))
    return pl.when(~no_bid).then(joined_members(own, pl.col("of_bid"), deal_floor) + "}")


def _top_two_bids() -> tuple[pl.Expr, list[pl.Expr]]:
    top = _bid(pl.col("buyer").fill_null("first"), "top_bid")
    second = pl.when(top.is_not_null()).then(_bid(pl.col("second_buyer").fill_null("second"), "second_bid"))
    return joined_members(top, second), [missing("top_bid", pl.col("second_bid_value").fill_null(0) == 0)]


def _bid(buyer: pl.Expr, amount: str) -> pl.Expr:
    price = pl.col(f"{amount}_value")
    return pl.when(price.is_not_null()).then(pl.struct(buyer=buyer, price=price).struct.json_encode())


def _currency(names: Mapping[str, str]) -> tuple[pl.Expr, list[pl.Expr]]:
    """The currency that a row's columns, headers or signs state, and a fault for each that disagrees."""
    stated = {}
    for field in (field for field in reversed(AMOUNT_FIELDS) if field in names):
        matters = pl.col(f"{field}_value") > 0  # an amount of 0 is the same in every currency
        if (column := f"{field}_currency") in names:
            stated[names[column]] = pl.when(matters).then(pl.col(column).str.to_uppercase())
        stated[names[field]] = pl.when(matters).then(f"{field}_sign")
    likeliest = {sign: codes[0] for sign, codes in SIGNS.items()}
    currency = pl.coalesce(pl.col("currency").str.to_uppercase(), *stated.values()).replace(likeliest)
    fitting = [sign + code for sign, codes in SIGNS.items() for code in codes]
    return currency, [
        fault(
            (sign != currency) & ~(sign + currency).is_in(fitting),
            Reason.CURRENCY_MISMATCH,
            pl.concat_str(
                pl.lit(f"{name} says "), sign.str.head(20), pl.lit(", but the row is in "), currency.str.head(20)
            ),
        )
        for name, sign in stated.items()
    ]
