"""Finds the rejected records that never settled, so that they can be sent again.

The candidates wait in a temporary database, since a producer that rewinds can leave millions of them.
"""

import asyncio
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum, auto
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_app.books.reading import Books, read_books
from stream_app.books.settlements.accounts import NoAccounts, stored_accounts
from stream_app.books.settlements.records import AdjustmentEntry, AuctionEntry, ReversalEntry
from stream_app.books.settlements.source import SettlementSource
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.sources import open_readers
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Adjustment, ContractOrder, LateImpression, Order, Reversal
from stream_app.engine.rejections import Reason, Rejection
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import read_to_end
from stream_app.operations.orders.delivery import Delivery, RejectedRecord, read_rejected
from stream_app.operations.orders.records import order_record
from stream_app.support.clock import now_ms
from stream_app.support.packed import pack
from stream_app.wire.input.auction import Auction, Event, Impression
from stream_app.wire.input.decode import read_record
from stream_app.wire.input.fields import label_of
from stream_app.wire.input.times import epoch_ms, implausible, why_implausible
from stream_app.wire.sources.reader import SourceReader

# Beside the reasons for which a record still cannot be read.
TRUNCATED, NO_REJECTION, TABLE_ROW, STALE_ORDER, NO_WIN = (
    "truncated",
    "no_rejection",
    "table_row",
    "stale_order",
    "no_win",
)
_CANDIDATES_PER_LOOK_UP = 250_000
_SCHEMA = """
    CREATE TABLE candidates (
        seller TEXT, kind TEXT, key TEXT, id TEXT, other_id TEXT, ts INTEGER, record BLOB, may_be_counted INTEGER,
        reason TEXT, from_file INTEGER, state TEXT, PRIMARY KEY (seller, kind, key)
    )
"""


class _State(StrEnum):
    WAITING = auto()
    SETTLED = auto()
    NO_SUCH_SALE = auto()
    NO_WIN = auto()
    UNCHECKED = auto()
    MAYBE_COUNTED = auto()


class _Candidate(NamedTuple):
    """`key` tells it from others of its kind. `id` and `other_id` are what the books would have it under."""

    seller: str
    kind: str
    key: str
    id: str
    other_id: str | None
    ts: int
    record: bytes
    may_be_counted: bool = False


@dataclass
class Tally:
    rejections: int = 0
    unreadable: dict[str, tuple[int, str]] = field(default_factory=dict)  # by today's reason: count, first message
    skipped: int = 0
    settled: int = 0
    unchecked: int = 0  # held back, as they may have settled all the same
    maybe_counted: int = 0  # held back too
    to_send: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind, and the reason of the rejection
    taken_meanwhile: int = 0
    from_files: int = 0
    gaps: list[str] = field(default_factory=list)  # the sellers whose records go without a mark

    def count_unreadable(self, reason: str, message: str, more: int = 1) -> None:
        count, first = self.unreadable.get(reason, (0, message))
        self.unreadable[reason] = count + more, first


