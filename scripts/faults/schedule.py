"""The faults, and the order that a seed gives them."""

import random

POINTS = ("before-commit", "inside-commit", "after-commit", "in-restore", "in-training", "in-close")
FAULTS = (
    *(f"{action} {point}" for action in ("kill", "terminate") for point in POINTS),
    "pause before-commit",
    "pause inside-commit",
    "fail inside-commit",  # a send that fails
    "fail after-commit",  # a commit whose outcome is unknown
    "drop on-fetch",
    "kill any-time",
    "kill broker",
    "join",
    "leave",
    "resend",
    "rewind",  # to before the ids that are remembered
    "quota",
    "gap",  # in event time
    "repartition",
)


def schedule(count: int, chance: random.Random) -> list[str]:
    """Every kind occurs once before any occurs twice."""
    rounds = [chance.sample(FAULTS, len(FAULTS)) for _ in range(count // len(FAULTS) + 1)]
    return [fault for each in rounds for fault in each][:count]
