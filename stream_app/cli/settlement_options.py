"""What the commands that read settlements or send orders have in common."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, BadParameter, Option

from stream_app.cli.terminal import notify, progress_bar
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.books.payouts import Units
    from stream_app.books.settlements.source import Source
    from stream_app.engine.rules import Rules


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise BadParameter("should be a date such as 2026-02-01") from None


def day_option(help: str) -> object:
    return Option(metavar="DATE", parser=_day, help=help)


SettlementsPath = Annotated[
    Path | None,
    Argument(
        metavar="[SETTLEMENTS]",
        help="A settlements.jsonl, its folder, or an archive, which the topic can follow. Leave out to read the topic.",
    ),
]
TermsSince = Annotated[date | None, day_option("Compare with the contracts of --config only periods from this day on.")]
OrdersFile = Annotated[
    Path | None, Option(metavar="FILE", help="Contract orders to compare with, as JSON Lines. Default: the workers'.")
]
Excused = Annotated[
    list[str] | None,
    Option(metavar="SELLER", help="Pass its repeated ids and untrue reversals, once they are made good. Repeatable."),
]
FallbackUnit = Annotated[
    Literal["each", "cpm"] | None,
    Option(metavar="each|cpm", help="The unit of older records, which state none. Default: as --config states."),
]


@contextmanager
def settlements_source(
    path: Path | None, broker: str | None, topic_prefix: str | None, config: Path | None
) -> "Iterator[tuple[Source, Rules]]":
    """Behind a progress bar. The topic is read if a broker is named anywhere, unless the path is a plain file."""
    from stream_app.books.settlements.source import Source, is_archive
    from stream_app.cli.config import load_config

    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    reads_topic = "broker" in deployment.model_fields_set and (not path or is_archive(path))
    if path and not reads_topic and (broker or topic_prefix):
        raise UsageError(
            f"give either {path} or --broker and --topic-prefix; only an archive can be followed by the topic"
        )
    if not path and not reads_topic:
        raise UsageError("give a settlements file, or --broker HOST:PORT to read the topic")
    with progress_bar("Reading", 1 if path else None) as advance:
        yield Source(path, deployment if reads_topic else None, advance), rules


def note(message: str) -> None:
    notify(f"note: {message}")


@contextmanager
def stated_units(flag: Literal["each", "cpm"] | None, rules: "Rules") -> "Iterator[Units]":
    """A contract's default does not count: a file from before there were units would pay 1,000 times too much."""
    from stream_app.books.payouts import Units

    def fallback(seller: str) -> Literal["each", "cpm"] | None:
        contract = rules.contract_of(seller)
        return flag or (contract.unit if "unit" in contract.model_fields_set else None)

    yield (units := Units(fallback))
    for unit, count in Counter(units.assumed.values()).items():
        note(
            f"periods whose records state no unit, read as {unit} as {'--unit' if flag else '--config'} says: {count:,}"
        )