class Redrive:
    """Call `gather`, then `check`, then send `records`, and ask `what_stands` of their rejections."""

    def __init__(
        self, rules: Rules, deployment: Deployment, reasons: Collection[str], seller: str | None, even_if_counted: bool
    ) -> None:
        self._rules, self._deployment, self._reasons, self._only = rules, deployment, reasons, seller
        self._counts_unsold, self._now = rules.unsold == "count" and not even_if_counted, now_ms()
        (database := sqlite3.connect("")).executescript(_SCHEMA)
        self._run, self.close = database.execute, database.close
        self._seqs: dict[str, int | None] = {}  # each seller's last, or None after a gap
        self.tally = Tally()

    async def gather(self) -> None:
        """Where an id was rejected more than once, its latest rejection counts."""
        whole: dict[int, RejectedRecord] = {}  # by partition: only a large record's first rejection has all its bytes
        taken: dict[int, RejectedRecord] = {}
        async for records in read_to_end(self._deployment, Topic.REJECTED):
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

    def check(self, source: SettlementSource) -> None:
        query = f"SELECT rowid, reason, {', '.join(_Candidate._fields)} FROM candidates WHERE rowid > ? LIMIT ?"
        last = 0
        while rows := self._run(query, (last, _CANDIDATES_PER_LOOK_UP)).fetchall():
            candidates, last = [_Candidate(*row[2:]) for row in rows], rows[-1][0]
            books = _look_up(source, candidates)
            for (rowid, reason, *_), candidate in zip(rows, candidates, strict=True):
                # The earliest look-up gives the mark, since every candidate was checked at least that far.
                book = books.get(candidate.seller)
                self._seqs.setdefault(candidate.seller, 0 if not book else None if book.has_gap else book.seq)
                state, record = _judged(books, candidate)
                state = self._held_back(candidate, reason, record) or state if state is _State.WAITING else state
                self._run("UPDATE candidates SET state = ?, record = ? WHERE rowid = ?", (state, record, rowid))
        self._check_contracts()
        self._count()

    def records(self) -> Iterator[tuple[str, bytes]]:
        """In time order, each with its seller. The mark lets a record pass that is too old to check."""
        query = "SELECT seller, record, may_be_counted FROM candidates WHERE state = ? ORDER BY ts, rowid"
        for seller, record, may_be_counted in self._run(query, (_State.WAITING,)):
            is_checked = self._seqs[seller] is not None and not may_be_counted
            yield seller, _with(record, revshare={"checked_seq": self._seqs[seller]}) if is_checked else record

    def what_stands(self, source: SettlementSource, delivery: Delivery) -> Delivery:
        """Without the rejections of records that another run has brought to settle."""
        unsure = [each for each in delivery.rejections or () if each.reason == Reason.TOO_OLD and not each.truncated]
        parts = {each.original: _candidate(self._read(each.original, self._now)[0]) for each in unsure}
        candidates = {original: candidate for original, candidate in parts.items() if candidate}
        settled = set()
        if candidates:
            books = _look_up(source, candidates.values())
            settled = {original for original, each in candidates.items() if _judged(books, each)[0] is _State.SETTLED}
        standing = delivery.keeping(lambda each: each.reason != Reason.DUPLICATE and each.original not in settled)
        self.tally.taken_meanwhile = len(delivery.rejections or ()) - len(standing.rejections or ())
        return standing

    def _take(self, rejected: RejectedRecord, first: RejectedRecord, received: int) -> None:
        faults: dict[str, str] = {}
        if first.truncated:
            faults[TRUNCATED] = f"{first.reason}: {first.message}"
        for part in () if faults else self._parts_of(first, received):
            if isinstance(part, Rejection):
                is_row = "file" in first.source and not first.original.lstrip().startswith(b"{")
                faults |= {TABLE_ROW: first.message} if is_row else {part.reason: part.message}
            elif not (candidate := _candidate(part)):
                faults[STALE_ORDER] = "an order that steers periods or quotes is not sent again"
            elif not isinstance(part, Event) and not self._may_give_orders(first):
                faults[Reason.NOT_ALLOWED] = "an order that did not come from the orders topic"
            elif self._only in (None, candidate.seller):
                candidate = candidate._replace(may_be_counted=self._counts_unsold and _may_be_unsold(part))
                row = *candidate, rejected.reason, "file" in rejected.source, _State.WAITING
                self._run(f"INSERT OR REPLACE INTO candidates VALUES ({', '.join('?' * len(row))})", row)
        for reason, message in faults.items():
            self.tally.count_unreadable(reason, message)

    def _may_give_orders(self, rejected: RejectedRecord) -> bool:
        """Or any producer of auctions could have its order sent to the orders topic for it."""
        topic = rejected.source.get("topic")
        return not self._deployment.orders_topic or topic in (None, self._deployment.topic(Topic.ORDERS))

    def _parts_of(self, rejected: RejectedRecord, received: int) -> Sequence[Event | Order | Rejection]:
        """A source's record is read through the mapping that the source has today."""
        if rejected.source_name is None:
            return self._read(rejected.original, received)
        if (reader := self._readers.get(rejected.source_name)) is None:
            return [Rejection(Reason.UNSUPPORTED, f"--config has no source named {rejected.source_name!r}")]
        mapped = reader.read(pack([rejected.original]), received)
        if any(why.reason == Reason.FUTURE_TIME for _, why in mapped.rejections):
            mapped = reader.read(pack([rejected.original]), self._now)
        parts = [part for at in range(mapped.records.size) for part in self._read(mapped.records.at(at), received)]
        self.tally.skipped += not parts and not mapped.rejections
        return [*parts, *(why for _, why in mapped.rejections)]

    @cached_property
    def _readers(self) -> dict[str, SourceReader]:
        return open_readers(self._deployment)

    def _read(self, original: bytes, received: int) -> Sequence[Event | Order | Rejection]:
        """A record with no time of its own takes `received`, but it is today that decides what lies in the future."""
        parts = list(read_record(original, received, UTC, self._rules.fields))
        if any(isinstance(part, Rejection) and part.reason == Reason.FUTURE_TIME for part in parts):
            parts = list(read_record(original, self._now, UTC, self._rules.fields))
        for index, part in enumerate(parts):
            if isinstance(part, Event):
                ts = epoch_ms(part.ts, UTC) if isinstance(part.ts, datetime) else part.ts
                is_wrong = implausible(np.array([ts]), np.array([self._now]))[0]
                parts[index] = why_implausible(ts) if is_wrong else msgspec.structs.replace(part, ts=ts, revshare=None)
        return parts

    def _held_back(self, candidate: _Candidate, reason: str, record: bytes) -> _State | None:
        """Why one that the books lack is not sent all the same."""
        seq, is_late_impression = (
            self._seqs[candidate.seller],
            candidate.kind == "impression" and record != candidate.record,
        )
        if candidate.kind == "contract" and reason == Reason.DUPLICATE:
            return _State.SETTLED
        if candidate.may_be_counted and reason in (Reason.TOO_OLD, Reason.DUPLICATE):
            return _State.MAYBE_COUNTED
        if seq is None and self._rules.too_old == "settle":  # neither the settlements nor the workers can tell
            return _State.UNCHECKED
        # A worker saw it settle, perhaps under another id. But a repeat of an expired impression was never paid.
        is_repeat = reason == Reason.DUPLICATE and not is_late_impression
        return _State.UNCHECKED if is_repeat and (not seq or Reason.DUPLICATE not in self._reasons) else None

    def _check_contracts(self) -> None:
        """They leave no settlement. If the accounts cannot be read, the workers still refuse a repeat."""
        query = "SELECT DISTINCT seller FROM candidates WHERE kind = 'contract' AND state = ?"
        if sellers := [seller for (seller,) in self._run(query, (_State.WAITING,))]:
            with suppress(NoAccounts):
                accounts = asyncio.run(stored_accounts(self._deployment, self._rules))
                update = "UPDATE candidates SET state = ? WHERE seller = ? AND kind = 'contract' AND key = ?"
                for seller in accounts.keys() & sellers:
                    for order in accounts[seller].contracts:
                        self._run(update, (_State.SETTLED, seller, order.id))

    def _count(self) -> None:
        tally = self.tally
        query = "SELECT state, seller, kind, reason, count(*), sum(from_file) FROM candidates GROUP BY 2, 1, 3, 4"
        for state, seller, kind, reason, count, from_files in self._run(query):
            tally.settled += count * (state == _State.SETTLED)
            tally.unchecked += count * (state == _State.UNCHECKED)
            tally.maybe_counted += count * (state == _State.MAYBE_COUNTED)
            if state == _State.WAITING:
                tally.to_send[kind, reason] += count
                tally.from_files += from_files
            elif state == _State.NO_SUCH_SALE:
                tally.count_unreadable(Reason.INVALID_FIELD, f"a reversal's sale is no settlement of {seller!r}", count)
            elif state == _State.NO_WIN:
                tally.count_unreadable(NO_WIN, f"an impression's auction of {seller!r} was not won", count)
            is_unsettled = state in (_State.WAITING, _State.UNCHECKED)
            if is_unsettled and self._seqs[seller] is None and seller not in tally.gaps[-1:]:
                tally.gaps.append(seller)


