"""The rejections of auctions that are well formed, but that the engine did not settle."""

import numpy as np

from stream_app.engine.inputs import currency_name
from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.engine.settle import DUPLICATE, SETTLED
from stream_app.engine.step import Outcome


def refusals(outcome: Outcome) -> list[tuple[int, Rejection]]:
    """The rows that the engine did not settle, and why."""
    rows = np.flatnonzero(outcome.settlements["verdict"] != SETTLED).tolist()
    return [(row, _refusal(outcome, row)) for row in rows]


def _refusal(outcome: Outcome, row: int) -> Rejection:
    auctions, settlement = outcome.auctions, outcome.settlements[row]
    seller = quoted(auctions.sellers[row])
    if settlement["verdict"] == DUPLICATE:
        return Rejection(Reason.DUPLICATE, f"id {quoted(auctions.ids[row])} is already settled for seller {seller}")
    stated, agreed = currency_name(auctions.numbers["currency"][row]), currency_name(settlement["currency"])
    return Rejection(Reason.CURRENCY_MISMATCH, f"currency is {stated}, but the contract of {seller} is in {agreed}")
