"""Forwarding, to an owner that misbehaves."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from stream_app.cluster.deployment import Deployment
from stream_app.web import peers
from stream_app.web.peers import PEER_HEADER, Peers
from stream_app.web.replies import finish_reply
from tests.web.asking import get

AS_A_WORKER = {PEER_HEADER: "revshare"}


@contextlib.asynccontextmanager
async def serving(handler, attach=None):
    app = web.Application(middlewares=[finish_reply])
    app.router.add_get("/{path:.*}", handler)
    if attach:
        attach(app)
    async with TestServer(app, handler_cancellation=True) as server:
        yield f"http://127.0.0.1:{server.port}"


async def forwarded_to(owner_url, headers=None):
    worker = SimpleNamespace(url="own", topics=SimpleNamespace(cluster=Deployment()), owner_url=lambda _: owner_url)
    others = Peers(worker, None)

    async def forward(request):
        return await others.forward(request, 0)

    async with serving(forward, others.attach) as url:
        return await get(f"{url}/sellers/s", headers)


def answering(status, headers, seen):
    async def answer(request):
        seen.append(request.path)
        return web.Response(status=status, headers=headers, text="{}")

    return serving(answer)


@pytest.mark.parametrize(
    ("status", "headers", "passed_on"),
    [
        (200, AS_A_WORKER, 200),
        (404, AS_A_WORKER, 404),
        (503, AS_A_WORKER, 503),
        (401, AS_A_WORKER, 502),
        (302, AS_A_WORKER | {"Location": "/elsewhere"}, 502),
        (404, {}, 503),
        (200, {PEER_HEADER: "another-exchange"}, 503),
    ],
)
async def test_only_a_workers_own_answer_is_passed_on_and_no_redirect_is_followed(status, headers, passed_on):
    async with answering(status, headers, seen := []) as owner:
        assert (await forwarded_to(owner)).status == passed_on
    assert seen == ["/sellers/s"]


async def test_a_proxy_in_the_environment_is_not_used(monkeypatch):
    async with answering(200, AS_A_WORKER, proxied := []) as proxy, answering(200, AS_A_WORKER, seen := []) as owner:
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", proxy)
        await forwarded_to(owner)
    assert (proxied, seen) == ([], ["/sellers/s"])


async def test_a_forwarded_request_is_not_forwarded_again():
    async with answering(200, AS_A_WORKER, seen := []) as owner:
        assert (await forwarded_to(owner, AS_A_WORKER)).status == 503
    assert seen == []


async def test_an_owner_that_is_silent_or_unknown_means_try_again(monkeypatch):
    async def never(_):
        await asyncio.Event().wait()

    monkeypatch.setattr(peers, "TIMEOUT_SECONDS", 0.1)
    async with serving(never) as owner:
        replies = [await forwarded_to(owner), await forwarded_to(None)]
    assert [(reply.status, reply.headers["Retry-After"]) for reply in replies] == [(503, "1")] * 2
