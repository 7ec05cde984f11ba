"""The loop that settles auctions, up to each seller's next boundary in time."""

import functools
from typing import NamedTuple

import numpy as np

from stream_app.engine.guards import NEEDS_TERMS, verdict_on
from stream_app.engine.inputs import FIRST_PRICE, UNSTATED_PRICING, Batch
from stream_app.engine.outputs import SETTLED
from stream_app.engine.state.accounts import LEDGER_COUNT, LIVE, LIVE_STEERING, SHADOW_STEERING
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import offer_to_history
from stream_app.engine.state.ids import Keeping, remember
from stream_app.engine.state.segments import LEVEL, note_segment, row_of
from stream_app.engine.state.stores import (
    COST_LEVELS,
    CURVE,
    HISTORY,
    MEASURED,
    OUTCOMES,
    REVENUE_PEAKS,
    SEGMENTS,
    Arrays,
    place,
)
from stream_app.market.adaptive import steer
from stream_app.market.clearing import sells
from stream_app.market.curve import step_at
from stream_app.market.ledger import keeps_promises, run_auction
from stream_app.market.money import ABSENT, effective_cost, grossed_up
from stream_app.market.outcomes.floors import (
    ARMS,
    HOLDOUT,
    LEVEL_ONE,
    UNVARIED,
    at_level,
    combined_level,
    draw_arm,
    floor_of,
    without_level,
)
from stream_app.market.outcomes.measured import count_auction, count_money, count_recent
from stream_app.market.outcomes.response import NO_SEGMENT
from stream_app.market.policies import ADAPTIVE, NAIVE, PREFIX, REFUND, Model, reserve_for
from stream_app.market.sums import HIGH, LOW, add
from stream_app.market.tally import (
    ACTUAL_AUCTIONS,
    ACTUAL_PAYOUT,
    ACTUAL_REVENUE,
    ACTUAL_SOLD,
    UNSHADOWED,
    count_actual,
    count_doubts,
)
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel
from stream_app.support.packed import Packed
from stream_app.support.texts import Texts, crc32_of

_NO_SIDE = -1  # of an auction with no arm; 1 is inside the holdout, and 0 outside


class Columns(NamedTuple):
    """A batch's auctions as the kernels take them."""

    numbers: Records
    times: Ints  # by which the sellers' clocks move
    slots: Ints
    id_hashes: Ints
    ids: Packed
    segment_hashes: Ints
    segments: Packed
    sides: Ints  # of the holdout
    arms: Ints  # UNVARIED where the auction states none of ours

    @classmethod
    def of(cls, batch: Batch, slots: Ints) -> "Columns":
        auctions = batch.auctions
        ids, segments, arms = auctions.ids, auctions.segments, auctions.arms
        hashes = arms.hashes()
        stated = np.select([hashes == each for each in _arm_hashes()], range(len(ARMS)), UNVARIED)
        sides = np.where(arms.packed.starts == arms.packed.ends, _NO_SIDE, stated == HOLDOUT)
        return cls(
            np.ascontiguousarray(auctions.numbers),
            batch.clock_times(auctions.numbers["ts"], batch.origins),
            slots,
            ids.hashes(),
            ids.packed,
            segments.hashes(),
            segments.packed,
            sides,
            stated,
        )


@functools.cache
def _arm_hashes() -> Ints:
    return Texts.of(ARMS).hashes()


def settle_until_boundaries(book: Book, columns: Columns, rows: Ints, settlements: Records) -> tuple[Ints, Ints]:
    """Settle `rows` in order. A seller stops at an auction that needs new terms, or a new period, model or pane.

    Returns the rows that are left, and among them the one at which each seller stopped.
    """
    state = book.accounts, book.ledgers, book.steering, book.notes, book.stores, book.id_indexes, book.segment_costs
    return _settle_rows(*state, book.rules.history, Keeping.of(book.rules), columns, rows, settlements)


