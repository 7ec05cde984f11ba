"""Finds the records that lie on another partition than their seller's ledger. Their keys are never read."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.cluster.topics import Topic
from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.inputs import SellerOrder
from stream_app.kafka.topics import partition_of, partitions_of_keys
from stream_app.kafka.transaction import Outbox
from stream_app.kafka.unpacking import Messages
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, concatenated, pack
from stream_app.support.texts import Texts
from stream_app.wire.input.decode import Decoded, auctions_in


class Strays(NamedTuple):
    """In the order of their records' numbers."""

    origins: Ints
    partitions: Ints
    sellers: Packed
    values: Packed

    def send(self, outbox: Outbox, before: int) -> int:
        """Those of the records before this one. Returns how many they are."""
        rows = slice(int(self.origins.searchsorted(before)))
        outbox.add(Topic.AUCTIONS, self.partitions[rows], self.sellers.take(rows), self.values.take(rows))
        return len(self.origins[rows])


def sort_out(
    decoded: Decoded, messages: Messages, number: int, count: int, fields: FieldPaths
) -> tuple[Decoded, Strays]:
    """What belongs to partition `number` of `count`, and what does not.

    A record is passed on as it is, and its owner reports its faults. But one whose time is Kafka's own would lose it,
    and one with several sellers has several owners, so their auctions are passed on one by one.
    """
    auctions, origins = decoded.auctions, decoded.origins
    owners = partitions_of_keys(auctions.sellers.packed, count)
    stray_orders = {
        origin: order.seller
        for origin, order in decoded.orders
        if isinstance(order, SellerOrder) and partition_of(order.seller, count) != number
    }
    if (stays := owners == number).all() and not stray_orders:
        return decoded, Strays(origins[:0], origins[:0], pack([]), pack([]))

    is_untimed = (auctions.numbers["ts"] == messages.timestamps[origins]) & np.isin(origins, decoded.irregular)
    split = np.union1d(
        origins[is_untimed & ~stays], origins[1:][(origins[1:] == origins[:-1]) & (owners[1:] != owners[:-1])]
    )
    whole, first_rows = np.unique(origins[rows := np.flatnonzero(~stays & ~np.isin(origins, split))], return_index=True)
    others = [(origin, seller, messages.values.at(origin)) for origin, seller in stray_orders.items()]
    for origin in split.tolist():
        parts = auctions_in(messages.values.at(origin), int(messages.timestamps[origin]), UTC, fields)
        others += [
            (origin, each.seller, msgspec.json.encode(each))
            for each in parts
            if partition_of(each.seller, count) != number
        ]
    all_origins = np.append(whole, np.array([origin for origin, *_ in others], np.int64))
    order = np.argsort(all_origins, kind="stable")
    sellers = concatenated(
        [auctions.sellers[rows[first_rows]].packed, Texts.of(seller for _, seller, _ in others).packed]
    ).take(order)
    values = concatenated([messages.values.take(whole), pack([value for *_, value in others])]).take(order)

    gone = {*whole.tolist(), *stray_orders}
    own = replace(
        decoded,
        auctions=auctions[stays],
        origins=origins[stays],
        orders=[each for each in decoded.orders if each[0] not in gone],
        rejections=[each for each in decoded.rejections if each[0] not in gone],
        left_out=[each for each in decoded.left_out if each[0] not in gone],
    )
    return own, Strays(all_origins[order], partitions_of_keys(sellers, count), sellers, values)
