"""The dashboard's files, and the overview of the whole exchange that its page asks for every second."""

import asyncio
import heapq
from itertools import chain, islice, zip_longest
from pathlib import Path

from aiohttp import web

from stream_app.support.charts import CHART_LIBRARY
from stream_app.web.peers import Peers
from stream_app.web.replies import HttpError, json_reply
from stream_app.web.report import LARGEST_SELLERS, LargeSeller, Report, own_report
from stream_app.worker.worker import Worker

_STATIC = Path(__file__).parent / "static"
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_OWN_REPORT = "/private/report"
_REJECTIONS = 10


def dashboard_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    async def report(_: web.Request) -> web.Response:
        return json_reply(await own_report(worker))

    async def report_or_problem(url: str) -> Report | str:
        try:
            return await peers.ask(url, _OWN_REPORT, Report)
        except HttpError as error:
            return str(error)

    async def overview(_: web.Request) -> web.Response:
        """Unlike the public routes it answers with what there is, since an outage is when people look."""
        answers = await asyncio.gather(own_report(worker), *map(report_or_problem, peers.urls()))
        reports = [answer for answer in answers if isinstance(answer, Report)]
        problems = [answer for answer in answers if isinstance(answer, str)]
        return json_reply(_overview(worker, reports) | {"problems": problems})

    files = [CHART_LIBRARY, *(file for file in _STATIC.iterdir() if file.suffix in _CONTENT_TYPES)]
    return [web.get("/private/overview", overview), web.get(_OWN_REPORT, report), *map(_file_route, files)]


def _overview(worker: Worker, reports: list[Report]) -> dict[str, object]:
    rules, reports = worker.rules, sorted(reports, key=lambda report: report.url)
    served = {number: {"worker": report.url, "lag": lag} for report in reports for number, lag in report.lags.items()}
    largest = heapq.merge(*(report.largest for report in reports), key=_rank)
    # Rejections carry no time, so the workers take turns.
    rejections = filter(None, chain.from_iterable(zip_longest(*(report.rejections for report in reports))))
    alphas = [float(contract.alpha) for contract in (rules.contract, *rules.sellers.values())]
    return {
        "topic_prefix": worker.topics.cluster.topic_prefix,
        "policy": rules.contract.policy,
        "alphas": sorted({min(alphas), alphas[0], max(alphas)}),
        "partitions": [served.get(number) for number in range(worker.topics.input_partitions)],
        "settled_by_worker": {report.url: report.auctions_settled for report in reports},
        "sellers": sum(report.sellers for report in reports),
        "largest": list(islice(largest, LARGEST_SELLERS)),
        "rejections": list(islice(rejections, _REJECTIONS)),
        "trends": next((report.trends for report in reports if report.trends is not None), None),
    }


def _rank(seller: LargeSeller) -> tuple[int, str]:
    return -seller.account.all_time_auctions, seller.account.seller


def _file_route(file: Path) -> web.RouteDef:
    body = file.read_bytes()

    async def serve(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_CONTENT_TYPES[file.suffix], charset="utf-8")

    return web.get("/" if file.name == "index.html" else f"/private/static/{file.name}", serve)
