"""The loop that settles auctions and impressions, up to each seller's next boundary in time."""

import functools
from typing import NamedTuple

import numpy as np

from stream_app.engine.inputs import FIRST_PRICE, UNIT_IMPLIED_CPM, UNSTATED_CURRENCY, UNSTATED_PRICING, Batch
from stream_app.engine.outputs import AT_BOUNDARY, DUPLICATE, NO_SIDE, SETTLED, WAITING
from stream_app.engine.settling.booking import Settings, State, book_settlement, keep_sample, reserve_of
from stream_app.engine.settling.guards import repeat_verdict, terms_verdict
from stream_app.engine.settling.impressions import (
    TRAINS_FLOORS,
    TRAINS_OFFERS,
    claim_impression,
    end_waits,
    enqueue,
    has_due_wait,
    is_at_boundary,
    take_impression,
)
from stream_app.engine.state.accounts import NEVER
from stream_app.engine.state.history import has_stale_row, wins_lot
from stream_app.engine.state.ids import HAS_SLOTS, memorize, recalls, remember
from stream_app.engine.state.queue import NOT_FOUND, EntryTexts, find_entries
from stream_app.engine.state.segments import note_segment, row_of
from stream_app.engine.state.stores import (
    HISTORY,
    MARKED_IDS,
    MEASURED,
    OUTCOME_HISTORY,
    SEGMENTS,
    Arrays,
    append_word,
    rows_at,
    store_index,
    writable_store,
)
from stream_app.market.clearing import sale_price, sells
from stream_app.market.money import ABSENT, ALPHA_ONE
from stream_app.market.outcomes.floors import ARMS, HOLDOUT, UNVARIED, draw_arm
from stream_app.market.outcomes.measured import count_auction
from stream_app.market.outcomes.response import NO_SEGMENT
from stream_app.market.policies import FIXED
from stream_app.market.sums import LOW, add
from stream_app.market.tally import (
    CURRENCY_ASSUMED,
    IMPRESSIONS,
    UNIT_ASSUMED,
    UNKNOWN_ARM,
    UNTIMED,
    WINS,
    count_doubts,
)
from stream_app.support.borrowing import borrowed
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel
from stream_app.support.texts import Texts, crc32_of

PAUSED_ARM, _UNKNOWN_ARM = UNVARIED + 1, UNVARIED + 2  # UNVARIED stands for none
_ARM_NAMES = (*ARMS, "", "paused")


class Columns(NamedTuple):
    """A batch's rows as the kernels take them. They are a copy, since a win can turn into its early impression."""

    numbers: Records
    times: Ints  # by which the sellers' clocks move
    handles: Ints
    texts: EntryTexts
    id_hashes: Ints
    segment_hashes: Ints
    arms: Ints

    @classmethod
    def of(cls, batch: Batch, handles: Ints) -> "Columns":
        auctions = batch.auctions
        texts = EntryTexts(
            *(each.packed for each in (auctions.ids, auctions.winners, auctions.segments, auctions.arms))
        )
        numbers = np.ascontiguousarray(auctions.numbers).view(np.int64).copy().view(auctions.numbers.dtype)
        times = batch.clock_times(numbers["ts"], batch.origins)
        return cls(
            numbers, times, handles, texts, auctions.ids.hashes(), auctions.segments.hashes(), arms_of(auctions.arms)
        )


def arms_of(names: Texts) -> Ints:
    hashes = names.hashes()
    return np.select([hashes == each for each in _arm_hashes()], range(len(_ARM_NAMES)), _UNKNOWN_ARM)


@functools.cache
def _arm_hashes() -> Ints:
    return Texts.of(_ARM_NAMES).hashes()


