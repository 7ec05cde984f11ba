"""Every stored format, written out, and the way from each to the next.

Nothing here comes from the engine, and a released format never changes. To change what is stored, add a format, its
migrations and a sample in `tests/wire/stored/`. A test fails while the newest format differs from the engine's state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stream_app.support.compiled import Records
from stream_app.support.errors import UnusableState


class Form(NamedTuple):
    """One kind of record: the letter that starts its key, the layout of a row, and the rows in a full chunk."""

    letter: bytes
    row: np.dtype[Any]
    chunk_rows: int = 2**31


def _row(text: str) -> np.dtype[Any]:
    """Names with spaces between them. Each is one whole number, unless a numpy type follows a colon."""
    return np.dtype([(name, kind or "i8") for name, _, kind in (each.partition(":") for each in text.split())])


_POLICIES = ("naive", "single", "refund", "prefix", "hybrid", "adaptive")
_TALLY_1 = (
    "auctions",
    *(f"{each} {sum}" for each in _POLICIES for sum in ("sold", "revenue", "payout", "buyer_value")),
)
_PANE_1 = np.dtype([("start", "i8"), *((f"{entry} {word}", "i8") for entry in _TALLY_1 for word in ("high", "low"))])

_ACCOUNT_1 = _row("""
    seq clock is_open period_kind period_start period_end policy alpha currency default_cost currency_since pane_end
    next_training model trained_through samples mean_cost:f8 auctions_per_period:f8 volume:f8 exposure_ms:f8
    exposed_through id_marks:2i8 history_marks:2i8 pane_marks:2i8""")
_LEDGER_1 = _row("""
    auctions sold revenue:2i8 payout:2i8 buyer_value:2i8 bank:2i8 floor_deficit:2i8 mu
    steering unrounded_mu:f8 shortfall:f8 base:f8 wave_cos:f8 wave_sin:f8 missed_cos:f8 missed_sin:f8""")
_FORMAT_1 = {
    "checkpoint": Form(b"k", _row("next_offset partition_count seller_count")),
    "accounts": Form(b"a", np.dtype([("account", _ACCOUNT_1), ("ledgers", _LEDGER_1, 7)])),
    "ids": Form(b"i", _row("hash"), 32),
    "panes": Form(b"p", _PANE_1, 1),
    "history": Form(b"h", _row("ts cost top second"), 16),
    "curve": Form(b"c", _row("from_cost reserve")),
    "revenue_peaks": Form(b"r", _row("reserve")),
}

_ACCOUNT_2 = _row("""
    seq clock is_open period_kind period_start period_end policy alpha currency default_cost currency_since pane_end
    next_training model trained_through samples mean_cost:f8 auctions_per_period:f8 low_bid:f8 volume:f8
    exposure_ms:f8 exposed_through id_marks:2i8 history_marks:2i8 pane_marks:2i8""")
_LEDGER_2 = _row("""
    auctions sold revenue:2i8 payout:2i8 buyer_value:2i8 bank:2i8 floor_deficit:2i8 mu
    steering unrounded_mu:f8 shortfall:f8 base:f8 wave_cos:f8 wave_sin:f8 missed_cos:f8 missed_sin:f8 pace:f8
    recent_low_bid:f8 scaling_gain:f8 capping_gain:f8""")
_FORMAT_2 = _FORMAT_1 | {"accounts": Form(b"a", np.dtype([("account", _ACCOUNT_2), ("ledgers", _LEDGER_2, 7)]))}

_ACCOUNT_3 = _row("""
    seq clock heard_at is_shrunk is_migrated holds is_open period_kind period_day period_start period_end first_seq
    policy alpha currency default_cost period_sums:(6,2)i8 terms_as_of reversed_marks:2i8 currency_since
    actuals:(8,2)i8 pane_end pane_marks:2i8 next_training model trained_through samples mean_cost:f8
    auctions_per_day:f8 volume:f8 exposure_ms:f8 exposed_through history_marks:2i8 outcome_marks:2i8 recent:(2,3)f8
    fallback id_marks:2i8 id_page:5i8 remembered_ids remembered_since forgotten_seq""")
_LEDGER_3 = _row("auctions sold revenue:2i8 payout:2i8 buyer_value:2i8 bank:2i8 floor_deficit:2i8 mu")
_STEERING_3 = _row("hours hour balance:f8 by_hour:24i2")
_SELLER_3 = np.dtype([("account", _ACCOUNT_3), ("ledgers", _LEDGER_3, 7), ("steering", _STEERING_3, 2)])
_ACTUALS_3 = (
    "actual auctions",
    "actual sold",
    "actual revenue",
    "actual payout",
    "unshadowed",
    "floored",
    "underbid",
    "first price",
)
_SIDE_3 = (
    "n",
    "w",
    "ww",
    *(f"{each} {sum}" for each in ("profit", "payout", "revenue") for sum in ("wy", "wwy", "wwyy")),
)
_TALLY_3 = (
    *_TALLY_1,
    *_ACTUALS_3,
    *(f"{side} {sum}" for side in ("quoted", "holdout") for sum in _SIDE_3),
    "expected holdout",
)
_PANE_3 = np.dtype([("start", "i8"), *((f"{entry} {word}", "i8") for word in ("low", "high") for entry in _TALLY_3)])
_CHECKPOINT_3 = _row("""
    next_offset partition_count seller_count first_partition_count moving_to input_id settlements_id waiting_end""")
_CURVE_3, _REVENUE_PEAKS_3 = 5, 6  # bits of `holds`
_FORMAT_3 = _FORMAT_2 | {
    "accounts": Form(b"a", _SELLER_3),
    "panes": Form(b"p", _PANE_3, 1),
    "outcomes": Form(b"o", _row("ts cost floor price segment"), 16),
    "cost_levels": Form(b"l", _row("from_cost level")),
    "segments": Form(
        b"s", np.dtype([*_row("hash level length").descr, *((f"name {word}", "i8") for word in range(16))])
    ),
    "measures": Form(b"m", _row("high low")),
    "terms": Form(b"t", _row("text")),
    "orders": Form(b"d", _row("text")),
    "slacks": Form(b"b", _row("first_seq last_seq cost share")),
    "id_pages": Form(b"g", _row("start end age newest last_seq")),
    "reversed": Form(b"v", _row("seq"), 64),
    "checkpoint": Form(b"k", _CHECKPOINT_3),
}


def _nested(*parts: str | tuple[Any, ...]) -> np.dtype[Any]:
    return np.dtype([field for part in parts for field in (_row(part).descr if isinstance(part, str) else [part])])


_ACCOUNT_4 = _nested(
    """seq clock auction_clock heard_at is_shrunk is_migrated present_stores is_paused paused_at is_open period_kind
    period_day period_start period_end first_seq policy alpha currency default_cost""",
    ("live", _LEDGER_3),
    """period_sums:(6,2)i8 unsold_counted unshown unit_assumed terms_as_of used_days:(3,2)i8 reset_seq finalized_until
    closed_kind closed_day closed_denomination closed_revenue:2i8 closed_payout:2i8 reversed_cursor:2i8 queue_head
    queue_tail queue_deadline pending_wins early_impressions pending_micros:2i8 currency_since""",
    ("baseline", _LEDGER_3),
    """actuals:(16,2)i8 pane_end panes_since pane_cursor:2i8 next_training install_at spare_rows model trained_through
    samples mean_cost:f8 auctions_per_day:f8 volume:f8 win_volume:f8 exposure_ms:f8 exposed_through history_cursor:2i8
    outcome_cursor:2i8 win_cursor:2i8 recent:(2,3)f8 fallback offer_majority as_single id_cursor:2i8 id_page:5i8
    remembered_ids remembered_since forgotten_seq has_slots marked_cursor:2i8 has_learner""",
)
_LEARNER_4 = _nested(
    ("shadows", _LEDGER_3, 6),
    ("shadow_steering", _STEERING_3),
    ("steering", _STEERING_3),
    """fell_back_at lift_at_fallback:f8 boundary since history_end wins_end segment_count fade:f8 bank:f8
    wins_per_day:f8 days_left:f8""",
)
_ACTUALS_4 = ("wins", "impressions", "unshown", "paused", "unit assumed", "currency assumed", "unknown arm", "untimed")
_TALLY_4 = (*_TALLY_1, *_ACTUALS_3, *_ACTUALS_4, *_TALLY_3[len(_TALLY_1) + len(_ACTUALS_3) :])
_PANE_4 = np.dtype([("start", "i8"), *((f"{entry} {word}", "i8") for word in ("low", "high") for entry in _TALLY_4)])
_FORMAT_4 = _FORMAT_3 | {
    # A seller that has no learner is stored as its account alone.
    "accounts": Form(b"a", np.dtype([("account", _ACCOUNT_4), ("learner", _LEARNER_4)])),
    "panes": Form(b"p", _PANE_4, 1),
    "marked_ids": Form(b"n", _row("hash"), 64),
    "wins": Form(b"w", _row("ts price cost offer shown segment"), 16),
    "queue": Form(b"q", _row("bytes"), 64),  # its entries are laid out in `engine/state/queue.py`
    "takes": Form(b"x", np.dtype([*((f"step {step}", "i8") for step in range(24)), *_FORMAT_3["segments"].row.descr])),
    "unfinalized": Form(b"u", _row("day_after kind day denomination first_seq last_seq")),
    "partition": Form(b"z", _row("paused_at is_paused finalized_until")),
}

FORMATS = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3, 4: _FORMAT_4}
TALLIES = {1: _TALLY_1, 2: _TALLY_1, 3: _TALLY_3, 4: _TALLY_4}  # the entries of the rollup's records
STATE_FORMAT = max(FORMATS)


def require_known_format(version: int) -> None:
    if version not in FORMATS:
        message = f"the stored state has format {version}, and this revshare reads up to {STATE_FORMAT}; upgrade it"
        raise UnusableState(message)


def migrated(part: str, version: int, rows: Records) -> Records:
    """To the newest format. A field keeps its value, and a new one is 0, unless a migration says otherwise."""
    for following in range(version + 1, STATE_FORMAT + 1):
        if (layout := FORMATS[following][part].row) != rows.dtype:
            old, rows = rows, np.zeros(len(rows), layout)
            _copy_by_name(old, rows)
            if migration := _MIGRATIONS.get((part, following)):
                migration(old, rows)
    return rows


def migrated_tally(version: int, tally: list[int]) -> list[int]:
    """Before format 3, the rollup's money was in millionths and not billionths."""
    by_name = {
        entry: amount * 1000 if version < 3 and not entry.endswith(("auctions", "sold")) else amount
        for entry, amount in zip(TALLIES[version], tally, strict=True)
    }
    return [by_name.get(entry, 0) for entry in TALLIES[STATE_FORMAT]]


