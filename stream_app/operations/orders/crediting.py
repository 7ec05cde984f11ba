"""Turns a verification vendor's list of sellers, days and percents into adjustments.

An adjustment's id comes from its row, so a list that is run twice is booked once.
"""

from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from stream_app.books.reading import Books, DayPayout, read_books
from stream_app.books.settlements.records import AdjustmentEntry
from stream_app.books.settlements.source import SettlementSource
from stream_app.engine.periods import midnight
from stream_app.logs.headers import field_named
from stream_app.logs.spreadsheet import Row, Sheet, column_name, read_sheet
from stream_app.operations.orders.corrections import Corrections, Omission
from stream_app.operations.orders.near_matches import ListedSellers
from stream_app.support.clock import now_ms

OMISSIONS = (Omission.NOT_FOUND, Omission.ALREADY_CREDITED)  # those that are always counted
_YEARS = range(1970, 9000)


class Credit(NamedTuple):
    row: Row
    day: date
    percent: Decimal

    @property
    def id(self) -> str:
        return f"credit-{self.day}" + (f"-{self.row['id']}" if self.row["id"] else "")

    @property
    def title(self) -> str:
        """Starts the adjustment's reason, where a later run reads which percent was booked."""
        return f"{self.percent.normalize():f}% of the payouts of {self.day}"


def read_credits(path: Path, encoding: str | None, warnings: list[str]) -> tuple[Sheet, list[Credit]]:
    """A cell that cannot be read for sure stops the whole list."""
    sheet = read_sheet(path, ["seller", "day", "percent"], ["reason", "id"], encoding, warnings, _alias)
    if not sheet.rows:
        raise sheet.error("it lists no credits")
    credits, lines = [], dict[tuple[str, str], int]()
    for row in sheet.rows:
        has_sign = row["percent"].endswith("%")
        credit = Credit(row, sheet.day(row, "day"), sheet.fraction(row, "percent") * (100 if has_sign else 1))
        if not 0 <= credit.percent <= 100:
            raise sheet.error(f"percent should be from 0 to 100, not {row['percent']!r}", row.line)
        if credit.day.year not in _YEARS:
            raise sheet.error(f"day {row['day']!r} is out of range", row.line)
        if (first := lines.setdefault((row["seller"], credit.id), row.line)) != row.line:
            advice = "add them up, or tell them apart in a column named id"
            raise sheet.error(f"line {first} credits the same seller and day; {advice}", row.line)
        credits.append(credit)
    bare = [each for each in credits if not each.row["percent"].endswith("%")]
    # A cell that shows 5% holds 0.05. In CSV a lone 1 is as it was typed, but a workbook may have shown it as 100%.
    doubtful = [each for each in bare if 0 < each.percent < 1 or (each.percent == 1 and not sheet.separator)]
    if doubtful and (not sheet.separator or all(each.percent <= 1 for each in bare)):
        row, percent = doubtful[0].row, doubtful[0].percent
        either = f"{percent:f}% or {(100 * percent).normalize():f}%"
        raise sheet.error(f"percent {row['percent']!r} could be {either}; write it with a % sign, in CSV", row.line)
    return sheet, credits


def find_credits(
    source: SettlementSource, sheet: Sheet, credits: list[Credit], reason: str, ts: int | None
) -> Corrections:
    wanted: dict[str, set[str]] = {}
    for credit in credits:
        wanted.setdefault(credit.row["seller"], set()).add(credit.id)
    books, corrections = read_books(source, wanted), Corrections(ts)
    sellers, payouts = ListedSellers(sheet, books.sellers()), books.payouts_by_day(wanted)
    for credit in credits:
        seller = credit.row["seller"]
        if (doubt := sellers.doubt(credit.row)) or not sellers.is_known(seller):
            omission = Omission.DOUBTFUL if sellers.is_known(seller) else Omission.NOT_FOUND
            corrections.omit(omission, credit.row, "day", doubt or "the seller has no settlements")
        else:
            _credit(books, credit, payouts.get((seller, credit.day), []), reason, corrections)
    return corrections


def _credit(books: Books, credit: Credit, parts: list[DayPayout], reason: str, corrections: Corrections) -> None:
    """A day has several parts if some of its sales came late, and were booked in a later period."""
    row, seller = credit.row, credit.row["seller"]
    book, entries = books.get(seller), (each.entry for each in books.found(seller, credit.id))
    assert book
    booked = next((entry for entry in entries if isinstance(entry, AdjustmentEntry)), None)
    # Net of reversals, so that no sale is taken back twice. The rounding is for the seller.
    amount = int(sum(part.payouts - part.taken_back for part in parts) * credit.percent / 100)
    if booked and booked.reason.startswith(credit.title):
        corrections.omit(Omission.ALREADY_CREDITED, row, "day")
    elif booked:
        why = f"it has the credit {booked.reason!r}; to book another on top, give the row an id"
        corrections.omit(Omission.DOUBTFUL, row, "day", why)
    elif not parts and credit.percent:
        corrections.omit(Omission.NOT_FOUND, row, "day", "the seller has no sale on that day")
    elif amount <= 0:
        corrections.omit(Omission.NOTHING_TO_CREDIT, row, "day")
    elif midnight(credit.day + timedelta(1), (terms := parts[0].period.terms).time_zone) > now_ms():
        corrections.omit(Omission.TOO_EARLY, row, "day", f"the day has not ended in {terms.time_zone}")
    elif len({(part.period.terms.currency, part.period.terms.unit) for part in parts}) > 1:
        why = "its sales are in several currencies or units; send adjustments"
        corrections.omit(Omission.DOUBTFUL, row, "day", why)
    else:
        period = min((part.period for part in parts), key=lambda each: each.start)
        fields = {"id": credit.id, "reason": ": ".join(filter(None, [credit.title, row["reason"] or reason]))}
        money = {"amount_micros": -amount, "currency": terms.currency, "unit": terms.unit}
        corrections.add("adjustment", seller, book, period, fields | money | {"period": period.label})


def _alias(header: str) -> str | None:
    name = column_name(header)
    if name in ("percentage", "pct") or header == "%":
        return "percent"
    return "day" if name == "date" else "seller" if field_named(header) == "seller" else None
