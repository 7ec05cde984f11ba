"""Who may ask: whoever has the token or, if there is none, programs and pages of this machine."""

import base64
import hashlib
import hmac
import logging

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.log import server_logger
from aiohttp.typedefs import Handler, Middleware
from yarl import URL

from stream_app.web.binding import is_loopback
from stream_app.web.replies import HttpError

_OPEN_ROUTES = ("/healthz", "/readyz")
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="revshare", charset="UTF-8"'}  # makes a browser ask


def guard(token: str | None, own_url: str) -> Middleware:
    server_logger.addFilter(_is_not_about_a_malformed_request)
    return _token_guard(token) if token else _host_guard(URL(own_url).host)


def credentials(token: str | None) -> dict[str, str]:
    """As Basic, which can carry any characters."""
    return {"Authorization": "Basic " + base64.b64encode(b":" + _as_bytes(token)).decode()} if token else {}


def _token_guard(token: str) -> Middleware:
    expected = hashlib.sha256(_as_bytes(token)).digest()  # digests, so that the time does not tell the length either

    @web.middleware
    async def require_token(request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = hashlib.sha256(_offered_token(request.headers.get("Authorization", ""))).digest()
        if request.path not in _OPEN_ROUTES and not hmac.compare_digest(offered, expected):
            raise HttpError(401, "send the web token, as a Bearer token or as the password of HTTP Basic", _CHALLENGE)
        return await handler(request)

    return require_token


def _host_guard(own_host: str | None) -> Middleware:
    """A site elsewhere can point its own name at 127.0.0.1, and its pages could then read ours."""

    @web.middleware
    async def require_own_host(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = _host_name(request.headers.get("Host", "localhost"))  # every browser sends one
        if host != own_host and not is_loopback(host):
            raise HttpError(403, "the Host header should name this machine's loopback; other names need a web token")
        return await handler(request)

    return require_own_host


def _is_not_about_a_malformed_request(record: logging.LogRecord) -> bool:
    """aiohttp would log the line that it could not read, which may hold the token. The client still gets its 400."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _offered_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return _as_bytes(value.strip())
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _host_name(header: str) -> str:
    try:
        return URL.build(scheme="http", authority=header).host or ""
    except ValueError:
        return ""


def _as_bytes(text: str) -> bytes:
    """The environment and headers may both hold bytes that are not UTF-8."""
    return text.encode(errors="surrogateescape")
