"""What one auction does to its seller: the reserve that it gets, and what it adds to the ledgers and the histories."""

from typing import Any, NamedTuple

from numba import typeof, types
from numba.extending import typeof_impl

from stream_app.engine.outputs import COUNTED, NO_SIDE, SETTLED
from stream_app.engine.state.book import Book
from stream_app.engine.state.history import add_sample
from stream_app.engine.state.ids import Retention
from stream_app.engine.state.segments import LEVEL, row_of
from stream_app.engine.state.stores import (
    COST_LEVELS,
    CURVE,
    HISTORY,
    MEASURED,
    OUTCOME_HISTORY,
    REVENUE_PEAKS,
    SEGMENTS,
    Arrays,
    rows_at,
    store_index,
    writable_store,
)
from stream_app.market.adaptive import steer
from stream_app.market.clearing import sale_price, sells
from stream_app.market.curve import step_at
from stream_app.market.ledger import book_sale, keeps_promises, run_auction
from stream_app.market.money import ABSENT, capped_reserve, effective_cost, grossed_up, seller_share
from stream_app.market.outcomes.floors import HOLDOUT, LEVEL_ONE, at_level, combined_level, floor_of, without_level
from stream_app.market.outcomes.measured import count_money, count_recent
from stream_app.market.outcomes.response import NO_SEGMENT
from stream_app.market.policies import (
    ADAPTIVE,
    FIXED,
    NAIVE,
    POLICY_COUNT,
    PREFIX,
    REFUND,
    SINGLE,
    Model,
    reserve_for,
)
from stream_app.market.sums import HIGH, LOW, add
from stream_app.market.tally import (
    ACTUAL_AUCTIONS,
    ACTUAL_PAYOUT,
    ACTUAL_REVENUE,
    ACTUAL_SOLD,
    PAUSED,
    UNSHADOWED,
    count_actual,
)
from stream_app.support.compiled import Record, Records, inlined, kernel

_STATE_TYPE: list[Any] = []


class State(NamedTuple):
    """A book as the kernels take it."""

    accounts: Records
    runtimes: Records
    learners: Records
    terms: Records
    stores: Arrays
    id_indexes: Arrays
    queue_indexes: Arrays
    segment_costs: Arrays

    @classmethod
    def of(cls, book: Book) -> "State":
        arrays: Any = book.stores, book.id_indexes, book.queue_indexes, book.terms.segment_costs
        return cls(book.accounts, book.runtimes, book.learners, book.terms.rows, *arrays)


@typeof_impl.register(State)  # type: ignore[untyped-decorator]
def _type_of_state(state: State, _: object) -> Any:
    """Every state has the same, and numba would take milliseconds to work it out at each call."""
    if not _STATE_TYPE:
        _STATE_TYPE.append(types.BaseTuple.from_types(list(map(typeof, state)), State))
    return _STATE_TYPE[0]


class Settings(NamedTuple):
    """The rules as the kernels take them."""

    retention: Retention
    history_ms: int
    history_cap: int
    max_pending_bytes: int
    counts_unsold: bool
    settles_untimed: bool

    @classmethod
    def of(cls, book: Book) -> "Settings":
        rules = book.rules
        limits = rules.history, rules.history_cap, rules.max_pending_bytes
        return cls(Retention.of(rules), *limits, rules.unsold == "count", rules.untimed == "settle")


@inlined
def reserve_of(
    stores: Arrays, account: Record, runtime: Record, terms: Record, cost: int, segment_hash: int, arm: int
) -> int:
    """For an auction that states none: the one that its quote has."""
    cost_plus, curve = grossed_up(cost, account.alpha), rows_at(stores, store_index(runtime.handle, CURVE))
    if arm == HOLDOUT:
        return floor_of(HOLDOUT, cost_plus, cost, cost_plus, 0)
    if not terms.learns_from_outcomes:
        policy = SINGLE if account.as_single and account.policy not in (NAIVE, FIXED) else account.policy
        model = Model(curve, rows_at(stores, store_index(runtime.handle, REVENUE_PEAKS)))
        return reserve_for(policy, model, cost, account.live.mu, account.alpha)
    fallback = min(account.fallback, LEVEL_ONE)
    if not len(curve):
        return floor_of(arm, cost_plus, cost, cost_plus, fallback)
    cost_levels, segments = (
        rows_at(stores, store_index(runtime.handle, COST_LEVELS)),
        rows_at(stores, store_index(runtime.handle, SEGMENTS)),
    )
    row, cost_level = row_of(segments, segment_hash), step_at(cost_levels, cost) if len(cost_levels) else LEVEL_ONE
    level = combined_level(cost_level, LEVEL_ONE if row == NO_SEGMENT else segments[row, LEVEL])
    effective = cost if account.as_single else effective_cost(cost, account.live.mu, account.alpha)
    learned = at_level(step_at(curve, without_level(effective, level)), level)
    if account.as_single:
        learned = capped_reserve(learned, cost_plus, at_level(step_at(curve, 0), level))
    return floor_of(arm, learned, effective, cost_plus, fallback)


