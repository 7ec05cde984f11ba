"""Billing on the impression. A win is pending, and is then posted as a sale or expires as unshown, exactly once.

A wait ends by the times of its seller's auctions, and not of impressions. So an impression that comes before every
auction which is later than its win's deadline is always in time, however the two topics were interleaved.
"""

import numpy as np

from stream_app.engine.outputs import (
    AT_BOUNDARY,
    BILLS_ON_WINS,
    DUPLICATE,
    EXPIRED,
    NEEDS_ACCOUNT,
    NEEDS_PERIOD,
    NEEDS_ROOM,
    NO_AUCTION,
    SETTLED,
    WAITING,
    WRONG_CURRENCY,
)
from stream_app.engine.settling.booking import Settings, State, book_settlement, keep_sample
from stream_app.engine.settling.guards import terms_at
from stream_app.engine.state.accounts import NO_TERMS
from stream_app.engine.state.history import add_sample
from stream_app.engine.state.ids import WAS_SHOWN, WAS_UNSHOWN, memorize, recalls
from stream_app.engine.state.queue import (
    IMPRESSION,
    NOT_FOUND,
    TEXT_COUNT,
    UNSOLD,
    WIN,
    EntryTexts,
    append_entry,
    entry_at,
    find_entries,
    is_resolved,
    pop_entry,
    queue_bytes,
    resolve,
    text_at,
    times_at,
)
from stream_app.engine.state.stores import WIN_HISTORY, store_index
from stream_app.market.money import ABSENT
from stream_app.market.policies import FIXED
from stream_app.market.sums import add
from stream_app.market.tally import IMPRESSIONS, UNSHOWN, WINS
from stream_app.support.compiled import Bytes, Ints, Record, Records, inlined, kernel
from stream_app.support.packed import Packed
from stream_app.support.texts import hash_of
from stream_app.support.varints import get_varint

# An entry's flags. Above them is its side of the holdout, plus one.
TRAINS_FLOORS, TRAINS_OFFERS, _CLEARED, _PAUSED, _UNIT_ASSUMED, _SIDE = (1 << bit for bit in range(6))
_NUMBERS_AFTER_ID = 10


@inlined
def is_at_boundary(account: Record, time: int) -> bool:
    """Whether the seller needs a new period, pane or model before a record of this time."""
    soonest = min(account.period_end, account.next_training, account.pane_end)
    return bool(not account.is_open or time >= soonest or 0 < account.install_at <= time)


@inlined
def has_due_wait(account: Record, now: int, most_bytes: int) -> bool:
    size = account.queue_tail - account.queue_head
    return bool(size > 0 and (account.queue_deadline < now or size > most_bytes))


@kernel
def enqueue(
    state: State, handle: int, settlement: Record, time: int, training: int, texts: EntryTexts, row: int
) -> int:
    """A win if it `sold`, and else an auction that is only to be trained on. Returns its position."""
    account, runtime = state.accounts[handle], state.runtimes[handle]
    terms, price = state.terms[runtime.terms], settlement.won_price
    flags = training + _CLEARED * settlement.cleared + _PAUSED * settlement.paused
    flags += _UNIT_ASSUMED * settlement.unit_assumed + _SIDE * (settlement.side + 1)
    times = max(time, account.auction_clock) + terms.impression_within, settlement.auction_ts, np.int64(time)
    facts = np.int64(flags), terms.impression_within // 1000, terms.denomination, settlement.model
    amounts = (
        price,
        settlement.top - price,
        price - settlement.second,
        settlement.cost,
        settlement.reserve,
        settlement.offer,
    )
    kind = WIN if settlement.sold else UNSOLD
    if kind == WIN:
        account.pending_wins += 1
        add(account.pending_micros, price)
        add(account.actuals[WINS], 1)
    numbers = np.array(times + facts + amounts)
    return append_entry(state.stores, state.queue_indexes, account, runtime, kind, numbers, texts, row)


@kernel
def claim_impression(state: State, handle: int, position: int) -> tuple[int, int]:
    """End the wait of one that came before its win. Returns its ts and its clock time."""
    account, runtime = state.accounts[handle], state.runtimes[handle]
    resolve(state.stores, state.queue_indexes, account, runtime, position)
    account.early_impressions -= 1
    data = queue_bytes(state.stores, runtime)
    _, deadline, at, _ = entry_at(data, position - runtime.queue_base)
    return times_at(data, deadline, at)[:2]


