"""The brokers and workers of one run."""

import asyncio
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from scripts.faults.faulty_worker import TRIGGER_VARIABLE
from stream_app.broker.node import KafkaNode
from stream_app.broker.worker_process import WorkerProcess
from stream_app.cluster.deployment import Deployment
from stream_app.support.processes import LOOPBACK, free_ports

_FAULTY = "scripts.faults.faulty_worker"
# Changelogs roll and are compacted within seconds, so restores meet compacted logs.
_PROPERTIES = {"log.roll.ms": 10_000, "log.cleaner.backoff.ms": 2000, "group.min.session.timeout.ms": 1000}


def start_brokers(
    count: int, folder: Path, stack: ExitStack, defaults: Mapping[str, object] = _PROPERTIES
) -> list[KafkaNode]:
    ports = free_ports(2 * count)
    voters = ",".join(f"{index + 1}@{LOOPBACK}:{ports[count + index]}" for index in range(count))
    nodes = []
    for index in range(count):
        properties = {
            **defaults,
            "node.id": index + 1,
            "controller.quorum.voters": voters,
            "listeners": f"PLAINTEXT://{LOOPBACK}:{ports[index]},CONTROLLER://{LOOPBACK}:{ports[count + index]}",
            "offsets.topic.replication.factor": count,
            "transaction.state.log.replication.factor": count,
            "transaction.state.log.min.isr": min(2, count),
        }
        nodes.append(node := KafkaNode(folder / f"kafka-{index + 1}", ports[index], properties))
        stack.callback(node.kill)
        node.launch()
    for node in nodes:
        node.wait_until_ready()
    return nodes


class Workers:
    def __init__(self, deployment: Deployment, config: Path, folder: Path) -> None:
        self.running: list[WorkerProcess] = []
        self.trigger = folder / "fault"
        self._config, self._folder, self._started = config, folder, 0
        self._settings = deployment.model_dump(include={"broker", "partitions", "replication"})
        for name in deployment.model_fields_set & {"session_timeout", "idle_close_after", "shrink_after"}:
            self._settings[name] = f"{getattr(deployment, name) // 1000}s"
        os.environ[TRIGGER_VARIABLE] = str(self.trigger)

    def add(self) -> None:
        """A worker keeps nothing on disk, so each one starts empty."""
        self._started += 1
        log, flags = self._folder / f"worker-{self._started}.log", ["--config", str(self._config)]
        self.running.append(WorkerProcess(self._settings, log, flags, _FAULTY))

    def run_command(self, *words: str) -> int:
        """Another command of revshare, which can claim a fault as a worker does."""
        flags = ["--config", str(self._config), "--broker", self._settings["broker"]]
        with (self._folder / "commands.log").open("ab") as log:
            return subprocess.call([sys.executable, "-m", _FAULTY, *words, *flags], stdout=log, stderr=log)

    async def remove(self, worker: WorkerProcess, send: signal.Signals | None = None) -> None:
        self.running.remove(worker)
        try:
            if send:
                worker.process.send_signal(send)
            if await asyncio.to_thread(worker.process.wait, 30) not in (0, -signal.SIGKILL):
                worker.require_alive()
        finally:
            worker.process.kill()

    async def all_ready(self) -> bool:
        for worker in self.running:
            worker.require_alive()
        return all([await asyncio.to_thread(worker.is_ready) for worker in self.running])

    def arm(self, point: str, action: str) -> None:
        (staged := self._folder / "staged").write_text(f"{point} {action}")
        staged.rename(self.trigger)

    def struck(self) -> WorkerProcess | None:
        """The worker that has claimed the armed fault."""
        for worker in self.running:
            if (claim := self.trigger.with_suffix(f".{worker.process.pid}")).exists():
                claim.unlink()
                return worker
        return None

    def kill_all(self) -> None:
        for worker in self.running:
            worker.kill()
