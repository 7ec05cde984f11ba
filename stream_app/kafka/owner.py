"""The life of a task that owns some state: fence, restore, work; and after any failure, the same again."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any, NamedTuple

from aiokafka.errors import (
    GroupAuthorizationFailedError,
    KafkaError,
    TopicAuthorizationFailedError,
    TransactionalIdAuthorizationFailed,
)

from stream_app.kafka.clients import Cluster, Unreachable
from stream_app.kafka.transaction import Allowance, CommitTimedOut, SendFailed, fencing_producer
from stream_app.support.errors import RevshareError, UnusableState

log = logging.getLogger(__name__)

# Longer than a heartbeat: a worker that was fenced learns that it lost the partition before it fences in turn.
RETRY_SECONDS = 1.5
ENGINE_ERROR = "engine_error"
_FINISH_SECONDS = 3
_NOT_ALLOWED = (GroupAuthorizationFailedError, TopicAuthorizationFailedError, TransactionalIdAuthorizationFailed)


class Cause(NamedTuple):
    """Why work does not get done: a word for a metric's label, and a sentence."""

    code: str
    message: str

    @classmethod
    def of(cls, error: Exception) -> "Cause":
        if isinstance(error, SendFailed | CommitTimedOut):
            return cls("send_refused" if isinstance(error, SendFailed) else "commit_timeout", error.args[0])
        return cls("kafka_error", str(error) or "Kafka did not answer")


class Stalled(Exception):
    """This task cannot go on for now, and the worker's others can. It is restored and tries again."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(cause.message)
        self.cause = cause


class Owner(ABC):
    def __init__(self, cluster: Cluster, role: object, name: str) -> None:
        self._cluster, self._role, self.name = cluster, role, name
        self._working = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._allowance = Allowance()
        self.failure: Cause | None = None  # the latest, until a transaction succeeds
        self._last_refusal: str | None = None  # why the last restore found the state unusable

    @abstractmethod
    async def restore(self, producer: Any) -> None:
        """Read the state back. The last owner has been fenced."""

    @abstractmethod
    async def work(self, producer: Any) -> None:
        """Go on for ever, holding `_working` for each transaction."""

    async def finish(self) -> None:  # noqa: B027
        """Wait for any transaction that goes on after `_working` is released."""

    def start(self, on_end: Callable[["asyncio.Task[None]"], None], may_fence: Callable[[], bool]) -> None:
        self._task = asyncio.create_task(self._run(may_fence), name=self.name)
        self._task.add_done_callback(on_end)

    async def stop(self) -> None:
        """Let a transaction finish if it can, since an open one holds up every reader of the outputs."""
        if self._task:
            async with AsyncExitStack() as locked:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_FINISH_SECONDS):
                        await locked.enter_async_context(self._working)
                        await self.finish()
                while not self._task.done():  # aiokafka swallows a cancellation here and there
                    self._task.cancel()
                    await asyncio.wait([self._task], timeout=_FINISH_SECONDS)

    def _fault(self, what: str, error: Exception) -> Stalled:
        """For an error in revshare itself. Its traceback is logged once, and not at each try."""
        cause = Cause(ENGINE_ERROR, f"{what}: {error!r}")
        if cause != self.failure:
            log.error("A fault in revshare: %s", cause.message, exc_info=error)
        return Stalled(cause)

    async def _run(self, may_fence: Callable[[], bool]) -> None:
        while True:
            try:
                async with fencing_producer(self._cluster, self._role) as producer:
                    await self.restore(producer)
                    self._last_refusal = None
                    await self.work(producer)
            except UnusableState as error:
                if self._last_refusal == str(error):  # once may be another owner writing while we read
                    raise
                self._last_refusal = str(error)
            except Stalled as stalled:
                self.failure = stalled.cause
            except _NOT_ALLOWED as error:
                raise RevshareError(f"Kafka's ACLs do not allow {self.name} to work: {error}") from None
            except (KafkaError, Unreachable, OSError) as error:
                self.failure = Cause.of(error)
                log.warning("The %s will be restored from Kafka: %s", self.name, self.failure.message)
            except RevshareError:
                raise
            except Exception as error:  # ending the worker would only hand the same fault to the next one
                self.failure = self._fault(f"the {self.name} failed", error).cause
            await asyncio.sleep(RETRY_SECONDS)
            while not may_fence():
                await asyncio.sleep(RETRY_SECONDS)
