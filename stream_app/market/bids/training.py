"""From a seller's history to the reserve curve and the revenue peaks."""

import numpy as np

from stream_app.market.curve import reserve_lines, revenue_peaks, upper_envelope
from stream_app.support.compiled import Ints, interpreted, kernel


@kernel
def fit_sorted(tops: Ints, seconds: Ints) -> tuple[Ints, Ints]:
    """Both inputs are sorted, and the top bids sum to less than 2⁶³."""
    reserves, sales, revenues = reserve_lines(tops, seconds)
    return upper_envelope(reserves, sales, revenues), revenue_peaks(reserves, revenues)


def fit_curves(tops: Ints, seconds: Ints) -> tuple[Ints, Ints]:
    """For a history of any order and size."""
    tops, seconds = np.sort(tops), np.sort(seconds)
    if int(tops.max(initial=0)) * len(tops) < 2**63:
        return fit_sorted(tops, seconds)
    reserves, sales, revenues = interpreted(reserve_lines)(tops.astype(object), seconds.astype(object))
    return interpreted(upper_envelope)(reserves, sales, revenues), interpreted(revenue_peaks)(reserves, revenues)
