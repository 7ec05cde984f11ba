"""The orders that move money: adjustments, reversals, and impressions that are paid after their wins expired."""

from typing import Any

import numpy as np

from stream_app.engine.billing import shown_terms
from stream_app.engine.contracts import next_period
from stream_app.engine.inputs import Adjustment, LateImpression, Reversal, Sale, SellerOrder
from stream_app.engine.orders.context import OrderContext
from stream_app.engine.outputs import FORMAT, NO_SIDE, SETTLEMENT, AdjustmentEntry, ReversalEntry
from stream_app.engine.periods import PERIODS, labelled_period, period_label, period_of_day
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.rules import Contract
from stream_app.engine.settling.booking import State
from stream_app.engine.settling.impressions import enqueue, post
from stream_app.engine.settling.rows import PAUSED_ARM, arms_of
from stream_app.engine.state.accounts import (
    ADJUSTED,
    ADJUSTMENTS,
    OUTSIDE,
    REVERSALS,
    REVERSED_PAYOUT,
    REVERSED_REVENUE,
)
from stream_app.engine.state.book import Book
from stream_app.engine.state.queue import EntryTexts
from stream_app.engine.state.stores import MEASURED, SLACKS, UNFINALIZED
from stream_app.engine.state.terms import denomination_code, is_measured
from stream_app.market.ledger import keeps_promises, least_slacks, taken_back
from stream_app.market.money import seller_share
from stream_app.market.outcomes.floors import HOLDOUT, UNVARIED
from stream_app.market.outcomes.measured import count_money, count_recent
from stream_app.market.policies import REFUND
from stream_app.market.sums import BASE, HIGH, LOW, add
from stream_app.market.tally import ACTUAL_PAYOUT, ACTUAL_REVENUE, UNSHOWN, WINS, count_actual
from stream_app.support.compiled import Ints, Record
from stream_app.support.texts import Texts

_DAY_AFTER, _KIND, _DAY, _DENOMINATION, _FIRST_SEQ, _LAST_SEQ = range(6)  # of an unfinalized period


def adjust(order: Adjustment, at: OrderContext) -> None:
    book, handle = at.book, at.guarded(order)
    contract = at.contract(order, handle)
    _require_denomination(order, contract, "", order.currency, order.unit)
    named = _named_period(order, at, handle, contract)
    with at.booking(order, handle):
        sums = book.accounts["period_sums"][handle]
        for entry, amount in ((ADJUSTMENTS, 1), (ADJUSTED, order.amount), (OUTSIDE, order.amount)):
            add(sums[entry], amount)
        fields = _book(order, book, handle, 0, order.amount)
    counts_in = named and _keep_unfinalized(book, handle, *named, contract)
    at.add_entries([AdjustmentEntry(**fields, counts_in=counts_in)])


def reverse(order: Reversal, at: OrderContext) -> None:
    book, sale, handle = at.book, order.sale, at.guarded(order)
    account, share = book.accounts[handle], seller_share(sale.price, sale.alpha)
    is_labelled = 0 < account["first_seq"] <= sale.seq and sale.seq > account["reset_seq"]
    if sale.seq > account["seq"] or (is_labelled and sale.period != shown_terms(book, handle)["period"]):
        message = f"sale.seq {sale.seq} in period {quoted(sale.period)} is no settlement of {quoted(order.seller)}"
        raise Rejection(Reason.INVALID_FIELD, message)
    if book.is_corrected(handle, sale.seq):
        raise Rejection(Reason.DUPLICATE, f"the sale {quoted(sale.id)} of {quoted(order.seller)} is already reversed")
    _require_denomination(order, at.contract(order, handle), "sale.", sale.currency, sale.unit)
    with at.booking(order, handle):
        sums, counts_in = account["period_sums"], None
        if sale.seq >= account["first_seq"]:
            taken = _take_from_open_period(account["live"], sale, share, int(account["policy"]))
        else:
            taken, counts_in = (
                _take_from_closed_period(book, handle, sale, share),
                _unfinalized_at(book, handle, sale.seq),
            )
            add(sums[OUTSIDE], -taken)
        for entry, amount in ((REVERSALS, 1), (REVERSED_REVENUE, sale.price), (REVERSED_PAYOUT, taken)):
            add(sums[entry], amount)
        book.note_corrected(handle, sale.seq)
        _unmeasure(book, handle, sale, taken)
        fields = _book(order, book, handle, -sale.price, -taken)
    entry_of_sale = ReversalEntry(
        **fields,
        counts_in=counts_in,
        sale_id=sale.id,
        sale_seq=sale.seq,
        sale_period=sale.period,
        sale_cost_micros=sale.cost,
        sale_share_micros=share,
        sale_payout_micros=sale.payout,
        sale_ts=sale.ts,
        winner=sale.winner,
        segment=sale.segment,
        sale_offer_micros=sale.offer,
    )
    at.add_entries([entry_of_sale])


