"""The dashboard's files, and the overview of the whole exchange that its pages ask for every second."""

from collections import Counter
from pathlib import Path

from aiohttp import web

from stream_app.engine.views import TermsInForce
from stream_app.support.pages.files import CHART_LIBRARY, MODULES, THEME
from stream_app.web.dashboard.rejections import RejectedTopic
from stream_app.web.dashboard.report import Report, Sellers, own_report, together
from stream_app.web.dashboard.search import search_routes
from stream_app.web.dashboard.seller import seller_route
from stream_app.web.peers import Peers
from stream_app.web.replies import json_reply
from stream_app.web.throttle import Throttle
from stream_app.worker.worker import Worker

_STATIC = Path(__file__).parent / "static"
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_OWN_REPORT = "/private/report"


def add_dashboard(app: web.Application, worker: Worker, peers: Peers) -> None:
    rejected, throttle = (
        RejectedTopic(worker.topics.cluster, Throttle(worker.instruments)),
        Throttle(worker.instruments),
    )
    latest: dict[int, Sellers] = {}

    async def report(_: web.Request) -> web.Response:
        return json_reply(await own_report(worker, latest))

    async def overview(_: web.Request) -> web.Response:
        """Unlike the public routes it answers with what there is, since an outage is when people look."""
        others, problems = await peers.ask_all(_OWN_REPORT, Report)
        figures = _overview(worker, [await own_report(worker, latest), *others])
        return json_reply(figures | {"problems": problems, "rejections": rejected.summary()})

    files = [CHART_LIBRARY, THEME, *MODULES, *(file for file in _STATIC.iterdir() if file.suffix in _CONTENT_TYPES)]
    app.add_routes([web.get("/private/overview", overview), web.get(_OWN_REPORT, report), *map(_file_route, files)])
    app.add_routes([seller_route(worker, peers, throttle), *search_routes(worker, peers, throttle)])
    app.on_cleanup.append(lambda _: rejected.stop())


def _overview(worker: Worker, reports: list[Report]) -> dict[str, object]:
    contract, reports = worker.rules.contract, sorted(reports, key=lambda report: report.url)
    served = {number: each for report in reports for number, each in report.served.items()}
    return {
        "topic_prefix": worker.topics.cluster.topic_prefix,
        "default_terms": TermsInForce(contract.policy, float(contract.alpha), 0, 0),
        "partitions": [served.get(number) for number in range(worker.topics.input_partitions)],
        "stalls": {number: cause for report in reports for number, cause in report.stalls.items()},
        "troubles": sorted({report.trouble for report in reports if report.trouble}),
        "rules_differ": len(set(worker.fingerprints.values())) > 1,
        "settled_by_worker": {report.url: report.auctions_settled for report in reports},
        "bids_left_out": sum((Counter(report.bids_left_out) for report in reports), Counter[str]()),
        "sellers": together([report.sellers for report in reports]),
        "sources": worker.intake.status(),
        "trends": next((report.trends for report in reports if report.trends is not None), None),
    }


def _file_route(file: Path) -> web.RouteDef:
    body = file.read_bytes()

    async def serve(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_CONTENT_TYPES[file.suffix], charset="utf-8")

    return web.get("/" if file.name == "index.html" else f"/private/static/{file.name}", serve)
