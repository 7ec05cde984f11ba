"""The loop that settles auctions, up to each seller's next boundary in time."""

import numpy as np

from stream_app.engine.accounts import LEDGER_COUNT, LIVE
from stream_app.engine.book import Stores
from stream_app.engine.history import offer_to_history
from stream_app.engine.inputs import UNSTATED_CURRENCY
from stream_app.engine.remembered import remember, remembers
from stream_app.market.clearing import sells
from stream_app.market.ledger import run_auction
from stream_app.market.money import ABSENT
from stream_app.market.policies import Model
from stream_app.market.sums import HIGH, LOW, SUM
from stream_app.support.compiled import Ints, Record, Records, inlined, kernel

SETTLED, DUPLICATE, WRONG_CURRENCY = 1, 2, 3

_FIELDS = ("verdict", "currency", "seq", "terms", "model", "late", "sold", "cost", "reserve", "price", "payout")
SETTLEMENT = np.dtype([*((name, np.int64) for name in _FIELDS), ("bank", *SUM)])


@kernel
def settle_until_boundaries(
    accounts: Records,
    ledgers: Records,
    stores: Stores,
    next_contracts: Records,
    terms_of_slot: Ints,
    history_ms: int,
    auctions: Records,
    slots: Ints,
    id_hashes: Ints,
    rows: Ints,
    settlements: Records,
) -> tuple[Ints, Ints]:
    """Settle `rows` in order. A seller stops at an auction that needs a new period, model or metrics pane.

    Returns the rows that are left, and among them the one at which each seller stopped.
    """
    ids, id_indexes, histories, _, curves, revenue_peaks = stores
    stopped = np.zeros(len(accounts), np.bool_)
    left, stops = np.empty_like(rows), np.empty_like(rows)
    left_count = stop_count = 0
    for row in rows:
        slot, auction, settlement = slots[row], auctions[row], settlements[row]
        account = accounts[slot]
        if not stopped[slot]:
            in_period = account.is_open != 0 and auction.ts < account.period_end
            settlement.currency = account.currency if in_period else next_contracts[slot].currency
            if remembers(ids, id_indexes, slot, account.id_marks, id_hashes[row]):
                settlement.verdict = DUPLICATE
            elif auction.currency not in (UNSTATED_CURRENCY, settlement.currency):
                settlement.verdict = WRONG_CURRENCY
            elif in_period and auction.ts < min(account.next_training, account.pane_end):
                model = Model(
                    curves[slot], revenue_peaks[slot], account.mean_cost, account.auctions_per_period, account.low_bid
                )
                _settle(account, ledgers, slot, model, auction, settlement)
                settlement.terms = terms_of_slot[slot]
                remember(ids, id_indexes, slot, account.id_marks, id_hashes[row])
                offer_to_history(histories, slot, account, auction, settlement.cost, id_hashes[row], history_ms)
            else:
                stopped[slot], stops[stop_count] = True, row
                stop_count += 1
        if stopped[slot]:
            left[left_count] = row
            left_count += 1
    return left[:left_count], stops[:stop_count]


@inlined
def _settle(account: Record, ledgers: Records, slot: int, model: Model, auction: Record, settlement: Record) -> None:
    account.seq += 1
    account.clock = max(account.clock, auction.ts)
    cost = account.default_cost if auction.cost == ABSENT else auction.cost
    period_left = min(1.0, (account.period_end - account.clock) / (account.period_end - account.period_start))
    reserve = price = payout = 0
    for index in range(LEDGER_COUNT):  # the live ledger comes last, so its result is the one that stays
        policy, applied = (account.policy, auction.reserve) if index == LIVE else (index, ABSENT)
        reserve, price, payout = run_auction(
            ledgers[slot, index], policy, model, account.alpha, cost, auction.top, auction.second, applied, period_left
        )
    bank = ledgers[slot, LIVE].bank
    settlement.verdict, settlement.seq, settlement.model = SETTLED, account.seq, account.model
    settlement.late, settlement.sold = auction.ts < account.period_start, sells(auction.top, reserve)
    settlement.cost, settlement.reserve, settlement.price, settlement.payout = cost, reserve, price, payout
    settlement.bank[HIGH], settlement.bank[LOW] = bank[HIGH], bank[LOW]
