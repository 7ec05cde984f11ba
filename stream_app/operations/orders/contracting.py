"""Makes a contract order of each row of a spreadsheet. All rows are checked before any order is used."""

import difflib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from stream_app.engine.inputs import ContractOrder
from stream_app.engine.periods import midnight
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.views import SellerAccount
from stream_app.logs.headers import field_named
from stream_app.logs.spreadsheet import Row, Sheet, column_name, read_sheet
from stream_app.operations.orders.near_matches import ListedSellers, as_text, looks_altered
from stream_app.operations.orders.records import checked_order, new_id
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError
from stream_app.wire.input.decode import read_record

_TERMS = tuple(Contract.model_fields)
_FRACTIONS, _AMOUNTS = ("alpha", "holdout", "min_take", "max_take"), ("minimum_payout", "default_cost")
_WORDS = ("policy", "unit", "pricing", "learning", "bill_on", "offers")
_FAILED_FORMULA = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_NOTES = ("note", "notes", "comment", "comments")  # the only columns that may be ignored
# Stands in for a file that is not given. No term contradicts it, so only a seller's own terms can contradict.
_ANY_FILE = Contract(policy="adaptive", bill_on="impression", max_take=Decimal("0.9999"))


@dataclass
class ContractImport:
    """Each order comes with its seller."""

    orders: list[tuple[str, bytes]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    entered: int = 0  # rows that are their seller's latest order for that date already
    unseen: list[str] = field(default_factory=list)


def read_contracts(path: Path, has_start: bool, encoding: str | None, warnings: list[str]) -> Sheet:
    def alias(header: str) -> str | None:
        return "seller" if field_named(header) == "seller" else "alpha" if header == "α" else None

    sheet = read_sheet(path, ["seller"], ["from", "id", "reason", *_TERMS], encoding, warnings, alias)
    if not sheet.rows:
        raise sheet.error("it lists no contracts")
    if not has_start and "from" not in sheet.rows[0].cells:
        raise sheet.error("it needs a column named from, or --from DATE")
    for row in sheet.rows:
        for header in row.others:
            if column_name(header) not in _NOTES:
                near = difflib.get_close_matches(column_name(header), ["from", *_TERMS], 1)
                advice = f"did you mean {near[0]}?" if near else "remove it, or name it note"
                raise sheet.error(f"the column {header!r} is no term of a contract; {advice}", row.line)
    return sheet


def import_contracts(
    sheet: Sheet, start: str | None, rules: Rules | None, accounts: Mapping[str, SellerAccount]
) -> ContractImport:
    """`start` is for rows that state no date. `rules` is None if no file was given."""
    sellers = ListedSellers(sheet, [*accounts, *(rules.sellers if rules else ())])
    result, ts, run_id = ContractImport(), now_ms(), new_id("c")
    by_seller = defaultdict[str, list[_Change]](list)
    for row in sheet.rows:
        try:
            if doubt := sellers.doubt(row):
                raise sheet.error(doubt, row.line)
            fields = {"id": row["id"] or f"{run_id}-{row.line}", "ts": ts, "reason": row["reason"] or None}
            zone = account.time_zone if (account := accounts.get(row["seller"])) else (rules or Rules()).time_zone
            by_seller[row["seller"]].append(_change_in(sheet, row, start, zone, fields))
        except RevshareError as error:
            result.faults.append(str(error))
    for seller, changes in by_seller.items():
        account = accounts.get(seller)
        new = [change for change in changes if not _is_entered(change, account)]
        base = rules.contract_of(seller) if rules else _ANY_FILE
        result.faults += (str(sheet.error(*fault)) for fault in _contradictions(seller, base, account, new))
        result.orders += ((seller, change.record) for change in new)
        result.entered += len(changes) - len(new)
        result.unseen += [] if sellers.is_known(seller) else [seller]
    return result


class _Change(NamedTuple):
    """An order that the seller has already has line 0."""

    starts: int
    line: int
    id: str
    terms: Contract
    record: bytes = b""


def _change_in(sheet: Sheet, row: Row, start: str | None, zone: str, fields: dict[str, Any]) -> _Change:
    fields = {"seller": row["seller"], **fields, "from": start if start and not row["from"] else sheet.day(row, "from")}
    if not (terms := {key: _term(sheet, row, key) for key in _TERMS if row[key]}):
        raise sheet.error("the row states no term", row.line)
    try:
        record = checked_order("contract", **fields, **terms)
    except UsageError as error:
        raise sheet.error(str(error), row.line) from None
    (order,) = read_record(record, fields["ts"])
    assert isinstance(order, ContractOrder)
    starts = order.starts if isinstance(order.starts, int) else midnight(order.starts, zone)
    return _Change(starts, row.line, order.id, Contract(**order.changes), record)


def _term(sheet: Sheet, row: Row, key: str) -> object:
    if _FAILED_FORMULA.fullmatch(row[key]):
        raise sheet.error(f"{key} is {row[key]}, which a formula leaves when it fails", row.line)
    if key in _FRACTIONS or key in _AMOUNTS:
        return f"{(sheet.fraction if key in _FRACTIONS else sheet.number)(row, key):f}"
    if key in ("segment_fields", "segment_costs"):
        try:
            return json.loads(row[key], parse_float=str)
        except (ValueError, RecursionError):
            raise sheet.error(f"{key} should be written as JSON", row.line) from None
    if key == "payee" and "payee" not in row.kept_as_text and looks_altered(row[key]):
        raise sheet.error(f"a spreadsheet may have read payee {row[key]!r} as a number; {as_text(row[key])}", row.line)
    return row[key].lower() if key in _WORDS else row[key]


def _is_entered(change: _Change, account: SellerAccount | None) -> bool:
    same_date = [order for order in (account.contracts if account else ()) if order.starts == change.starts]
    stated = change.terms.model_dump(exclude_unset=True)
    return bool(same_date) and Contract(**same_date[-1].changes).model_dump(exclude_unset=True) == stated


def _contradictions(
    seller: str, contract: Contract, account: SellerAccount | None, changes: list[_Change]
) -> Iterator[tuple[str, int]]:
    """Each with its line. The orders add up in the order of their dates, as a worker adds them."""
    stored = [
        _Change(each.starts, 0, each.id, Contract(**each.changes)) for each in (account.contracts if account else ())
    ]
    ids, lines, line = {each.id for each in stored}, dict[int, int](), 0
    for change in sorted(stored + changes, key=attrgetter("starts", "line")):
        contract, line = contract.amended(change.terms), change.line or line
        if change.line and lines.setdefault(change.starts, line) != line:
            yield f"line {lines[change.starts]} has terms for {seller!r} from the same date", line
        elif change.line and change.id in ids:
            yield f"{seller!r} has another order with the id {change.id!r}", line
        elif line:
            try:
                contract.require_consistent(f"the contract of {seller!r}")
            except ValueError as error:
                yield str(error), line
                return
        ids.add(change.id)
