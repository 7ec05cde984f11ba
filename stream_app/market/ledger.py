"""One policy's books for one seller, and what an auction and a period's close do to them."""

import numpy as np

from stream_app.market.adaptive import STEERING_FIELDS, carry_into_next_period, start_steering, steer
from stream_app.market.clearing import sale_price, sells
from stream_app.market.corrections import CORRECTION_FIELDS, corrected_reserve, corrections, weigh_corrections
from stream_app.market.money import ABSENT, MU_ONE, blended, seller_share
from stream_app.market.policies import ADAPTIVE, REFUND, Model, payout_for, reserve_for
from stream_app.market.sums import HIGH, LOW, SUM, add, clamped
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

LEDGER = np.dtype(
    [
        ("auctions", np.int64),
        ("sold", np.int64),
        ("revenue", *SUM),
        ("payout", *SUM),
        ("buyer_value", *SUM),
        ("bank", *SUM),  # Σ(payout − s) over the period, which is also the share deficit
        ("floor_deficit", *SUM),  # Σ(payout − c) over the period
        ("mu", np.int64),
        *STEERING_FIELDS,
        *CORRECTION_FIELDS,
    ]
)


def new_ledgers(*shape: int) -> Records:
    ledgers = np.zeros(shape, LEDGER)
    ledgers["mu"] = MU_ONE
    return ledgers


@inlined
def adopt_mu(ledger: Record, policy: int, fitted_mus: Ints, alpha: int) -> None:
    if policy == ADAPTIVE:
        start_steering(ledger, fitted_mus[REFUND], alpha)
    else:
        ledger.mu = fitted_mus[policy]


@inlined
def next_reserve(ledger: Record, policy: int, model: Model, alpha: int, cost: int) -> int:
    if policy == ADAPTIVE and len(model.curve):
        level, is_capped = corrections(ledger, model.low_bid)
        return corrected_reserve(model.curve, cost, ledger.mu, alpha, level, is_capped)
    return reserve_for(policy, model, cost, ledger.mu, alpha)


@inlined
def run_auction(
    ledger: Record,
    policy: int,
    model: Model,
    alpha: int,
    cost: int,
    top: int,
    second: int,
    applied_reserve: int,
    period_left: float,
) -> tuple[int, int, int]:
    """Book one auction. Returns its reserve, price and payout; the last two are 0 if it did not sell."""
    own_reserve = next_reserve(ledger, policy, model, alpha, cost)
    reserve = own_reserve if applied_reserve == ABSENT else applied_reserve
    price = payout = 0
    ledger.auctions += 1
    is_sold = sells(top, reserve)
    if is_sold:
        price = sale_price(second, reserve)
        share = seller_share(price, alpha)
        payout = payout_for(policy, cost, share, blended(cost, share, ledger.mu), clamped(ledger.bank))
        ledger.sold += 1
        add(ledger.revenue, price)
        add(ledger.payout, payout)
        add(ledger.buyer_value, top)
        add(ledger.bank, payout - share)
        add(ledger.floor_deficit, payout - cost)
    if policy == ADAPTIVE:
        weigh_corrections(ledger, model, alpha, cost, top, second, own_reserve)
        steer(ledger, model, alpha, is_sold, period_left)
    return reserve, price, payout


@inlined
def refund_due(ledger: Record) -> tuple[int, int]:
    """−min(D_floor, D_share, 0) as (low, high). Only REFUND ever lets a deficit fall below 0."""
    lowest = (ledger.bank[HIGH], ledger.bank[LOW])
    floor = (ledger.floor_deficit[HIGH], ledger.floor_deficit[LOW])
    high, low = floor if floor < lowest else lowest
    return (-low, -high) if high < 0 else (0, 0)


@kernel
def pay_refund(ledger: Record) -> None:
    low, high = refund_due(ledger)
    add(ledger.payout, low, high)
    add(ledger.bank, low, high)
    add(ledger.floor_deficit, low, high)


@kernel
def start_period(ledger: Record) -> None:
    ledger.bank[:] = 0
    ledger.floor_deficit[:] = 0
    carry_into_next_period(ledger)
