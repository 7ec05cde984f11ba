"""Reads this worker's books for a request. A read waits for a commit, so it has a deadline."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from stream_app.engine.views import BookView
from stream_app.web.replies import Unavailable
from stream_app.worker.partition import NotServing
from stream_app.worker.worker import Worker

Answer = TypeVar("Answer")

_DEADLINE_SECONDS = 2.5  # less than a worker waits for another, so that the cause reaches the client


async def read_partition(worker: Worker, number: int, question: Callable[[BookView], Answer]) -> Answer:
    if (partition := worker.serving.get(number)) is None:
        raise unserved(number)
    try:
        async with asyncio.timeout(_DEADLINE_SECONDS):
            return await partition.read(question)
    except NotServing:
        raise unserved(number) from None
    except TimeoutError:
        raise Unavailable(f"partition {number} is waiting for a commit") from None


async def read_all(worker: Worker, question: Callable[[BookView], Answer]) -> dict[int, Answer]:
    """By partition, of those that answer."""
    answers = {}

    async def read_one(number: int) -> None:
        with suppress(Unavailable):
            answers[number] = await read_partition(worker, number, question)

    await asyncio.gather(*map(read_one, worker.serving))
    return dict(sorted(answers.items()))


def unserved(partition: int) -> Unavailable:
    return Unavailable(f"partition {partition} is being restored or has no owner")