def pay_late_impression(order: LateImpression, at: OrderContext) -> None:
    """The win is pending again for a moment, and is posted as any other is."""
    book, step, win, handle = at.book, at.step, order.win, at.guarded(order)
    account = book.accounts[handle]
    if win.seq > account["seq"]:
        raise Rejection(Reason.INVALID_FIELD, f"win.seq {win.seq} is no settlement of {quoted(order.seller)}")
    if book.is_corrected(handle, -win.seq):
        raise Rejection(Reason.DUPLICATE, f"the win {quoted(order.id)} of {quoted(order.seller)} is already paid")
    _require_denomination(order, contract := at.contract(order, handle), "win.", win.currency, win.unit)
    with at.booking(order, handle):
        step.make_room()
        (arm,), index = arms_of(Texts.of([win.arm])), int(step.ended_count[0])
        facts = {
            "row": at.row,
            "handle": handle,
            "has_entry": True,
            "sold": True,
            "auction_ts": win.ts,
            "unshown_seq": win.seq,
            "model": account["model"],
            "cost": win.cost,
            "reserve": win.reserve,
            "offer": win.offer,
            "cleared": win.price < win.reserve,
            "paused": arm == PAUSED_ARM,
            "side": int(arm == HOLDOUT) if arm < UNVARIED and is_measured(contract) else NO_SIDE,
        }
        step.ended[index] = np.zeros(1, SETTLEMENT)[0]
        settlement = step.ended[index]
        for field, value in (facts | dict.fromkeys(("won_price", "top", "second"), win.price)).items():
            settlement[field] = value
        texts = EntryTexts(*(Texts.of([text]).packed for text in (order.id, win.winner, win.segment, win.arm)))
        settlement["entry"] = enqueue(State.of(book), handle, settlement, at.time, 0, texts, 0)
        post(State.of(book), handle, order.ts, at.time, settlement)
        for entry in (WINS, UNSHOWN):
            add(account["actuals"][entry], -1)
        step.ended_count[0] += 1
        book.note_corrected(handle, -win.seq)


def _require_denomination(
    order: SellerOrder, contract: Contract, within: str, currency: str | None, unit: str | None
) -> None:
    if currency not in (None, contract.currency):
        message = (
            f"{within}currency is {currency}, but the contract of {quoted(order.seller)} is in {contract.currency}"
        )
        raise Rejection(Reason.CURRENCY_MISMATCH, message)
    if unit not in (None, contract.unit):
        advice = "send an adjustment instead" if within else f"state the amount in {contract.unit}"
        message = f"{within}unit is {unit}, but the contract's is now {contract.unit}; {advice}"
        raise Rejection(Reason.CURRENCY_MISMATCH, message)


def _named_period(order: Adjustment, at: OrderContext, handle: int, contract: Contract) -> tuple[int, int] | None:
    """The kind and first day of the period that it names, if that can count. Raises unless it can be booked."""
    book, account = at.book, at.book.accounts[handle]
    if order.period is None or book.rules.final != "manual":
        return None
    if not (named := labelled_period(order.period)):
        raise Rejection(Reason.INVALID_FIELD, f"period should be a label such as 2026-01, not {quoted(order.period)}")
    kind, day = PERIODS.index(named[0]), named[1]
    is_closing = not account["is_open"] or at.time >= account["period_end"]
    if day > (next_period(book, handle, at.time).first_day if is_closing else account["period_day"]):
        raise Rejection(Reason.INVALID_FIELD, f"period is {order.period}, which has not begun")
    codes = [row[_DENOMINATION] for row in book.store(handle, UNFINALIZED) if (row[_KIND], row[_DAY]) == (kind, day)]
    if account["is_open"] and (account["period_kind"], account["period_day"]) == (kind, day):
        codes.append(book.terms_rows(np.array([handle]), "denomination")[0])
    if any(code != denomination_code(contract.denomination) for code in codes):
        message = f"period is {order.period}, and the contract's currency or unit has changed since; name no period"
        raise Rejection(Reason.CURRENCY_MISMATCH, message)
    return kind, day


