"""One batch of input records, through the engine, into an outbox. It runs beside the event loop, which stays free."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from stream_app.cluster.forwarding import Router
from stream_app.cluster.rejections import rejected_records
from stream_app.cluster.topics import Topic, Topics
from stream_app.engine.inputs import Close, Expire, Shrink
from stream_app.engine.learning.models import steered_models
from stream_app.engine.learning.retraining import FittedModels, TrainingJob
from stream_app.engine.outputs import SellerModel, StepResult, Window
from stream_app.engine.state.book import Book
from stream_app.engine.step import StartFit, step
from stream_app.kafka.topics import partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.kafka.unpacking import Messages
from stream_app.market.performance import Caution
from stream_app.support.packed import Packed, pack_json
from stream_app.support.texts import Texts
from stream_app.wire.changelog.rollup import encode_contributions
from stream_app.wire.output.rejections import Rejected
from stream_app.wire.output.settlements import settlement_keys, settlement_values

Result = TypeVar("Result")
Trainer = Callable[[TrainingJob], Coroutine[Any, Any, FittedModels]]

# Kernels release the GIL, so one partition's run beside another's Python. More threads would mostly wait for it.
_THREADS = ThreadPoolExecutor(2, "engine")


@dataclass(frozen=True)
class Settled:
    """What is kept of a batch until it is committed."""

    next_offset: int
    records: int
    auctions: int = 0
    shown: int = 0
    unshown: int = 0
    closes: int = 0
    forwarded: int = 0
    rejected: Sequence[Rejected] = ()
    left_out: Sequence[str] = ()  # why, for each bid that did not count
    cautions: Sequence[tuple[str, Caution]] = ()  # each with its seller
    window_warnings: Sequence[tuple[str, Caution]] = ()
    only_own_orders: bool = False  # those that the worker writes for quiet sellers, which are no sign of life


@dataclass(frozen=True)
class Publisher:
    """For one input partition. A seller's outputs stay where the first count of partitions put them, in order."""

    topics: Topics
    number: int
    first_partition_count: int

    def add(self, outbox: Outbox, topic: Topic, sellers: Packed, values: Packed) -> None:
        has_grown = self.first_partition_count != self.topics.input_partitions
        outbox.add(
            topic,
            partitions_of_keys(sellers, self.first_partition_count) if has_grown else self.number,
            sellers,
            values,
        )

    def add_json(self, outbox: Outbox, topic: Topic, records: Sequence[SellerModel] | Sequence[Window]) -> None:
        if records:
            self.add(outbox, topic, Texts.of(record.seller or "" for record in records).packed, pack_json(records))


async def compute(function: Callable[..., Result], *arguments: Any) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, function, *arguments)


def settle_input(
    book: Book,
    messages: Messages,
    router: Router,
    publisher: Publisher,
    budget: int,
    outbox: Outbox,
    start_fit: StartFit,
) -> tuple[Settled, StepResult]:
    """As many of the messages as make about `budget` bytes of output."""
    own, forwards = router.split(router.read(messages), messages, publisher.number)
    outcome = step(book, own, budget, start_fit)
    done = len(messages.offsets) if outcome.unfinished is None else outcome.unfinished

    faults = [each for each in own.all_rejections(outcome) if each[0] < done or each[1].original]
    rejections = rejected_records(faults, messages, publisher.topics.cluster, publisher.number, router.seals)
    publisher.add(outbox, Topic.SETTLEMENTS, settlement_keys(outcome), settlement_values(outcome))
    publisher.add_json(outbox, Topic.RESERVES, [model for _, model in outcome.models] + steered_models(book))
    publisher.add_json(outbox, Topic.METRICS, [window for _, window in outcome.windows])
    outbox.add_json(Topic.REJECTED, publisher.number, rejections)
    outbox.add_unkeyed(Topic.CONTRIBUTIONS, 0, encode_contributions(outcome.contributions))
    own_orders = sum(
        isinstance(order, Close | Shrink | Expire) and order.sellers is not None for _, order in own.orders
    )
    settled = Settled(
        next_offset=messages.part(0, done).next_offset,
        records=done,
        auctions=outcome.settled,
        shown=outcome.shown,
        unshown=outcome.unshown,
        closes=len(outcome.closes),
        forwarded=forwards.add_to(outbox, done),
        rejected=rejections,
        left_out=[why for origin, why in own.left_out if origin < done],
        cautions=[(seller, caution) for _, seller, caution in outcome.cautions],
        window_warnings=[(window.seller or "", each) for _, window in outcome.windows for each in window.warnings],
        only_own_orders=own_orders == len(messages.offsets),
    )
    return settled, outcome
