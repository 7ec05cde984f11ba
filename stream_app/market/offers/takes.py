"""An offer from a take, in whole numbers, so that a port to another language can agree to the micro."""

from stream_app.market.money import ALPHA_ONE, scaled_up

TAKE_ONE = 10_000  # takes and the fallback are held in ten-thousandths
VARIATION = 500  # each take is moved up or down by this, so that its effect can be told from the price's


def take_of_alpha(alpha: int) -> int:
    """Rounded down, in the seller's favour."""
    return alpha * TAKE_ONE // ALPHA_ONE


def learned_offer(price: int, take: int, share: int, fallback: int) -> int:
    """`fallback` is how far the offer is drawn back to the share, which is also the holdout's."""
    learned = scaled_up(price, TAKE_ONE - take, TAKE_ONE)
    return (learned * (TAKE_ONE - fallback) + share * fallback + TAKE_ONE - 1) // TAKE_ONE
