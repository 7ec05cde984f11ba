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
    alpha, effective = _alpha_and_effective_cost(record, cost)
    learned = cost_plus = grossed_up(cost, alpha)
    if arm == HOLDOUT or record.get("paused"):
        return floor_of(HOLDOUT, learned, effective, cost_plus, 0)
    if not (outcomes := record.get("outcomes")):
        return _reserve_from_bids(record, cost_plus, effective)
    if costs := record["curve_costs_micros"]:
        levels = outcomes["cost_levels"]
        cost_level = levels[bisect_right(outcomes["cost_level_costs_micros"], cost) - 1] if levels else LEVEL_ONE
        level = combined_level(cost_level, outcomes["segment_levels"].get(segment, LEVEL_ONE))
        learned = at_level(
            record["curve_reserves_micros"][bisect_right(costs, without_level(effective, level)) - 1], level
        )
    return floor_of(arm, learned, effective if costs else cost, cost_plus, outcomes["fallback"])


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


def _reserve_from_bids(record: Published, cost_plus: int, effective: int) -> int:
    policy, costs, reserves = record["policy"], record["curve_costs_micros"], record["curve_reserves_micros"]
    if not costs or policy == "fixed":
        return cost_plus
    if policy == "naive":
        peaks = record["naive_reserves_micros"]
        return int(peaks[row]) if (row := bisect_left(peaks, cost_plus)) < len(peaks) else cost_plus
    best = max(effective, int(reserves[bisect_right(costs, effective) - 1]))
    is_capped = policy in ("single", "hybrid") or record.get("adaptive_capped")
    return capped_reserve(best, cost_plus, int(reserves[0])) if is_capped else best


def _alpha_and_effective_cost(record: Published, cost: int) -> tuple[int, int]:
    alpha = round(record["alpha"] * ALPHA_ONE)
    return alpha, effective_cost(cost, round(record["mu"].get(record["policy"], 0) * MU_ONE), alpha)
