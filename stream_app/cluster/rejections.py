"""Rejections of the input topic's records, as the rejected topic holds them."""

import msgspec

from stream_app.cluster.seals import Seals
from stream_app.cluster.topics import Topic
from stream_app.engine.rejections import Rejection
from stream_app.kafka.clients import Cluster
from stream_app.kafka.unpacking import Messages
from stream_app.wire.output.rejections import Rejected, TopicPosition, rejected


def rejected_records(
    faults: list[tuple[int, Rejection]], messages: Messages, cluster: Cluster, number: int, seals: Seals | None
) -> list[Rejected]:
    """An order that came from the orders topic is named by its place there."""

    def position(at: int, why: Rejection) -> TopicPosition:
        if seals and not why.original and (place := seals.place_in(messages.keys.at(at), messages.values.at(at))):
            return TopicPosition(cluster.topic(Topic.ORDERS), *map(int, place.split(b":")))
        return TopicPosition(cluster.topic(Topic.AUCTIONS), number, int(messages.offsets[at]))

    records = rejected((why, position(at, why), messages.values.at(at)) for at, why in faults)
    return [
        msgspec.structs.replace(
            record, size=record.size if why.original else int(messages.sizes[at]), received=int(messages.timestamps[at])
        )
        for record, (at, why) in zip(records, faults, strict=True)
    ]
