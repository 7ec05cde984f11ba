"""Asking other workers. A request is passed on once at most, so workers that disagree cannot loop."""

import asyncio
from typing import TypeVar

import aiohttp
import msgspec
from aiohttp import web
from yarl import URL

from stream_app.web.access import credentials
from stream_app.web.reading import unserved
from stream_app.web.replies import JSON, HttpError, Unavailable
from stream_app.web.throttle import too_many
from stream_app.worker.worker import Worker

Answer = TypeVar("Answer")

# Marks a request from a worker. The answer has it too, with the topic prefix of the worker that answered.
PEER_HEADER = "Revshare-Peer"
TIMEOUT_SECONDS = 3


class Peers:
    def __init__(self, worker: Worker, token: str | None) -> None:
        self._worker, self._group = worker, worker.topics.cluster.topic_prefix
        self._headers = {PEER_HEADER: self._group} | credentials(token)

    def attach(self, app: web.Application) -> None:
        app.on_startup.append(self._open)
        app.on_cleanup.append(self._close)
        app.on_response_prepare.append(self._sign)

    def urls(self) -> list[str]:
        """Of the other workers that own a partition."""
        owners = map(self._worker.owner_url, range(self._worker.topics.input_partitions))
        return sorted({url for url in owners if url and url != self._worker.url})

    async def forward(self, request: web.Request, partition: int) -> web.Response:
        owner = self._worker.owner_url(partition)
        if owner in (None, self._worker.url) or PEER_HEADER in request.headers:
            raise unserved(partition)
        assert owner
        status, body = await self._get(owner, request.rel_url.raw_path_qs)
        return web.Response(status=status, body=body, content_type=JSON)

    async def ask(self, url: str, path: str, answer: type[Answer]) -> Answer:
        _, body = await self._get(url, path)
        try:
            return msgspec.json.decode(body, type=answer)
        except msgspec.DecodeError:
            raise HttpError(502, f"the worker at {url} gave an answer that this release cannot read") from None

    async def ask_all(self, path: str, answer: type[Answer]) -> tuple[list[Answer], list[str]]:
        """The answers that there are, and why the others are missing."""
        answers, problems = [], []

        async def ask_one(url: str) -> None:
            try:
                answers.append(await self.ask(url, path, answer))
            except HttpError as error:
                problems.append(str(error))

        await asyncio.gather(*map(ask_one, self.urls()))
        return answers, sorted(problems)

    async def _get(self, url: str, path: str) -> tuple[int, bytes]:
        try:
            # As it is encoded: normalising would turn the seller `..` into another route.
            async with self._session.get(URL(url + path, encoded=True), allow_redirects=False) as reply:
                if reply.headers.get(PEER_HEADER) != self._group:  # something else has taken a dead worker's port
                    raise Unavailable(f"what answers at {url} is not one of this exchange's workers")
                body = await reply.read()
        except (aiohttp.ClientError, TimeoutError):
            raise Unavailable(f"the worker at {url} does not answer") from None
        if reply.status == 503:
            raise Unavailable(f"the worker at {url} is restoring or no longer has this seller")
        if reply.status == 429:
            raise too_many()
        if reply.status == 401:
            raise HttpError(502, f"the worker at {url} has another web token; all workers need the same")
        if reply.status not in (200, 404):
            raise HttpError(502, f"the worker at {url} answered with status {reply.status}")
        return reply.status, body

    async def _open(self, _: web.Application) -> None:
        timeout = aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)
        # No limit in all, or calls that wait for one dead worker would hold up calls to the others.
        connector = aiohttp.TCPConnector(limit=0, limit_per_host=100)
        self._session = aiohttp.ClientSession(
            connector=connector, headers=self._headers, timeout=timeout, trust_env=False
        )

    async def _close(self, _: web.Application) -> None:
        await self._session.close()

    async def _sign(self, request: web.Request, reply: web.StreamResponse) -> None:
        if PEER_HEADER in request.headers:
            reply.headers[PEER_HEADER] = self._group
