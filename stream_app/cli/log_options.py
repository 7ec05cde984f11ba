"""The flags of every command that reads logs."""

import functools
import inspect
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from stream_app.cli.terminal import notify, progress_bar
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cluster.deployment import Deployment
    from stream_app.logs.log import Log, LogOptions
    from stream_app.wire.sources.reader import SourceReader

LogFiles = Annotated[
    list[Path],
    Argument(
        metavar="LOG...",
        help="JSON Lines, JSON, OpenRTB, CSV, TSV, Parquet, .xlsx or iPinYou; compressed or not; - is standard input.",
    ),
]
_FORMATS = "jsonl, json, openrtb, csv, tsv, ipinyou, parquet or xlsx"


def _flag(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Reading logs")


_SOURCE = inspect.Parameter(
    "source",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        list[str] | None,
        _flag("NAME[=PATH]", "Map the logs, or that file, as the configuration's source does. Repeatable."),
    ],
)


def _log_options(
    format: Annotated[str | None, _flag("NAME", f"{_FORMATS}. Default: detected.")] = None,
    column: Annotated[
        list[str] | None, _flag("FIELD=HEADER", "A field's column or path, as in cost=openbid. Repeatable.")
    ] = None,
    timezone: Annotated[
        str | None, _flag("ZONE", "The zone of times that state none, such as Europe/Berlin. Default: UTC.")
    ] = None,
    date_order: Annotated[str | None, _flag("dmy|mdy", "How to read 01/02/2026. Default: as the file shows.")] = None,
    decimal: Annotated[
        str | None, _flag("point|comma", "The decimal mark in 1,234. Default: as the file shows.")
    ] = None,
    encoding: Annotated[str | None, _flag("NAME", "A code page, such as cp1251. Default: detected.")] = None,
    sheet: Annotated[str | None, _flag("NAME", "A workbook's sheet. Default: the one with auctions.")] = None,
) -> "LogOptions":
    from stream_app.logs.log import LogOptions

    columns: dict[str, str] = {}
    for pair in column or []:
        field, equals, header = pair.partition("=")
        if not field or not equals:
            raise UsageError(f"--column should be FIELD=HEADER, not {pair!r}")
        if columns.setdefault(field, header) != header:
            raise UsageError(f"--column names two headers for {field}")
    return LogOptions(
        format=format and format.lower(),
        columns=columns,
        timezone=timezone or "UTC",
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the log flags. It receives them with its `config`'s `[fields]`, as the argument `log_options`."""
    flags = inspect.signature(_log_options).parameters
    own = {name: each for name, each in inspect.signature(command).parameters.items() if name != "log_options"}
    needs_logs = own["logs"].default is inspect.Parameter.empty  # which --source NAME=PATH can give too
    own |= {"logs": own["logs"].replace(default=None), "source": _SOURCE}

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        from stream_app.cli.config import load_config

        has_zone = arguments["timezone"] is not None
        options = _log_options(**{name: arguments.pop(name) for name in flags})
        with _rereadable(arguments["config"]) as config:
            deployment = {name: arguments.get(name) for name in ("broker", "topic_prefix")}
            rules, settings = load_config(config, **deployment)
            logs, sources = _with_sources(arguments["logs"] or [], arguments.pop("source") or [], settings)
            if needs_logs and not logs:
                raise UsageError("name a LOG, or give --source NAME=PATH")
            if options.columns and any(sources):
                raise UsageError("--column does not apply to a source, which says itself where each field is")
            options = replace(options, fields=rules.fields, billing_zone="UTC" if has_zone else rules.time_zone)
            command(log_options=replace(options, sources=sources), **arguments | {"config": config, "logs": logs})

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own.values(), *flags.values())]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _with_sources(
    logs: list[Path], flags: list[str], deployment: "Deployment"
) -> tuple[list[Path], list["SourceReader | None"]]:
    """The files to read, and each one's source. A file that two sources share is read twice."""
    if not flags:
        return logs, []
    from stream_app.cluster.sources import open_registry
    from stream_app.wire.sources.reader import SourceReader

    readers, registry, pairs = dict[str, SourceReader](), open_registry(deployment), []
    for name, has_path, path in (flag.partition("=") for flag in dict.fromkeys(flags)):
        if name not in deployment.sources:
            known = f"its sources are {', '.join(deployment.sources)}" if deployment.sources else "give --config"
            raise UsageError(f"the configuration has no [sources.{name}]; {known}")
        if not (path if has_path else logs):
            raise UsageError(f"--source {name} needs a LOG, or a path as in {name}=PATH")
        if name not in readers:
            source = deployment.sources[name]
            if source.format == "avro":  # a container has its own schema
                source = source.model_copy(update={"schema_file": None})
            readers[name] = SourceReader(name, source, registry)
        pairs += [(Path(each), readers[name]) for each in ([path] if has_path else logs)]
    unmapped = logs if all("=" in flag for flag in flags) else []
    return [*unmapped, *(path for path, _ in pairs)], [*[None] * len(unmapped), *(reader for _, reader in pairs)]


@contextmanager
def _rereadable(config: Path | None) -> Iterator[Path | None]:
    """The command loads its configuration too, and would find a pipe empty."""
    if config is None or not config.is_fifo():
        yield config
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, config.name)).write_bytes(config.read_bytes())
        yield copy


def require_some(accepted: int, rejected: int) -> None:
    """So that a script can tell this from success."""
    if rejected and not accepted:
        raise RevshareError("nothing was settled, since every record was rejected")


@contextmanager
def reading(paths: Sequence[Path], options: "LogOptions") -> Iterator["Log"]:
    """Open the logs behind a progress bar, and pass on their warnings."""
    from stream_app.logs.log import open_log

    with ExitStack() as stack:
        with progress_bar("Reading") as advance:
            log = stack.enter_context(open_log(paths, options, advance))
        for warning in log.warnings:
            notify(f"warning: {warning}")
        yield log