@kernel
def take_impression(
    state: State, handle: int, ts: int, time: int, texts: EntryTexts, row: int, id_hash: int, settlement: Record
) -> int:
    """Returns its verdict."""
    account, runtime, stores = state.accounts[handle], state.runtimes[handle], state.stores
    win, is_shown, twin = find_entries(stores, state.queue_indexes, account, runtime, texts.ids, row, id_hash)
    if is_shown or twin != NOT_FOUND:
        return DUPLICATE
    if win == NOT_FOUND:
        for fact, verdict in ((WAS_SHOWN, DUPLICATE), (WAS_UNSHOWN, EXPIRED)):
            if recalls(stores, state.id_indexes, account, runtime, id_hash ^ fact):
                return verdict
    verdict, index = terms_at(account, runtime, time)
    if verdict != SETTLED:
        return verdict
    terms = state.terms[index]
    if win == NOT_FOUND:
        if not terms.impression_within:
            return BILLS_ON_WINS
        if recalls(stores, state.id_indexes, account, runtime, id_hash):
            return NO_AUCTION
        if runtime.terms == NO_TERMS:
            return NEEDS_ACCOUNT
        numbers = np.array((max(time, account.auction_clock) + terms.impression_within, ts, time))
        append_entry(stores, state.queue_indexes, account, runtime, IMPRESSION, numbers, texts, row)
        account.early_impressions, account.is_shrunk = account.early_impressions + 1, 0
        return WAITING
    _, within, denomination, _, _, _ = _read(queue_bytes(stores, runtime), runtime, win, settlement)
    if ts > settlement.auction_ts + within:
        return EXPIRED
    if denomination != terms.denomination:
        return WRONG_CURRENCY
    if is_at_boundary(account, time):
        return AT_BOUNDARY
    post(state, handle, ts, time, settlement)
    return SETTLED


@kernel
def post(state: State, handle: int, ts: int, time: int, settlement: Record) -> None:
    """Pay the pending win that the settlement describes."""
    account, runtime = state.accounts[handle], state.runtimes[handle]
    terms, learner = state.terms[runtime.terms], state.learners[runtime.learner]
    resolve(state.stores, state.queue_indexes, account, runtime, settlement.entry)
    _end_pending(account, settlement, IMPRESSIONS)
    account.clock, settlement.ts, settlement.sold = max(account.clock, time), ts, True
    settlement.unit_assumed &= not terms.states_unit
    book_settlement(state.stores, account, runtime, learner, terms, settlement, False)


@kernel
def end_waits(
    state: State, settings: Settings, handle: int, now: int, until: int, row: int, ended: Records, count: Ints
) -> int:
    """Take what is due off the queue, up to the position `until`. Returns SETTLED, or what it needs to go on.

    Each win that was not shown, and each impression that found no win, adds to the `count[0]` rows of `ended`.
    """
    account, runtime, stores = state.accounts[handle], state.runtimes[handle], state.stores
    while has_due_wait(account, now, settings.max_pending_bytes) and account.queue_head < until:
        if count[0] == len(ended):
            return NEEDS_ROOM
        data, head, settlement = queue_bytes(stores, runtime), account.queue_head, ended[count[0]]
        kind, terms = entry_at(data, head - runtime.queue_base)[0], state.terms[runtime.terms]
        is_open = kind != UNSOLD and not is_resolved(stores, state.queue_indexes, account, runtime, head)
        if is_open and kind == WIN and not account.is_open:
            return NEEDS_PERIOD
        flags, _, denomination, time, id_hash, segment_hash = _read(data, runtime, head, settlement)
        settlement.row, settlement.ts, settlement.sold = row, settlement.auction_ts, kind == WIN and not is_open
        is_comparable = denomination == terms.denomination
        if is_open and kind == IMPRESSION:
            settlement.verdict = NO_AUCTION
            account.early_impressions -= 1
        elif is_open:
            _expire(state, handle, is_comparable, settlement)
        count[0] += is_open
        if kind == WIN:
            fact = WAS_UNSHOWN if is_open else WAS_SHOWN
            memorize(stores, state.id_indexes, account, runtime, settings.retention, id_hash ^ fact, 0)
        if flags & TRAINS_FLOORS and is_comparable and account.policy != FIXED:
            keep_sample(stores, account, runtime, terms, settlement, time, segment_hash)
        if flags & TRAINS_OFFERS and is_comparable:
            win = (
                time,
                settlement.won_price,
                settlement.cost,
                settlement.offer,
                1 if settlement.sold else 0,
                segment_hash,
            )
            add_sample(stores, store_index(handle, WIN_HISTORY), account.win_cursor, account, win)
        pop_entry(data, account, runtime)
    assert account.queue_head < account.queue_tail or account.pending_wins == account.early_impressions == 0
    return SETTLED


