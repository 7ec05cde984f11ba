"""The socket that a worker listens on, and the address that other workers are told."""

import errno
import ipaddress
import re
import socket

from yarl import URL

from stream_app.cluster.deployment import Deployment
from stream_app.support.errors import RevshareError
from stream_app.support.secrets import WEB_TOKEN

USUAL_PORT = 6066


def listen(deployment: Deployment, has_token: bool) -> socket.socket:
    host, port = deployment.web_host, deployment.web_port
    family, address = _resolve(host)
    if not has_token and not is_loopback(address):
        raise RevshareError(f"web_host {host} is not loopback, so it needs a token: set {WEB_TOKEN} or web_token_file")
    try:
        if port is None:
            return _usual_or_any_port(address, family)
        return socket.create_server((address, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise RevshareError(f"web port {port} on {host} is taken; choose another with --web-port") from None
        if error.errno == errno.EADDRNOTAVAIL:
            raise RevshareError(f"web_host {host} is not an address of this machine") from None
        raise RevshareError(f"cannot listen on {host}: {error.strerror}") from None


def advertised_url(stated_host: str | None, bound_address: str, port: int) -> str:
    is_wildcard = ipaddress.ip_address(bound_address).is_unspecified
    host = (stated_host or (socket.gethostname() if is_wildcard else bound_address)).strip("[]")
    if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*", host):
        raise RevshareError(f"web_advertised_host should be a host's name or address with no port, not {host!r}")
    return str(URL.build(scheme="http", host=host, port=port))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _resolve(host: str) -> tuple[socket.AddressFamily, str]:
    """IPv4 if the name has both, since that is where most clients look for `localhost`."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise RevshareError(f"web_host {host!r} is neither an address nor a name that resolves") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, str(address[0])


def _usual_or_any_port(address: str, family: socket.AddressFamily) -> socket.socket:
    try:
        return socket.create_server((address, USUAL_PORT), family=family)
    except OSError:
        return socket.create_server((address, 0), family=family)
