"""What a worker counts and times. Counts move only after a commit."""

from collections import Counter as Tally
from collections import deque

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics

from stream_app.engine.rejections import Reason
from stream_app.wire.output.rejections import Rejected
from stream_app.worker.settling import Settled

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_RECENT_REJECTIONS = 20


class Instruments:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.auctions_settled = 0
        self.recent_rejections: deque[Rejected] = deque(maxlen=_RECENT_REJECTIONS)
        self.commit_seconds = self._histogram("commit", "Time to write and commit a batch")
        self.training_seconds = self._histogram("training", "Time to fit the sellers that were due together")
        self.restore_seconds = self._histogram("restore", "Time to restore a partition")
        self._auctions = self._counter("auctions", "Auctions settled")
        self._closes = self._counter("periods_closed", "Sellers' periods closed")
        self._forwarded = self._counter("forwarded", "Records sent on to their seller's partition")
        self._rejections = self._counter("rejections", "Records rejected", "reason")
        for reason in Reason:
            self._rejections.labels(reason.value)

    def count(self, settled: Settled) -> None:
        self.auctions_settled += settled.outcome.settled
        self._auctions.inc(settled.outcome.settled)
        self._closes.inc(len(settled.outcome.closes))
        self._forwarded.inc(settled.forwarded)
        self.recent_rejections.extend(settled.rejected)
        for reason, count in Tally(record.reason for record in settled.rejected).items():
            self._rejections.labels(reason.value).inc(count)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"revshare_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"revshare_{name}_seconds", meaning, buckets=_SECONDS, registry=self.registry)
