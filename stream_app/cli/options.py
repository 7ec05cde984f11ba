"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import BadParameter, Option

ConfigFile = Annotated[
    Path | None,
    Option("--config", envvar="REVSHARE_CONFIG", metavar="FILE", help="A TOML file of contracts and settings."),
]
Broker = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Kafka's address, or several with commas. Default: 127.0.0.1:9092."),
]
TopicPrefix = Annotated[
    str | None, Option(metavar="TEXT", help="What the topics' names start with. Default: revshare.")
]


def _above_zero(value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise BadParameter("should be above 0")
    return value


Rate = Annotated[float | None, Option(metavar="N", callback=_above_zero, help="Send at most N auctions a second.")]
Speed = Annotated[
    float | None, Option(metavar="X", callback=_above_zero, help="Follow the log's own times, X times as fast.")
]
Buyers = Annotated[
    Literal["open", "hidden", "meet", "split", "stubborn", "wrapper"] | None,
    Option(
        metavar="KIND",
        help="Buyers who are told the floor: open, hidden, meet, split or stubborn. Or wrapper, for header bidding.",
    ),
]
