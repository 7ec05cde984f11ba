import socket

import pytest

from stream_app.cluster.deployment import Deployment
from stream_app.support.errors import RevshareError
from stream_app.support.processes import LOOPBACK, free_ports
from stream_app.support.secrets import WEB_TOKEN
from stream_app.web import binding
from stream_app.web.site import open_site


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(WEB_TOKEN, raising=False)


def opened(**settings):
    site = open_site(Deployment(**settings))
    site.socket.close()
    return site


def test_the_usual_port_is_used_if_it_is_free_and_any_other_if_not(monkeypatch):
    (usual,) = free_ports(1)
    monkeypatch.setattr(binding, "USUAL_PORT", usual)
    first = open_site(Deployment())
    with first.socket:
        assert first.url == f"http://127.0.0.1:{usual}"
        assert opened().url != first.url


def test_a_stated_port_that_is_taken_is_named():
    with socket.create_server((LOOPBACK, 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RevshareError, match=rf"web port {port} on 127\.0\.0\.1 is taken"):
            opened(web_port=port)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "0", "192.0.2.1"])
def test_a_host_other_than_loopback_is_refused_without_a_token_before_anything_is_bound(host, monkeypatch):
    monkeypatch.delattr(socket, "create_server")
    with pytest.raises(RevshareError, match="needs a token: set REVSHARE_WEB_TOKEN or web_token_file"):
        opened(web_host=host)


def test_the_token_comes_from_the_file_or_the_environment_and_is_never_shown(monkeypatch, tmp_path):
    monkeypatch.setenv(WEB_TOKEN, "from-environment")
    (tmp_path / "token").write_text("from-file\n")
    assert opened(web_port=0).token == "from-environment"
    site = opened(web_port=0, web_token_file=tmp_path / "token")
    assert site.token == "from-file"
    assert "from-file" not in repr(site)


def test_an_empty_token_file_is_an_error_rather_than_no_token(tmp_path):
    (tmp_path / "token").write_text("\n")
    with pytest.raises(RevshareError, match="token is empty"):
        opened(web_port=0, web_token_file=tmp_path / "token")


@pytest.mark.parametrize(
    ("stated", "bound", "url"),
    [
        (None, "10.1.2.3", "http://10.1.2.3:6066"),
        (None, "::1", "http://[::1]:6066"),
        (None, "0.0.0.0", "http://this-host:6066"),
        (None, "::", "http://this-host:6066"),
        ("worker-1.example", "0.0.0.0", "http://worker-1.example:6066"),
        ("[fd00::1]", "::", "http://[fd00::1]:6066"),
    ],
)
def test_other_workers_are_told_the_stated_host_or_the_bound_one(stated, bound, url, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "this-host")
    assert binding.advertised_url(stated, bound, 6066) == url


@pytest.mark.parametrize("host", ["http://worker-1", "worker-1:6066", "a b"])
def test_an_advertised_host_that_is_more_than_a_host_is_refused(host):
    with pytest.raises(RevshareError, match="web_advertised_host should be"):
        opened(web_port=0, web_advertised_host=host)
