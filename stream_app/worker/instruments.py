"""What a worker counts, times and warns of. Counts move only after a commit."""

import logging
import time
from collections import Counter as Tally
from collections.abc import Iterable
from contextlib import suppress

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, disable_created_metrics

from stream_app.engine.rejections import Reason, quoted
from stream_app.market.performance import Caution
from stream_app.wire.output.rejections import Rejected
from stream_app.worker.settling import Settled

log = logging.getLogger(__name__)

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_WARNING_SECONDS = 600
_SELLERS_WARNED_OF = 5  # for each kind of warning, in that time
_SELLERS_LABELLED = 50  # for each kind of caution; the rest are counted together


class WarningLog:
    """A rate limit: each kind of warning is logged for a few subjects, and then not at all for a while."""

    def __init__(self) -> None:
        self._logged: dict[str, tuple[float, set[str]]] = {}

    def warn(self, kind: str, message: str, seller: str = "") -> None:
        until, sellers = self._logged.get(kind, (0, set()))
        if time.monotonic() >= until:
            self._logged[kind] = time.monotonic() + _WARNING_SECONDS, (sellers := set())
        if seller in sellers or len(sellers) > _SELLERS_WARNED_OF:
            return
        sellers.add(seller)
        if len(sellers) > _SELLERS_WARNED_OF:
            log.warning("More sellers have the warning %s; their accounts and windows show it", kind)
        else:
            log.warning("%s%s", f"Seller {quoted(seller)}: " if seller else "", message)


class Instruments:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.auctions_settled = 0
        self.settled_at = 0.0
        self.commit_seconds = self._histogram("commit", "Time to write and commit a batch")
        self.training_seconds = self._histogram("training", "Time to fit the sellers that were due together")
        self.restore_seconds = self._histogram("restore", "Time to restore a partition")
        self._auctions = self._counter("auctions", "Auctions settled")
        self._wins = self._counter("wins", "Wins whose wait for an impression has ended", "outcome")
        self._closes = self._counter("periods_closed", "Sellers' periods closed")
        self._forwarded = self._counter("forwarded", "Records sent on to their seller's partition")
        self._rejections = self._counter("rejections", "Records rejected", "reason")
        self._seller_warnings = self._counter("seller_warnings", "Sellers' windows that ended with a warning", "code")
        self._cautions = self._counter("cautions", "Batches that settled on an assumption", "code", "seller")
        self._left_out = self._counter("bids_left_out", "Bids that did not count", "reason")
        self._pending = Gauge(
            "revshare_pending_wins", "Wins that wait for their impression", ["partition"], registry=self.registry
        )
        self._warnings, self._labelled = WarningLog(), dict[str, set[str]]()
        for reason in Reason:
            self._rejections.labels(reason.value)
        for outcome in ("shown", "unshown"):
            self._wins.labels(outcome)

    def count(self, settled: Settled) -> None:
        self.auctions_settled += settled.auctions
        self._auctions.inc(settled.auctions)
        self._wins.labels("shown").inc(settled.shown)
        self._wins.labels("unshown").inc(settled.unshown)
        self._closes.inc(settled.closes)
        self._forwarded.inc(settled.forwarded)
        self.settled_at = time.monotonic()
        for seller, caution in settled.window_warnings:
            self._seller_warnings.labels(caution.code).inc()
            self._warnings.warn(caution.code, caution.message, seller)
        self._count_cautions(settled.cautions)
        for why, count in Tally(settled.left_out).items():
            self._left_out.labels(why).inc(count)
            self._warnings.warn(why, f"Bids are being left out of their auctions: {why}")
        self.count_rejections(settled.rejected)

    def count_rejections(self, records: Iterable[Rejected]) -> None:
        for reason, count in Tally(record.reason for record in records).items():
            self._rejections.labels(reason.value).inc(count)

    def note_pending(self, partition: int, wins: int) -> None:
        self._pending.labels(str(partition)).set(wins)

    def forget(self, partition: int) -> None:
        """One that is no longer settled here leaves no series behind."""
        with suppress(KeyError):
            self._pending.remove(str(partition))

    def _count_cautions(self, cautions: Iterable[tuple[str, Caution]]) -> None:
        counts = Tally[tuple[str, str]]()
        for seller, caution in cautions:
            if len(labelled := self._labelled.setdefault(caution.code, set())) < _SELLERS_LABELLED:
                labelled.add(seller)
            counts[caution.code, seller if seller in labelled else ""] += 1
            self._warnings.warn(caution.code, caution.message, seller)
        for labels, count in counts.items():
            self._cautions.labels(*labels).inc(count)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"revshare_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"revshare_{name}_seconds", meaning, buckets=_SECONDS, registry=self.registry)
