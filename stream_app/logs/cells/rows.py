"""Turns a table's rows into parts of plain records.

Polars reads the cells that are written in the plainest way. Each other distinct cell goes to the reader of records,
which so has the only copy of each rule and each message.
"""

import ast
import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta

import polars as pl

from stream_app.engine.field_paths import FIELDS
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.logs.cells.grouping import ROW_COLUMNS, as_fault, as_member, fault, joined, missing
from stream_app.logs.cells.notation import BID_COLUMNS, SERIALS, Notation, says_impression
from stream_app.logs.headers import EXTRA, FILLED_IN, OF_AN_AUCTION
from stream_app.logs.log_file import LogFile
from stream_app.logs.tables import AMOUNT_FIELDS
from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input.amounts import CENTS_NOTE, WITHOUT_CENTS
from stream_app.wire.input.fields import read_list, shown
from stream_app.wire.input.limits import MAX_RECORD_BYTES
from stream_app.wire.input.records.envelopes import parse_json
from stream_app.wire.input.records.lookup import NULLS, Found, mapped, mapped_name
from stream_app.wire.input.records.names import LAST_RESORT, meaning
from stream_app.wire.input.records.signals import NO_SALE, Signal, is_signal_key, signal_of
from stream_app.wire.input.records.terms import one_currency, pricing_in

# A row's other cells as members of JSON objects: of its bid, of its auction, and of whichever of those it stands for.
EXTRA_SCHEMA = dict.fromkeys(("of_bid", "of_auction", "of_either", "of_deal", "outcome"), pl.String)
_CLOCK = r"^(2[0-9]{3}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-5][0-9](?:\.[0-9]{1,9})?)"
_IPINYOU_TIME = r"^(20[0-9]{2})([0-9]{2})([0-9]{2})([0-9]{2})([0-9]{2})([0-9]{2})([0-9]{3})$"
_SERIAL_ZERO = datetime(1899, 12, 30)
_MASK = r"^(?:X{4,80}|x{5,80}|[*#]{3,80}|\W?(?i:redacted|masked|hidden)\W?)$"
_APART = "\0"


def read_rows(cells: pl.DataFrame, headers: Mapping[str, str], notation: Notation, file: LogFile) -> pl.DataFrame:
    """Gives `ROW_COLUMNS`. `bids` is the row's part of a JSON list. Without a column of times, every time is 0."""
    cells = _with_extras(cells, headers).with_columns(
        pl.lit(None, pl.String).alias(name) for name in {*FIELDS} - {*headers}
    )
    cells = cells.with_columns(_times(cells["ts"], headers.get("ts"), notation, file))
    for field in AMOUNT_FIELDS:
        cells = cells.with_columns(amounts_in(cells[field], headers.get(field, field), notation.decimal))
    cells = cells.with_columns(
        *_pricings(cells["pricing"], headers.get("pricing", "pricing"), file),
        *_currencies(cells, headers),
        *_read_cells(cells["bids"], lambda cell: (_listed_bids(cell, file), None)),
        is_impression=says_impression(headers) & notation.has_impressions,
    )
    if any(mapped_name(field, headers[field]).per_unit == 100 for field in headers.keys() & AMOUNT_FIELDS):
        for currency in set(cells["currency_value"].unique()) & {*WITHOUT_CENTS}:
            file.warn(CENTS_NOTE.format(currency))
    bids = _top_two() if "top_bid" in headers else _one_bid() if "price" in headers else pl.col("bids_value")
    is_one_bid = bids.is_not_null() & ("price" in headers)
    cleared = pl.format('"cleared":{{{},{}}}', as_member("buyer", "cleared_buyer"), _amount("price", "cleared_price"))
    terms = joined(
        *(as_member(field, f"{field}_value") for field in ("pricing", "currency")),
        *(as_member(field, field) for field in ("segment", "arm")),
        _amount("offer", "offer"),
        pl.when(~pl.col("cleared_buyer").is_in(NULLS)).then(
            cleared.fill_null(as_member("cleared_buyer", "cleared_buyer"))
        ),
        pl.col("of_auction"),
        pl.when(~is_one_bid).then("of_either"),
    )
    faults = [
        fault(pl.col("damage").is_not_null(), Reason.INVALID_ROW, pl.col("damage")),
        missing("id"),
        fault(
            pl.col("id").str.contains(_MASK),
            Reason.INVALID_FIELD,
            "id is '" + pl.col("id") + "', a mask that tells no auctions apart",
        ),
        missing("seller"),
        missing("bids", pl.col("is_impression") | bool(BID_COLUMNS & {*headers})),
        *(pl.col(f"{field}_fault") for field in ("ts", "cost", "reserve", "top_bid", "second_bid", "bids")),
        missing("top_bid", pl.col("second_bid_value").fill_null(0) == 0),
        *(pl.col(f"{field}_fault") for field in ("pricing", "currency")),
    ]
    return cells.with_columns(
        **{field: pl.col(f"{field}_value") for field in ("ts", "reserve")},
        cost=pl.when(~(is_one_bid & _has_own_floor())).then("cost_value"),
        twice=pl.col("ts_note").is_not_null(),
        bids=bids,
        terms=terms,
        fault=pl.coalesce(faults),
        is_deal=pl.col("of_deal").is_not_null(),
        is_slot_in_doubt="price" in headers and _may_be_a_bidders(headers.get("slot", ""), file),
    ).select(list(ROW_COLUMNS))


