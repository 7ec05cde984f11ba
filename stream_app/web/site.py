"""A worker's web server: where it listens, and what it serves."""

import socket
from dataclasses import dataclass, field

from aiohttp import web

from stream_app.cluster.deployment import Deployment
from stream_app.support.errors import RevshareError
from stream_app.support.secrets import WEB_TOKEN, read_secret
from stream_app.web.access import guard
from stream_app.web.binding import advertised_url, listen
from stream_app.web.dashboard.routes import add_dashboard
from stream_app.web.listing import listing_routes
from stream_app.web.monitoring import monitoring_routes
from stream_app.web.peers import Peers
from stream_app.web.replies import finish_reply
from stream_app.web.sellers import seller_routes
from stream_app.worker.worker import Worker


@dataclass(frozen=True)
class Site:
    """`url` is where other workers reach the socket."""

    socket: socket.socket
    url: str
    token: str | None = field(repr=False)


def open_site(deployment: Deployment) -> Site:
    """Before anything slow, so that a port that is taken or a missing token stops the start at once."""
    token = read_secret(WEB_TOKEN, deployment.web_token_file)
    if deployment.web_token_file and not token:
        raise RevshareError(f"web_token_file {deployment.web_token_file} is empty")
    listener = listen(deployment, has_token=bool(token))
    try:
        return Site(listener, advertised_url(deployment.web_advertised_host, *listener.getsockname()[:2]), token)
    except RevshareError:
        listener.close()
        raise


def add_routes(worker: Worker, site: Site) -> None:
    app: web.Application = worker.app.web.web_app  # type: ignore[attr-defined]
    app.middlewares.extend([finish_reply, guard(site.token, site.url)])
    peers = Peers(worker, site.token)
    peers.attach(app)
    app.add_routes(monitoring_routes(worker))
    for routes in (listing_routes, seller_routes):
        app.add_routes(routes(worker, peers))
    add_dashboard(app, worker, peers)
