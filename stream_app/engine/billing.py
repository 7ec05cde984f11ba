"""Opening and closing sellers' billing periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_app.engine.contracts import next_period, put_in_force, terms_date
from stream_app.engine.inputs import Close
from stream_app.engine.metrics.windows import has_panes, note_tallies, start_panes
from stream_app.engine.outputs import FORMAT, Entry, PeriodClose
from stream_app.engine.periods import PERIODS, period_label, period_of_day
from stream_app.engine.rules import Contract, Rules
from stream_app.engine.settling.context import StepContext
from stream_app.engine.state.accounts import NEVER, NO_TERMS, OUTSIDE, PERIOD_COUNTS
from stream_app.engine.state.book import Book
from stream_app.engine.state.directory import UNKNOWN
from stream_app.engine.state.stores import (
    MEASURED,
    MODEL_STORES,
    ORDERS,
    SLACKS,
    TAKES,
    UNFINALIZED,
    Arrays,
    replace_store,
    resize,
    store_index,
)
from stream_app.engine.state.terms import Terms
from stream_app.market.ledger import TOTALS, pay_refund, refund_due, start_period
from stream_app.market.money import MICROS, MU_ONE
from stream_app.market.outcomes.measured import MEASURES
from stream_app.market.policies import FIXED, POLICY_COUNT
from stream_app.market.sums import LOW, clamped, exact
from stream_app.market.tally import ACTUAL_PAYOUT, WINS, count_actual
from stream_app.support.compiled import Ints, Records, kernel

_KEPT_SLACKS = 36  # closed periods. A sale of an earlier one is reversed erring for the seller.
_NO_MEASURES = np.zeros((len(MEASURES), 2), np.int64)


def cross_periods(context: StepContext, rows: Ints, handles: Ints, ts: Ints) -> Records:
    """Do what is due before these sellers' next records: the metrics pane, then the close, then the opening.

    Returns whether each seller's contract is new or has changed.
    """
    book, has_news = context.book, np.zeros(len(handles), np.bool_)
    is_open = book.accounts["is_open"][handles] != 0
    if (rolling := ts >= book.accounts["pane_end"][handles]).any():
        context.add_windows(rows[rolling & is_open], handles[rolling & is_open])
        start_panes(book, handles[rolling], ts[rolling])
    if (closing := is_open & (ts >= book.accounts["period_end"][handles])).any():
        context.add_entries(rows[closing].tolist(), close_periods(context, handles[closing]))
    if (opening := closing | ~is_open).any():
        handles, ts = handles[opening], ts[opening]
        has_news[opening] = open_periods(book, handles, ts, _move_to_next_period(book, handles, ts))
    return has_news


def open_periods(book: Book, handles: Ints, ts: Ints, dates: dict[int, int]) -> Records:
    """Those whose spans are set. Returns whether each seller's contract is new or has changed."""
    accounts, is_first = book.accounts, book.accounts["first_seq"][handles] == 0
    _start_periods(accounts, book.runtimes, book.learners, handles)
    for total in TOTALS:
        accounts["live"][total][handles] = 0
    for field in ("period_sums", *PERIOD_COUNTS, "terms_as_of", "is_shrunk"):
        accounts[field][handles] = 0
    accounts["is_open"][handles], accounts["first_seq"][handles] = 1, accounts["seq"][handles] + 1
    accounts["exposed_through"][handles[is_first]] = ts[is_first]
    note_used_days(accounts, handles, accounts["period_day"][handles], days_after(book, handles))
    return np.asarray(apply_terms(book, handles, ts, dates, book.rules.time_zone) | is_first)


def open_accounts(book: Book, handles: Ints, ts: Ints) -> Records:
    """For sellers with no period yet: the span and terms of the one at `ts`, for their accounts and quotes to show."""
    assert not book.accounts["first_seq"][handles].any()
    return apply_terms(book, handles, ts, _move_to_next_period(book, handles, ts), book.rules.time_zone)


