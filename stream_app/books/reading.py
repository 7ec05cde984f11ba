"""Reads the books from any source: an archive's stored books, brought up to date with only what they lack."""

import os
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from stream_app.books.archive.checkpoints import Checkpoint, hold_files
from stream_app.books.archive.manifest import Archive
from stream_app.books.audit.auditor import Auditor
from stream_app.books.audit.facts import kind_of
from stream_app.books.ledger import Fault, PeriodBook, SellerBook
from stream_app.books.lookup import Found, IdSearch, keys_of
from stream_app.books.partition import PartitionBooks
from stream_app.books.settlements.columns import Batch
from stream_app.books.settlements.formulas import date_of
from stream_app.books.settlements.records import AuditFailure
from stream_app.books.settlements.source import SettlementSource, is_archive
from stream_app.books.sums import DAILY, summed
from stream_app.market.denomination import Quoted

if TYPE_CHECKING:
    from stream_app.engine.views import SellerAccount

Watcher = Callable[[Batch], None]


class DayPayout(NamedTuple):
    """What one day's sales paid in a period, and what reversals in that period took back of that day's sales."""

    period: PeriodBook
    payouts: Quoted
    taken_back: Quoted


class Books:
    """`strays` are faults of no one seller, each with the label of the period in which it came."""

    def __init__(self, partitions: Sequence[PartitionBooks]) -> None:
        self.partitions = list(partitions) or [PartitionBooks()]
        self.archive: Archive | None = None
        self.accounts: Mapping[str, SellerAccount] = {}
        self.lacked_sums = False
        self.strays = [pair for each in partitions for pair in each.ledger.strays.items()]
        self._found: Mapping[tuple[str, str], list[Found]] = {}
        self._homes: dict[str, PartitionBooks] = {}
        for partition in partitions:
            for seller in partition.ledger.names():
                if self._homes.setdefault(seller, partition) is not partition:
                    self._choose_home(seller, partition)

    def __iter__(self) -> Iterator[SellerBook]:
        for partition in self.partitions:
            yield from (book for book in partition.ledger if self._homes[book.seller] is partition)

    def sellers(self) -> list[str]:
        return list(self._homes)

    def partition_of(self, seller: str) -> PartitionBooks:
        return self._homes.get(seller, self.partitions[0])

    def get(self, seller: str) -> SellerBook | None:
        return self.partition_of(seller).ledger.get(seller)

    def book_of(self, seller: str) -> SellerBook:
        """To add a fault to, for this run."""
        return self._homes.setdefault(seller, self.partitions[0]).ledger.book_of(seller)

    def failures(self, excused: Collection[str] = ()) -> list[AuditFailure]:
        """The first of each period, in the order in which they were read."""
        faults = [(fault, book.seller) for book in self for fault in book.faults(book.seller in excused)]
        ordered = sorted([*faults, *((fault, "") for _, fault in self.strays)], key=lambda pair: pair[0].position)
        return [fault.failure(seller or None) for fault, seller in ordered]

    def found(self, seller: str, id: str) -> list[Found]:
        """For an id that `read_books` was asked for: its auctions, adjustments and reversals, oldest first."""
        return self._found[seller, id]

    def kinds_of(self, pairs: Sequence[tuple[str, str]]) -> list[set[int]]:
        """For each seller and id, the kinds of fact that its settlements have."""
        keys, kinds = keys_of(pairs), [set[int]() for _ in pairs]
        for partition in self.partitions:
            for position, known, _ in partition.ids.find(keys):
                kinds[position].add(kind_of(known))
        return kinds

    def daily_sums(self, seller: str, periods: Collection[PeriodBook]) -> pl.DataFrame:
        pieces = self.partition_of(seller).daily.of([period.number for period in periods])
        return summed(pl.concat([DAILY.to_frame(), *pieces]))

    def payouts_by_day(self, sellers: Collection[str]) -> dict[tuple[str, date], list[DayPayout]]:
        """By seller and local day, for each period that has sales of that day, or reversals of them."""
        by_day = defaultdict[tuple[str, date], list[DayPayout]](list)
        for partition in self.partitions:
            books = filter(None, (self.get(each) for each in sellers if self._homes.get(each) is partition))
            periods = {period.number: (book.seller, period) for book in books for period in book.periods}
            columns, moved = ("period", "day", "payouts", "taken_back"), pl.col("sales") + pl.col("reversals") > 0
            pieces = (summed(piece.filter(moved).select(columns)) for piece in partition.daily.of(periods))
            rows = summed(pl.concat([DAILY.to_frame().select(columns), *pieces])).sort("period")
            for number, day, payouts, taken_back in rows.iter_rows():
                seller, period = periods[number]
                by_day[seller, date_of(day)].append(DayPayout(period, payouts, taken_back))
        return dict(by_day)

    def _choose_home(self, seller: str, other: PartitionBooks) -> None:
        """The partition with most of its records. Those in another are a fault, and are not counted."""

        def size(partition: PartitionBooks) -> int:
            return sum(period.auctions + period.closed for period in partition.ledger.book_of(seller).periods)

        lesser, self._homes[seller] = sorted((other, self._homes[seller]), key=size)
        book = lesser.ledger.book_of(seller)
        fault = next(iter(book.faults(is_excused=False)), Fault(f"seller {seller!r} has records in two partitions"))
        self.strays.append((book.periods[-1].label if book.periods else lesser.ledger.latest_label, fault))


def read_books(
    source: SettlementSource,
    wanted: Mapping[str, Collection[str]] | None = None,
    *,
    accounts: "Mapping[str, SellerAccount] | None" = None,
    is_full: bool = False,
    watch: Watcher | None = None,
) -> Books:
    """It raises for no fault of the audit. `wanted` has ids to find, by seller. `watch` sees what is not archived."""
    partitions, search, lacked_sums = defaultdict[int, PartitionBooks](PartitionBooks), IdSearch(wanted or {}), False
    held = hold_files(source.path) if source.path and is_archive(source.path) else None
    if archive := source.archive():
        stored = {} if is_full else {each: Checkpoint(archive.folder, each) for each in archive.manifest.marks}
        partitions |= {number: checkpoint.books for number, checkpoint in stored.items()}
        (archive := Archive.open(archive.folder)).require_parts()  # again, since a writer may have gone on
        done = {each: stored[each].steps if each in stored else 0 for each in archive.manifest.marks}
        lacked_sums = held is None and bool(archive.manifest.steps) and not is_full
        for _, batch in archive.batches(done, source.on_progress):
            partitions[batch.partition].post(batch, accounts)
        for number, partition in partitions.items():
            search.search_archive(archive, number, partition.ids)

    def visit(batch: Batch) -> None:
        partitions[batch.partition].post(batch, accounts)
        search.search_batch(batch)
        if watch:
            watch(batch)

    source.read_after(archive, visit)
    for partition in partitions.values() if accounts else ():
        auditor = Auditor(partition.ledger, accounts)
        for seller in partition.ledger.names():
            auditor.compare_account(partition.ledger.book_of(seller))
    books = Books([partitions[number] for number in sorted(partitions)])
    books.archive, books.accounts, books.lacked_sums, books._found = archive, accounts or {}, lacked_sums, search.found
    if held is not None:
        weakref.finalize(books, os.close, held)
    return books
