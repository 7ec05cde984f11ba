"""One policy's books for one seller, and what an auction and a period's close do to them."""

import numpy as np

from stream_app.market.adaptive import start_steering
from stream_app.market.clearing import sale_price, sells
from stream_app.market.money import ABSENT, MU_ONE, blended, seller_share
from stream_app.market.policies import ADAPTIVE, FIXED, NAIVE, REFUND, SINGLE, payout_for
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
    ]
)
TOTALS = ("auctions", "sold", "revenue", "payout", "buyer_value")


def new_ledgers(*shape: int) -> Records:
    ledgers = np.zeros(shape, LEDGER)
    ledgers["mu"] = MU_ONE
    return ledgers


@inlined
def adopt_mu(ledger: Record, steering: Record, policy: int, fitted_mus: Ints, alpha: int) -> None:
    if policy == ADAPTIVE:
        start_steering(steering, ledger, fitted_mus[REFUND], alpha)
    else:
        ledger.mu = fitted_mus[policy]


@inlined
def run_auction(
    ledger: Record, payout_policy: int, alpha: int, cost: int, top: int, second: int, reserve: int
) -> tuple[int, int, int]:
    """Book one auction. Returns its price, its payout and its shortfall c − s, which are 0 if it did not sell."""
    ledger.auctions += 1
    if not sells(top, reserve):
        return 0, 0, 0
    price = sale_price(second, reserve)
    payout, shortfall = book_sale(ledger, payout_policy, alpha, cost, ABSENT, top, price)
    return price, payout, shortfall


@inlined
def book_sale(
    ledger: Record, payout_policy: int, alpha: int, cost: int, offer: int, top: int, price: int
) -> tuple[int, int]:
    """Returns the payout and the shortfall c − s. What an offer pays above the share goes to the bank."""
    share = seller_share(price, alpha)
    payout = max(payout_for(payout_policy, cost, share, blended(cost, share, ledger.mu), clamped(ledger.bank)), offer)
    ledger.sold += 1
    add(ledger.revenue, price)
    add(ledger.payout, payout)
    add(ledger.buyer_value, top)
    add(ledger.bank, payout - share)
    add(ledger.floor_deficit, payout - cost)
    return payout, cost - share


@inlined
def keeps_promises(ledger: Record) -> bool:
    """Whether the period's payouts cover its costs and its shares."""
    return bool(ledger.bank[HIGH] >= 0 and ledger.floor_deficit[HIGH] >= 0)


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
    assert keeps_promises(ledger)


@kernel
def start_period(ledger: Record) -> None:
    ledger.bank[:] = 0
    ledger.floor_deficit[:] = 0


def taken_back(payout: int, cost: int, share: int, cost_slack: int, share_slack: int) -> int:
    """Of a sale's payout, as much as leaves both promises kept for the other sales of its period.

    A slack is what that period has paid beyond a promise, with this sale still in it.
    """
    return max(0, min(payout, cost_slack + cost, share_slack + share))


def least_slacks(policy: int, payout: int, cost: int, share: int) -> tuple[int, int]:
    """Of a closed period whose own are no longer known: what its policy guarantees, given this one sale."""
    cost_slack = 0 if policy == REFUND else payout - cost
    return cost_slack, payout - share if policy in (NAIVE, SINGLE, FIXED) else 0
