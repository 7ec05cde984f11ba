"""One batch of input records, through the engine, into an outbox. It runs beside the event loop, which stays free."""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from stream_app.engine.inputs import Close
from stream_app.engine.models import steered_models
from stream_app.engine.outputs import Outcome
from stream_app.engine.retraining import FittedModels, TrainingJob
from stream_app.engine.state.book import Book
from stream_app.engine.step import advance, step
from stream_app.kafka.fetching import Input
from stream_app.kafka.topics import partition_of
from stream_app.kafka.transaction import Outbox
from stream_app.support.compiled import Ints
from stream_app.support.packed import pack
from stream_app.wire.changelog.rollup import encode_contributions
from stream_app.wire.input.decode import Decoded, decode
from stream_app.wire.output.rejections import Rejected, TopicPosition, rejected
from stream_app.wire.output.settlements import settlement_keys, settlement_values
from stream_app.worker.topics import Topic, Topics

Result = TypeVar("Result")
Trainer = Callable[[TrainingJob], Awaitable[FittedModels]]

# One thread, so that partitions take turns instead of fighting over the GIL.
_THREAD = ThreadPoolExecutor(1, "engine")


@dataclass(frozen=True)
class Settled:
    outcome: Outcome
    forwarded: int
    rejected: list[Rejected]
    only_idle_closes: bool


async def compute(function: Callable[..., Result], *arguments: Any) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, function, *arguments)


async def compute_with_training(steps: Generator[TrainingJob, Any, Result], train: Trainer) -> Result:
    reached: TrainingJob | Result = await compute(advance, steps, None)
    while isinstance(reached, TrainingJob):
        reached = await compute(advance, steps, await train(reached))
    return reached


def settle_input(
    book: Book, arrived: Input, topics: Topics, number: int, outbox: Outbox
) -> Generator[TrainingJob, FittedModels, Settled]:
    offsets, timestamps, values = arrived.records()
    home = number, topics.input_partitions
    decoded, forwarded = _forward_strays(
        decode(values, timestamps, fields=book.rules.fields), values, timestamps, book, home, outbox
    )
    outcome = yield from step(book, decoded)
    topic, faults = topics.cluster.topic(Topic.AUCTIONS), decoded.all_rejections(outcome)
    rejections = list(rejected((why, TopicPosition(topic, number, int(offsets[at])), values[at]) for at, why in faults))
    outbox.add(Topic.SETTLEMENTS, number, settlement_keys(outcome), settlement_values(outcome))
    outbox.add_json(Topic.REJECTED, number, rejections)
    outbox.add_json(Topic.RESERVES, number, [model for _, model in outcome.models] + steered_models(book), "seller")
    outbox.add_json(Topic.METRICS, number, [window for _, window in outcome.windows], "seller")
    if outcome.contributions:
        outbox.add(Topic.CONTRIBUTIONS, 0, pack([b""]), pack([encode_contributions(outcome.contributions)]))
    only_idle_closes = len(values) == sum(
        isinstance(order, Close) and order.sellers is not None for _, order in decoded.orders
    )
    return Settled(outcome, forwarded, rejections, only_idle_closes)


def _forward_strays(
    decoded: Decoded, values: list[bytes | None], timestamps: Ints, book: Book, home: tuple[int, int], outbox: Outbox
) -> tuple[Decoded, int]:
    """Send records that a producer put on the wrong partition to the one that holds their seller's ledger.

    `home` is this partition's number and the count. Returns what stays here, and how many records left.

    The key is never read: a seller who is in the book belongs here, and only others are hashed.
    """
    number, count = home
    sellers, seller_of_row = decoded.auctions.sellers.distinct
    owners = [number if seller in book else partition_of(seller, count) for seller in sellers]
    if not (elsewhere := set(owners) - {number}):
        return decoded, 0
    owner_of_row = np.array(owners)[seller_of_row]
    for owner in elsewhere:
        rows = np.flatnonzero(owner_of_row == owner)
        records, first_rows = np.unique(decoded.origins[rows], return_index=True)
        keys = decoded.auctions.sellers[rows[first_rows]].packed
        outbox.add(Topic.AUCTIONS, owner, keys, pack([values[index] or b"" for index in records]), timestamps[records])
    stays = owner_of_row == number
    gone = set(decoded.origins[~stays].tolist())
    rejections = [each for each in decoded.rejections if each[0] not in gone]  # the owner will report those
    staying = replace(decoded, auctions=decoded.auctions[stays], origins=decoded.origins[stays], rejections=rejections)
    return staying, len(gone)
