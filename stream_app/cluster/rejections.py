"""Rejections of the input topic's records, as the rejected topic holds them."""

import msgspec

from stream_app.engine.rejections import Rejection
from stream_app.kafka.unpacking import Messages
from stream_app.wire.output.rejections import Rejected, TopicPosition, rejected


def rejected_records(
    faults: list[tuple[int, Rejection]], messages: Messages, topic: str, number: int
) -> list[Rejected]:
    records = rejected(
        (why, TopicPosition(topic, number, int(messages.offsets[at])), messages.values.at(at)) for at, why in faults
    )
    return [
        msgspec.structs.replace(
            record, size=record.size if why.original else int(messages.sizes[at]), received=int(messages.timestamps[at])
        )
        for record, (at, why) in zip(records, faults, strict=True)
    ]
