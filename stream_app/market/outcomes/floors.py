"""The floor under `outcomes`, in whole numbers, so that a port to another language can agree to the micro."""

from stream_app.market.money import ALPHA_ONE, MAX_AMOUNT, MICROS, scaled_up
from stream_app.support.portable import portable

ARMS = ("holdout", "lower", "higher")
HOLDOUT, LOWER, HIGHER, UNVARIED = range(4)  # no auction draws the last: it is the floor that the other two vary
LEVEL_ONE = 10_000  # levels, the arms' factors and the fallback are held in ten-thousandths
LOWEST_LEVEL, HIGHEST_LEVEL = LEVEL_ONE // 100, LEVEL_ONE * 100

_FACTORS = (LEVEL_ONE, 9_048, 11_052, LEVEL_ONE)  # by arm: e^−0.1 and e^0.1
_32_BITS = 0xFFFFFFFF


@portable
def draw_arm(id_crc: int, salt: int, holdout: int) -> int:
    """`holdout` is in millionths. The mixing is MurmurHash3's last step, since a CRC alone keeps ids' patterns."""
    lot = id_crc ^ salt
    lot = (lot ^ lot >> 16) * 0x85EBCA6B & _32_BITS
    lot = (lot ^ lot >> 13) * 0xC2B2AE35 & _32_BITS
    lot ^= lot >> 16
    return HOLDOUT if lot * ALPHA_ONE >> 32 < holdout else LOWER + (lot & 1)


@portable
def combined_level(cost_level: int, segment_level: int) -> int:
    return min(max(cost_level * segment_level // LEVEL_ONE, LOWEST_LEVEL), HIGHEST_LEVEL)


@portable
def without_level(amount: int, level: int) -> int:
    return amount * LEVEL_ONE // level


@portable
def at_level(amount: int, level: int) -> int:
    return min(scaled_up(amount, level, LEVEL_ONE), MAX_AMOUNT * MICROS)


@portable
def floor_of(arm: int, learned: int, effective_cost: int, cost_plus: int, fallback: int) -> int:
    """`fallback` is how far the floor is drawn back to cost-plus, which is also the holdout's."""
    cost_plus = min(cost_plus, MAX_AMOUNT * MICROS)  # an auction cannot state a higher reserve
    if arm == HOLDOUT:
        return cost_plus
    varied = at_level(max(learned, effective_cost), _FACTORS[arm])
    return (max(varied, effective_cost) * (LEVEL_ONE - fallback) + cost_plus * fallback) // LEVEL_ONE