def _read_cells(
    cells: pl.Series, read: Callable[[str], tuple[object, str | None]], plain: pl.Series | None = None
) -> pl.DataFrame:
    """Each cell's `NAME_value` with a `NAME_note`, or its `NAME_fault`. `read` gets those with no `plain` value."""

    def attempt(cell: str) -> tuple[object, ...]:
        try:
            return cell, *read(cell), None
        except Rejection as rejection:
            return cell, None, None, as_fault(rejection)

    plain = cells.clear(len(cells)) if plain is None else plain
    schema = pl.Schema({"cell": pl.String(), "value": plain.dtype, "note": pl.String(), "fault": pl.String()})
    known = pl.DataFrame(list(map(attempt, cells.filter(plain.is_null()).drop_nulls().unique())), schema, orient="row")
    found = cells.to_frame("cell").join(known, "cell", "left", maintain_order="left")
    return found.select(pl.coalesce("value", plain), "note", "fault").rename(lambda name: f"{cells.name}_{name}")


def _times(cells: pl.Series, header: str | None, notation: Notation, file: LogFile) -> pl.DataFrame:
    """The note says that the clocks showed that time twice."""

    def read(cell: str) -> tuple[int, str | None]:
        text, file.zone.shift = re.sub(r"^([0-9]+),([0-9]*)$", r"\1.\2", cell), timedelta()
        if (
            notation.has_serials
            and re.fullmatch(r"[0-9]{5}(\.[0-9]*)?", text)
            and SERIALS[0] <= float(text) <= SERIALS[1]
        ):
            text = (_SERIAL_ZERO + timedelta(milliseconds=round(float(text) * 86_400_000))).isoformat()
        ts = Found(shown(header or ""), text, mapped_name("ts", "")).time(file.zone, notation.date_order)
        if file.zone.shift < timedelta():
            raise Rejection(Reason.INVALID_TIME, f"{header} is {quoted(cell)}, which the clocks of {file.zone} skipped")
        return ts, "twice" if file.zone.shift else None

    plain = cells.str.extract("^([1-9][0-9]{12})$").cast(pl.Int64).fill_null(0 if header is None else pl.lit(None))
    if plain.null_count() > cells.null_count():
        text = cells.str.replace(_IPINYOU_TIME, "${1}-${2}-${3}T${4}:${5}:${6}.${7}").str.replace(" ", "T")
        utc, local = (
            text.str.extract(_CLOCK + end).str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="ms", strict=False)
            for end in (r"(?:Z|\+00:00)$", "$")
        )
        file.zone.is_used |= local.null_count() < len(local)
        local = local.dt.replace_time_zone(str(file.zone), ambiguous="null", non_existent="null")
        plain = plain.fill_null(utc.dt.epoch("ms")).fill_null(local.dt.epoch("ms"))
    return _read_cells(cells, read, plain)


def amounts_in(cells: pl.Series, header: str, decimal: str) -> pl.DataFrame:
    """The note is the currency or the sign that the cell or its header states."""
    name, label = mapped_name(str(cells.name), header), shown(header)
    numeral = r"^([0-9]{1,15}(?:\.[0-9]+(?:e0)?)?)$" if decimal == "point" else r"^([0-9]{1,15}(?:\.[0-9]+e0)?)$"
    plain = cells.str.extract(numeral).cast(pl.Float64) / name.per_unit
    plain = plain.set((plain > MAX_AMOUNT).fill_null(False), None)
    amounts = _read_cells(cells, lambda cell: Found(label, cell, name).amount(decimal=decimal), plain)
    return amounts.with_columns(pl.col(f"{cells.name}_note").fill_null(pl.lit(name.currency, pl.String)))


def _pricings(cells: pl.Series, header: str, file: LogFile) -> pl.DataFrame:
    name = ("pricing" not in file.options.context.paths and meaning(header)) or mapped_name("pricing", header)
    return _read_cells(cells, lambda cell: (pricing_in({"pricing": Found(shown(header), cell, name)}, file.warn), None))


