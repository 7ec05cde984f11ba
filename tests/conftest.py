import asyncio
import contextlib
import os
import uuid

import pytest
from hypothesis import settings

from stream_app.broker.jars import KAFKA_VERSION
from stream_app.broker.node import KafkaNode
from stream_app.support.processes import free_ports
from tests.browser import Page, chromium
from tests.markets import command
from tests.worker.harness import Exchange

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# The compaction tests should not wait 15 s for the cleaner to wake up.
BROKER_PROPERTIES = {"log.cleaner.backoff.ms": 300}


def docker_answers():
    import docker

    try:
        with contextlib.closing(docker.from_env(timeout=3)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextlib.contextmanager
def kafka_in_docker():
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    (port,) = free_ports(1)
    properties = BROKER_PROPERTIES | {
        "node.id": 1,
        "process.roles": "broker,controller",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": f"PLAINTEXT://:{port},CONTROLLER://:9093",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port}",
        "auto.create.topics.enable": "false",
        "group.initial.rebalance.delay.ms": 0,
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
    }
    container = DockerContainer(f"apache/kafka:{KAFKA_VERSION}")
    container.ports[str(port)] = ("127.0.0.1", port)  # `with_bind_ports` takes no address, and would bind them all
    for key, value in properties.items():
        container.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    with container.waiting_for(LogMessageWaitStrategy("Kafka Server started")):
        yield f"127.0.0.1:{port}"


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """The address of a real Apache Kafka. REVSHARE_TEST_BROKER names one that is already running."""
    if address := os.environ.get("REVSHARE_TEST_BROKER"):
        yield address
    elif docker_answers():
        with kafka_in_docker() as address:
            yield address
    else:
        with KafkaNode(tmp_path_factory.mktemp("kafka"), free_ports(1)[0], BROKER_PROPERTIES) as node:
            yield node.address
            node.kill()


@pytest.fixture
def prefix():
    """A topic prefix of this test's own, so that tests can share the broker."""
    return f"test-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def exchange(broker, prefix, tmp_path):
    """A deployment of this test's own on the shared broker."""
    return Exchange(broker, prefix, tmp_path)


@pytest.fixture(scope="session")
def browser():
    with chromium() as driver:
        yield driver


@pytest.fixture
def page(browser):
    """The shared browser at a desktop's width. It is left on a blank page, which asks no worker for anything."""
    (page := Page(browser)).resize(1400)
    yield page
    browser.get("about:blank")
    browser.get_log("browser")


@pytest.fixture
def revshare(exchange, capsys, monkeypatch):
    """Runs a command on the test's deployment, in a thread, so that a worker can run beside it."""
    monkeypatch.setattr("stream_app.cli.main.stop_signals", list)  # only the main thread may handle them
    monkeypatch.setenv("REVSHARE_BROKER", exchange.deployment.broker)
    monkeypatch.setenv("REVSHARE_TOPIC_PREFIX", exchange.deployment.topic_prefix)
    monkeypatch.setenv("REVSHARE_CONFIG", str(exchange.config))
    monkeypatch.chdir(exchange.folder)
    return lambda *arguments: asyncio.to_thread(command, capsys, *arguments)
