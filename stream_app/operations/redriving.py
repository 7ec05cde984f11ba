"""Finds the rejected records that never settled, so that they can be sent again.

The candidates wait in a temporary database, since a producer that rewinds can leave millions of them.
"""

import asyncio
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np

from stream_app.books.settlements.accounts import NoAccounts, stored_accounts
from stream_app.books.settlements.records import AdjustmentEntry, AuctionEntry, Entry, ReversalEntry
from stream_app.books.settlements.source import Source
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Adjustment, ContractOrder, Order, Reversal, SellerOrder
from stream_app.engine.rejections import Reason, Rejection
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import read_to_end
from stream_app.operations.delivery import RejectedRecord, read_rejected
from stream_app.operations.orders import order_record
from stream_app.support.clock import now_ms
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.decode import read_record
from stream_app.wire.input.fields import label_of
from stream_app.wire.input.times import epoch_ms, implausible, why_implausible

TRUNCATED, NO_REJECTION = "truncated", "no_rejection"  # beside the reasons for which a record still cannot be read
_SETTLED, _NO_SUCH_SALE, _UNCHECKED, _WAITING = "settled", "no such sale", "unchecked", "waiting"
_SCHEMA = """
    CREATE TABLE candidates (
        seller TEXT, kind TEXT, id TEXT, ts INTEGER, reason TEXT, from_file INTEGER, state TEXT, record BLOB,
        other_id TEXT, PRIMARY KEY (seller, kind, id)
    );
    CREATE INDEX by_other_id ON candidates (seller, other_id) WHERE other_id IS NOT NULL
"""


@dataclass
class Tally:
    rejections: int = 0
    unreadable: dict[str, tuple[int, str]] = field(default_factory=dict)  # by today's reason: count, first message
    settled: int = 0
    unchecked: int = 0  # held back, as they may have settled all the same
    to_send: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind, and the reason of the rejection
    from_files: int = 0
    gaps: list[str] = field(default_factory=list)  # the sellers whose records go without a mark

    def count_unreadable(self, reason: str, message: str) -> None:
        count, first = self.unreadable.get(reason, (0, message))
        self.unreadable[reason] = count + 1, first


