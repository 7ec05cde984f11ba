"""A quote from a published model. It sits in an auction's path, so it is plain Python and imports nothing heavy.

The engine's kernels reach the same reserves from their own arrays, and tests hold the two together.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from typing import Any, TypedDict
from zlib import crc32

from stream_app.market.money import ALPHA_ONE, MU_ONE, capped_reserve, effective_cost, grossed_up
from stream_app.market.outcomes.floors import (
    ARMS,
    LEVEL_ONE,
    UNVARIED,
    at_level,
    combined_level,
    draw_arm,
    floor_of,
    without_level,
)

Published = Mapping[str, Any]  # a record of the reserves topic


class Quote(TypedDict):
    reserve_micros: int
    arm: str | None
    model: int


def quote_for(record: Published, id: str, cost: int | None, segment: str | None) -> Quote:
    cost = cost_of(record, cost, segment)
    if not (outcomes := record.get("outcomes")):
        return {"reserve_micros": _reserve_from_bids(record, cost), "arm": None, "model": record["model"]}
    arm = draw_arm(crc32(id.encode()), outcomes["salt"], round(outcomes["holdout"] * ALPHA_ONE))
    return {"reserve_micros": reserve_of(record, cost, segment, arm), "arm": ARMS[arm], "model": record["model"]}


def cost_of(record: Published, stated: int | None, segment: str | None) -> int:
    if stated is not None:
        return stated
    return int(record.get("segment_costs_micros", {}).get(segment, record["default_cost_micros"]))


def reserve_of(record: Published, cost: int, segment: str | None = None, arm: int = UNVARIED) -> int:
    if not (outcomes := record.get("outcomes")):
        return _reserve_from_bids(record, cost)
    alpha, effective = _alpha_and_effective_cost(record, cost)
    learned = cost_plus = grossed_up(cost, alpha)
    if costs := record["curve_costs_micros"]:
        levels = outcomes["cost_levels"]
        cost_level = levels[bisect_right(outcomes["cost_level_costs_micros"], cost) - 1] if levels else LEVEL_ONE
        level = combined_level(cost_level, outcomes["segment_levels"].get(segment, LEVEL_ONE))
        learned = at_level(
            record["curve_reserves_micros"][bisect_right(costs, without_level(effective, level)) - 1], level
        )
    return floor_of(arm, learned, effective if costs else cost, cost_plus, outcomes["fallback"])


def _reserve_from_bids(record: Published, cost: int) -> int:
    policy, costs, reserves = record["policy"], record["curve_costs_micros"], record["curve_reserves_micros"]
    alpha, effective = _alpha_and_effective_cost(record, cost)
    cost_plus = grossed_up(cost, alpha)
    if not costs:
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
