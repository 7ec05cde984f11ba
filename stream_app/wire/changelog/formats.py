"""Brings stored accounts up to the current format. Nothing else that is stored has changed."""

import numpy as np

from stream_app.engine.accounts import ACCOUNT, LEDGER_COUNT
from stream_app.market.adaptive import discount_at
from stream_app.market.corrections import CORRECTION_FIELDS
from stream_app.market.ledger import LEDGER
from stream_app.support.compiled import Ints, Records, interpreted

STORED_ACCOUNT = np.dtype([("account", ACCOUNT), ("ledgers", LEDGER, LEDGER_COUNT)])

_ADDED_IN_2 = {"low_bid", "pace", *(name for name, _ in CORRECTION_FIELDS)}
_ACCOUNT_1, _LEDGER_1 = ([field for field in each.descr if field[0] not in _ADDED_IN_2] for each in (ACCOUNT, LEDGER))
_LAYOUTS = {1: np.dtype([("account", _ACCOUNT_1), ("ledgers", _LEDGER_1, LEDGER_COUNT)]), 2: STORED_ACCOUNT}


def account_words(version: int) -> int | None:
    return _LAYOUTS[version].itemsize // 8 if version in _LAYOUTS else None


def migrated_accounts(version: int, words: Ints) -> Records:
    """From the words of accounts that are all in one format."""
    stored = words.view(_LAYOUTS[version])
    return _from_format_1(stored) if version == 1 else stored


def _from_format_1(old: Records) -> Records:
    """The corrections start from nothing. The steering's base was a μ, and keeps its distance from the μ in use."""
    new = np.zeros(len(old), STORED_ACCOUNT)
    for part, fields in (("account", _ACCOUNT_1), ("ledgers", _LEDGER_1)):
        for name, *_ in fields:
            new[part][name] = old[part][name]
    ledgers = new["ledgers"]
    discounts = np.vectorize(interpreted(discount_at))(ledgers["unrounded_mu"], new["account"]["alpha"][:, np.newaxis])
    ledgers["base"] += discounts - ledgers["unrounded_mu"]
    ledgers["pace"] = 1.0
    return new