@kernel
def book_settlement(
    stores: Arrays, account: Record, runtime: Record, learner: Record, terms: Record, settlement: Record, counts: bool
) -> None:
    """The settlement says what happened, and gains its money and its place. `counts` leaves it unpublished."""
    live, price, payout, shortfall = account.live, settlement.won_price * settlement.sold, 0, 0
    assert account.is_open
    settlement.mu = live.mu if account.policy in (REFUND, PREFIX) else ABSENT  # only their payouts depend on it
    # What is held out or paused is paid as NAIVE pays, so it takes nothing from the bank.
    policy = NAIVE if settlement.side == 1 or settlement.paused else account.policy
    live.auctions += 1
    if settlement.sold:
        payout, shortfall = book_sale(
            live, policy, account.alpha, settlement.cost, settlement.offer, settlement.top, price
        )
        assert payout >= settlement.offer
        assert account.policy == REFUND or (keeps_promises(live) and payout >= settlement.cost)
        add(account.actuals[ACTUAL_SOLD], 1)
        count_actual(account.actuals[ACTUAL_REVENUE], terms.is_per_thousand, price)
        count_actual(account.actuals[ACTUAL_PAYOUT], terms.is_per_thousand, payout)
        if settlement.side != NO_SIDE and terms.is_measured:
            measures = writable_store(stores, runtime, MEASURED)
            count_money(measures, terms.holdout, settlement.side, terms.is_per_thousand, price, payout, 1)
            count_recent(account.recent, settlement.side, float(price - payout))
    add(account.actuals[ACTUAL_AUCTIONS], 1)
    if policy == ADAPTIVE and not account.as_single and account.present_stores >> CURVE & 1:
        _steer(account, learner.steering, live, shortfall)
    if terms.learns_from_outcomes:
        add(account.actuals[UNSHADOWED], 1)
        add(account.actuals[PAUSED], settlement.paused)
    elif account.has_learner:
        _run_shadows(stores, account, runtime, learner, settlement)
    else:
        reserve = grossed_up(settlement.cost, account.alpha)
        run_auction(account.baseline, NAIVE, account.alpha, settlement.cost, settlement.top, settlement.second, reserve)

    if counts and not settlement.sold:
        settlement.verdict = COUNTED
        account.unsold_counted += 1
        return
    account.seq += 1
    account.unit_assumed += settlement.unit_assumed
    settlement.verdict, settlement.seq, settlement.terms = SETTLED, account.seq, runtime.terms
    settlement.period_kind, settlement.period_day = account.period_kind, account.period_day
    settlement.late, settlement.early = settlement.ts < account.period_start, settlement.ts >= account.period_end
    settlement.price, settlement.payout = price, payout
    settlement.bank[HIGH], settlement.bank[LOW] = live.bank[HIGH], live.bank[LOW]


@inlined
def keep_sample(
    stores: Arrays, account: Record, runtime: Record, terms: Record, settlement: Record, time: int, segment_hash: int
) -> None:
    if terms.learns_from_outcomes:
        price = settlement.won_price if settlement.sold else ABSENT
        seen = time, settlement.cost, settlement.reserve, price, segment_hash
        add_sample(stores, store_index(runtime.handle, OUTCOME_HISTORY), account.outcome_cursor, account, seen)
    else:
        bids = time, settlement.cost, settlement.top, settlement.second
        add_sample(stores, store_index(runtime.handle, HISTORY), account.history_cursor, account, bids)


@inlined
def _run_shadows(stores: Arrays, account: Record, runtime: Record, learner: Record, settlement: Record) -> None:
    """Where the seller gets offers, each shadow offers a fixed take of its own price."""
    curve, cost, alpha = rows_at(stores, store_index(runtime.handle, CURVE)), settlement.cost, account.alpha
    model = Model(curve, rows_at(stores, store_index(runtime.handle, REVENUE_PEAKS)))
    makes_offers = account.as_single or settlement.offer != ABSENT
    for policy in range(POLICY_COUNT):
        ledger, shortfall = learner.shadows[policy], 0
        ledger.auctions += 1
        reserve = 0 if settlement.top == ABSENT else reserve_for(policy, model, cost, ledger.mu, alpha)
        if sells(settlement.top, reserve):
            price = sale_price(settlement.second, reserve)
            offer = max(cost, seller_share(price, alpha)) if makes_offers else ABSENT
            _, shortfall = book_sale(ledger, policy, alpha, cost, offer, settlement.top, price)
        if policy == ADAPTIVE and len(curve):
            _steer(account, learner.shadow_steering, ledger, shortfall)


@kernel
def _steer(account: Record, steering: Record, ledger: Record, shortfall: int) -> None:
    costs = account.alpha, account.mean_cost, account.auctions_per_day, shortfall
    steer(steering, ledger, *costs, account.clock, account.period_end)
