"""One Kafka process in KRaft mode, as both broker and controller."""

import asyncio
import logging
import os
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from aiokafka import AIOKafkaClient
from aiokafka.errors import KafkaError

from stream_app.broker.jars import kafka_classpath
from stream_app.broker.java import find_java
from stream_app.support.errors import RevshareError
from stream_app.support.processes import LOOPBACK, free_ports, stop_process

_CLUSTER_ID = "cmV2c2hhcmUtbG9jYWwtMQ"
_START_SECONDS = 120


class KafkaNode:
    """`properties` override the single-node defaults, and `plugins` are folders of classes that they name.

    Data and `kafka.log` are kept in `folder`.
    """

    def __init__(
        self, folder: Path, port: int, properties: Mapping[str, object] | None = None, plugins: Sequence[Path] = ()
    ) -> None:
        self._plugins = plugins
        self.port = port
        self.address = f"{LOOPBACK}:{port}"
        self.process: subprocess.Popen[bytes] | None = None
        self._folder = folder.resolve()
        self._log = self._folder / "kafka.log"
        self._properties = self._defaults() | dict(properties or {})

    def __enter__(self) -> Self:
        try:
            self.launch()
            self.wait_until_ready()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def launch(self) -> None:
        self._require_free_port()
        self._folder.mkdir(parents=True, exist_ok=True)
        config = self._folder / "server.properties"
        lines = "".join(f"{key}={value}\n" for key, value in self._properties.items())
        config.write_bytes(_escaped_for_java(lines))
        classpath = os.pathsep.join([kafka_classpath(), *map(str, self._plugins)])
        java = [str(find_java()), "-Xmx1g", "-XX:+UseSerialGC", "-Xmn128m", "-cp", classpath]
        java.append("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
        with self._log.open("ab") as log:
            if not (self._folder / "data" / "meta.properties").exists():
                formatter = [*java, "kafka.tools.StorageTool", "format", "-t", _CLUSTER_ID, "-c", str(config)]
                if subprocess.run(formatter, stdout=log, stderr=log, check=False).returncode:
                    raise self.failure("could not format its storage")
            command = [*java, "kafka.Kafka", str(config)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not asyncio.run(self._answers()):
            if self.process is None or self.process.poll() is not None:
                raise self.failure("stopped while starting")
            if time.monotonic() > deadline:
                raise self.failure(f"did not answer within {_START_SECONDS} s")
            time.sleep(0.2)

    def stop(self, patience_seconds: float = 30) -> None:
        if self.process:
            stop_process(self.process, patience_seconds)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def failure(self, what: str) -> RevshareError:
        lines = self._log.read_text(errors="replace").splitlines()
        cause = next((line.strip() for line in reversed(lines) if "Exception" in line or "ERROR" in line), "")
        return RevshareError(f"Kafka {what}: {cause or 'no error was logged'} (see {self._log})")

    async def _answers(self) -> bool:
        logger = logging.getLogger("aiokafka")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # refused connections are expected here
        client = AIOKafkaClient(bootstrap_servers=self.address, request_timeout_ms=2000)
        try:
            await client.bootstrap()
            return bool(client.cluster.brokers())
        except (KafkaError, OSError):
            return False
        finally:
            await client.close()
            logger.setLevel(level)

    def _require_free_port(self) -> None:
        try:
            socket.create_server((LOOPBACK, self.port)).close()
        except OSError as error:
            raise RevshareError(f"port {self.port} is in use; choose another with --port") from error

    def _defaults(self) -> dict[str, object]:
        controller = f"{LOOPBACK}:{free_ports(1)[0]}"
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "log.dirs": (self._folder / "data").as_posix(),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
            "socket.send.buffer.bytes": -1,
            "socket.receive.buffer.bytes": -1,
        }


def _escaped_for_java(text: str) -> bytes:
    """Java reads properties as Latin-1, so a folder name outside ASCII goes in as UTF-16 escapes."""
    units = memoryview(text.encode("utf-16")).cast("H")[1:]
    return "".join(chr(unit) if unit < 128 and unit != ord("\\") else f"\\u{unit:04x}" for unit in units).encode()
