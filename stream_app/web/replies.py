"""JSON replies, errors, and the headers on every reply."""

from collections.abc import Mapping

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from stream_app.engine.rejections import quoted

JSON = "application/json"

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class HttpError(Exception):
    """Ends a request with `{"error": message}`."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers


class Unavailable(HttpError):
    def __init__(self, message: str) -> None:
        super().__init__(503, message, {"Retry-After": "1"})


def json_reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    """Through msgspec, which writes integers of any size."""
    return web.Response(body=msgspec.json.encode(value), status=status, headers=headers, content_type=JSON)


def parameters(request: web.Request, *known: str) -> list[str | None]:
    """Any other is refused: a misspelt `cost` must not get the reserve for the default cost."""
    for name in request.query:
        if name not in known:
            raise HttpError(400, f"unknown parameter {quoted(name)}; this route takes {', '.join(known) or 'none'}")
        if len(request.query.getall(name)) > 1:
            raise HttpError(400, f"{name} is given more than once")
    return [request.query.get(name) for name in known]


@web.middleware
async def finish_reply(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        reply = await handler(request)
    except HttpError as error:
        reply = json_reply({"error": str(error)}, error.status, error.headers)
    except web.HTTPNotFound:
        reply = json_reply({"error": "no such route"}, 404)
    except web.HTTPMethodNotAllowed:
        reply = json_reply({"error": "every route is read-only; use GET"}, 405, {"Allow": "GET, HEAD"})
    reply.headers.update(_HEADERS)
    return reply