def _candidate(part: Event | Order | Rejection) -> _Candidate | None:
    if isinstance(part, LateImpression):  # it is made anew from the books
        part = Impression(part.id, part.seller, part.ts)
    if isinstance(part, Event):
        assert isinstance(part.ts, int)
        kind = "auction" if isinstance(part, Auction) else "impression"
        other_id = (label_of(part.revshare_same_as) or None) if isinstance(part, Auction) else None
        return _Candidate(part.seller, kind, part.id, part.id, other_id, part.ts, msgspec.json.encode(part))
    if not isinstance(part, Adjustment | ContractOrder | Reversal):
        return None
    key, id = part.id, part.id
    fields: dict[str, Any] = {"seller": part.seller, "id": part.id, "ts": part.ts, "reason": part.reason or None}
    if isinstance(part, Adjustment):
        fields |= {"amount_micros": part.amount, "currency": part.currency, "unit": part.unit, "period": part.period}
    elif isinstance(part, ContractOrder):
        fields |= {"from": part.starts, **part.changes}
    else:  # a sale is reversed once, whatever the order's id. What the order claims of it is checked, and then replaced
        key, id, sale = str(part.sale.seq), part.sale.id, part.sale
        fields |= {"sale": [sale.seq, sale.currency, sale.cost, sale.price, sale.payout]}
    return _Candidate(part.seller, part.kind, key, id, None, part.ts, order_record(part.kind, **fields))


