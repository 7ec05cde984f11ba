"""`revshare`, which fails at an exact point when told to through a file.

The file holds `POINT ACTION`. The first worker to reach the point claims it, by renaming it to end in its process id.
"""

import contextlib
import os
import signal
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from aiokafka.errors import KafkaError

from stream_app.cli.main import main
from stream_app.engine import billing
from stream_app.engine.learning import retraining
from stream_app.engine.orders import handlers
from stream_app.kafka import transaction
from stream_app.operations import repartition, waiting_input
from stream_app.worker import partition
from stream_app.worker.intake import task as intake

TRIGGER_VARIABLE = "FAULT_TRIGGER"
_SIGNALS = {"kill": signal.SIGKILL, "terminate": signal.SIGTERM, "pause": signal.SIGSTOP}


def reach(point: str) -> bool:
    """Whether a fault fired here."""
    trigger = Path(os.environ[TRIGGER_VARIABLE])
    with contextlib.suppress(FileNotFoundError):
        armed_point, action = trigger.read_text().split()
        if armed_point == point:
            trigger.rename(trigger.with_suffix(f".{os.getpid()}"))
            if action == "fail":
                raise KafkaError(f"an injected failure {point}")
            if action in _SIGNALS:
                os.kill(os.getpid(), _SIGNALS[action])
            return True
    return False


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **options: around(original, *arguments, **options))


def _reaching(point: str) -> Callable[..., Any]:
    def around(original: Any, *arguments: Any) -> Any:
        result = original(*arguments)
        reach(point)
        return result

    return around


def _reach_once_delivered(outbox: Any, point: str) -> None:
    """Its records are then on the brokers, in a transaction that is still open."""

    async def deliver(*arguments: Any, **options: Any) -> None:
        await transaction.Outbox.deliver(outbox, *arguments, **options)
        reach(point)

    outbox.deliver = deliver


async def _commit(original: Any, producer: Any, outbox: Any, *group_and_offsets: Any) -> None:
    if not group_and_offsets:  # only metrics
        return await original(producer, outbox)  # type: ignore[no-any-return]
    _reach_once_delivered(outbox, "inside-commit")
    reach("before-commit")
    await original(producer, outbox, *group_and_offsets)
    reach("after-commit")
    return None


async def _commit_intake(original: Any, producer: Any, outbox: Any, group: str, offsets: Any) -> None:
    if not offsets:  # only a heartbeat
        return await original(producer, outbox, group, offsets)  # type: ignore[no-any-return]
    _reach_once_delivered(outbox, "inside-intake")
    await original(producer, outbox, group, offsets)
    reach("after-intake")
    return None


async def _commit_move(original: Any, producer: Any, outbox: Any, *group_and_offsets: Any) -> None:
    await original(producer, outbox, *group_and_offsets)
    if not group_and_offsets:  # sellers, and no checkpoint
        reach("sellers-moving")


async def _placed(original: Any, *arguments: Any) -> AsyncIterator[Any]:
    async for outbox, offsets in original(*arguments):
        _reach_once_delivered(outbox, "input-moving")
        yield outbox, offsets


async def _restore(original: Any, *arguments: Any) -> Any:
    restored = await original(*arguments)
    reach("in-restore")
    return restored


def _offer(original: Any, *arguments: Any) -> None:
    if not reach("on-fetch"):
        original(*arguments)


if __name__ == "__main__":
    _wrap(partition, "commit", _commit)
    _wrap(partition.Partition, "offer", _offer)
    _wrap(partition, "restore_book", _restore)
    _wrap(retraining.TrainingJob, "fit", _reaching("in-training"))
    for closer in (handlers, billing):
        _wrap(closer, "close_periods", _reaching("in-close"))
    _wrap(handlers, "shrink", _reaching("in-shrink"))
    _wrap(intake, "commit", _commit_intake)
    _wrap(repartition, "commit", _commit_move)
    _wrap(waiting_input.WaitingInput, "placed", _placed)
    main()
