"""For an operator's tools: the probes, and Prometheus metrics."""

from collections.abc import Iterator

from aiohttp import web
from msgspec.structs import asdict
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from stream_app.market.money import MICROS
from stream_app.web.replies import json_reply
from stream_app.worker.worker import Worker


def monitoring_routes(worker: Worker) -> list[web.RouteDef]:
    worker.instruments.registry.register(_Gauges(worker))

    async def alive(_: web.Request) -> web.Response:
        return json_reply({"status": "alive"})

    async def ready(_: web.Request) -> web.Response:
        sources = {"sources": statuses} if (statuses := worker.intake.status()) else {}
        if problems := worker.problems():
            return json_reply({"error": "; ".join(problems), **sources}, 503, {"Retry-After": "1"})
        return json_reply({"status": "ready", **sources})

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(worker.instruments.registry), headers={"Content-Type": content_type})

    return [web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", metrics)]


class _Gauges(Collector):
    """Read at each scrape, so that a partition that has moved leaves no series behind."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Gauge]:
        yield Gauge("revshare_ready", "1 while the worker is restored and settling", int(self._worker.is_ready))
        yield from self._partitions()
        yield from self._troubles()
        yield from self._money()
        yield from self._policies()
        yield from self._measured()

    def _partitions(self) -> tuple[Gauge, ...]:
        restored = Gauge("revshare_partition_restored", "0 while the partition is being restored", labels=["partition"])
        lag = Gauge("revshare_lag_records", "Input records not yet settled", labels=["partition"])
        age = Gauge(
            "revshare_oldest_unsettled_age_seconds", "Age of the first record not yet settled", labels=["partition"]
        )
        for number, partition in sorted(self._worker.partitions.items()):
            restored.add_metric([str(number)], int(partition.is_restored))
            if partition.is_restored:
                lag.add_metric([str(number)], partition.progress.lag)
            age.add_metric([str(number)], partition.progress.oldest_age_seconds)
        return restored, lag, age

    def _troubles(self) -> tuple[Gauge, ...]:
        worker = self._worker
        stalled = Gauge(
            "revshare_partition_stalled", "1 while input waits and nothing commits", labels=["partition", "cause"]
        )
        for number, cause in worker.watch.stalls().items():
            stalled.add_metric([str(number), cause.code], 1)
        missing = Gauge("revshare_topic_missing", "1 while a topic that the worker needs is gone", labels=["topic"])
        for topic in worker.watch.missing:
            missing.add_metric([worker.topics.cluster.topic(topic)], 1)
        rules = Gauge(
            "revshare_rules_info", "A fingerprint of this worker's contracts and rules", labels=["fingerprint"]
        )
        rules.add_metric([worker.fingerprints[worker.url]], 1)
        differ = Gauge(
            "revshare_rules_differ",
            "1 while the group's workers have different ones",
            int(len(set(worker.fingerprints.values())) > 1),
        )
        return stalled, missing, rules, differ

    def _money(self) -> list[Gauge]:
        """Gauges and not counters, since a reversal takes money back."""
        meanings = {
            "revenue": "What buyers paid",
            "payouts": "What sellers were paid",
            "fees": "What the exchange kept",
        }
        gauges = [
            Gauge(f"revshare_{name}", f"{meaning}, in real money", labels=["currency"])
            for name, meaning in meanings.items()
        ]
        recent = Gauge("revshare_window_fees", "What the exchange kept in the latest window", labels=["currency"])
        exchange = self._worker.exchange
        for window in exchange.latest_windows(1) if exchange else ():
            if window.actual and window.total and (total := window.total.actual):
                for gauge, micros in zip(
                    gauges, (total.revenue_micros, total.payout_micros, total.fee_micros), strict=True
                ):
                    gauge.add_metric([window.currency], micros / MICROS)
                recent.add_metric([window.currency], window.actual.fee_micros / MICROS)
        return [*gauges, recent]

    def _policies(self) -> tuple[Gauge, Gauge]:
        labels = ["currency", "policy"]
        lift = Gauge(
            "revshare_lift_ratio", "Estimated change over naive in the latest window", labels=[*labels, "measure"]
        )
        share = Gauge("revshare_revenue_share_ratio", "Part of the revenue kept in the latest window", labels=labels)
        exchange = self._worker.exchange
        for window in exchange.latest_windows(1) if exchange else ():
            for policy, result in window.policies.items():
                if result.revenue_share is not None:
                    share.add_metric([window.currency, policy], result.revenue_share)
                for measure, value in asdict(result.lift).items():
                    if value is not None:
                        lift.add_metric([window.currency, policy, measure], value)
        return lift, share

    def _measured(self) -> tuple[Gauge, Gauge]:
        labels = ["currency", "span", "measure", "bound"]
        lift = Gauge("revshare_measured_lift_ratio", "Change over the holdout, with its 95% interval", labels=labels)
        warning = Gauge("revshare_warning", "1 while the latest window has this warning", labels=["currency", "code"])
        exchange = self._worker.exchange
        for window in exchange.latest_windows(1) if exchange else ():
            for caution in window.warnings:
                warning.add_metric([window.currency, caution.code], 1)
            for span, measured in (("window", window.measured), ("total", window.total and window.total.measured)):
                for measure in ("profit", "payout", "revenue") if measured else ():
                    for bound, value in asdict(getattr(measured, measure)).items():
                        if value is not None:
                            lift.add_metric([window.currency, span, measure, bound], value)
        return lift, warning