def _may_be_unsold(part: object) -> bool:
    """Any other auction would have left a settlement, as a sale or as a win that was not shown."""
    if not isinstance(part, Auction) or part.cleared:
        return False
    return part.reserve is None or max((bid.price for bid in part.bids), default=0) < max(part.reserve, part.cost or 0)


def _look_up(source: SettlementSource, candidates: Iterable[_Candidate]) -> Books:
    wanted = defaultdict[str, set[str]](set)
    for candidate in candidates:
        wanted[candidate.seller].update(filter(None, (candidate.id, candidate.other_id)))
    return read_books(source, wanted)


def _judged(books: Books, candidate: _Candidate) -> tuple[_State, bytes]:
    """What the books say of it, and the record to send if it waits."""
    seller, kind, record = candidate.seller, candidate.kind, candidate.record
    found = [each for id in filter(None, (candidate.id, candidate.other_id)) for each in books.found(seller, id)]
    auctions = [(each.entry, each.value) for each in found if isinstance(each.entry, AuctionEntry)]
    if kind == "reversal":
        if any(isinstance(each.entry, ReversalEntry) and str(each.entry.sale_seq) == candidate.key for each in found):
            return _State.SETTLED, record
        claim = msgspec.json.decode(record)["sale"]
        for sale, value in auctions:
            if sale.sold and claim == [
                sale.seq,
                sale.currency,
                sale.cost_micros,
                sale.price_micros,
                sale.payout_micros,
            ]:
                return _State.WAITING, _with(record, sale=msgspec.Raw(value))
        return _State.NO_SUCH_SALE, record
    if kind == "impression" and auctions and not any(auction.sold for auction, _ in auctions):
        if not (wins := [msgspec.Raw(value) for auction, value in auctions if auction.won_by]):
            return _State.NO_WIN, record
        return _State.WAITING, order_record(
            "late_impression", seller=seller, id=candidate.id, ts=candidate.ts, win=wins[0]
        )
    is_adjusted = any(isinstance(each.entry, AdjustmentEntry) for each in found)
    is_settled = is_adjusted if kind == "adjustment" else kind != "contract" and bool(auctions)
    return _State.SETTLED if is_settled else _State.WAITING, record


def _with(record: bytes, **fields: object) -> bytes:
    return msgspec.json.encode(msgspec.json.decode(record, type=dict[str, msgspec.Raw]) | fields)


def _is_of_same_record(earlier: RejectedRecord | None, rejected: RejectedRecord) -> bool:
    """One line of a file can hold several records."""
    return earlier is not None and earlier.source == rejected.source and earlier.original.startswith(rejected.original)
