"""What the handlers of orders share: where an order stands, its guards, and booking it in its seller's period."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from stream_app.engine.billing import cross_periods
from stream_app.engine.contracts import next_contract
from stream_app.engine.inputs import Adjustment, Pause, SellerOrder
from stream_app.engine.outputs import DUPLICATE, NO_CONTRACT, TOO_OLD, Entry
from stream_app.engine.rules import Contract
from stream_app.engine.settling.context import StepContext
from stream_app.engine.settling.guards import guard_rejection
from stream_app.engine.state.book import Book
from stream_app.engine.state.ids import is_too_old, memorize, recalls
from stream_app.engine.state.stores import MARKED_IDS, STORE_COUNT, append_word
from stream_app.support.compiled import Ints
from stream_app.support.packed import writable
from stream_app.support.texts import hash_of


@dataclass(frozen=True)
class OrderContext:
    """An order's record, the row of the batch that it precedes, and the time that it counts at."""

    step: StepContext
    origin: int
    row: int
    time: int

    @property
    def book(self) -> Book:
        return self.step.book

    def add_entries(self, entries: list[Entry]) -> None:
        self.step.add_entries(repeat(self.row), entries)

    def add_models(self, handles: Ints) -> None:
        self.step.add_models(repeat(self.row), handles)

    def guarded(self, order: SellerOrder) -> int:
        """The seller's handle, unless the order is a repeat or may be one. Most kinds have exact guards too."""
        book, id_hash = self.book, id_hash_of(order)
        self.step.heard.append(handles := self.step.take_up([order.seller]))
        self.step.result.sellers.append(order.seller)
        account, runtime = book.accounts[handles[0]], book.runtimes[handles[0]]
        if recalls(book.stores, book.id_indexes, account, runtime, id_hash):
            raise guard_rejection(DUPLICATE, order.seller, order.id)
        is_timed = isinstance(order, Adjustment) and self.step.settings.retention.ms
        if is_timed and is_too_old(book.stores, account, runtime, order.ts, order.checked_seq, id_hash):
            raise guard_rejection(TOO_OLD, order.seller, order.id)
        return int(handles[0])

    def remember(self, order: SellerOrder, handle: int) -> None:
        book, id_hash, is_adjustment = self.book, id_hash_of(order), isinstance(order, Adjustment)
        account, retention = book.accounts[handle], self.step.settings.retention
        memorize(
            book.stores, book.id_indexes, account, book.runtimes[handle], retention, id_hash, order.ts * is_adjustment
        )
        if is_adjustment and order.checked_seq >= account["seq"]:
            append_word(book.stores, handle * STORE_COUNT + MARKED_IDS, account["marked_cursor"], id_hash)

    def contract(self, order: SellerOrder, handle: int) -> Contract:
        """Of the period that the order would be booked in."""
        book, account = self.book, self.book.accounts[handle]
        if account["is_open"] and self.time < account["period_end"]:
            return book.terms[int(book.runtimes["terms"][handle])].contract
        if (contract := next_contract(book, handle, self.time)) is None:
            raise guard_rejection(NO_CONTRACT, order.seller, order.id)
        return contract

    @contextmanager
    def booking(self, order: SellerOrder, handle: int) -> Iterator[None]:
        """Cross into the order's period, and count what the block does towards the exchange."""
        account, handles = self.book.accounts[handle], np.array([handle])
        is_due = not account["is_open"] or self.time >= min(account["period_end"], account["pane_end"])
        if is_due and cross_periods(self.step, np.array([self.row]), handles, np.array([self.time]))[0]:
            self.add_models(handles)
        account["clock"] = max(account["clock"], self.time)
        with self.step.contributions.of(handles):
            yield
        self.remember(order, handle)


def id_hash_of(order: SellerOrder) -> int:
    """Each kind has ids of its own, so a reversal may have its sale's. No auction's id can hold the byte between."""
    kind = "resume" if isinstance(order, Pause) and not order.is_paused else order.kind
    text = writable(kind.encode() + b"\xff" + order.id.encode())
    return hash_of(text, 0, len(text))