@kernel
def _settle_rows(
    accounts: Records,
    ledgers: Records,
    steering: Records,
    notes: Records,
    stores: Arrays,
    id_indexes: Arrays,
    segment_costs: Arrays,
    history_ms: int,
    keeping: Keeping,
    columns: Columns,
    rows: Ints,
    settlements: Records,
) -> tuple[Ints, Ints]:
    auctions, times, slots, id_hashes, ids, segment_hashes, segments, sides, arms = columns
    stopped = np.zeros(len(accounts), np.bool_)
    left, stops = np.empty_like(rows), np.empty_like(rows)
    left_count = stop_count = 0
    for row in rows:
        slot, auction, time, settlement = slots[row], auctions[row], times[row], settlements[row]
        account, note, id_hash = accounts[slot], notes[slot], id_hashes[row]
        if not stopped[slot]:
            settlement.verdict, settlement.currency = verdict_on(
                account, note, stores, id_indexes, slot, keeping, auction, time, id_hash
            )
            if settlement.verdict not in (SETTLED, NEEDS_TERMS):
                continue
            if not account.is_open or time >= min(account.period_end, account.next_training, account.pane_end):
                stopped[slot], stops[stop_count] = True, row
                stop_count += 1
        if stopped[slot]:
            left[left_count] = row
            left_count += 1
            continue

        live, segment, top = ledgers[slot, LIVE], segment_hashes[row], auction.top
        cost = auction.cost if auction.cost != ABSENT else _contract_cost(account, segment_costs[note.terms], segment)
        is_first_price = (
            note.is_first_price != 0 if auction.pricing == UNSTATED_PRICING else auction.pricing == FIRST_PRICE
        )
        second = max(top, 0) if is_first_price else auction.second
        _begin(account, note, auction, time, cost, live.mu, settlement)
        if note.learns_from_outcomes:
            if (
                segments.ends[row] > segments.starts[row]
                and row_of(stores[place(slot, SEGMENTS)], segment) == NO_SEGMENT
            ):
                note_segment(stores, accounts, notes, slot, segments, row, segment)
            if auction.reserve == ABSENT:
                arm = draw_arm(crc32_of(ids, row), note.salt, note.holdout) if arms[row] == UNVARIED else arms[row]
                settlement.reserve = _floor(account, stores, slot, live.mu, cost, segment, arm)
            _settle_outcome(account, note, live, steering, stores, slot, top, second, sides[row], settlement)
            seen = time, cost, settlement.reserve, settlement.price if settlement.sold else ABSENT, segment
            offer_to_history(stores, place(slot, OUTCOMES), account.outcome_marks, account, seen, id_hash, history_ms)
        else:
            _settle_with_shadows(account, ledgers, steering, stores, slot, top, second, settlement)
            count_doubts(account.actuals, auction.reserve, top, second, is_first_price)
            bids = time, cost, top, second
            offer_to_history(stores, place(slot, HISTORY), account.history_marks, account, bids, id_hash, history_ms)
        _finish(account, note, live, top, settlement)
        remember(stores, id_indexes, accounts, notes, slot, keeping, id_hash, auction.ts)
    return left[:left_count], stops[:stop_count]


@inlined
def _contract_cost(account: Record, costs: Ints, segment_hash: int) -> int:
    row = row_of(costs, segment_hash)
    return int(account.default_cost if row == NO_SEGMENT else costs[row, 1])


@inlined
def _begin(account: Record, note: Record, auction: Record, time: int, cost: int, mu: int, settlement: Record) -> None:
    account.seq += 1
    account.clock, note.is_changed = max(account.clock, time), True
    settlement.seq, settlement.terms, settlement.model = account.seq, note.terms, account.model
    settlement.late, settlement.early = auction.ts < account.period_start, auction.ts >= account.period_end
    settlement.cost, settlement.reserve = cost, auction.reserve
    settlement.mu = mu if account.policy in (REFUND, PREFIX) else ABSENT  # only their payouts depend on it


