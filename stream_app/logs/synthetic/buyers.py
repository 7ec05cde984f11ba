"""Synthetic buyers who are told the floor. A market's prices are their values, and their kind says what they bid."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

BuyerKind = Literal["open", "hidden", "meet", "split", "stubborn"]
BUYER_KINDS: tuple[BuyerKind, ...] = get_args(BuyerKind)
NO_BID = -1.0


def pricing_of(kind: BuyerKind) -> str:
    return "second" if kind in ("open", "hidden") else "first"


def bids_of(kind: BuyerKind, values: NDArray[np.float64], floors: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each buyer's bid, or NO_BID. Only `open` ones bid below the floor."""
    if kind == "open":
        return values
    if kind == "hidden":
        bids = values
    elif kind == "meet":
        bids = np.maximum(0.6 * values, np.minimum(floors, values))
    elif kind == "split":
        bids = floors + 0.4 * (values - floors)
    else:
        bids = 0.6 * values
    return np.where(bids >= floors, bids, NO_BID)
