"""Counts a period's rejected records that were never settled, since no payout holds their money."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
from aiokafka.errors import KafkaError
from msgspec import Struct

from stream_app.books.audit import facts
from stream_app.books.reading import Books
from stream_app.books.settlements.files import file_batches
from stream_app.books.settlements.formulas import period_span
from stream_app.books.settlements.source import SettlementSource
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.inputs import Adjustment, LateImpression, Reversal
from stream_app.engine.rejections import Reason, Rejection
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import MissingTopic, read_to_end
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError
from stream_app.wire.input.auction import Auction, Impression
from stream_app.wire.input.decode import read_record
from stream_app.wire.input.times import epoch_ms, read_time

_LOOKED_UP = 100_000  # at a time
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
_Kinds = tuple[int, ...]
# As far as they can be read: a seller, a time, and the id and the kinds of the settlement that would make it good.
_Subject = tuple[str | None, int | None, tuple[str, _Kinds] | None]
_SETTLED_AS: dict[type, _Kinds] = {
    Auction: (facts.UNSOLD, facts.UNSHOWN, facts.SALE),
    Impression: (facts.SALE,),
    LateImpression: (facts.SALE,),
    Adjustment: (facts.ADJUSTMENT,),
    Reversal: (facts.REVERSAL,),
}
_ANY_KIND = (*_SETTLED_AS[Auction], facts.ADJUSTMENT)


class NoRejections(RevshareError):
    """This client may not read them."""


class _Rejected(Struct, gc=False):
    reason: str
    source: dict[str, Any]
    original: bytes = msgspec.field(name="original_base64")
    received: int | None = None


_decode = msgspec.json.Decoder(_Rejected).decode


class UnsettledRejections:
    """`counts` are by seller and reason. The seller is None where the record does not show one.

    A record belongs to the period of its `ts`, or else of its arrival. One with neither belongs to every period.
    """

    def __init__(self, source: SettlementSource, books: Books, rules: Rules, label: str) -> None:
        self._books, self._rules, self._span = books, rules, period_span(label, rules.time_zone)
        self._waiting: dict[tuple[str, str, _Kinds], str] = {}  # the latest reason of each
        self._unsettled: dict[tuple[str, str, _Kinds], str] = {}
        self._last: _Rejected | None = None
        self.counts = defaultdict[str | None, Counter[str]](Counter)
        if source.deployment:
            asyncio.run(self._read_topic(source.deployment))
        elif source.path and (file := _beside(source.path)).is_file():
            for batch in file_batches(file):
                for value in batch.values.unpacked():
                    self._take(value, None)
        self._look_up()
        for (seller, _, _), reason in self._unsettled.items():
            self.counts[seller][reason] += 1

    async def _read_topic(self, deployment: Deployment) -> None:
        try:
            with suppress(MissingTopic):
                async for records in read_to_end(deployment, Topic.REJECTED):
                    for record in records:
                        self._take(record.value or b"", record.timestamp)
        except KafkaError as error:
            raise NoRejections(f"Kafka refused {deployment.topic(Topic.REJECTED)} ({type(error).__name__})") from None

    def _take(self, value: bytes, written: int | None) -> None:
        try:
            rejected = _decode(value)
        except _UNREADABLE:
            return
        last, received = self._last, rejected.received or written
        if rejected.reason == Reason.DUPLICATE:
            return
        if last and last.source == rejected.source and last.original.startswith(rejected.original):
            return  # a record with several auctions has a rejection for each, and the first has been read whole
        self._last = rejected
        for seller, ts, settlement in self._subjects(rejected.original, received):
            if (time := received if ts is None else ts) is None or self._span[0] <= time < self._span[1]:
                if seller is None or settlement is None:
                    self.counts[seller][rejected.reason] += 1
                else:
                    self._waiting[seller, *settlement] = rejected.reason
        if len(self._waiting) >= _LOOKED_UP:
            self._look_up()

    def _subjects(self, original: bytes, received: int | None) -> Iterator[_Subject]:
        for part in read_record(original, received or now_ms(), UTC, self._rules.fields):
            if isinstance(part, Rejection):
                yield _plain_subject(original)
            elif isinstance(part, Auction | Impression | LateImpression | Adjustment | Reversal):
                id = part.sale.id if isinstance(part, Reversal) else part.id
                ts = epoch_ms(part.ts, UTC) if isinstance(part.ts, datetime) else part.ts
                yield part.seller, ts, (id, _SETTLED_AS[type(part)])

    def _look_up(self) -> None:
        settled = self._books.kinds_of([(seller, id) for seller, id, _ in self._waiting])
        pairs = zip(self._waiting.items(), settled, strict=True)
        self._unsettled |= {key: reason for (key, reason), kinds in pairs if kinds.isdisjoint(key[2])}
        self._waiting = {}


def _plain_subject(original: bytes) -> _Subject:
    """Of a record that is refused still."""
    seller, ts, settlement = None, None, None
    with suppress(*_UNREADABLE, Rejection):
        fields = msgspec.json.decode(original, type=dict)
        seller = name if isinstance(name := fields.get("seller"), str) else None
        settlement = (str(id), _ANY_KIND) if isinstance(id := fields.get("id"), str | int) else None
        ts = read_time(fields.get("ts"))
    return seller, ts, settlement


def _beside(settlements: Path) -> Path:
    """Where `simulate` writes them."""
    return (settlements if settlements.is_dir() else settlements.parent) / "rejected.jsonl"
