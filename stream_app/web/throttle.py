"""Keeps costly requests from starving the settling, with which they share one interpreter."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from stream_app.web.replies import HttpError
from stream_app.worker.instruments import Instruments

_MOST_WAITING = 3
_REST = 6  # times as long as a request took, while there is settling to do
_LONGEST_REST_SECONDS, _BUSY_SECONDS, _RETRY_SECONDS = 0.6, 2, 1


class Throttle:
    """One request at a time, with a rest after each. Beyond a short queue the answer is 429."""

    def __init__(self, instruments: Instruments) -> None:
        self._instruments, self._lock = instruments, asyncio.Lock()
        self._waiting, self._rested_at = 0, 0.0

    @asynccontextmanager
    async def admit(self) -> AsyncIterator[None]:
        if self._waiting >= _MOST_WAITING:
            await asyncio.sleep(_RETRY_SECONDS)  # or clients that ignore Retry-After would take the time instead
            raise too_many()
        self._waiting += 1
        try:
            async with self._lock:
                await asyncio.sleep(self._rested_at - time.monotonic())
                started = time.thread_time()
                yield
                if time.monotonic() - self._instruments.settled_at < _BUSY_SECONDS:
                    self._rested_at = time.monotonic() + min(
                        _REST * (time.thread_time() - started), _LONGEST_REST_SECONDS
                    )
        finally:
            self._waiting -= 1


def too_many() -> HttpError:
    return HttpError(429, "too many listings at once; settling comes first", {"Retry-After": str(_RETRY_SECONDS)})
