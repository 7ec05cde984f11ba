"""The auctions that a seller is trained on: all of them up to the cap, and an even sample of a busier seller's."""

import numpy as np

from stream_app.engine.state.stores import CAP, HISTORY, WRITTEN, Arrays, claim_row, kept_rows, place, position_by_age
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

TS, COST, TOP, SECOND = range(4)
HISTORY_WIDTH = 4


@inlined
def offer_to_history(
    stores: Arrays, slot: int, account: Record, auction: Record, cost: int, id_hash: int, history_ms: int
) -> None:
    """The id's hash draws the lot, so a replay keeps the same sample and no bid affects its own chance."""
    marks = account.history_marks
    account.volume += 1
    lot = ((id_hash >> 32) & 0xFFFFFFFF) / 2**32
    # The volume fades slowly after a burst, and meanwhile would keep rows that are too old to train on.
    if (
        lot * account.volume < marks[CAP]
        or marks[WRITTEN] < marks[CAP]
        or stores[place(slot, HISTORY)][position_by_age(marks, 0), TS] < auction.ts - history_ms
    ):
        history, row = claim_row(stores, place(slot, HISTORY), marks)
        history[row, TS], history[row, COST] = auction.ts, cost
        history[row, TOP], history[row, SECOND] = auction.top, auction.second


def advance_volume(accounts: Records, slots: Ints, now: Ints, history_ms: int) -> Records:
    """Fade the sellers' counts so that they cover about `history_ms`. Returns auctions per millisecond."""
    elapsed = now - accounts["exposed_through"][slots]
    volume, exposure = accounts["volume"][slots], accounts["exposure_ms"][slots] + elapsed
    fade = history_ms / (history_ms + elapsed)
    accounts["volume"][slots], accounts["exposure_ms"][slots] = volume * fade, exposure * fade
    accounts["exposed_through"][slots] = now
    return np.asarray(volume / np.maximum(exposure, 1))


@kernel
def gather_samples(stores: Arrays, accounts: Records, slots: Ints, since: Ints, minimum: int) -> tuple[Ints, Ints]:
    """The sellers' rows from `since` on, as columns laid end to end, and the bounds between sellers.

    A seller with fewer than `minimum` such rows gets none.
    """
    room = 0
    for slot in slots:
        room += kept_rows(accounts[slot].history_marks)
    columns, bounds = np.empty((HISTORY_WIDTH, room), np.int64), np.zeros(len(slots) + 1, np.int64)
    for index, slot in enumerate(slots):
        history, marks, end = stores[place(slot, HISTORY)], accounts[slot].history_marks, bounds[index]
        row = position_by_age(marks, 0)
        for _ in range(kept_rows(marks)):
            if history[row, TS] >= since[index]:
                for column in range(HISTORY_WIDTH):
                    columns[column, end] = history[row, column]
                end += 1
            row = row + 1 if row + 1 < marks[CAP] else 0
        bounds[index + 1] = end if end - bounds[index] >= minimum else bounds[index]
    return columns, bounds