@inlined
def _settle_with_shadows(
    account: Record,
    ledgers: Records,
    steering: Records,
    stores: Arrays,
    slot: int,
    top: int,
    second: int,
    settlement: Record,
) -> None:
    curve, peaks = stores[place(slot, CURVE)], stores[place(slot, REVENUE_PEAKS)]
    model, cost, alpha = Model(curve, peaks), settlement.cost, account.alpha
    reserve = price = payout = 0
    for index in range(LEDGER_COUNT):  # the live ledger comes last, so its result is the one that stays
        ledger, is_live = ledgers[slot, index], index == LIVE
        policy, reserve = (account.policy, settlement.reserve) if is_live else (index, ABSENT)
        if reserve == ABSENT:
            reserve = reserve_for(policy, model, cost, ledger.mu, alpha)
        price, payout, shortfall = run_auction(ledger, policy, alpha, cost, top, second, reserve)
        if policy == ADAPTIVE and len(curve):
            _steer(account, steering[slot, LIVE_STEERING if is_live else SHADOW_STEERING], ledger, shortfall)
    settlement.sold, settlement.reserve, settlement.price, settlement.payout = (
        sells(top, reserve),
        reserve,
        price,
        payout,
    )


@inlined
def _floor(account: Record, stores: Arrays, slot: int, mu: int, cost: int, segment_hash: int, arm: int) -> int:
    """For an auction that states no reserve: the one that its quote has."""
    curve, cost_levels, segments = (
        stores[place(slot, CURVE)],
        stores[place(slot, COST_LEVELS)],
        stores[place(slot, SEGMENTS)],
    )
    cost_plus, fallback = grossed_up(cost, account.alpha), min(account.fallback, LEVEL_ONE)
    if not len(curve):
        return floor_of(arm, cost_plus, cost, cost_plus, fallback)
    row, effective = row_of(segments, segment_hash), effective_cost(cost, mu, account.alpha)
    cost_level = step_at(cost_levels, cost) if len(cost_levels) else LEVEL_ONE
    level = combined_level(cost_level, LEVEL_ONE if row == NO_SEGMENT else segments[row, LEVEL])
    learned = at_level(step_at(curve, without_level(effective, level)), level)
    return floor_of(arm, learned, effective, cost_plus, fallback)


@inlined
def _settle_outcome(
    account: Record,
    note: Record,
    ledger: Record,
    steering: Records,
    stores: Arrays,
    slot: int,
    top: int,
    second: int,
    side: int,
    settlement: Record,
) -> None:
    """The holdout is paid as NAIVE pays, so it takes nothing from the bank."""
    policy = NAIVE if side == 1 else ADAPTIVE
    price, payout, shortfall = run_auction(
        ledger, policy, account.alpha, settlement.cost, top, second, settlement.reserve
    )
    settlement.sold, settlement.price, settlement.payout = sells(top, settlement.reserve), price, payout
    add(account.actuals[UNSHADOWED], 1)
    if policy == ADAPTIVE and len(stores[place(slot, CURVE)]):
        _steer(account, steering[slot, LIVE_STEERING], ledger, shortfall)
    if side != _NO_SIDE:
        measures = stores[place(slot, MEASURED)]
        note.replaced |= 1 << MEASURED
        count_auction(measures, account.recent, note.holdout, side)
        if price or payout:
            count_money(measures, note.holdout, side, note.is_per_thousand, price, payout, 1)
            count_recent(account.recent, side, float(price - payout))


@inlined
def _steer(account: Record, steering: Record, ledger: Record, shortfall: int) -> None:
    steer(
        steering,
        ledger,
        account.alpha,
        account.mean_cost,
        account.auctions_per_day,
        shortfall,
        account.clock,
        account.period_end,
    )


@inlined
def _finish(account: Record, note: Record, ledger: Record, top: int, settlement: Record) -> None:
    price, payout = settlement.price, settlement.payout
    settlement.bank[HIGH], settlement.bank[LOW] = ledger.bank[HIGH], ledger.bank[LOW]
    add(account.actuals[ACTUAL_AUCTIONS], 1)
    add(account.actuals[ACTUAL_SOLD], settlement.sold)
    count_actual(account.actuals[ACTUAL_REVENUE], note.is_per_thousand, price)
    count_actual(account.actuals[ACTUAL_PAYOUT], note.is_per_thousand, payout)
    assert settlement.reserve <= price <= top if settlement.sold else price == payout == 0
    assert account.policy == REFUND or (keeps_promises(ledger) and payout >= settlement.cost * settlement.sold)
