"""Finds listed auctions among the settlements, and makes the orders that reverse their sales."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import msgspec

from stream_app.books.settlements.records import (
    AuctionEntry,
    ClockResetEntry,
    CloseEntry,
    Entry,
    FinalizeEntry,
    ReversalEntry,
)
from stream_app.books.settlements.source import Source
from stream_app.operations.id_lists import Listed
from stream_app.operations.orders import order_record


@dataclass
class Findings:
    """`standing` has each sale to reverse, as its row, its `seq` and its record."""

    standing: list[tuple[Listed, int, bytes]] = field(default_factory=list)
    not_found: list[Listed] = field(default_factory=list)
    unsold: list[Listed] = field(default_factory=list)
    already_reversed: list[Listed] = field(default_factory=list)
    open_at: dict[str, int] = field(default_factory=dict)  # by seller: the latest time within its open period

    def orders(self, reason: str, now: int, ts: int | None) -> Iterator[tuple[str, bytes]]:
        """Each with its seller. Without `ts`, none moves an open period on, however old that period is."""
        for row, seq, sale in self.standing:
            id = f"r-{seq}-{hashlib.sha256(row.id.encode()).hexdigest()[:8]}"
            time = self.open_at.get(row.seller, now) if ts is None else ts
            fields = {"reason": row.reason or reason or None, "sale": msgspec.Raw(sale)}
            yield row.seller, order_record("reversal", seller=row.seller, id=id, ts=time, **fields)


def find_sales(source: Source, rows: Sequence[Listed]) -> Findings:
    """A row that repeats another counts once. If an id was settled twice, both its sales are found."""
    wanted: dict[str, dict[str, Listed]] = {}
    for row in rows:
        wanted.setdefault(row.seller, {}).setdefault(row.id, row)
    findings, seen, sales = Findings(), set[Listed](), dict[tuple[str, int], tuple[Listed, int, bytes]]()
    reversed_rows = set[Listed]()

    def take(entry: Entry, value: bytes) -> None:
        if (ids := wanted.get(entry.seller)) is None:
            return
        if isinstance(entry, CloseEntry):
            findings.open_at.pop(entry.seller, None)
            return
        if isinstance(entry, FinalizeEntry | ClockResetEntry):
            return
        if not entry.early:
            findings.open_at[entry.seller] = max(entry.ts, findings.open_at.get(entry.seller, 0))
        if isinstance(entry, AuctionEntry) and (row := ids.get(entry.id)):
            seen.add(row)
            if entry.sold:
                sales[entry.seller, entry.seq] = row, entry.seq, value
        elif isinstance(entry, ReversalEntry) and (row := ids.get(entry.sale_id)):
            reversed_rows.add(row)
            sales.pop((entry.seller, entry.sale_seq), None)

    source.each_entry(take)
    findings.standing = sorted(sales.values())
    for row in sorted({row for ids in wanted.values() for row in ids.values()} - {row for row, *_ in sales.values()}):
        own = (
            findings.already_reversed
            if row in reversed_rows
            else findings.unsold
            if row in seen
            else findings.not_found
        )
        own.append(row)
    return findings