def days_after(book: Book, handles: Ints) -> Ints:
    """Of the sellers' open or last periods."""
    codes, own = np.unique(_period_codes(book, handles), return_inverse=True)
    days = [period_of_day(PERIODS[code % 4], "UTC", code // 4).day_after for code in codes.tolist()]
    return np.array(days, np.int64)[own]


def shown_terms(book: Book, handle: int) -> dict[str, Any]:
    """The fields that all of a seller's settlements have in its open or last period."""
    account = book.accounts[handle]
    label = period_label(PERIODS[account["period_kind"]], int(account["period_day"]))
    return {"period": label, **book.terms[int(book.runtimes["terms"][handle])].shown}


def _period_codes(book: Book, handles: Ints) -> Ints:
    return np.asarray(4 * book.accounts["period_day"][handles] + book.accounts["period_kind"][handles])


def _move_to_next_period(book: Book, handles: Ints, ts: Ints) -> dict[int, int]:
    """Set the period's span alone. Returns the date of the terms, by the handle of each seller with contract orders."""
    accounts, periods = book.accounts, np.empty((len(handles), 4), np.int64)
    has_begun = accounts["first_seq"][handles] != 0
    codes, ends = _period_codes(book, handles) * has_begun, accounts["period_end"][handles] * has_begun
    # Sellers that had the same last period get the same next one, unless their clocks were reset.
    is_alone = accounts["reset_seq"][handles] != 0
    left = np.argsort(ts, kind="stable")
    while len(left):
        first = left[0]
        period = next_period(book, int(handles[first]), int(ts[first]))
        alike = (codes[left] == codes[first]) & (ends[left] == ends[first]) & (ts[left] < period.end)
        alike = (alike & ~is_alone[left] & ~is_alone[first]) | (left == first)
        periods[left[alike]], left = period, left[~alike]
    ordered = np.flatnonzero(book.has(handles, ORDERS)).tolist()
    dates = {int(handles[at]): terms_date(book, int(handles[at]), int(periods[at, 2]), int(ts[at])) for at in ordered}
    accounts["period_day"][handles], _, accounts["period_start"][handles], accounts["period_end"][handles] = periods.T
    accounts["period_kind"][handles] = PERIODS.index(book.rules.period)
    return dates


def apply_terms(book: Book, handles: Ints, ts: Ints, dates: dict[int, int], time_zone: str) -> Records:
    """To periods in which no money has moved. Returns whether each seller's terms have changed."""
    accounts, was, terms = book.accounts, book.runtimes["terms"][handles], book.terms.of_file(book.names(handles))
    for at in np.flatnonzero(book.has(handles, ORDERS)).tolist():
        handle = int(handles[at])
        account = accounts[handle]
        label = (
            period_label(PERIODS[account["period_kind"]], int(account["period_day"])) if account["is_open"] else None
        )
        contract, order = put_in_force(book, handle, dates[handle], label)
        terms[at] = book.terms.index_of(Terms(contract, time_zone, order))
    if (changed := terms != was).any():
        _change_terms(book, handles[changed], ts[changed], was[changed], terms[changed])
    return np.asarray(changed)


def _change_terms(book: Book, handles: Ints, ts: Ints, was: Ints, terms: Ints) -> None:
    accounts, learners = book.accounts, book.runtimes["learner"][handles]
    is_new, old, new = was == NO_TERMS, book.terms.rows[np.where(was == NO_TERMS, terms, was)], book.terms.rows[terms]
    book.set_terms(handles, terms, was)
    accounts["is_paused"][handles[is_new]] = book.partition.is_paused
    if (switching := (old["policy"] != new["policy"]) & (learners != 0)).any():
        policies, own = new["policy"][switching], learners[switching]
        mus = book.learners["shadows"]["mu"][own, np.minimum(policies, POLICY_COUNT - 1)]
        accounts["live"]["mu"][handles[switching]] = np.where(policies == FIXED, MU_ONE, mus)
        book.learners["steering"][own] = book.learners["shadow_steering"][own]
    refitting = np.any([old[field] != new[field] for field in ("alpha", "learns_offers")], axis=0)  # μ depends on α
    accounts["next_training"][handles[refitting]] = 0
    accounts["install_at"][handles] = 0  # a fit that is under way was for the old terms
    if (converting := (old["denomination"] != new["denomination"]) & (accounts["clock"][handles] != 0)).any():
        _forget_former_denomination(book, handles[converting], ts[converting])
    stopping = (new["policy"] == FIXED) & (old["policy"] != FIXED)
    accounts["samples"][handles[stopping]] = 0
    if (afresh := converting | stopping | (old["learns_from_outcomes"] != new["learns_from_outcomes"])).any():
        _start_learning_afresh(book, handles[afresh])
    book.fill(handles[old["learns_offers"] > new["learns_offers"]], TAKES)
    accounts["fallback"][handles[new["is_measured"] == 0]] = 0
    book.fill(handles[(new["is_measured"] != 0) & ~book.has(handles, MEASURED)], MEASURED, _NO_MEASURES)


def _forget_former_denomination(book: Book, handles: Ints, ts: Ints) -> None:
    """Amounts in another currency or unit can neither be added to the new ones nor be learned from."""
    accounts, learners = book.accounts, book.runtimes["learner"][handles]
    since = np.maximum(ts, accounts["clock"][handles] + 1)
    accounts["currency_since"][handles], accounts["actuals"][handles] = since, 0
    accounts["actuals"][handles, WINS, LOW] = accounts["pending_wins"][handles]
    for total in (*TOTALS, "bank", "floor_deficit"):
        accounts["baseline"][total][handles] = book.learners["shadows"][total][learners] = 0
    book.fill(handles, MEASURED)
    note_tallies(book, handles[has_panes(book, handles)], since[has_panes(book, handles)])


def _start_learning_afresh(book: Book, handles: Ints) -> None:
    """A model from bids means nothing to one from outcomes, nor the other way round."""
    for field in ("next_training", "fallback", "recent", "as_single"):
        book.accounts[field][handles] = 0
    from_outcomes = book.terms_rows(handles, "learns_from_outcomes") != 0
    book.learners["steering"]["hours"][book.runtimes["learner"][handles[from_outcomes]]] = 0
    for store in MODEL_STORES:
        book.fill(handles, store)


def periods_to_close(book: Book, order: Close) -> list[str]:
    """Their sellers, in order of name, which a restore does not change."""
    directory, through = book.directory, NEVER if order.through is None else order.through
    numbers = (
        directory.due("closes_at", through + 1) if order.sellers is None else directory.find(list(set(order.sellers)))
    )
    rows = directory.rows[numbers := numbers[numbers != UNKNOWN]]
    is_due = rows["closes_at"] < min(through + 1, NEVER)
    if (
        order.through is None
    ):  # one that has not begun was opened by an earlier close, and closing it would open another
        is_due &= rows["period_start"] <= np.maximum(rows["clock"], order.at or 0)
    return sorted(directory.names(numbers[is_due]))


def close_periods(context: StepContext, handles: Ints) -> list[Entry]:
    """Pay the refunds. The ledgers keep the closed period's figures until the next one opens."""
    book, accounts = context.book, context.book.accounts
    assert accounts["is_open"][handles].all()
    before, is_manual = accounts["live"][handles], book.rules.final == "manual"
    accounts["is_open"][handles] = 0
    accounts["seq"][handles] += 1
    with context.contributions.of(handles):
        state = accounts, book.runtimes, book.learners, book.terms.rows, book.stores
        _close(*state, handles, days_after(book, handles), is_manual)
    totals = [
        *(before[name] for name in ("revenue", "payout", "bank", "floor_deficit")),
        accounts["closed_payout"][handles],
    ]
    numbers = ("period_kind", "period_day", "seq", "period_start", "period_end", *PERIOD_COUNTS)
    indexes = book.runtimes["terms"][handles].tolist()
    shared = {index: _close_terms(book.rules, book.terms[index]) for index in set(indexes)}
    columns = zip(
        book.names(handles),
        map(shared.__getitem__, indexes),
        np.column_stack([*(accounts[name][handles] for name in numbers), before["auctions"], before["sold"]]).tolist(),
        exact(np.stack(totals, axis=1)),
        exact(accounts["period_sums"][handles]),
        strict=True,
    )
    return [_close_record(*each) for each in columns]


def payment_terms(rules: Rules, contract: Contract) -> dict[str, Any]:
    """They are published, so that no later change of the file alters a payment."""
    payee = rules.payees.get(contract.payee or "")
    return {
        "minimum_payout_micros": int(contract.minimum_payout * MICROS),
        "payee": contract.payee,
        "payee_minimum_micros": None if contract.payee is None else int(payee.minimum_payout * MICROS) if payee else 0,
        "payout_currency": (payee and payee.payout_currency) or contract.payout_currency,
        "deployment_name": rules.deployment_name,
    }


def _close_terms(rules: Rules, terms: Terms) -> dict[str, Any]:
    contract = terms.contract
    takes = {"min_take": float(contract.min_take), "max_take": float(contract.max_take)}
    return (
        terms.shown
        | payment_terms(rules, contract)
        | {"final": rules.final}
        | (takes if contract.offers == "learned" else {})
    )


def _close_record(
    seller: str, terms: dict[str, Any], numbers: Sequence[int], totals: Sequence[int], sums: Sequence[int]
) -> PeriodClose:
    kind, day, seq, start, end, unsold_counted, unshown, unit_assumed, auctions, sales = numbers
    revenue, paid, bank, floor_deficit, paid_in_all = totals
    assert paid_in_all - paid == max(0, -bank, -floor_deficit), "the refund is the larger deficit"
    assert sales + unsold_counted + unshown <= auctions
    return PeriodClose(
        format=FORMAT,
        seller=seller,
        seq=seq,
        ts=end,
        period=period_label(PERIODS[kind], day),
        **terms,
        period_start=start,
        period_end=end,
        auctions=auctions,
        sales=sales,
        total_revenue_micros=revenue,
        total_cost_micros=paid - sums[OUTSIDE] - floor_deficit,
        total_share_micros=paid - sums[OUTSIDE] - bank,
        total_payout_micros=paid_in_all,
        total_fee_micros=revenue - paid_in_all,
        floor_deficit_micros=floor_deficit,
        share_deficit_micros=bank,
        price_micros=0,
        payout_micros=paid_in_all - paid,
        fee_micros=paid - paid_in_all,
        bank_micros=bank + paid_in_all - paid,
        **shown_sums(sums),
        unsold_counted=unsold_counted,
        unshown=unshown,
        unit_assumed=unit_assumed,
    )


def shown_sums(sums: Sequence[int]) -> dict[str, Any]:
    """A period's reversals and adjustments, as its close and the seller's account name them."""
    names = ("reversals", "reversed_revenue_micros", "reversed_payout_micros", "adjustments", "adjusted_micros")
    return dict(zip(names, sums[:OUTSIDE], strict=True))


@kernel
def note_used_days(accounts: Records, handles: Ints, firsts: Ints, afters: Ints) -> None:
    """When the runs are too many, the days between the two earliest count as used."""
    runs = np.empty((4, 2), np.int64)
    for seller, handle in enumerate(handles):
        used, first, after, count = accounts[handle].used_days, firsts[seller], afters[seller], 0
        for run in range(len(used)):
            if used[run, 0] <= after and first <= used[run, 1] and used[run, 1]:
                first, after = min(first, used[run, 0]), max(after, used[run, 1])
            elif used[run, 1]:
                runs[count, 0], runs[count, 1], count = used[run, 0], used[run, 1], count + 1
        place, count = count, count + 1
        while place and runs[place - 1, 0] > first:
            runs[place, 0], runs[place, 1], place = runs[place - 1, 0], runs[place - 1, 1], place - 1
        runs[place, 0], runs[place, 1] = first, after
        if count > len(used):
            runs[1, 0] = runs[0, 0]
        for run in range(len(used)):
            source = run + count - len(used)
            used[run, 0], used[run, 1] = (runs[source, 0], runs[source, 1]) if source >= 0 else (0, 0)


@kernel
def _start_periods(accounts: Records, runtimes: Records, learners: Records, handles: Ints) -> None:
    for handle in handles:
        account = accounts[handle]
        start_period(account.live)
        start_period(account.baseline)
        for policy in range(POLICY_COUNT * account.has_learner):
            start_period(learners[runtimes[handle].learner].shadows[policy])


@kernel
def _close(
    accounts: Records,
    runtimes: Records,
    learners: Records,
    all_terms: Records,
    stores: Arrays,
    handles: Ints,
    afters: Ints,
    is_manual: bool,
) -> None:
    """Pay the refunds, and note what each period has then paid beyond its promises, which a reversal may take back."""
    for seller, handle in enumerate(handles):
        account, runtime = accounts[handle], runtimes[handle]
        live, terms = account.live, all_terms[runtime.terms]
        count_actual(account.actuals[ACTUAL_PAYOUT], terms.is_per_thousand, *refund_due(live))
        pay_refund(live)
        for policy in range(POLICY_COUNT * account.has_learner):
            pay_refund(learners[runtime.learner].shadows[policy])
        account.closed_kind, account.closed_day = account.period_kind, account.period_day
        account.closed_denomination = terms.denomination
        for word in range(2):
            account.closed_revenue[word], account.closed_payout[word] = live.revenue[word], live.payout[word]
        if live.sold:
            at = store_index(handle, SLACKS)
            stores[at] = stores[at][1 - _KEPT_SLACKS :]
            slack = account.first_seq, account.seq, clamped(live.floor_deficit), clamped(live.bank)
            replace_store(stores, account, runtime, SLACKS, _with_row(stores, at, np.array(slack)))
        if is_manual:
            period = (
                afters[seller],
                account.period_kind,
                account.period_day,
                terms.denomination,
                account.first_seq,
                account.seq,
            )
            rows = _with_row(stores, store_index(handle, UNFINALIZED), np.array(period))
            replace_store(stores, account, runtime, UNFINALIZED, rows)
        else:
            account.finalized_until = max(account.finalized_until, afters[seller])


@kernel
def _with_row(stores: Arrays, at: int, row: Ints) -> Ints:
    resize(stores, at, len(stores[at]) + 1)
    rows: Ints = stores[at]
    for column, word in enumerate(row):
        rows[-1, column] = word
    return rows


def latest_time(book: Book) -> int:
    """Of any auction that has been settled."""
    return book.directory.latest_time
