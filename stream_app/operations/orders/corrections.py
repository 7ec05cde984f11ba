"""What a list of reversals or credits comes to: its orders, and the rows that give none."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from stream_app.books.ledger import PeriodBook, SellerBook
from stream_app.logs.spreadsheet import Row
from stream_app.operations.orders.records import order_record
from stream_app.support.clock import now_ms


class Omission(StrEnum):
    NOT_FOUND = "not found"
    DOUBTFUL = "doubtful"
    PARTIAL = "for a part of a sale"
    TOO_EARLY = "too early"
    UNSOLD = "unsold"
    ALREADY_REVERSED = "already reversed"
    NOTHING_TO_CREDIT = "nothing to credit"
    ALREADY_CREDITED = "already credited"

    @property
    def needs_a_person(self) -> bool:
        return self in (self.NOT_FOUND, self.DOUBTFUL, self.PARTIAL, self.TOO_EARLY)


@dataclass
class Corrections:
    """Without `ts`, no order moves an open period on, however old that period is."""

    ts: int | None
    orders: list[tuple[str, bytes]] = field(default_factory=list)  # each with its seller
    omitted: dict[Omission, list[str]] = field(default_factory=dict)
    # Orders that change the payment of another period than their sales': by the sales' period, and that other.
    moved: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, kind: str, seller: str, book: SellerBook, period: PeriodBook | None, fields: dict[str, Any]) -> None:
        """`period` is that of the sales that it corrects."""
        ts = self.ts if self.ts is not None else (book.open.latest_ts or book.open.start) if book.open else now_ms()
        self.orders.append((seller, order_record(kind, seller=seller, ts=ts, **fields)))
        paid_in = book.open.label if book.open and ts < book.open.end else "the next period"
        if period and not period.awaits_finalize and paid_in != period.label:
            self.moved[period.label, paid_in] += 1

    def omit(self, omission: Omission, row: Row, column: str, why: str | None = None) -> None:
        named = f"line {row.line}, seller {row['seller']!r}, {column} {row[column]!r}"
        self.omitted.setdefault(omission, []).append(f"{named}: {why}" if why else named)
