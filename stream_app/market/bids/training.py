"""From a seller's history to the reserve curve, the revenue peaks and the level of bids."""

import numpy as np

from stream_app.market.curve import reserve_lines, revenue_peaks, upper_envelope
from stream_app.market.scaling import with_smoothed
from stream_app.support.compiled import Ints, interpreted, kernel

LOW_QUANTILE = 0.1


@kernel
def fit_sorted(tops: Ints, seconds: Ints) -> tuple[Ints, Ints]:
    """Both inputs are sorted, and the top bids sum to less than 2⁶³."""
    reserves, sales, revenues = reserve_lines(tops, seconds)
    return with_smoothed(upper_envelope(reserves, sales, revenues)), revenue_peaks(reserves, revenues)


def fit_curves(tops: Ints, seconds: Ints) -> tuple[Ints, Ints]:
    """For a history of any order and size."""
    tops, seconds = np.sort(tops), np.sort(seconds)
    if int(tops.max(initial=0)) * len(tops) < 2**63:
        return fit_sorted(tops, seconds)
    reserves, sales, revenues = interpreted(reserve_lines)(tops.astype(object), seconds.astype(object))
    curve = interpreted(upper_envelope)(reserves, sales, revenues)
    return with_smoothed(curve), interpreted(revenue_peaks)(reserves, revenues)


@kernel
def low_bid(tops: Ints) -> float:
    """A low quantile of the sorted top bids above 0, or 0. Reserves move with the low bids more than with the mean."""
    first = int(np.searchsorted(tops, 1))
    return float(tops[first + int(LOW_QUANTILE * (len(tops) - first))]) if first < len(tops) else 0.0
