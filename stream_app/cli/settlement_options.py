"""What the commands that read settlements have in common."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, BadParameter, Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.terminal import notify, progress_bar
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.books.reading import Books, Watcher
    from stream_app.books.reports.money import Units
    from stream_app.books.settlements.source import SettlementSource
    from stream_app.cli.config import Config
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
    Option(
        metavar="each|cpm", help="The unit of records that state none, or only assume one. Default: as --config states."
    ),
]


Full = Annotated[bool, Option("--full", help="Audit an archive from its start, and not from where its books end.")]
Issuer = Annotated[str | None, Option(metavar="TEXT", help="Who issues the pages. Default: issuer in --config.")]


@dataclass(frozen=True)
class SettlementOptions:
    """Where the settlements are, and what they are held to. `with_options` makes each field a flag."""

    file: SettlementsPath = None
    broker: Broker = None
    topic_prefix: TopicPrefix = None
    config: ConfigFile = None
    unit: FallbackUnit = None
    terms_since: TermsSince = None
    orders: OrdersFile = None
    excuse: Excused = None
    full: Full = False
    issuer: Issuer = None

    @functools.cached_property
    def settings(self) -> "Config":
        from stream_app.cli.config import load_config

        return load_config(self.config, broker=self.broker, topic_prefix=self.topic_prefix, issuer=self.issuer)

    @property
    def source(self) -> "SettlementSource":
        return _source(self.file, self.settings, bool(self.broker or self.topic_prefix))

    def audited(self, filed_for: tuple[date, date], watch: "Watcher | None" = None) -> "Books":
        """Periods that start within `filed_for` are compared with --config, unless --terms-since says otherwise."""
        from stream_app.books.audit.run import Audit

        filed_for = (self.terms_since, date.max) if self.terms_since else filed_for
        with self.reading() as source:
            return Audit(source, self.settings.rules, note, filed_for, self.orders, is_full=self.full).read(watch)

    @contextmanager
    def reading(self) -> "Iterator[SettlementSource]":
        source = self.source
        with progress_bar("Reading", 1 if self.file else None) as advance:
            yield replace(source, on_progress=advance)

    @contextmanager
    def units(self) -> "Iterator[Units]":
        """A contract's default does not count: a file from before there were units would pay 1,000 times too much."""
        from stream_app.books.reports.money import Units

        def stated(seller: str) -> Literal["each", "cpm"] | None:
            contract = self.settings.rules.contract_of(seller)
            return self.unit or (contract.unit if contract.states_unit else None)

        yield (units := Units(stated))
        for unit, count in Counter(units.applied.values()).items():
            origin = "--unit" if self.unit else "--config"
            note(f"periods whose records state no unit, read as {unit} as {origin} says: {count:,}")


def with_options(*without: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """For a command with a parameter `options`. Typer sees the fields of SettlementOptions in its place."""
    shared = {
        each.name: inspect.Parameter(
            each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type
        )
        for each in fields(SettlementOptions)
        if each.name not in without
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            options = SettlementOptions(**{name: values.pop(name) for name in shared})
            command(options=options, **values)

        own = [each for each in inspect.signature(command).parameters.values() if each.name != "options"]
        signature = inspect.Signature([*own, *shared.values()])
        run.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
        run.__signature__ = signature  # type: ignore[attr-defined]
        return run

    return decorate


@contextmanager
def settlements_source(
    path: Path | None, broker: str | None, topic_prefix: str | None, config: Path | None
) -> "Iterator[tuple[SettlementSource, Rules]]":
    """Behind a progress bar."""
    with (options := SettlementOptions(path, broker, topic_prefix, config)).reading() as source:
        yield source, options.settings.rules


def _source(path: Path | None, settings: "Config", has_flags: bool) -> "SettlementSource":
    """The topic is read if a broker is named anywhere, unless the path is a plain file."""
    from stream_app.books.settlements.source import SettlementSource, is_archive

    reads_topic = "broker" in settings.deployment.model_fields_set and (not path or is_archive(path))
    if path and not reads_topic and has_flags:
        raise UsageError(
            f"give either {path} or --broker and --topic-prefix; only an archive can be followed by the topic"
        )
    if not path and not reads_topic:
        raise UsageError("give a settlements file, or --broker HOST:PORT to read the topic")
    return SettlementSource(path, settings.deployment if reads_topic else None)


def note(message: str) -> None:
    notify(f"note: {message}")
