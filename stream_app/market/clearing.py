"""A second-price auction with a reserve. First price is the same with the second bid equal to the top bid."""

import numpy as np

from stream_app.market.money import ABSENT, Amount
from stream_app.support.compiled import Ints, inlined, kernel
from stream_app.support.packed import Packed, are_equal


@inlined
def sells(top: Amount, reserve: Amount) -> bool:
    return top >= reserve


@inlined
def sale_price(second: Amount, reserve: Amount) -> Amount:
    return max(second, reserve)


@kernel
def top_two(bid_counts: Ints, buyers: Packed, prices: Ints) -> tuple[Packed, Ints, Ints]:
    """Each auction's winner, top bid and best bid of any other buyer, from all bids laid end to end.

    Of equal top bids the first listed wins. With no bids the winner is empty and the top bid ABSENT.
    """
    winners = Packed(buyers.data, np.zeros_like(bid_counts), np.zeros_like(bid_counts))
    tops, seconds, first = np.full_like(bid_counts, ABSENT), np.zeros_like(bid_counts), 0
    for auction, count in enumerate(bid_counts):
        winner = first
        for bid in range(first, first + count):
            if prices[bid] > tops[auction]:
                winner, tops[auction] = bid, prices[bid]
                winners.starts[auction], winners.ends[auction] = buyers.starts[bid], buyers.ends[bid]
        for bid in range(first, first + count):
            if prices[bid] > seconds[auction] and bid != winner and not are_equal(buyers, bid, winner):
                seconds[auction] = prices[bid]
        first += count
    return winners, tops, seconds
