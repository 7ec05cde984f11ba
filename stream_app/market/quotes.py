"""Quotes and offers from a published model. They sit in an auction's path, so they import nothing heavy.

The engine's kernels reach the same reserves from their own arrays, and tests hold the two together.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from typing import Any, TypedDict
from zlib import crc32

from stream_app.market.money import ALPHA_ONE, MU_ONE, capped_reserve, effective_cost, grossed_up, seller_share
from stream_app.market.offers.takes import TAKE_ONE, VARIATION, learned_offer, take_of_alpha
from stream_app.market.outcomes.floors import (
    ARMS,
    HIGHER,
    HOLDOUT,
    LEVEL_ONE,
    UNVARIED,
    at_level,
    combined_level,
    draw_arm,
    floor_of,
    without_level,
)

Published = Mapping[str, Any]  # a record of the reserves topic

PAUSED = "paused"  # in place of an arm
_SECOND_DRAW = 0x9E3779B9  # changes the salt


class Quote(TypedDict):
    reserve_micros: int
    arm: str | None
    model: int


class Offer(TypedDict):
    offer_micros: int
    arm: str | None
    model: int


def quote_for(record: Published, id: str, cost: int | None, segment: str | None) -> Quote:
    arm, name = _arm_of(record, id)
    reserve = reserve_of(record, cost_of(record, cost, segment), segment, arm)
    return {"reserve_micros": reserve, "arm": name, "model": record["model"]}


def offer_for(record: Published, id: str, price: int, cost: int | None, segment: str | None) -> Offer:
    arm, name = _arm_of(record, id)
    alpha = round(record["alpha"] * ALPHA_ONE)
    offer = seller_share(price, alpha)
    if (offers := record.get("offers")) and arm != HOLDOUT:
        if record.get("outcomes"):
            # The arm varies the floor. If it varied the offer too, each learner would see both effects as its own.
            arm = draw_arm(crc32(id.encode()), offers["salt"] ^ _SECOND_DRAW, 0)
        take = _best_take(offers, price, segment, alpha) + (-VARIATION if arm == HIGHER else VARIATION)
        take = min(max(take, round(offers["min_take"] * TAKE_ONE)), round(offers["max_take"] * TAKE_ONE))
        offer = learned_offer(price, take, offer, offers["fallback"])
    return {"offer_micros": max(offer, cost_of(record, cost, segment)), "arm": name, "model": record["model"]}


def cost_of(record: Published, stated: int | None, segment: str | None) -> int:
    if stated is not None:
        return stated
    return int(record.get("segment_costs_micros", {}).get(segment, record["default_cost_micros"]))


def reserve_of(record: Published, cost: int, segment: str | None = None, arm: int = UNVARIED) -> int:
    alpha = round(record["alpha"] * ALPHA_ONE)
    cost_plus, policy = grossed_up(cost, alpha), record["policy"]
    if arm == HOLDOUT or record.get("paused"):
        return floor_of(HOLDOUT, cost_plus, cost, cost_plus, 0)
    outcomes, as_single = record.get("outcomes"), record.get("as_single")
    if not record["curve_costs_micros"] or policy == "fixed":
        return floor_of(arm, cost_plus, cost, cost_plus, outcomes["fallback"]) if outcomes else cost_plus
    if policy == "naive":
        peaks = record["naive_reserves_micros"]
        return int(peaks[row]) if (row := bisect_left(peaks, cost_plus)) < len(peaks) else cost_plus

    # Where offers spend the bank, there is none to pay for a discount on the cost.
    effective = cost if as_single else effective_cost(cost, round(record["mu"].get(policy, 0) * MU_ONE), alpha)
    if not outcomes:
        best = max(effective, _curve_at(record, effective))
        is_capped = as_single or policy in ("single", "hybrid") or record.get("adaptive_capped")
        return capped_reserve(best, cost_plus, _curve_at(record, 0)) if is_capped else best
    levels = outcomes["cost_levels"]
    cost_level = levels[bisect_right(outcomes["cost_level_costs_micros"], cost) - 1] if levels else LEVEL_ONE
    level = combined_level(cost_level, outcomes["segment_levels"].get(segment, LEVEL_ONE))
    learned = at_level(_curve_at(record, without_level(effective, level)), level)
    if as_single:
        learned = capped_reserve(learned, cost_plus, at_level(_curve_at(record, 0), level))
    return floor_of(arm, learned, effective, cost_plus, outcomes["fallback"])


def _curve_at(record: Published, cost: int) -> int:
    return int(record["curve_reserves_micros"][bisect_right(record["curve_costs_micros"], cost) - 1])


def _arm_of(record: Published, id: str) -> tuple[int, str | None]:
    """The arm to act by, and the name that the auction states."""
    if record.get("paused"):
        return HOLDOUT, PAUSED
    if not (measured := record.get("outcomes") or record.get("offers")):
        return UNVARIED, None
    arm = draw_arm(crc32(id.encode()), measured["salt"], round(measured["holdout"] * ALPHA_ONE))
    return arm, ARMS[arm]


def _best_take(offers: Published, price: int, segment: str | None, alpha: int) -> int:
    if not (prices := offers["prices_micros"]):
        return take_of_alpha(alpha)
    return int(offers["segment_takes"].get(segment, offers["takes"])[bisect_right(prices, price) - 1])