def _keep_unfinalized(book: Book, handle: int, kind: int, day: int, contract: Contract) -> str | None:
    """Its label, if it is unfinalized. So is the one before the open period, if the seller never had it."""
    account, rows, label = book.accounts[handle], book.store(handle, UNFINALIZED), period_label(PERIODS[kind], day)
    if ((rows[:, _KIND] == kind) & (rows[:, _DAY] == day)).any():
        return label
    day_after, used = period_of_day(PERIODS[kind], "UTC", day).day_after, account["used_days"]
    is_final = day < max(account["finalized_until"], book.partition.finalized_until)
    was_used = ((used[:, 0] < day_after) & (day < used[:, 1])).any()
    if (kind, day_after) != (account["period_kind"], account["period_day"]) or is_final or was_used:
        return None
    row = [day_after, kind, day, denomination_code(contract.denomination), 0, 0]
    book.replace(handle, UNFINALIZED, np.vstack([rows, row]))
    return label


def _unfinalized_at(book: Book, handle: int, seq: int) -> str | None:
    for row in book.store(handle, UNFINALIZED).tolist():
        if row[_FIRST_SEQ] <= seq < row[_LAST_SEQ]:
            return period_label(PERIODS[row[_KIND]], row[_DAY])
    return None


def _book(order: SellerOrder, book: Book, handle: int, price: int, payout: int) -> dict[str, Any]:
    """Returns the fields that every such settlement has."""
    account, terms = book.accounts[handle], shown_terms(book, handle)
    account["seq"] += 1
    for total, actual, amount in (("revenue", ACTUAL_REVENUE, price), ("payout", ACTUAL_PAYOUT, payout)):
        add(account["live"][total], amount)
        count_actual(account["actuals"][actual], int(terms["unit"] == "cpm"), amount)
    return terms | {
        "format": FORMAT,
        "seller": order.seller,
        "seq": int(account["seq"]),
        "id": order.id,
        "ts": order.ts,
        "reason": order.reason,
        "late": bool(order.ts < account["period_start"]),
        "early": bool(order.ts >= account["period_end"]),
        "price_micros": price,
        "payout_micros": payout,
        "fee_micros": price - payout,
        "bank_micros": _whole(account["live"]["bank"]),
    }


def _whole(total: Ints) -> int:
    return int(total[HIGH]) * BASE + int(total[LOW])


def _take_from_open_period(ledger: Record, sale: Sale, share: int, policy: int) -> int:
    """Under REFUND all of it, since the close makes up any shortfall."""
    slacks = _whole(ledger["floor_deficit"]), _whole(ledger["bank"])
    taken = sale.payout if policy == REFUND else taken_back(sale.payout, sale.cost, share, *slacks)
    add(ledger["floor_deficit"], sale.cost - taken)
    add(ledger["bank"], share - taken)
    assert policy == REFUND or keeps_promises(ledger)
    return taken


def _take_from_closed_period(book: Book, handle: int, sale: Sale, share: int) -> int:
    slacks = book.store(handle, SLACKS)
    for row, (first_seq, last_seq, *own) in enumerate(slacks.tolist()):
        if first_seq <= sale.seq < last_seq:
            taken = taken_back(sale.payout, sale.cost, share, *own)
            slacks[row, 2:] += sale.cost - taken, share - taken
            book.replace(handle, SLACKS, slacks)
            return taken
    return taken_back(sale.payout, sale.cost, share, *least_slacks(sale.policy, sale.payout, sale.cost, share))


def _unmeasure(book: Book, handle: int, sale: Sale, taken: int) -> None:
    """The auction now counts with no price, and with what the seller kept."""
    if sale.holdout is not None and len(measures := book.store(handle, MEASURED)):
        side, is_per_thousand = int(sale.is_held_out), int(book.terms_rows(np.array([handle]), "is_per_thousand")[0])
        count_money(measures, sale.holdout, side, is_per_thousand, sale.price, sale.payout, -1)
        count_money(measures, sale.holdout, side, is_per_thousand, 0, sale.payout - taken, 1)
        count_recent(book.accounts["recent"][handle], side, float(taken - sale.price))
        book.replace(handle, MEASURED, measures)
