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
# With sellers closed and shrunk by the wall clock. They then lose their history, so few are ever trained.
IDLE_FAULTS = ("kill in-shrink", "kill in-close", "repartition", "kill inside-commit", "fail after-commit", "resend")
INTAKE_FAULTS = (
    "kill inside-intake",
    "kill after-intake",
    "pause inside-intake",
    "fail after-intake",
    "kill inside-commit",
    "terminate inside-intake",
)


def schedule(count: int, chance: random.Random, faults: tuple[str, ...] = FAULTS) -> list[str]:
    """Every kind occurs once before any occurs twice."""
    rounds = [chance.sample(faults, len(faults)) for _ in range(count // len(faults) + 1)]
    return [fault for each in rounds for fault in each][:count]