@inlined
def _expire(state: State, handle: int, is_comparable: bool, settlement: Record) -> None:
    """Amounts in a former currency or unit are left out, so that nobody pays them in the present one."""
    account, runtime = state.accounts[handle], state.runtimes[handle]
    terms, learner = state.terms[runtime.terms], state.learners[runtime.learner]
    _end_pending(account, settlement, UNSHOWN)
    if not is_comparable:
        settlement.cost, settlement.reserve, settlement.offer, settlement.won_price = 0, 0, ABSENT, ABSENT
    settlement.unshown, settlement.top, settlement.second = True, ABSENT, 0
    settlement.unit_assumed &= not terms.states_unit
    account.unshown += 1
    book_settlement(state.stores, account, runtime, learner, terms, settlement, False)


@inlined
def _end_pending(account: Record, settlement: Record, outcome: int) -> None:
    assert account.pending_wins > 0
    account.pending_wins -= 1
    add(account.pending_micros, -settlement.won_price)
    add(account.actuals[outcome], 1)


@kernel
def _read(data: Bytes, runtime: Record, position: int, settlement: Record) -> tuple[int, int, int, int, int, int]:
    """Describe an entry in the settlement. Returns its flags, window, denomination, clock time, id and segment."""
    kind, deadline, at, _ = entry_at(data, position - runtime.queue_base)
    settlement.auction_ts, time, id_start, at = times_at(data, deadline, at)
    settlement.handle, settlement.entry, settlement.has_entry = runtime.handle, position, True
    if kind == IMPRESSION:
        return 0, 0, 0, time, 0, 0
    id_hash = hash_of(data, id_start, at)
    flags, at = get_varint(data, at, len(data))
    seconds, at = get_varint(data, at, len(data))
    denomination, at = get_varint(data, at, len(data))
    settlement.model, at = get_varint(data, at, len(data))
    settlement.won_price, at = get_varint(data, at, len(data))
    above, at = get_varint(data, at, len(data))
    below, at = get_varint(data, at, len(data))
    settlement.cost, at = get_varint(data, at, len(data))
    settlement.reserve, at = get_varint(data, at, len(data))
    settlement.offer, at = get_varint(data, at, len(data))
    settlement.top, settlement.second = settlement.won_price + above, settlement.won_price - below
    settlement.cleared, settlement.paused = flags & _CLEARED != 0, flags & _PAUSED != 0
    settlement.unit_assumed, settlement.side = flags & _UNIT_ASSUMED != 0, flags // _SIDE - 1
    segment_start, segment_end = text_at(data, text_at(data, at)[1])
    return flags, 1000 * seconds, denomination, time, id_hash, hash_of(data, segment_start, segment_end)


@kernel
def entry_texts(state: State, handles: Ints, positions: Ints) -> EntryTexts:
    """A copy of the texts of these entries. An impression has only an id."""
    size, bounds = 0, np.zeros((2, TEXT_COUNT, len(handles)), np.int64)
    for row, handle in enumerate(handles):
        start = positions[row] - state.runtimes[handle].queue_base
        size += entry_at(queue_bytes(state.stores, state.runtimes[handle]), start)[3] - start
    out, size = np.empty(size, np.uint8), 0
    for row, handle in enumerate(handles):
        data = queue_bytes(state.stores, state.runtimes[handle])
        kind, deadline, at, _ = entry_at(data, positions[row] - state.runtimes[handle].queue_base)
        _, _, start, end = times_at(data, deadline, at)
        for column in range(1 if kind == IMPRESSION else bounds.shape[1]):
            if column == 1:
                for _ in range(_NUMBERS_AFTER_ID):
                    end = get_varint(data, end, len(data))[1]
            if column:
                start, end = text_at(data, end)
            bounds[0, column, row], bounds[1, column, row] = size, size + end - start
            for byte in data[start:end]:
                out[size], size = byte, size + 1
    starts, ends = bounds[0], bounds[1]
    columns = [Packed(out, starts[column], ends[column]) for column in range(len(starts))]
    return EntryTexts(columns[0], columns[1], columns[2], columns[3])