def _copy_by_name(old: Records, new: Records) -> None:
    """An array that has grown keeps its first rows."""
    if old.dtype.names and new.dtype.names:
        for name in set(old.dtype.names).intersection(new.dtype.names):
            _copy_by_name(old[name], new[name])
    elif old.shape != new.shape:
        new[:, : old.shape[1]] = old
    else:
        new[...] = old


def _accounts_to_3(old: Records, new: Records) -> None:
    """The steering starts from the μ in use, and learns the day afresh. The engine gives the ids their times."""
    was, account, steering = old["account"], new["account"], new["steering"]
    account["auctions_per_day"] = was["auctions_per_period"] * 86_400_000 / (was["period_end"] - was["period_start"])
    account["holds"] = np.where(was["model"] > 0, 1 << _CURVE_3 | 1 << _REVENUE_PEAKS_3, 0)
    account["outcome_marks"][:, 1], account["reversed_marks"][:, 1] = was["history_marks"][:, 1], 2**62
    account["is_migrated"], account["heard_at"], account["period_day"] = (
        1,
        was["clock"],
        was["period_start"] // 86_400_000,
    )
    account["first_seq"] = was["seq"] - old["ledgers"]["auctions"][:, 6] + was["is_open"]
    steered = old["ledgers"][:, 5:]  # adaptive's shadow, and the ledger that pays
    kept = steered["mu"] * np.maximum(was["alpha"], 1)[:, np.newaxis] / 1e6
    steering["hours"], steering["balance"] = steered["steering"] > 0, kept / (1000 - steered["mu"] + kept)
    steering["by_hour"] = np.rint(1000 * steering["balance"])[..., np.newaxis]


