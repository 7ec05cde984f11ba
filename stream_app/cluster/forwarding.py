"""Reads records of the input topic, and finds those that lie on another partition than their seller's ledger."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.cluster.seals import Seals
from stream_app.cluster.topics import Topic
from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.inputs import Close, Finalize, Order, PauseAll, SellerOrder
from stream_app.engine.rejections import Reason, Rejection
from stream_app.kafka.topics import partition_of, partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.kafka.unpacking import NO_TIMESTAMP, Messages
from stream_app.support.compiled import Ints, Records
from stream_app.support.packed import Packed, concatenated, pack
from stream_app.support.texts import Texts
from stream_app.wire.input.decode import Decoded, auctions_in, decode
from stream_app.wire.output.orders import records_for

HEARTBEAT = Close(through=0)  # it closes nothing, and tells a partition that its input has not ended
_UNSEALED = "orders_topic is set, so an order counts only if it is sent to the orders topic"


class Placed(NamedTuple):
    """A record for the input topic. `origin` is the number of the record that it comes from."""

    origin: int
    partition: int
    key: bytes
    value: bytes


class Forwards(NamedTuple):
    """Many `Placed`, in the order of their origins."""

    origins: Ints
    partitions: Ints
    keys: Packed
    values: Packed

    def add_to(self, outbox: Outbox, before: int) -> int:
        """Those of the records before this one. Returns how many they are."""
        rows = slice(int(self.origins.searchsorted(before)))
        outbox.add(Topic.AUCTIONS, self.partitions[rows], self.keys.take(rows), self.values.take(rows))
        return len(self.origins[rows])

    def one_by_one(self) -> Iterator[Placed]:
        return map(
            Placed, self.origins.tolist(), self.partitions.tolist(), self.keys.unpacked(), self.values.unpacked()
        )


def add_placed(outbox: Outbox, placed: Sequence[Placed]) -> None:
    if placed:
        _, partitions, keys, values = zip(*placed, strict=True)
        outbox.add(Topic.AUCTIONS, np.array(partitions), pack(keys), pack(values))


def is_for_all(order: Order) -> bool:
    """Such an order acts only on the partition that it is on, so each partition needs a copy."""
    return isinstance(order, PauseAll) or (isinstance(order, Close | Finalize) and order.sellers is None)


@dataclass(frozen=True)
class Router:
    """For an input topic of `count` partitions. It has `seals` under `orders_topic`."""

    count: int
    fields: FieldPaths
    seals: Seals | None = None

    def read(self, messages: Messages) -> Decoded:
        decoded = decode(messages.values, messages.timestamps, fields=self.fields)
        orders, rejections = [], decoded.rejections
        for at, order in decoded.orders:
            if self.seals and order != HEARTBEAT and self._place_of(messages, at) is None:
                rejections.append((at, Rejection(Reason.NOT_ALLOWED, _UNSEALED)))
            else:
                orders.append((at, order))
        return replace(decoded, orders=orders, kafka_times=messages.timestamps)

    def split(self, decoded: Decoded, messages: Messages, number: int | None) -> tuple[Decoded, Forwards]:
        """What belongs to partition `number`, and what goes to others. Without a number, all that has a seller goes.

        A record is passed on as it is, and its owner reports its faults. But one whose time is Kafka's own would lose
        it, and one with several sellers has several owners, so their auctions are passed on one by one.
        """
        placed: list[Placed] = []
        if number is not None and (unstamped := np.flatnonzero(messages.timestamps == NO_TIMESTAMP).tolist()):
            # Only the wall clock can tell whether such a record is from the future, and it must enter as a record.
            placed = [Placed(at, number, b"", messages.values.at(at)) for at in unstamped]
            decoded = _without(decoded, ~np.isin(decoded.origins, unstamped), set(unstamped))
        orders = [
            (at, own) for at, order in decoded.orders if (own := self._own_part(order, messages, at, number, placed))
        ]
        auctions, origins = decoded.auctions, decoded.origins
        owners = partitions_of_keys(auctions.sellers.packed, self.count)
        if (stays := owners == number).all() and not placed:
            return decoded, Forwards(origins[:0], origins[:0], pack([]), pack([]))

        has_two_owners = (origins[1:] == origins[:-1]) & (owners[1:] != owners[:-1])
        parted = np.union1d(origins[(auctions.numbers["is_untimed"] != 0) & ~stays], origins[1:][has_two_owners])
        for at in parted.tolist():
            placed += [
                Placed(at, owner, each.seller.encode(), msgspec.json.encode(each))
                for each in auctions_in(messages.values.at(at), int(messages.timestamps[at]), UTC, self.fields)
                if (owner := partition_of(each.seller, self.count)) != number
            ]
        rows = np.flatnonzero(~stays & ~np.isin(origins, parted))
        rows = rows[np.unique(origins[rows], return_index=True)[1]]  # one for each record
        whole = Forwards(
            origins[rows], owners[rows], auctions.sellers[rows].packed, messages.values.take(origins[rows])
        )
        return _without(replace(decoded, orders=orders), stays, set(whole.origins.tolist())), _merged(whole, placed)

    def placed(self, messages: Messages, at: int, partition: int, value: bytes, seller: str = "") -> Placed:
        """An order that is made from the record `at`, which `read` has let through."""
        key = self.seals.of(value, self._place_of(messages, at) or b"") if self.seals else seller.encode()
        return Placed(at, partition, key, value)

    def by_partition(self, sellers: Collection[str]) -> dict[int, list[str]]:
        grouped = defaultdict(list)
        for seller, owner in zip(
            sellers, partitions_of_keys(Texts.of(sellers).packed, self.count).tolist(), strict=True
        ):
            grouped[owner].append(seller)
        return grouped

    def _own_part(
        self, order: Order, messages: Messages, at: int, number: int | None, placed: list[Placed]
    ) -> Order | None:
        """The other partitions' parts are added to `placed`."""
        if isinstance(order, SellerOrder):
            if (owner := partition_of(order.seller, self.count)) == number:
                return order
            placed.append(self.placed(messages, at, owner, messages.values.at(at), order.seller))
            return None
        if isinstance(order, PauseAll) or not order.sellers:
            return order
        own = None
        for owner, sellers in self.by_partition(order.sellers).items():
            if owner == number:
                own = replace(order, sellers=tuple(sellers))
            else:
                placed += [self.placed(messages, at, owner, record) for record in records_for(order, sellers)]
        return own

    def _place_of(self, messages: Messages, at: int) -> bytes | None:
        return self.seals.place_in(messages.keys.at(at), messages.values.at(at)) if self.seals else None


def _without(decoded: Decoded, kept_rows: Records, gone: set[int]) -> Decoded:
    return replace(
        decoded,
        auctions=decoded.auctions[kept_rows],
        origins=decoded.origins[kept_rows],
        orders=[each for each in decoded.orders if each[0] not in gone],
        rejections=[each for each in decoded.rejections if each[0] not in gone],
        left_out=[each for each in decoded.left_out if each[0] not in gone],
    )


def _merged(whole: Forwards, placed: list[Placed]) -> Forwards:
    origins = np.append(whole.origins, np.array([each.origin for each in placed], np.int64))
    order = np.argsort(origins, kind="stable")
    return Forwards(
        origins[order],
        np.append(whole.partitions, np.array([each.partition for each in placed], np.int64))[order],
        concatenated([whole.keys, pack([each.key for each in placed])]).take(order),
        concatenated([whole.values, pack([each.value for each in placed])]).take(order),
    )
