"""Finds the auctions of a list among the settlements, and makes the orders that reverse their sales.

A row is acted on only if it names one auction for sure, and asks for the whole of its sale.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from pathlib import Path

import msgspec

from stream_app.books.lookup import ids_matching
from stream_app.books.reading import Books, read_books
from stream_app.books.settlements.records import AuctionEntry, ReversalEntry
from stream_app.books.settlements.source import SettlementSource
from stream_app.logs.headers import field_named
from stream_app.logs.spreadsheet import Row, Sheet, column_name, numbers_in, read_sheet
from stream_app.market.denomination import Denomination, Quoted
from stream_app.market.money import MICROS
from stream_app.operations.orders.corrections import Corrections, Omission
from stream_app.operations.orders.near_matches import (
    ListedSellers,
    NearMatches,
    as_text,
    either,
    is_text_column,
    looks_altered,
    pattern_of_near,
    pattern_of_rivals,
)

OMISSIONS = (Omission.NOT_FOUND, Omission.UNSOLD, Omission.ALREADY_REVERSED)  # those that are always counted
_PATTERNS_PER_SCAN, _ROWS_WITH_HINTS = 2000, 500
_ASKS_FOR_AN_AMOUNT = re.compile(
    r"(?!.*\b(id|reason|date|day|time|note|code|type)\b).*\b(refund|amount|amt|credit|partial|deduct|claw|charge ?back)"
    r"|(percent|percentage|pct|share|fraction|)$"
)


def read_id_list(path: Path, seller: str | None, encoding: str | None, warnings: list[str]) -> Sheet:
    """`seller` is for a list with no such column, and otherwise picks that seller's rows."""
    required = ["id"] if seller else ["seller", "id"]
    sheet = read_sheet(path, required, ["seller", "reason", "slot"], encoding, warnings, field_named)
    rows = [replace(row, cells={"seller": seller or ""} | row.cells) for row in sheet.rows]
    if not (rows := [row for row in rows if seller in (None, row["seller"])]):
        raise sheet.error("it lists no ids" + (f" of seller {seller!r}" if seller else ""))
    return replace(sheet, rows=rows)


def find_reversals(source: SettlementSource, sheet: Sheet, reason: str, ts: int | None) -> Corrections:
    """A row that repeats another counts once. If an id was settled twice, both its sales are reversed."""
    wanted = defaultdict[str, set[str]](set)
    for row in sheet.rows:
        wanted[row["seller"]].update(_ids_of(row))
    books = read_books(source, wanted)
    is_text, sellers = is_text_column(sheet, "id"), ListedSellers(sheet, books.sellers())
    matches, corrections, seen = _near_matches(source, sheet, books, is_text), Corrections(ts), set()
    for row in sheet.rows:
        seller, near = row["seller"], matches[row["seller"]]
        id = _settled_id(books, row)
        if (key := (seller, id or _ids_of(row)[0])) in seen:
            continue
        seen.add(key)
        is_sure = is_text or "id" in row.kept_as_text
        rivals = [each for each in near.rivals(id) if each not in wanted[seller]] if id and not is_sure else []
        if id is None:
            corrections.omit(Omission.NOT_FOUND, row, "id", sellers.doubt(row) or _hint(row["id"], near))
        elif doubt := sellers.doubt(row) or (rivals and f"it may stand for {either(rivals)}; {as_text(id)}"):
            corrections.omit(Omission.DOUBTFUL, row, "id", doubt)
        else:
            _reverse(books, row, id, row["reason"] or reason, corrections)
    return corrections


def _ids_of(row: Row) -> list[str]:
    """The likelier first: a request with several slots is settled slot by slot."""
    return [f"{row['id']}:{row['slot']}", row["id"]] if row["slot"] else [row["id"]]


def _settled_id(books: Books, row: Row) -> str | None:
    def is_settled(id: str) -> bool:
        return any(isinstance(each.entry, AuctionEntry | ReversalEntry) for each in books.found(row["seller"], id))

    return next(filter(is_settled, _ids_of(row)), None)


def _near_matches(source: SettlementSource, sheet: Sheet, books: Books, is_text: bool) -> dict[str, NearMatches]:
    """By seller. It scans the ids again, but only if some are not found or may have been read as numbers."""
    rows = [row for row in sheet.rows if books.get(row["seller"]) and row["id"]]
    missing = list(islice((row for row in rows if not _settled_id(books, row)), _ROWS_WITH_HINTS))
    unsure = [row for row in rows if not is_text and "id" not in row.kept_as_text]
    patterns = {pattern_of_near(row["id"]) for row in missing} | {pattern_of_rivals(row["id"]) for row in unsure}
    ids, rest = defaultdict[str, set[str]](set), iter(sorted(patterns - {""}))
    while some := list(islice(rest, _PATTERNS_PER_SCAN)):
        for seller, own in ids_matching(source, {row["seller"] for row in rows}, f"^(?:{'|'.join(some)})$").items():
            ids[seller] |= own
    return {seller: NearMatches(ids[seller]) for seller in {row["seller"] for row in sheet.rows}}


def _hint(id: str, matches: NearMatches) -> str | None:
    if slots := sorted(each for each in matches.known if each.startswith(f"{id}:")):
        return f"it was settled by slot, as {either(slots)}; list those ids, or add a column named slot"
    if near := matches.near(id):
        return f"it may stand for {either(near)}, which a spreadsheet would alter; export the ids as text"
    return "a spreadsheet may have read it as a number, so export the ids as text" if looks_altered(id) else None


def _reverse(books: Books, row: Row, id: str, reason: str, corrections: Corrections) -> None:
    found, book = books.found(row["seller"], id), books.get(row["seller"])
    assert book
    undone = {each.entry.sale_seq for each in found if isinstance(each.entry, ReversalEntry)}
    auctions = [(each.entry, each.value) for each in found if isinstance(each.entry, AuctionEntry)]
    if not (sales := [(sale, value) for sale, value in auctions if sale.sold and sale.seq not in undone]):
        corrections.omit(Omission.ALREADY_REVERSED if undone else Omission.UNSOLD, row, "id")
    for sale, value in sales:
        if part := next(_parts_asked_for(row, sale), None):
            corrections.omit(Omission.PARTIAL, row, "id", part)
            continue
        order_id = f"r-{sale.seq}-{hashlib.sha256(id.encode()).hexdigest()[:8]}"
        fields = {"id": order_id, "reason": reason or None, "sale": msgspec.Raw(value)}
        corrections.add("reversal", row["seller"], book, book.period_at(sale.seq), fields)


def _parts_asked_for(row: Row, sale: AuctionEntry) -> Iterator[str]:
    """An amount beside an id changes nothing if it is the sale's whole price or payout, however it is written."""
    denomination, whole = Denomination(sale.currency, sale.unit or "each"), set[Decimal]()
    for micros in (sale.price_micros, sale.payout_micros):
        whole |= {Decimal(micros) / MICROS, denomination.real(Quoted(micros)).amount}
    for header, cell in row.others.items():
        name = column_name(header).replace("_", " ")
        if header and _ASKS_FOR_AN_AMOUNT.match(name) and (digits := re.search(r"[0-9]([0-9., ]*[0-9])?", cell)):
            is_percent = "%" in header + cell or re.search("percent|pct", name)
            allowed = {100} if is_percent else {1} if name in ("share", "fraction") else whole
            if not allowed & {each / (MICROS if "micros" in name else 1) for each in numbers_in(digits[0]).values()}:
                price = f"{Decimal(sale.price_micros) / MICROS:f}"
                yield f"{header} is {cell!r}, and a reversal takes back all of a sale of {price}; send an adjustment"
