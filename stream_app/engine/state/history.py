"""The auctions that a seller is trained on: all of them up to the cap, and an even sample of a busier seller's."""

import numpy as np

from stream_app.engine.state.stores import CAP, WRITTEN, Arrays, claim_row, position_by_age, rows_at
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

TS, COST, TOP, SECOND = range(4)
FLOOR, PRICE, SEGMENT = range(2, 5)  # the columns of outcomes, in place of the bids
AT_ONCE = 1  # in place of the time at which a model takes effect


@inlined
def wins_lot(id_hash: int, volume: float, cap: int) -> bool:
    """The id's hash draws the lot, so a replay keeps the same sample and no bid affects its own chance."""
    return ((id_hash >> 32) & 0xFFFFFFFF) / 2**32 * volume < cap


@inlined
def has_stale_row(stores: Arrays, at: int, cursor: Ints, since: int) -> bool:
    """Or an unused one. The volume fades slowly after a burst, and meanwhile would keep rows too old to train on."""
    return bool(cursor[WRITTEN] < cursor[CAP] or rows_at(stores, at)[position_by_age(cursor, 0), TS] < since)


@inlined
def add_sample(stores: Arrays, at: int, cursor: Ints, account: Record, values: tuple[int, ...]) -> None:
    """It never overwrites the sample of a model that is being fitted. That model takes effect first."""
    if account.install_at:
        if not account.spare_rows:
            return
        account.spare_rows -= 1
        if not account.spare_rows:
            account.install_at = AT_ONCE
    history, row = claim_row(stores, at, cursor)
    for column, value in enumerate(values):
        history[row, column] = value


def advance_volume(accounts: Records, handles: Ints, now: Ints, history_ms: int) -> tuple[Records, Records]:
    """Fade the sellers' counts so that they cover about `history_ms`. Returns auctions and wins per millisecond."""
    elapsed = now - accounts["exposed_through"][handles]
    volume, wins = accounts["volume"][handles], accounts["win_volume"][handles]
    exposure, fade = accounts["exposure_ms"][handles] + elapsed, history_ms / (history_ms + elapsed)
    accounts["volume"][handles], accounts["win_volume"][handles] = volume * fade, wins * fade
    accounts["exposure_ms"][handles], accounts["exposed_through"][handles] = exposure * fade, now
    return volume / np.maximum(exposure, 1), wins / np.maximum(exposure, 1)


@kernel
def count_samples(stores: Arrays, indexes: Ints, written: Ints, cap: int, spare: int, since: Ints) -> Ints:
    """Of each ring's last `cap` rows up to `written`, how many are from `since` on."""
    counts = np.zeros(len(indexes), np.int64)
    for seller, at in enumerate(indexes):
        history, rows = stores[at], min(written[seller], cap)
        row = (written[seller] - rows) % (cap + spare)
        for _ in range(rows):
            counts[seller] += history[row, TS] >= since[seller]
            row = row + 1 if row + 1 < cap + spare else 0
    return counts


@kernel
def gather_samples(
    stores: Arrays, indexes: Ints, written: Ints, cap: int, spare: int, since: Ints, minimum: int
) -> tuple[Ints, Ints]:
    """Those rows, as columns laid end to end, and the bounds between sellers. Fewer than `minimum` count as 0."""
    width = stores[indexes[0]].shape[1]
    columns, bounds = np.empty((width, np.minimum(written, cap).sum()), np.int64), np.zeros(len(indexes) + 1, np.int64)
    for seller, at in enumerate(indexes):
        history, rows, end = stores[at], min(written[seller], cap), bounds[seller]
        row = (written[seller] - rows) % (cap + spare)
        for _ in range(rows):
            if history[row, TS] >= since[seller]:
                for column in range(width):
                    columns[column, end] = history[row, column]
                end += 1
            row = row + 1 if row + 1 < cap + spare else 0
        bounds[seller + 1] = end if end - bounds[seller] >= minimum else bounds[seller]
    return columns, bounds