def _checkpoint_to_3(old: Records, new: Records) -> None:
    """The topics' ids are not known, so those that they have now are taken."""
    new["first_partition_count"], new["waiting_end"] = old["partition_count"], -1


def _accounts_to_4(old: Records, new: Records) -> None:
    """A seller that was never trained has six equal shadows, and keeps one. Only its last period is known as used."""
    was, account, learner = old["account"], new["account"], new["learner"]
    for ring in ("id", "pane", "history", "outcome", "reversed"):
        account[f"{ring}_cursor"] = was[f"{ring}_marks"]
    account["win_cursor"][:, 1], account["marked_cursor"][:, 1] = was["history_marks"][:, 1], 2**62
    account["present_stores"] = was["holds"] << 3  # three stores now come before these
    account["auction_clock"], account["live"] = was["clock"], old["ledgers"][:, 6]
    account["has_learner"] = is_trained = was["model"] > 0
    account["baseline"][~is_trained] = old["ledgers"][~is_trained, 0]
    learner["shadows"][is_trained] = old["ledgers"][is_trained, :6]
    learner["shadow_steering"][is_trained], learner["steering"][is_trained] = old["steering"][is_trained].T
    first, has_begun = was["period_day"].astype("M8[D]"), was["first_seq"] > 0
    following = np.choose(was["period_kind"], [first + 1, first + 7, (first.astype("M8[M]") + 1).astype("M8[D]")])
    account["used_days"][has_begun, -1] = np.column_stack([first, following]).astype(np.int64)[has_begun]
    account["finalized_until"] = has_begun * np.where(was["is_open"], first, following).astype(np.int64)


_MIGRATIONS: dict[tuple[str, int], Callable[[Records, Records], None]] = {
    ("accounts", 3): _accounts_to_3,
    ("accounts", 4): _accounts_to_4,
    ("checkpoint", 3): _checkpoint_to_3,
}