@kernel
def settle_rows(
    state: State, settings: Settings, columns: Columns, rows: Ints, settlements: Records, ended: Records, count: Ints
) -> tuple[Ints, Ints]:
    """Settle `rows` in order. A seller stops at a row whose verdict says that it needs something first.

    Returns the rows that are left, and among them the one at which each seller stopped.
    """
    state, columns, settlements, ended = borrowed((state, columns, settlements, ended))
    accounts, runtimes, learners, all_terms, stores, id_indexes, queue_indexes, segment_costs = state
    auctions, times, handles, texts, id_hashes, segment_hashes, arms = columns
    stopped = np.zeros(len(accounts), np.bool_)
    left, stops = np.empty_like(rows), np.empty_like(rows)
    left_count = stop_count = 0
    for row in rows:
        handle, auction, time, settlement = handles[row], auctions[row], times[row], settlements[row]
        if stopped[handle]:
            left[left_count], left_count = row, left_count + 1
            continue
        account, runtime, id_hash, segment = accounts[handle], runtimes[handle], id_hashes[row], segment_hashes[row]
        verdict, now, early_impression = SETTLED, 0 if auction.is_impression else time, NOT_FOUND
        if has_due_wait(account, now, settings.max_pending_bytes):
            verdict = end_waits(state, settings, handle, now, NEVER, row, ended, count)

        if verdict == SETTLED and not auction.is_impression:
            verdict = repeat_verdict(
                stores, id_indexes, account, runtime, settings.retention, settings.settles_untimed, auction, id_hash
            )
            if verdict == SETTLED and auction.top != ABSENT and account.queue_tail > account.queue_head:
                win, _, early_impression = find_entries(
                    stores, queue_indexes, account, runtime, texts.ids, row, id_hash
                )
                verdict = SETTLED if win == NOT_FOUND else DUPLICATE
            if verdict == SETTLED:
                verdict = terms_verdict(all_terms, account, runtime, auction, time, settlement)
            if verdict == SETTLED and is_at_boundary(account, time):
                verdict = AT_BOUNDARY

        if verdict == SETTLED and not auction.is_impression:
            terms, is_marked_ahead = all_terms[runtime.terms], auction.checked_seq > account.seq
            account.clock, account.auction_clock = max(account.clock, time), max(account.auction_clock, time)
            arm = _take_side(account, terms, arms[row], settlement)
            if terms.is_measured:
                _measure(stores, account, runtime, terms, texts, row, segment, settlement)
                if auction.reserve == ABSENT and arm >= UNVARIED:
                    arm = draw_arm(crc32_of(texts.ids, row), runtime.salt, terms.holdout)
            settlement.cost, settlement.reserve = auction.cost, auction.reserve
            if auction.cost == ABSENT:
                settlement.cost = _contract_cost(account, rows_at(segment_costs, runtime.terms), segment)
            if auction.reserve == ABSENT:
                settlement.reserve = reserve_of(stores, account, runtime, terms, settlement.cost, segment, arm)
            _clear(account, terms, auction, id_hash, settlement)
            _note_doubts(account, terms, settings, auction, settlement)
            training = _draw_samples(stores, account, runtime, terms, settings, time, id_hash, settlement)

            verdict = WAITING
            if terms.impression_within and (settlement.sold or training):
                enqueue(state, handle, settlement, time, training, texts, row)
            elif training:
                keep_sample(stores, account, runtime, terms, settlement, time, segment)
            if not (terms.impression_within and settlement.sold):
                settlement.auction_ts, learner = ABSENT, learners[runtime.learner]
                book_settlement(stores, account, runtime, learner, terms, settlement, settings.counts_unsold)
                verdict = settlement.verdict
            remember(stores, id_indexes, account, runtime, settings.retention, id_hash, auction.ts)
            if auction.same_as or is_marked_ahead:
                _remember_more(state, settings, handle, auction, id_hash, is_marked_ahead)
            if verdict == WAITING and early_impression != NOT_FOUND:
                auction.ts, times[row] = claim_impression(state, handle, early_impression)
                verdict, auction.is_impression, settlement.came_early = SETTLED, True, True

        if verdict == SETTLED and auction.is_impression:
            verdict = take_impression(state, handle, auction.ts, times[row], texts, row, id_hash, settlement)
        settlement.verdict, settlement.row = verdict, row
        if verdict < 0:
            stopped[handle], stops[stop_count], stop_count = True, row, stop_count + 1
            left[left_count], left_count = row, left_count + 1
    return left[:left_count], stops[:stop_count]


@inlined
def _take_side(account: Record, terms: Record, arm: int, settlement: Record) -> int:
    """Returns the arm that decides the reserve. It is past the three that are drawn if the auction has to draw one."""
    settlement.paused = account.is_paused or arm == PAUSED_ARM
    settlement.unknown_arm = terms.is_measured and arm == _UNKNOWN_ARM
    has_side = terms.is_measured and arm < UNVARIED and not settlement.paused
    settlement.side = int(arm == HOLDOUT) if has_side else NO_SIDE
    return HOLDOUT if settlement.paused else arm if terms.is_measured else UNVARIED


@inlined
def _measure(
    stores: Arrays,
    account: Record,
    runtime: Record,
    terms: Record,
    texts: EntryTexts,
    row: int,
    segment: int,
    settlement: Record,
) -> None:
    if segment and row_of(rows_at(stores, store_index(runtime.handle, SEGMENTS)), segment) == NO_SEGMENT:
        note_segment(stores, account, runtime, texts.segments, row, segment)
    if settlement.side != NO_SIDE:
        count_auction(writable_store(stores, runtime, MEASURED), account.recent, terms.holdout, settlement.side)


