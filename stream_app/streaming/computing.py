"""Runs the engine beside the event loop, which stays free for Kafka and HTTP."""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from stream_app.engine.retraining import FittedModels, TrainingJob
from stream_app.engine.step import advance

Result = TypeVar("Result")
Trainer = Callable[[TrainingJob], Awaitable[FittedModels]]

# One thread, so that partitions take turns instead of fighting over the GIL.
_THREAD = ThreadPoolExecutor(1, "engine")


async def compute(function: Callable[..., Result], *arguments: Any) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, function, *arguments)


async def compute_with_training(steps: Generator[TrainingJob, Any, Result], train: Trainer) -> Result:
    reached: TrainingJob | Result = await compute(advance, steps, None)
    while isinstance(reached, TrainingJob):
        reached = await compute(advance, steps, await train(reached))
    return reached
