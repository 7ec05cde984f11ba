"""The auctions that a seller is trained on: all of them up to the cap, and an even sample of a busier seller's."""

import numpy as np

from stream_app.engine.state.stores import CAP, WRITTEN, Arrays, claim_row, kept_rows, position_by_age
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

TS, COST, TOP, SECOND = range(4)
FLOOR, PRICE, SEGMENT = range(2, 5)  # the columns of outcomes, in place of the bids


@inlined
def offer_to_history(
    stores: Arrays, at: int, marks: Ints, account: Record, values: tuple[int, ...], id_hash: int, history_ms: int
) -> None:
    """The id's hash draws the lot, so a replay keeps the same sample and no bid affects its own chance."""
    account.volume += 1
    lot = ((id_hash >> 32) & 0xFFFFFFFF) / 2**32
    # The volume fades slowly after a burst, and meanwhile would keep rows that are too old to train on.
    if (
        lot * account.volume < marks[CAP]
        or marks[WRITTEN] < marks[CAP]
        or stores[at][position_by_age(marks, 0), TS] < values[TS] - history_ms
    ):
        history, row = claim_row(stores, at, marks)
        for column, value in enumerate(values):
            history[row, column] = value


def advance_volume(accounts: Records, slots: Ints, now: Ints, history_ms: int) -> Records:
    """Fade the sellers' counts so that they cover about `history_ms`. Returns auctions per millisecond."""
    elapsed = now - accounts["exposed_through"][slots]
    volume, exposure = accounts["volume"][slots], accounts["exposure_ms"][slots] + elapsed
    fade = history_ms / (history_ms + elapsed)
    accounts["volume"][slots], accounts["exposure_ms"][slots] = volume * fade, exposure * fade
    accounts["exposed_through"][slots] = now
    return np.asarray(volume / np.maximum(exposure, 1))


@kernel
def gather_samples(stores: Arrays, places: Ints, all_marks: Ints, since: Ints, minimum: int) -> tuple[Ints, Ints]:
    """The rings' rows from `since` on, as columns laid end to end, and the bounds between sellers.

    A seller with fewer than `minimum` such rows gets none.
    """
    room, width = 0, stores[places[0]].shape[1]
    for marks in all_marks:
        room += kept_rows(marks)
    columns, bounds = np.empty((width, room), np.int64), np.zeros(len(places) + 1, np.int64)
    for index, at in enumerate(places):
        history, marks, end = stores[at], all_marks[index], bounds[index]
        row = position_by_age(marks, 0)
        for _ in range(kept_rows(marks)):
            if history[row, TS] >= since[index]:
                for column in range(width):
                    columns[column, end] = history[row, column]
                end += 1
            row = row + 1 if row + 1 < marks[CAP] else 0
        bounds[index + 1] = end if end - bounds[index] >= minimum else bounds[index]
    return columns, bounds
