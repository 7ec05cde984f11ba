"""What a worker counts and times. Counts move only after a commit."""

import logging
import time
from collections import Counter as Tally

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics

from stream_app.engine.outputs import StepResult
from stream_app.engine.rejections import Reason, quoted
from stream_app.worker.settling import Settled

log = logging.getLogger(__name__)

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_SECONDS_BETWEEN_WARNINGS = 600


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
        self._closes = self._counter("periods_closed", "Sellers' periods closed")
        self._forwarded = self._counter("forwarded", "Records sent on to their seller's partition")
        self._rejections = self._counter("rejections", "Records rejected", "reason")
        self._seller_warnings = self._counter("seller_warnings", "Sellers' windows that ended with a warning", "code")
        self._left_out = self._counter("bids_left_out", "Bids that did not count", "reason")
        self._quiet_until: dict[str, float] = {}
        for reason in Reason:
            self._rejections.labels(reason.value)

    def count(self, settled: Settled) -> None:
        self.auctions_settled += settled.outcome.settled
        self._auctions.inc(settled.outcome.settled)
        self._closes.inc(len(settled.outcome.closes))
        self._forwarded.inc(settled.forwarded)
        self.settled_at = time.monotonic()
        self._warn(settled.outcome)
        for why, count in Tally(settled.left_out).items():
            self._left_out.labels(why).inc(count)
            self._now_and_then(why, f"Bids are being left out of their auctions: {why}")
        for reason, count in Tally(record.reason for record in settled.rejected).items():
            self._rejections.labels(reason.value).inc(count)

    def _warn(self, outcome: StepResult) -> None:
        """Each kind of warning is logged now and then, for one seller. Every seller's are on the metrics topic."""
        for _, window in outcome.windows:
            for caution in window.warnings:
                self._seller_warnings.labels(caution.code).inc()
                self._now_and_then(caution.code, f"Seller {quoted(window.seller)}: {caution.message}")

    def _now_and_then(self, kind: str, warning: str) -> None:
        if time.monotonic() >= self._quiet_until.get(kind, 0):
            self._quiet_until[kind] = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            log.warning("%s", warning)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"revshare_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"revshare_{name}_seconds", meaning, buckets=_SECONDS, registry=self.registry)