class Redrive:
    """Call `gather`, then `check`, and then send `records`."""

    def __init__(self, rules: Rules, reasons: Collection[str], seller: str | None) -> None:
        self._rules, self._reasons, self._only, self._now = rules, reasons, seller, now_ms()
        (database := sqlite3.connect("")).executescript(_SCHEMA)
        self._run, self.close = database.execute, database.close
        self._seqs: dict[str, int | None] = {}  # each seller's last, or None after a gap
        self._claims: dict[tuple[str, int], tuple[object, ...]] = {}  # what reversals say of their sales, by seq
        self._sales: dict[tuple[str, int], bytes] = {}  # the settlements that bear those out
        self.tally = Tally()

    async def gather(self, deployment: Deployment) -> None:
        """Where an id was rejected more than once, its latest rejection counts."""
        whole: dict[int, RejectedRecord] = {}
        taken: dict[int, RejectedRecord] = {}
        async for records in read_to_end(deployment, Topic.REJECTED):
            for record in records:
                if not (rejected := read_rejected(record.value)):
                    self.tally.count_unreadable(NO_REJECTION, f"partition {record.partition}, offset {record.offset}")
                    continue
                if not _is_of_same_record(whole.get(record.partition), rejected):
                    whole[record.partition] = rejected
                if self._reasons and rejected.reason not in self._reasons:
                    continue
                self.tally.rejections += 1
                first, last = whole[record.partition], taken.get(record.partition)
                is_more_than_a_repeat = last and last.reason == Reason.DUPLICATE != rejected.reason
                if is_more_than_a_repeat or not _is_of_same_record(last, rejected):
                    taken[record.partition] = rejected
                    self._take(rejected, first, rejected.received or record.timestamp)

    def check(self, source: Source, deployment: Deployment) -> None:
        if self._seqs:
            source.each_entry(self._see)
            self._check_contracts(deployment)
        for seller, seq in self._seqs.items():
            hold_back = "UPDATE candidates SET state = ? WHERE seller = ? AND state = ?"
            if seq is None and self._rules.too_old == "settle":  # neither the settlements nor the workers can tell
                self._run(hold_back, (_UNCHECKED, seller, _WAITING))
            elif not seq or Reason.DUPLICATE not in self._reasons:  # a worker saw it settle, perhaps under another id
                self._run(f"{hold_back} AND reason = ?", (_UNCHECKED, seller, _WAITING, Reason.DUPLICATE))
        tally = self.tally
        query = "SELECT state, seller, kind, reason, count(*), sum(from_file) FROM candidates GROUP BY 2, 1, 3, 4"
        for state, seller, kind, reason, count, from_files in self._run(query):
            tally.settled += count * (state == _SETTLED)
            tally.unchecked += count * (state == _UNCHECKED)
            if state == _WAITING:
                tally.to_send[kind, reason] += count
                tally.from_files += from_files
            for _ in range(count * (state == _NO_SUCH_SALE)):
                tally.count_unreadable(Reason.INVALID_FIELD, f"a reversal's sale is no settlement of {seller!r}")
            if state in (_WAITING, _UNCHECKED) and self._seqs[seller] is None and seller not in tally.gaps[-1:]:
                tally.gaps.append(seller)

    def records(self) -> Iterator[tuple[str, bytes]]:
        """In time order, each with its seller."""
        query = "SELECT seller, kind, id, record FROM candidates WHERE state = ? ORDER BY ts, rowid"
        for seller, kind, id, record in self._run(query, (_WAITING,)):
            fields = msgspec.json.decode(record)
            fields |= {"sale": msgspec.Raw(self._sales[seller, int(id)])} if kind == "reversal" else {}
            fields |= {} if self._seqs[seller] is None else {"revshare": {"checked_seq": self._seqs[seller]}}
            yield seller, msgspec.json.encode(fields)

    def _take(self, rejected: RejectedRecord, first: RejectedRecord, received: int) -> None:
        if first.truncated:
            self.tally.count_unreadable(TRUNCATED, f"{first.reason}: {first.message}")
            return
        faults = {}
        for part in self._read(first.original, received):
            if isinstance(part, Rejection):
                faults[part.reason] = part.message
            elif isinstance(part, Auction | SellerOrder):
                if self._only in (None, part.seller):
                    self._add(part, rejected)
            else:
                faults[Reason.INVALID_FIELD] = "an order to close is not sent again; see revshare close"
        for reason, message in faults.items():
            self.tally.count_unreadable(reason, message)

    def _read(self, original: bytes, received: int) -> Sequence[Auction | Order | Rejection]:
        """A record with no time of its own takes `received`, but it is today that decides what lies in the future."""
        parts = list(read_record(original, received, UTC, self._rules.fields))
        if any(isinstance(part, Rejection) and part.reason == Reason.FUTURE_TIME for part in parts):
            parts = list(read_record(original, self._now, UTC, self._rules.fields))
        for index, part in enumerate(parts):
            if isinstance(part, Auction):
                ts = epoch_ms(part.ts, UTC) if isinstance(part.ts, datetime) else part.ts
                is_wrong = implausible(np.array([ts]), np.array([self._now]))[0]
                parts[index] = why_implausible(ts) if is_wrong else msgspec.structs.replace(part, ts=ts, revshare=None)
        return parts

    def _add(self, part: Auction | SellerOrder, rejected: RejectedRecord) -> None:
        kind, id, state = "auction" if isinstance(part, Auction) else part.kind, part.id, _WAITING
        if isinstance(part, Reversal):  # a sale is reversed once, whatever the order's id
            sale, id, state = part.sale, str(part.sale.seq), _NO_SUCH_SALE
            self._claims[part.seller, sale.seq] = sale.id, sale.currency, sale.cost, sale.price, sale.payout
        elif isinstance(part, ContractOrder) and rejected.reason == Reason.DUPLICATE:
            state = _SETTLED
        self._seqs[part.seller] = 0
        record = msgspec.json.encode(part) if isinstance(part, Auction) else _order_again(part)
        other_id = (label_of(part.revshare_same_as) or None) if isinstance(part, Auction) else None
        row = part.seller, kind, id, part.ts, rejected.reason, "file" in rejected.source, state, record, other_id
        self._run("INSERT OR REPLACE INTO candidates VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _see(self, entry: Entry, value: bytes) -> None:
        if (seller := entry.seller) not in self._seqs:
            return
        self._seqs[seller] = entry.seq if self._seqs[seller] == entry.seq - 1 else None
        if isinstance(entry, AuctionEntry):
            self._set(_SETTLED, seller, "auction", entry.id)
            self._run("UPDATE candidates SET state = ? WHERE seller = ? AND other_id = ?", (_SETTLED, seller, entry.id))
            sale = entry.id, entry.currency, entry.cost_micros, entry.price_micros, entry.payout_micros
            if entry.sold and self._claims.get((seller, entry.seq)) == sale:
                self._sales[seller, entry.seq] = value
                self._set(_WAITING, seller, "reversal", str(entry.seq))
        elif isinstance(entry, AdjustmentEntry):
            self._set(_SETTLED, seller, "adjustment", entry.id)
        elif isinstance(entry, ReversalEntry):
            self._set(_SETTLED, seller, "reversal", str(entry.sale_seq))

    def _check_contracts(self, deployment: Deployment) -> None:
        """They leave no settlement. If the accounts cannot be read, the workers still refuse a repeat."""
        query = "SELECT DISTINCT seller FROM candidates WHERE kind = 'contract' AND state = ?"
        if sellers := [seller for (seller,) in self._run(query, (_WAITING,))]:
            with suppress(NoAccounts):
                accounts = asyncio.run(stored_accounts(deployment, self._rules))
                for seller in accounts.keys() & sellers:
                    for order in accounts[seller].contracts:
                        self._set(_SETTLED, seller, "contract", order.id)

    def _set(self, state: str, *key: str) -> None:
        self._run("UPDATE candidates SET state = ? WHERE seller = ? AND kind = ? AND id = ?", (state, *key))


def _is_of_same_record(earlier: RejectedRecord | None, rejected: RejectedRecord) -> bool:
    """One line of a file can hold several records."""
    return earlier is not None and earlier.source == rejected.source and earlier.original.startswith(rejected.original)


def _order_again(order: SellerOrder) -> bytes:
    """A reversal gets its sale from the settlements."""
    fields: dict[str, Any] = {"reason": order.reason or None}
    if isinstance(order, Adjustment):
        fields |= {"amount_micros": order.amount, "currency": order.currency}
    elif isinstance(order, ContractOrder):
        fields |= {"from": order.starts, **order.changes}
    return order_record(order.kind, seller=order.seller, id=order.id, ts=order.ts, **fields)