@inlined
def _contract_cost(account: Record, costs: Ints, segment_hash: int) -> int:
    row = row_of(costs, segment_hash)
    return int(account.default_cost if row == NO_SEGMENT else costs[row, 1])


@inlined
def _clear(account: Record, terms: Record, auction: Record, id_hash: int, settlement: Record) -> None:
    """Whether it has a winner, and at what price, unless the record states that."""
    is_first_price = (
        terms.is_first_price != 0 if auction.pricing == UNSTATED_PRICING else auction.pricing == FIRST_PRICE
    )
    top, second = auction.top, max(auction.top, 0) if is_first_price and not auction.is_cleared else auction.second
    if not terms.learns_from_outcomes and account.policy != FIXED:
        count_doubts(account.actuals, auction.reserve, top, second, is_first_price)
    settlement.ts = settlement.auction_ts = auction.ts
    settlement.model, settlement.cleared, settlement.offer = account.model, auction.is_cleared, ABSENT
    settlement.sold = auction.is_cleared or sells(top, settlement.reserve)
    if settlement.sold:
        settlement.won_price = second if auction.is_cleared else sale_price(second, settlement.reserve)
        settlement.offer = auction.offer
        account.offer_majority += 1 if auction.offer != ABSENT else -1
        assert settlement.won_price <= top
    elif terms.impression_within:
        # A lower floor would have sold it, but only so many wins are shown. Its id decides if it would have been.
        shown, wins = account.actuals[IMPRESSIONS, LOW], account.actuals[WINS, LOW]
        if (id_hash & 0xFFFFFFFF) / 2**32 * wins > shown:
            top, second = ABSENT, 0
    settlement.top, settlement.second = top, second


@inlined
def _note_doubts(account: Record, terms: Record, settings: Settings, auction: Record, settlement: Record) -> None:
    if auction.unit == UNIT_IMPLIED_CPM and not terms.states_unit:
        settlement.unit_assumed = True
        add(account.actuals[UNIT_ASSUMED], 1)
    if terms.doubts_currency and settlement.sold and auction.currency == UNSTATED_CURRENCY:
        settlement.currency_assumed = True
        add(account.actuals[CURRENCY_ASSUMED], 1)
    if settlement.unknown_arm:
        add(account.actuals[UNKNOWN_ARM], 1)
    if auction.is_untimed and settings.retention.ms and not settings.settles_untimed:
        settlement.untimed = True
        add(account.actuals[UNTIMED], 1)


@inlined
def _draw_samples(
    stores: Arrays,
    account: Record,
    runtime: Record,
    terms: Record,
    settings: Settings,
    time: int,
    id_hash: int,
    settlement: Record,
) -> int:
    """Which histories the auction enters."""
    account.volume += 1
    if account.policy == FIXED:
        return 0
    # A large holdout would fill the histories with one floor and one take. It gets half of each.
    crowding = 1.0
    if terms.is_measured and 2 * terms.holdout > ALPHA_ONE:
        is_held_out = settlement.side == 1 or settlement.paused
        crowding = 2 * (terms.holdout if is_held_out else ALPHA_ONE - terms.holdout) / ALPHA_ONE
    training = TRAINS_FLOORS * wins_lot(id_hash, crowding * account.volume, settings.history_cap)
    if terms.learns_offers and settlement.offer != ABSENT:
        account.win_volume += 1
        training += TRAINS_OFFERS * wins_lot(id_hash, crowding * account.win_volume, settings.history_cap)
    if training or terms.impression_within:
        return training
    ring = OUTCOME_HISTORY if terms.learns_from_outcomes else HISTORY
    cursor = account.outcome_cursor if terms.learns_from_outcomes else account.history_cursor
    return TRAINS_FLOORS * has_stale_row(stores, store_index(runtime.handle, ring), cursor, time - settings.history_ms)


@kernel
def _remember_more(
    state: State, settings: Settings, handle: int, auction: Record, id_hash: int, is_marked_ahead: bool
) -> None:
    account, runtime, stores = state.accounts[handle], state.runtimes[handle], state.stores
    if auction.same_as and not recalls(stores, state.id_indexes, account, runtime, auction.same_as ^ HAS_SLOTS):
        account.has_slots = True
        memorize(
            stores, state.id_indexes, account, runtime, settings.retention, auction.same_as ^ HAS_SLOTS, auction.ts
        )
    if is_marked_ahead:
        append_word(stores, store_index(handle, MARKED_IDS), account.marked_cursor, id_hash)
