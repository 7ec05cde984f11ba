"""Asks for topics' ids, through aiokafka's private protocol classes. A test on real Kafka fails if they move."""

from io import BytesIO
from typing import Any

from aiokafka.protocol import api, types
from aiokafka.protocol.metadata import MetadataRequest_v4


class _Uuid:
    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(16)


_TEXT, _NUMBERS, _TAGS = types.CompactString("utf-8"), types.CompactArray(types.Int32), ("tags", types.TaggedFields)


class _MetadataResponse10(api.Response):
    API_KEY, API_VERSION = 3, 10
    SCHEMA = types.Schema(
        ("throttle_time_ms", types.Int32),
        (
            "brokers",
            types.CompactArray(("id", types.Int32), ("host", _TEXT), ("port", types.Int32), ("rack", _TEXT), _TAGS),
        ),
        ("cluster_id", _TEXT),
        ("controller_id", types.Int32),
        (
            "topics",
            types.CompactArray(
                ("error_code", types.Int16),
                ("name", _TEXT),
                ("id", _Uuid),
                ("is_internal", types.Boolean),
                (
                    "partitions",
                    types.CompactArray(
                        ("error_code", types.Int16),
                        *((name, types.Int32) for name in ("partition", "leader", "leader_epoch")),
                        *((name, _NUMBERS) for name in ("replicas", "in_sync", "offline")),
                        _TAGS,
                    ),
                ),
                ("authorized_operations", types.Int32),
                _TAGS,
            ),
        ),
    )


class _MetadataRequest10(api.RequestStruct):
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _MetadataResponse10
    SCHEMA = types.Schema(
        ("topics", types.CompactArray(("id", _Uuid), ("name", _TEXT), _TAGS)),
        *((name, types.Boolean) for name in ("create_topics", "cluster_operations", "topic_operations")),
        _TAGS,
    )


class _TopicsRequest(api.Request[MetadataRequest_v4 | _MetadataRequest10]):
    """aiokafka's own has no topic ids, and lets the broker create what it asks for."""

    API_KEY = 3

    def __init__(self, names: list[str]) -> None:
        self._names = names

    def build(self, request_struct_class: Any) -> Any:
        if request_struct_class is MetadataRequest_v4:
            return MetadataRequest_v4(self._names, False)
        return _MetadataRequest10([(bytes(16), name, {}) for name in self._names], False, False, False, {})


async def described_topics(admin: Any, names: list[str]) -> list[dict[str, Any]]:
    """A topic's `replicas` are by partition. Its `id` is all zeros on a broker from before Kafka 2.8."""
    response = await admin._send_request(_TopicsRequest(names))
    if isinstance(response, _MetadataResponse10):
        return [
            {"name": name, "error_code": code, "id": id, "replicas": [each[4] for each in partitions]}
            for code, name, id, _, partitions, *_ in response.topics
        ]
    return [
        {"name": name, "error_code": code, "id": bytes(16), "replicas": [each[3] for each in partitions]}
        for code, name, _, partitions in response.topics
    ]
