"""What the clients need of aiokafka's private names. Its version is pinned, and a test fails if they move."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from aiokafka import TopicPartition, conn
from aiokafka import client as client_module
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException, KafkaError, SaslAuthenticationFailed
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.record.memory_records import MemoryRecords

from stream_app.kafka.record_batches import RecordBatch, batch_size

_SESSION_PART_USED = 0.8
_SHORTEST_SESSION_SECONDS = 1  # a token that nobody renews gives ever shorter ones
_DRAIN_SECONDS = 0.1


def whole_batches(_: bytes) -> None:
    """As a consumer's `value_deserializer`, makes it return undecoded record batches in place of records."""


@dataclass(frozen=True, slots=True)
class FetchedBatch:
    """A record batch as the broker sent it. It can be iterated over once, for its records."""

    decoded: Any
    data: memoryview

    def __iter__(self) -> Iterator[Any]:
        records: Iterator[Any] = iter(self.decoded)
        return records


class _MemoryRecords:
    """aiokafka's own keeps the bytes of a fetch to itself."""

    def __init__(self, data: bytes) -> None:
        self.data, own = memoryview(data), MemoryRecords(data)
        self.has_next, self.next_batch, self.size_in_bytes = own.has_next, own.next_batch, own.size_in_bytes


class _PartitionRecords(fetcher.PartitionRecords):
    def _contains_abort_marker(self, batch: Any) -> bool:
        """Compaction can leave a marker's batch empty, on which aiokafka would fail for ever."""
        try:
            return bool(super()._contains_abort_marker(batch))
        except KafkaError:
            return False

    def _unpack_records(self) -> Iterator[Any]:
        return self._committed_batches() if self._value_deserializer is whole_batches else super()._unpack_records()

    def _committed_batches(self) -> Iterator[Any]:
        self.next_fetch_offset: int
        end = 0
        while self._records.has_next():
            batch, start = self._records.next_batch(), end
            end += batch_size(self._records.data, start)
            if not batch.validate_crc():
                raise CorruptRecordException(f"a batch of {self._tp} fails its checksum")
            self._consume_aborted_up_to(batch.base_offset)
            self.next_fetch_offset = max(self.next_fetch_offset, batch.next_offset)
            if batch.is_control_batch:
                if self._contains_abort_marker(batch):
                    self._aborted_producers.discard(batch.producer_id)
            elif not (batch.is_transactional and batch.producer_id in self._aborted_producers):
                yield FetchedBatch(batch, self._records.data[start:end])


class _OAuthAuthenticator(conn.OAuthAuthenticator):
    async def step(self, payload: bytes | None) -> Any:
        """A broker answers a good token with nothing, and a bad one with an error that aiokafka would ignore."""
        if payload:
            raise SaslAuthenticationFailed(payload.decode(errors="replace"))
        return await super().step(payload)


class _Connection(conn.AIOKafkaConnection):
    """A broker cuts a connection whose SASL session has ended, and aiokafka cannot log in again on it.

    So it counts as closed a little earlier. The client then opens another, and this one ends once it has its answers.
    """

    _is_retired = False
    _retirement: asyncio.TimerHandle | None = None

    def send(self, request: Any, expect_response: bool = True) -> Any:
        answer = super().send(request, expect_response)
        return self._noting_lifetime(answer) if isinstance(request, SaslAuthenticateRequest) else answer

    def connected(self) -> bool:
        return not self._is_retired and bool(super().connected())

    def close(self, reason: Any = None, exc: Any = None) -> Any:
        if self._retirement:
            self._retirement.cancel()
        return super().close(reason, exc)

    async def _noting_lifetime(self, answer: Any) -> Any:
        response = await answer
        if (seconds := getattr(response, "session_lifetime_ms", 0) / 1000) >= _SHORTEST_SESSION_SECONDS:
            self._retirement = self._loop.call_later(_SESSION_PART_USED * seconds, self._retire)
        return response

    def _retire(self) -> None:
        if self._requests or not self._is_retired:  # a request may be just about to go out
            self._is_retired, self._retirement = True, self._loop.call_later(_DRAIN_SECONDS, self._retire)
        else:
            self.close()


fetcher.PartitionRecords, fetcher.MemoryRecords = _PartitionRecords, _MemoryRecords
conn.OAuthAuthenticator, conn.AIOKafkaConnection = _OAuthAuthenticator, _Connection
# Or a client would have the broker create a topic that has been deleted, and that may be a source's.
client_module.MetadataRequest = partial(client_module.MetadataRequest, allow_auto_topic_creation=False)


class ReadyBatch:
    """Stands in for aiokafka's BatchBuilder in `send_batch`."""

    def __init__(self, batch: RecordBatch, transactional: bool) -> None:
        self._batch, self._transactional = batch, transactional
        self._sealed = b""

    def _set_producer_state(self, producer_id: int, epoch: int, sequence: int) -> None:
        self._sealed = self._batch.sealed(self._transactional, producer_id, epoch, sequence)

    def _build(self) -> bytes:
        return self._sealed

    def record_count(self) -> int:
        return self._batch.count

    def closed(self) -> bool:
        return True


def current_assignment(consumer: Any) -> Any:
    """An object that is replaced at each rebalance, or None during one."""
    state = consumer._subscription
    return None if state.reassignment_in_progress or not state.subscription else state.subscription.assignment


def known_position(assignment: Any, partition: TopicPartition) -> int | None:
    state = assignment.state_value(partition)
    return int(state.position) if state.has_valid_position else None


def set_fetch_wait(consumer: Any, min_bytes: int, max_wait_ms: int) -> None:
    consumer._fetcher._fetch_min_bytes, consumer._fetcher._fetch_max_wait_ms = min_bytes, max_wait_ms


def abandon(client: Any) -> Any:
    """End a client whose own stop did not finish. Returns the closing of its connections, to await."""
    if (sender := getattr(client, "_sender", None)) and sender.sender_task:
        sender.sender_task.cancel()
        sender.sender_task.get_loop().call_soon(sender.sender_task.cancel)  # it answers the first by waiting more
    return (getattr(client, "client", None) or client._client).close()
