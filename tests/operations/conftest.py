import asyncio

import pytest

from tests.markets import command


@pytest.fixture
def revshare(exchange, capsys, monkeypatch):
    """Runs a command on the test's deployment, in a thread, so that a worker can run beside it."""
    monkeypatch.setattr("stream_app.cli.main.stop_signals", list)  # only the main thread may handle them
    monkeypatch.setenv("REVSHARE_BROKER", exchange.deployment.broker)
    monkeypatch.setenv("REVSHARE_TOPIC_PREFIX", exchange.deployment.topic_prefix)
    monkeypatch.setenv("REVSHARE_CONFIG", str(exchange.config))
    monkeypatch.chdir(exchange.folder)
    return lambda *arguments: asyncio.to_thread(command, capsys, *arguments)