def _currencies(cells: pl.DataFrame, headers: Mapping[str, str]) -> pl.DataFrame:
    """Of all that a row's columns, headers and signs state. An amount of 0 is the same in every currency."""
    stated = {headers.get("currency", "currency"): pl.col("currency")}
    for field in (field for field in AMOUNT_FIELDS if field in headers):
        matters = pl.when(pl.col(f"{field}_value") > 0)
        if (column := f"{field}_currency") in headers:
            stated[headers[column]] = matters.then(column)
        stated[headers[field]] = matters.then(f"{field}_note")

    def read(cell: str) -> tuple[str | None, None]:
        pairs = zip(map(shown, stated), cell.upper().split(_APART), strict=True)
        return one_currency([pair for pair in pairs if pair[1]]), None

    each = (column.str.replace_all(_APART, "?").fill_null("") for column in stated.values())
    return _read_cells(cells.select(currency=pl.concat_str(each, separator=_APART)).to_series(), read)


def _listed_bids(cell: str, file: LogFile) -> str | None:
    """The inside of a JSON list, with the buyers and prices that `[fields]` names under their own keys."""
    if cell.startswith("[{'") and len(cell) < MAX_RECORD_BYTES:  # as pandas writes a list
        with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            cell = json.dumps(ast.literal_eval(cell))
    bids = [] if cell in NULLS else read_list(parse_json(cell.encode(), "bids"), "bids")
    for bid in (bid for bid in bids if isinstance(bid, dict)):
        for field, found in mapped([bid], file.options.context.bid_paths).items():
            bid[field] = found.value
            with suppress(Rejection):  # then the reader of records will say what is wrong with it
                bid[field] = "{!r} {}".format(*found.amount()).removesuffix(" None") if field == "price" else bid[field]
    return json.dumps(bids)[1:-1] or None


def _amount(key: str, field: str) -> pl.Expr:
    """A cell that is no amount is passed on as it is."""
    return as_member(key, f"{field}_value").fill_null(as_member(key, field))


def _one_bid() -> pl.Expr:
    """A row with neither a buyer nor a price stands for no bid. A deal's row has that deal's floor."""
    no_bid = pl.col("buyer").fill_null("").is_in(NULLS) & pl.col("price").is_null()
    floor = pl.when(pl.col("of_deal").is_not_null() | _has_own_floor()).then(as_member("floor", "cost_value"))
    members = joined(as_member("buyer", "buyer"), _amount("price", "price"), pl.col("of_bid"), floor)
    return pl.when(~no_bid).then("{" + members + "}")


def _has_own_floor() -> pl.Expr:
    """A row that says how its bid fared has the floor that this bid had to meet."""
    return pl.col("outcome").is_not_null() & pl.col("of_deal").is_null()


def _top_two() -> pl.Expr:
    top, second = (
        pl.format("{{{},{}}}", as_member("buyer", pl.col(buyer).fill_null(name)), as_member("price", f"{amount}_value"))
        for buyer, name, amount in (("buyer", "first", "top_bid"), ("second_buyer", "second", "second_bid"))
    )
    return pl.when(top.is_not_null()).then(joined(top, second))


def _may_be_a_bidders(header: str, file: LogFile) -> bool:
    name = meaning(header)
    is_weak = name is not None and (name.rank == LAST_RESORT or name.field == "id")
    return is_weak and "slot" not in file.options.context.paths


def _with_extras(cells: pl.DataFrame, headers: Mapping[str, str]) -> pl.DataFrame:
    if "of_bid" in cells.columns:
        return cells
    parts: dict[str, list[pl.Expr]] = {name: [pl.lit(None, pl.String)] for name in EXTRA_SCHEMA}
    for field in (field for field in headers if field.startswith(EXTRA) or field == "status"):
        key, values = "status" if field == "status" else headers[field], cells[field].drop_nulls().unique()
        for column in pl.DataFrame([extras([(key, each)]) for each in values], EXTRA_SCHEMA, orient="row"):
            if column.null_count() < len(column):
                parts[column.name].append(pl.col(field).replace_strict(values, column, default=None))
    return cells.with_columns(**{name: joined(*members) for name, members in parts.items()})


def extras(cells: Iterable[tuple[str, object]]) -> list[str | None]:
    """`EXTRA_SCHEMA`'s columns. Most cells say nothing, and without them their record stays a plain one."""
    parts: dict[str, dict[str, object]] = {name: {} for name in EXTRA_SCHEMA}
    for key, value in cells:
        field = name.field if (name := meaning(key)) else ""
        signal = signal_of(key, value) if is_signal_key(key) else None
        is_idle = value in ("0", 0) if field == "deal" else field == "cleared" and not str(value).startswith("{")
        if signal or not (is_signal_key(key) or is_idle or value is None or value in NULLS):
            parts["of_auction" if field in (*OF_AN_AUCTION, *FILLED_IN) else "of_bid"][key] = value
            if signal in NO_SALE or field.startswith("deal"):
                parts["of_either"][key] = value
            if field == "deal":
                parts["of_deal"][key] = value
            if signal is Signal.OUTBID:
                parts["outcome"][key] = value
    return [json.dumps(members)[1:-1] or None for members in parts.values()]
