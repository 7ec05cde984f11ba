"""What a log shows with no assumption about buyers: its own money, which offers were shown, and a pilot's length."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stream_app.backtest.admission import Admission
from stream_app.backtest.results import Logged, Pilot, ShownShare, real_micros
from stream_app.backtest.split import SLICES, Timeline
from stream_app.engine.periods import DAY_MS
from stream_app.market.denomination import Denomination, Money, Nanos, Quoted, Unit
from stream_app.market.money import ABSENT
from stream_app.support.compiled import Floats, Ints, Records

PILOT_LIFTS = (0.02, 0.05)
_PILOT_MARGIN = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)  # a 95% interval clears 0 four times in five
_FASTEST_HOLDOUT = 0.5
_FEWEST_SALES = 30  # to judge how much a fee varies
_PRICE_BANDS, _TAKE_BANDS = 5, 20  # of equal numbers of wins; and of equal width, from 0 to 1


class Baseline(NamedTuple):
    """`profits` has each slice of the test period, in billionths of real money."""

    logged: Logged
    profits: Floats


def baseline(admission: Admission, currency: str, timeline: Timeline, has_times: bool) -> Baseline:
    auctions, slice_ends = admission.auctions, timeline.slice_ends()
    revenue = payout = Money(Nanos(0), currency)
    is_own, profits, shown = np.zeros(len(auctions), np.bool_), np.zeros(len(auctions)), list[ShownShare]()
    is_tested = np.arange(len(auctions)) >= timeline.first_test_row
    for denomination, rows in _denominations(admission, currency):
        is_own |= rows
        sales = auctions[rows & auctions["is_sold"]]
        profits[rows & auctions["is_sold"]] = (sales["price"] - sales["payout"]) * denomination.real(Quoted(1)).nanos
        tested = auctions[rows & auctions["is_sold"] & is_tested]
        revenue += denomination.real(_sum(tested["price"]))
        payout += denomination.real(_sum(tested["payout"]))
        wins = auctions[rows & auctions["bills_on_impression"] & (auctions["price"] > 0)]
        shown += _shown_shares(wins, denomination.unit)

    tested = auctions[is_own & is_tested]
    days = (timeline.test_end - int(timeline.clock[0])) / DAY_MS if has_times and np.ptp(auctions["ts"]) else None
    has_enough = np.count_nonzero(auctions["is_sold"] & is_own) >= _FEWEST_SALES
    logged = Logged(
        currency=currency,
        auctions=len(tested),
        states_floors=currency in admission.currencies_with_floors,
        states_offers=bool((tested["offer"] != ABSENT).any()),
        wins=int(np.count_nonzero(tested["price"] != ABSENT)),
        sold=int(np.count_nonzero(tested["is_sold"])),
        revenue_micros=real_micros(revenue.nanos),
        payout_micros=real_micros(payout.nanos),
        profit_micros=real_micros(revenue.nanos) - real_micros(payout.nanos),
        shown=shown,
        pilots=_pilots(profits[is_own], float(admission.rules.contract.holdout), days) if has_enough else [],
    )
    slices = np.searchsorted(slice_ends, np.flatnonzero(is_tested), side="right")
    return Baseline(logged, np.bincount(slices, profits[is_tested], SLICES).astype(float))


def _denominations(admission: Admission, currency: str) -> Iterator[tuple[Denomination, Records]]:
    """Each one in this currency, and which auctions are quoted in it."""
    for own in sorted({each for each in admission.denominations if each.currency == currency}):
        yield own, np.array([each == own for each in admission.denominations])[admission.auctions["seller"]]


def _sum(amounts: Ints) -> Quoted:
    """In two halves, since the sum may pass 64 bits."""
    return Quoted((int((amounts >> 24).sum()) << 24) + int((amounts & 0xFFFFFF).sum()))


def _shown_shares(wins: Records, unit: Unit) -> Iterator[ShownShare]:
    if not len(wins):
        return
    prices, has_offer = wins["price"], wins["offer"] != ABSENT
    starts = np.unique(np.quantile(prices, np.arange(_PRICE_BANDS) / _PRICE_BANDS, method="higher"))
    bands = np.searchsorted(starts, prices, side="right") - 1
    takes = np.where(has_offer, np.rint(np.maximum(1 - wins["offer"] / prices, 0) * _TAKE_BANDS), _TAKE_BANDS + 1)
    cells = takes.astype(np.int64) * _PRICE_BANDS + bands
    counts, shown = np.bincount(cells), np.bincount(cells, wins["is_sold"])
    for cell in np.flatnonzero(counts).tolist():
        take, band = divmod(cell, _PRICE_BANDS)
        share = take / _TAKE_BANDS if take <= _TAKE_BANDS else None
        yield ShownShare(share, unit, int(starts[band]), int(counts[cell]), int(shown[cell]))


def _pilots(profits: Floats, holdout: float, days: float | None) -> list[Pilot]:
    """The size of a test of two means, where each side's profit per auction varies as the log's does."""
    if profits.mean() <= 0:
        return []
    pilots, spread = [], float(profits.var() / profits.mean() ** 2)
    for share in sorted({holdout, _FASTEST_HOLDOUT} - {0}):
        for lift in PILOT_LIFTS:
            count = math.ceil((_PILOT_MARGIN / lift) ** 2 * spread / (share * (1 - share)))
            pilots.append(Pilot(lift, share, count, days and days * count / len(profits)))
    return pilots
