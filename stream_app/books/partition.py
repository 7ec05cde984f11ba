"""All that the books hold of one partition or file: its ledger, its ids and its sums."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from stream_app.books.audit.auditor import Auditor
from stream_app.books.audit.batches import BatchAudit
from stream_app.books.audit.id_index import IdIndex
from stream_app.books.ledger import Fault, Ledger
from stream_app.books.settlements.columns import Batch
from stream_app.books.sums import BY_BUYER, DAILY, Sums, by_buyer

if TYPE_CHECKING:
    from stream_app.engine.views import SellerAccount


@contextmanager
def without_collector() -> Iterator[None]:
    """The books make no cycles, and Python's collector would walk all of them again and again as they grow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass
class PartitionBooks:
    ledger: Ledger = field(default_factory=Ledger)
    ids: IdIndex = field(default_factory=IdIndex)
    daily: Sums = field(default_factory=lambda: Sums(DAILY))
    by_buyer: Sums = field(default_factory=lambda: Sums(BY_BUYER))

    def post(self, batch: Batch, accounts: "Mapping[str, SellerAccount] | None" = None) -> list[Fault]:
        """Returns the faults that it brings."""
        with without_collector():
            daily = (audit := BatchAudit(batch, self.ledger)).post(Auditor(self.ledger, accounts), self.ids)
        self.daily.add(daily)
        self.by_buyer.add(by_buyer(daily))
        return audit.faults
